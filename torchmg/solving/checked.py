"""The one road from a user's fields to a checked solution, for any operator and network."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from torchmg import sparse
from torchmg.krylov.cg import conjugate_gradients
from torchmg.krylov.problem import Iteration, Watch
from torchmg.krylov.stationary import stationary
from torchmg.modules.base import with_precision
from torchmg.modules.derived import constants
from torchmg.operators import NativeOperator
from torchmg.operators.null_space import NullSpace
from torchmg.runtime import inputs, spare
from torchmg.runtime.inputs import InputError
from torchmg.solving import consistency, storage, verdict
from torchmg.solving.accuracy import Tolerance
from torchmg.solving.batch import Batch, Outcome, Retry
from torchmg.solving.errors import Estimator, estimator_for
from torchmg.solving.members import SEVERITY, solved_apart
from torchmg.solving.preconditioned import PreconditionedOperator
from torchmg.solving.request import Request
from torchmg.solving.route import Route, plain_iteration, system_of
from torchmg.solving.side_by_side import SideBySide
from torchmg.solving.solution import Solution
from torchmg.split import Split, shaped_like

IN_DOUBLE = "the iteration broke down with the network in single precision, and went on in double precision"
STARTED_AGAIN = "the device ran out of memory, so the solve began again without the vectors that solvers keep"
NOT_SHORTEST = (
    "rounding would spoil the solution of least norm, since weakly coupled unknowns are huge; this one differs from it "
    "by a zero mode"
)


class Serving(Protocol):
    """Solves on constant values, and may replace its network by a better one as it goes."""

    @property
    def preconditioned(self) -> PreconditionedOperator: ...

    def solve(self, request: Request, rhs: Tensor, start: Tensor | None) -> Solution: ...


@constants()
def with_network(preconditioned: PreconditionedOperator, request: Request, f: Tensor, x0: Tensor | None) -> Solution:
    preconditioned.hash_at_once()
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

    first = route(True, null_space)
    retries: list[Retry] = []
    if request.iteration is not stationary and storage.is_compact(preconditioned, request.adjoint):
        retries.append(("breakdown", first, storage.IN_SINGLE))
        first = cache(partial(storage.compact_route, preconditioned, dtype, request, null_space))
    if preconditioned.dtype != operator.exact_dtype:
        retries.append(("breakdown", route(False, null_space), IN_DOUBLE))
    if null_space is not None and null_space.weakly_joined:
        retries.append(("stagnation", route(False, null_space.weighted()), NOT_SHORTEST))
    transposed = partial(preconditioned.route, dtype, not request.adjoint, True, None, null_space)
    estimator = cache(partial(estimator_for, preconditioned, request, dtype, transposed))
    attempt = partial(solve, operator, first, request, f, x0, retries, estimator)
    try:
        return attempt()
    except torch.OutOfMemoryError:
        if not spare.is_used_on(f.device):
            raise
    spare.release(f.device)  # Only now has the exception let go of the first attempt's vectors.
    with spare.keeping_nothing():
        solution = attempt()
    return replace(solution, fallbacks=(STARTED_AGAIN, *solution.fallbacks))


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
        iteration or plain_iteration(iterated),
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
    estimator: Callable[[], Estimator] | None = None,
) -> Solution:
    """Solves for the fields in batches. The route and the estimator are asked for only once they have been checked."""
    if not operator.layout.members:
        return _solved(operator, route, request, rhs, start, retries, estimator)
    view = SideBySide(operator)

    def on_columns(route: Callable[[], Route]) -> Callable[[], Route]:
        return cache(lambda: view.route(route()))

    retries = [(status, on_columns(other_route), fallback) for status, other_route, fallback in retries]
    for_members = estimator and (lambda: view.estimator(estimator()))
    return _solved(view, on_columns(route), request, rhs, start, retries, for_members)


def _solved(
    operator: NativeOperator,
    route: Callable[[], Route],
    request: Request,
    rhs: Tensor,
    start: Tensor | None,
    retries: Sequence[Retry],
    estimator: Callable[[], Estimator] | None,
) -> Solution:
    has_members = isinstance(operator, SideBySide)
    layout, tolerance = operator.layout, request.tolerance
    dtype = torch.promote_types(operator.dtype, rhs.dtype)
    exact = with_precision(dtype, torch.float64)
    count = rhs.numel() // layout.size
    _check(operator, request, rhs, start)
    pieces = layout.batches(rhs)
    sizes = [sizes_of(piece, operator.split) for piece in pieces]
    null_space = route().null_space if pieces else None
    is_rounded = False
    if null_space is not None and not request.projects:
        for piece, size in zip(pieces, sizes, strict=True):
            b = layout.pack(piece, exact, 1 / size.to(rhs.device))
            rtol = tolerance.for_columns(dtype, b, size, operator.split)
            is_rounded |= consistency.is_off_by_rounding(null_space, b, rtol, request, has_members)
    starts = [None] * len(pieces) if start is None else layout.batches(start, like=rhs)
    found = rhs.new_empty(rhs.shape, dtype=dtype)
    places = found.view(count, *layout.field_shape).split([*map(len, pieces)])
    if request.callback:  # Batches are solved in turn. It sees the earlier ones done, and the later at their start.
        found.copy_(found.new_zeros(()) if start is None else start)

    def observe(callback: Callable[[Tensor], object], place: Tensor, size: Tensor, x: Tensor) -> None:
        place.copy_(layout.unpack(x, dtype, size))
        callback(found.clone())

    def solve_batch(batch: Batch, x: Tensor | None) -> tuple[Tensor, Outcome]:
        return batch.solved(route(), retries, estimator and estimator(), x)

    solve_piece = partial(solved_apart, solve_batch) if has_members else solve_batch
    outcomes: list[Outcome] = []
    for piece, size, guess, place in zip(pieces, sizes, starts, places, strict=True):
        up, down = torch.stack([size, size.reciprocal()]).to(rhs.device)
        b = layout.pack(piece, exact, down)
        shares = consistency.shares_outside(null_space, b) if null_space is not None and is_rounded else None
        if null_space is not None and (is_rounded or request.projects):
            b = consistency.projected(null_space, b)
        x = None if guess is None else layout.pack(guess, exact, down)
        observer = request.callback and partial(observe, request.callback, place, up)
        watch = Watch(observer, request.gives_up, iterates=request.iterates)
        x, outcome = solve_piece(Batch(operator, request, b, size, dtype, watch), x)
        place.copy_(layout.unpack(x, dtype, up))
        outcomes.append(outcome if shares is None else _with_null_part(outcome, shares))
        del x
    solution = _solution(found, outcomes, rhs.shape[: rhs.ndim - len(operator.field_shape)])
    if has_members:
        statuses = np.array([status for outcome in outcomes for status in outcome.statuses], dtype=str)
        solution = replace(solution, statuses=statuses.reshape(solution.residuals.shape))
    relative = tolerance.relative(dtype)
    if tolerance.is_default and solution.converged:
        relative = max(relative, solution.residual)
    fallbacks = [text for outcome in outcomes for text in outcome.fallbacks]
    if solution.converged or has_members:
        verdicts = [outcome.verdict for outcome in outcomes if outcome.verdict is not None]
        fallbacks += verdict.doubts_about(verdicts, tolerance, solution.iterations >= request.limit)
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


def _with_null_part(outcome: Outcome, shares: Tensor) -> Outcome:
    """With the residuals of the user's f, of which these shares were dropped."""
    residuals = outcome.residuals.hypot(shares)
    history = [math.hypot(value, float(shares.max())) for value in outcome.history[:-1]]
    fallbacks = [*outcome.fallbacks, consistency.ROUNDED_AWAY]
    return replace(outcome, residuals=residuals, history=[*history, float(residuals.max())], fallbacks=fallbacks)


def sizes_of(piece: Tensor, split: Split) -> Tensor:
    """A power of two near each field's largest entry, on the host. Dividing by it is exact, and keeps squares within
    range."""
    values = inputs.reals(piece).flatten(1)
    largest = torch.maximum(values.amax(dim=1), -values.amin(dim=1))
    if split:
        largest = split.max(largest.double().nan_to_num(math.inf, math.inf))  # A NaN could be lost in the maximum.
    numbers = largest.tolist()
    if not all(map(math.isfinite, numbers)):
        raise InputError("f contains NaN or infinity")
    return sparse.on_host([2.0 ** min(max(math.frexp(number)[1], -1000), 1000) for number in numbers])


def _solution(x: Tensor, outcomes: list[Outcome], batch: tuple[int, ...]) -> Solution:
    status = max((outcome.status for outcome in outcomes), key=SEVERITY.index, default=SEVERITY[0])
    steps = max((len(outcome.history) for outcome in outcomes), default=1)
    history = [
        max((outcome.history[min(step, len(outcome.history) - 1)] for outcome in outcomes), default=0.0)
        for step in range(steps)
    ]
    residuals = [residual for outcome in outcomes for residual in outcome.residuals.tolist()]
    errors: list[float] = []
    for outcome in outcomes:
        errors += [math.nan] * len(outcome.residuals) if outcome.verdict is None else outcome.verdict.errors
    figures = sparse.on_host([residuals, errors]).view(2, *batch).to(x.device)
    return Solution(
        x,
        steps - 1,
        history[-1],
        status == "converged",
        history,
        figures[0],
        status,
        error=None if any(map(math.isnan, errors)) else max(errors, default=0.0),
        errors=figures[1],
        untrusted_times=verdict.untrusted_times([o.verdict for o in outcomes if o.verdict is not None]),
    )
