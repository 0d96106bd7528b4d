"""From users' fields to a checked solution, for any operator and preconditioner."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor

from torchmg import sparse
from torchmg.krylov.bicgstab import bicgstab
from torchmg.krylov.cg import conjugate_gradients
from torchmg.krylov.problem import GivesUp, Iteration, Pass, Status, System
from torchmg.krylov.refine import Refined, refine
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
from torchmg.solving.solution import Solution
from torchmg.solving.systems import system_of, whole_system
from torchmg.split import Split, shaped_like

SEVERITY: Sequence[Status] = ("converged", "stagnation", "step_limit", "breakdown", "indefinite")
WORKING_FIELDS = {False: 7, True: 12}
"""What a solve holds for each column of a batch, in fields of double precision, without and with fermions."""
IN_DOUBLE = "the iteration broke down with the network in single precision, and went on in double precision"
NOT_SHORTEST = (
    "rounding would spoil the solution of least norm, since weakly coupled unknowns are huge; this one differs from it "
    "by a zero mode"
)
AT_THE_FLOOR = "the default tolerance is below what rounding allows for this system; solution.rtol is what was reached"


@dataclass(frozen=True)
class Request:
    iteration: Iteration | None = None
    """By default the one that suits the operator."""
    tolerance: Tolerance = field(default_factory=Tolerance)
    limit: int = 1000
    callback: Callable[[Tensor], object] | None = None
    gives_up: GivesUp | None = None
    adjoint: bool = False
    """Whether the user's system is that of D†."""

    def for_derivatives(self) -> "Request":
        return replace(self, tolerance=self.tolerance.for_derivatives(), callback=None, gives_up=None)


@dataclass(frozen=True)
class Attempt:
    system: Callable[[torch.dtype], System]
    after: Status | None = None
    """How the attempt before must have ended for this one to be made."""
    fallback: str = ""


@dataclass(frozen=True)
class Procedure:
    """How one operator's systems are solved."""

    operator: NativeOperator
    iteration: Iteration
    attempts: Sequence[Attempt]
    null_space: NullSpace | None
    equilibrated: bool = True
    adjoint: bool = False


def with_network(request: Request, preconditioned: PreconditionedOperator, f: Any, x0: Any, adjoint: bool) -> Solution:
    """D x = f, or D† x = f."""
    operator, by_stand_in = preconditioned.operator, adjoint and preconditioned.definite.is_approximation
    if request.iteration is conjugate_gradients and preconditioned.iteration is not conjugate_gradients:
        operator.check_hermitian()
    if adjoint and not by_stand_in:
        return _through_gamma5(request, preconditioned, f, x0)

    def system(fast: bool, null_space: NullSpace | None, dtype: torch.dtype) -> System:
        return whole_system(
            operator,
            preconditioned.iterated,
            preconditioned.system(dtype, fast=fast, lasting=True),
            dtype,
            null_space,
            adjoint,
        )

    null_space = preconditioned.definite.null_space()
    attempts = [Attempt(partial(system, True, null_space))]
    if preconditioned.dtype != operator.exact_dtype:
        attempts.append(Attempt(partial(system, False, null_space), "breakdown", IN_DOUBLE))
    if null_space is not None and null_space.weakly_joined:
        attempts.append(Attempt(partial(system, False, null_space.weighted()), "stagnation", NOT_SHORTEST))
    method = Procedure(operator, request.iteration or preconditioned.iteration, attempts, null_space, adjoint=adjoint)
    return solve(method, request, f, x0)


def _through_gamma5(request: Request, preconditioned: PreconditionedOperator, f: Tensor, x0: Tensor | None) -> Solution:
    """D† x = f is (γ₅ D† γ₅) γ₅ x = γ₅ f. Without such a symmetry, the network is transposed."""
    gamma5: Any = getattr(
        preconditioned.operator, "gamma5", lambda x: x if preconditioned.operator.is_hermitian() else None
    )
    if (turned := gamma5(f)) is None:
        return with_network(request, preconditioned.adjoint(), f, x0, False)
    callback = request.callback
    request = replace(request, callback=callback and (lambda x: callback(gamma5(x))))
    solution = with_network(request, preconditioned.mirrored(), turned, None if x0 is None else gamma5(x0), False)
    return replace(solution, x=gamma5(solution.x))


def plain_krylov(
    operator: NativeOperator, f: Any, *, single: bool = False, rtol: float | None = None, max_iterations: int = 100_000
) -> Solution:
    """The usual solver without a network, on the same kernels: the baseline that shows what the network earns.

    That is CG, or for Wilson fermions BiCGStab, in mixed precision if `single`. Fermions are solved on the even sites.
    Like other programs it judges the plain residual alone.
    """
    iterated, null_space = operator.reduced().grounded(), operator.null_space()

    def system(dtype: torch.dtype) -> System:
        precision = torch.complex64 if single and not iterated.is_hermitian() else dtype
        return whole_system(operator, iterated, system_of(iterated, dtype, None, precision), dtype, null_space)

    iteration = conjugate_gradients if iterated.is_hermitian() else bicgstab
    method = Procedure(operator, iteration, [Attempt(system)], null_space, equilibrated=False)
    solution = solve(method, Request(None, Tolerance.checked(rtol, 0), max_iterations), f, None)
    return replace(solution, x=shaped_like(solution.x, f))


@constants()
def solve(method: Procedure, request: Request, f: Any, x0: Any) -> Solution:
    operator, layout, tolerance = method.operator, method.operator.layout, request.tolerance
    rhs, start = operator.as_field(f, "f"), None if x0 is None else operator.as_field(x0, "x0")
    dtype = torch.promote_types(operator.dtype, rhs.dtype)
    exact = with_precision(dtype, torch.float64)
    inputs.integer(request.limit, "max_iterations")
    if start is not None:
        if start.shape != rhs.shape or (start.is_complex() and not dtype.is_complex):
            raise InputError(f"x0 must be shaped like f, {tuple(rhs.shape)}, and real if the system is")
        operator.split.check_finite(start, "x0")
    count = rhs.numel() // layout.size
    operator.require_memory(
        count + WORKING_FIELDS[operator.fermion] * layout.batch_size(rhs), f"solving for {count} right-hand sides"
    )
    pieces = layout.batches(rhs)
    sizes = [sizes_of(piece, operator.split) for piece in pieces]
    for piece, size in zip(pieces, sizes, strict=True) if method.null_space else ():
        b = layout.pack(piece, exact, 1 / size)
        _check_consistent(method.null_space, b, tolerance.for_columns(dtype, b, size, operator.split))
    starts = [None] * len(pieces) if start is None else layout.batches(start)
    method = replace(method, attempts=[replace(one, system=cache(one.system)) for one in method.attempts])
    found = rhs.new_empty(rhs.shape, dtype=dtype)
    places = found.view(count, *layout.field_shape).split([*map(len, pieces)])
    # Batches are solved in turn. A callback sees the earlier ones done, and the later ones at their start.
    if request.callback:
        found.zero_() if start is None else found.copy_(start)

    def observe(place: Tensor, size: Tensor, x: Tensor) -> None:
        place.copy_(layout.unpack(x, dtype, size))
        request.callback(found.clone())  # type: ignore[misc]

    results, fallbacks = [], list[str]()
    for piece, size, guess, place in zip(pieces, sizes, starts, places, strict=True):
        b, x = layout.pack(piece, exact, 1 / size), None if guess is None else layout.pack(guess, exact, 1 / size)
        watch = request.callback and partial(observe, place, size)
        results.append(_solve_batch(method, request, b, x, size, dtype, watch, fallbacks))
        place.copy_(layout.unpack(results[-1].x, dtype, size))
        results[-1] = replace(results[-1], x=rhs.new_empty(0))
    solution = _solution(found, results, rhs.shape[: rhs.ndim - len(operator.field_shape)])
    relative = tolerance.relative(dtype)
    if tolerance.rtol is None and not tolerance.atol and solution.converged:
        relative = max(relative, solution.residual)
    return replace(solution, fallbacks=tuple(dict.fromkeys(fallbacks)), rtol=relative)


def _solve_batch(
    method: Procedure, request: Request, rhs: Any, x: Tensor | None, sizes: Tensor, dtype: torch.dtype, observe: Any,
    fallbacks: list[str],
) -> Refined:  # fmt: skip
    """Solves one batch. If the user gave no tolerance, x is found in double precision and rounded at the end."""
    operator, rtol, rounding = (
        method.operator,
        request.tolerance.for_columns(dtype, rhs, sizes, method.operator.split),
        _rounding(method.operator.layout, sizes, dtype),
    )
    is_default = request.tolerance == Tolerance()
    rounds_at_the_end = is_default and dtype != rhs.dtype
    equilibration = (
        accuracy.equilibration_for(operator, rhs, rhs.dtype if rounds_at_the_end else dtype, method.adjoint)
        if method.equilibrated
        else None
    )

    def iteration(system: System, *problem: Any) -> Pass:
        return method.iteration(replace(system, gives_up=request.gives_up), *problem)

    run = partial(
        refine,
        method.iteration if request.gives_up is None else iteration,
        equilibration=equilibration,
        observe=observe,
        representable=(lambda x: x) if rounds_at_the_end else rounding,
    )
    first, *others = method.attempts
    result = run(first.system(rhs.dtype), rhs, x, rtol, request.limit)
    for attempt in others:
        if result.status == attempt.after and len(spent := result.history) <= request.limit:
            again = run(attempt.system(rhs.dtype), rhs, result.x, rtol, request.limit + 1 - len(spent))
            result = replace(again, history=spent + again.history[1:])
            fallbacks.append(attempt.fallback)
    if is_default and accuracy.at_the_floor(operator, result, rhs, rtol, method.adjoint):
        result = replace(result, status="converged")
        fallbacks.append(AT_THE_FLOOR)
    return accuracy.rounded(result, first.system(rhs.dtype), rhs, rounding, dtype) if rounds_at_the_end else result


def _check_consistent(null_space: Any, rhs: Tensor, rtol: Tensor | float) -> None:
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


def _rounding(layout: Layout, sizes: Tensor, dtype: torch.dtype) -> Callable[[Tensor], Tensor]:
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
