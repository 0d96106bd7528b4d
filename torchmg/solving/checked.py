"""The one road from a user's fields to a checked solution, for any operator and network."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial

import torch
from torch import Tensor

from torchmg import sparse
from torchmg.krylov.bicgstab import bicgstab
from torchmg.krylov.cg import conjugate_gradients
from torchmg.krylov.problem import GivesUp, Iteration, Map, Status, Watch
from torchmg.krylov.refine import Refined
from torchmg.modules.base import with_precision
from torchmg.modules.derived import constants
from torchmg.operators import NativeOperator
from torchmg.operators.layout import Layout
from torchmg.operators.null_space import NullSpace
from torchmg.runtime import inputs
from torchmg.runtime.inputs import InputError
from torchmg.solving import accuracy
from torchmg.solving.accuracy import Tolerance
from torchmg.solving.preconditioned import PreconditionedOperator
from torchmg.solving.route import Route, system_of
from torchmg.solving.solution import Solution
from torchmg.split import Split, shaped_like

SEVERITY: Sequence[Status] = ("converged", "stagnation", "step_limit", "breakdown", "indefinite")
IN_DOUBLE = "the iteration broke down with the network in single precision, and went on in double precision"
NOT_SHORTEST = (
    "rounding would spoil the solution of least norm, since weakly coupled unknowns are huge; this one differs from it "
    "by a zero mode"
)
AT_THE_FLOOR = "the default tolerance is below what rounding allows for this system; solution.rtol is what was reached"
Retry = tuple[Status, Callable[[], Route], str]
"""After a solve has ended with this status it goes on by this route, and reports this fallback."""


@dataclass(frozen=True)
class Request:
    """What the caller asks of a solve."""

    iteration: Iteration | None = None
    """By default the one that suits the operator."""
    tolerance: Tolerance = field(default_factory=Tolerance)
    limit: int = 1000
    callback: Callable[[Tensor], object] | None = None
    gives_up: GivesUp | None = None
    adjoint: bool = False
    """Whether the system is that of D†."""
    equilibrated: bool = True
    """Whether rows of very different scale must meet the tolerance also when each is divided by its diagonal."""

    def for_derivatives(self) -> "Request":
        return replace(self, tolerance=self.tolerance.for_derivatives(), callback=None, gives_up=None)


@constants()
def with_network(preconditioned: PreconditionedOperator, request: Request, f: Tensor, x0: Tensor | None) -> Solution:
    if request.iteration is conjugate_gradients and preconditioned.iteration is not conjugate_gradients:
        preconditioned.operator.check_hermitian()
    if request.adjoint and not preconditioned.serves_the_adjoint():
        preconditioned = preconditioned.transposed()
        request = replace(request, adjoint=False)
    operator = preconditioned.operator
    null_space = preconditioned.definite.null_space()
    dtype = torch.promote_types(operator.exact_dtype, f.dtype)

    def route(fast: bool, null_space: NullSpace | None) -> Callable[[], Route]:
        return cache(partial(preconditioned.route, dtype, request.adjoint, fast, request.iteration, null_space))

    retries: list[Retry] = []
    if preconditioned.dtype != operator.exact_dtype:
        retries.append(("breakdown", route(False, null_space), IN_DOUBLE))
    if null_space is not None and null_space.weakly_joined:
        retries.append(("stagnation", route(False, null_space.weighted()), NOT_SHORTEST))
    return solve(operator, route(True, null_space), request, f, x0, retries)


@constants()
def plain_krylov(
    operator: NativeOperator,
    f: inputs.Array,
    *,
    single: bool = False,
    rtol: float | None = None,
    max_iterations: int = 100_000,
    iteration: Iteration | None = None,
) -> Solution:
    """The usual solver without a network, on the same kernels: the baseline that shows what the network earns.

    That is CG, or for Wilson fermions BiCGStab, in mixed precision if `single`. Fermions are solved on the even sites.
    Like other programs it judges the plain residual alone.
    """
    rhs = operator.as_field(f, "f")
    dtype = torch.promote_types(operator.exact_dtype, rhs.dtype)
    iterated = operator.reduced().grounded()
    is_hermitian = iterated.is_hermitian()
    route = Route(
        operator.action(dtype).residual,
        [] if iterated.ungrounded() is operator else [iterated.as_equivalent(dtype, False)],
        system_of(iterated, dtype, None, torch.complex64 if single and not is_hermitian else dtype),
        iteration or (conjugate_gradients if is_hermitian else bicgstab),
        operator.null_space(),
    )
    request = Request(None, Tolerance.checked(rtol, 0), max_iterations, equilibrated=False)
    solution = solve(operator, lambda: route, request, rhs, None)
    return replace(solution, x=shaped_like(solution.x, f))


def solve(
    operator: NativeOperator,
    route: Callable[[], Route],
    request: Request,
    rhs: Tensor,
    start: Tensor | None,
    retries: Sequence[Retry] = (),
) -> Solution:
    """Solves for the fields in batches. The route is asked for only once they have been checked."""
    layout, tolerance = operator.layout, request.tolerance
    dtype = torch.promote_types(operator.dtype, rhs.dtype)
    exact = with_precision(dtype, torch.float64)
    count = rhs.numel() // layout.size
    _check(operator, request, rhs, start)
    pieces = layout.batches(rhs)
    sizes = [sizes_of(piece, operator.split) for piece in pieces]
    if pieces and (null_space := route().null_space) is not None:
        for piece, size in zip(pieces, sizes, strict=True):
            b = layout.pack(piece, exact, 1 / size)
            _check_consistent(null_space, b, tolerance.for_columns(dtype, b, size, operator.split))
    starts = [None] * len(pieces) if start is None else layout.batches(start)
    found = rhs.new_empty(rhs.shape, dtype=dtype)
    places = found.view(count, *layout.field_shape).split([*map(len, pieces)])
    if request.callback:  # Batches are solved in turn. It sees the earlier ones done, and the later at their start.
        found.copy_(found.new_zeros(()) if start is None else start)

    def observe(callback: Callable[[Tensor], object], place: Tensor, size: Tensor, x: Tensor) -> None:
        place.copy_(layout.unpack(x, dtype, size))
        callback(found.clone())

    results: list[Refined] = []
    fallbacks: list[str] = []
    for piece, size, guess, place in zip(pieces, sizes, starts, places, strict=True):
        b = layout.pack(piece, exact, 1 / size)
        x = None if guess is None else layout.pack(guess, exact, 1 / size)
        watch = Watch(request.callback and partial(observe, request.callback, place, size), request.gives_up)
        result = _solve_batch(operator, route(), retries, request, b, x, size, dtype, watch, fallbacks)
        place.copy_(layout.unpack(result.x, dtype, size))
        results.append(replace(result, x=rhs.new_empty(0)))
        del result
    solution = _solution(found, results, rhs.shape[: rhs.ndim - len(operator.field_shape)])
    relative = tolerance.relative(dtype)
    if tolerance.rtol is None and not tolerance.atol and solution.converged:
        relative = max(relative, solution.residual)
    return replace(solution, fallbacks=tuple(dict.fromkeys(fallbacks)), rtol=relative)


def _check(operator: NativeOperator, request: Request, rhs: Tensor, start: Tensor | None) -> None:
    inputs.integer(request.limit, "max_iterations")
    if start is not None:
        is_real = not (operator.dtype.is_complex or rhs.is_complex())
        if start.shape != rhs.shape or (start.is_complex() and is_real):
            raise InputError(f"x0 must be shaped like f, {tuple(rhs.shape)}, and real if the system is")
        operator.split.check_finite(start, "x0")
    count = rhs.numel() // operator.layout.size
    working = operator.solve_fields * operator.layout.batch_size(rhs)
    operator.require_memory(count + working, f"solving for {count} right-hand sides")


def _solve_batch(
    operator: NativeOperator,
    route: Route,
    retries: Sequence[Retry],
    request: Request,
    rhs: Tensor,
    x: Tensor | None,
    sizes: Tensor,
    dtype: torch.dtype,
    watch: Watch,
    fallbacks: list[str],
) -> Refined:
    """The vectors were divided by their `sizes`, and x will be returned as `dtype`. If the user gave no tolerance, it
    is found in double precision and rounded at the end."""
    rtol = request.tolerance.for_columns(dtype, rhs, sizes, operator.split)
    rounding = _rounding(operator.layout, sizes, dtype)
    is_default = request.tolerance == Tolerance()
    rounds_at_the_end = is_default and dtype != rhs.dtype
    judged_in = rhs.dtype if rounds_at_the_end else dtype
    equilibration = None
    if request.equilibrated:
        equilibration = accuracy.equilibration_for(operator, rhs, judged_in, request.adjoint)

    def refined(route: Route, start: Tensor | None, limit: int) -> Refined:
        representable = (lambda x: x) if rounds_at_the_end else rounding
        refinement = replace(route.refinement(), equilibration=equilibration, representable=representable)
        return refinement.run(rhs, start, rtol, limit, watch)

    result = refined(route, x, request.limit)
    for status, other_route, fallback in retries:
        spent = result.history
        if result.status == status and len(spent) <= request.limit:
            again = refined(other_route(), result.x, request.limit + 1 - len(spent))
            result = replace(again, history=spent + again.history[1:])
            fallbacks.append(fallback)
    if is_default and accuracy.at_the_floor(operator, result, rhs, rtol, request.adjoint):
        result = replace(result, status="converged")
        fallbacks.append(AT_THE_FLOOR)
    return accuracy.rounded(result, route.refinement(), rhs, rounding, dtype) if rounds_at_the_end else result


def _check_consistent(null_space: NullSpace, rhs: Tensor, rtol: Tensor | float) -> None:
    outside = null_space.part(rhs)
    shares = (sparse.dot(outside, outside) / sparse.dot(rhs, rhs)).nan_to_num().sqrt()
    if (shares > rtol).logical_and(shares > 1e-13).any():
        raise InputError(
            f"f is inconsistent: the operator is singular, and {float(shares.max()):.1e} of f lies in its null space. "
            "Make f orthogonal to the zero modes (for a graph Laplacian, make it sum to zero on each connected "
            "component), or fix some of the unknowns"
        )


def sizes_of(piece: Tensor, split: Split) -> Tensor:
    """A power of two near each field's largest entry. Dividing by it is exact, and keeps squares within range."""
    values = inputs.reals(piece).flatten(1)
    largest = torch.maximum(values.amax(dim=1), -values.amin(dim=1)).double()
    largest = split.max(largest.nan_to_num(math.inf, math.inf))  # A NaN could be lost in the maximum over ranks.
    inputs.check_finite(largest, "f")
    return torch.frexp(largest).exponent.clamp(-1000, 1000).double().exp2()


def _rounding(layout: Layout, sizes: Tensor, dtype: torch.dtype) -> Map:
    """What becomes of a scaled solution when it is returned as `dtype`, overflow and underflow included."""
    if torch.finfo(dtype).bits == 64 and bool((sizes.log2().abs() < 500).all()):
        return lambda x: x
    if layout.mixes_components:
        return lambda x: layout.pack(layout.unpack(x, dtype, sizes), x.dtype, 1 / sizes)
    return lambda x: (x * sizes).to(dtype).to(x.dtype) * (1 / sizes)


def _solution(x: Tensor, results: list[Refined], batch: tuple[int, ...]) -> Solution:
    status = max((result.status for result in results), key=SEVERITY.index, default=SEVERITY[0])
    steps = max((len(result.history) for result in results), default=1)
    history = [
        max((result.history[min(step, len(result.history) - 1)] for result in results), default=0.0)
        for step in range(steps)
    ]
    residuals = torch.cat([x.new_empty(0, dtype=torch.float64), *(result.residuals for result in results)])
    return Solution(x, steps - 1, history[-1], status == "converged", history, residuals.reshape(batch), status)
