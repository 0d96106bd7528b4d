"""BiCGStab without a preconditioner."""

import torch
from torch import Tensor

from torchmg import sparse
from torchmg.krylov.problem import UNWATCHED, Norms, Pass, System, Watch

RELIABLE = 1e-2
"""After such a fall the running residual is replaced by the true one, and the recurrence goes on."""
STANDSTILL, STILL_STEPS = 1e-6, 8
"""If a residual's norm changes by less than this share in each of so many steps, the recurrence has broken down."""
DIVERGED = 1e12
"""So has it if a residual has grown by this factor, since rounding then leaves little of the solution."""


def bicgstab(system: System, residual: Tensor, targets: Tensor, limit: int, watch: Watch = UNWATCHED) -> Pass:
    """BiCGStab in the lowest precision that the system offers, with reliable updates. A step applies the operator
    twice."""
    operator, dtype = system.rough(residual.dtype)
    rhs, x, running = residual, sparse.zeros_like(residual), sparse.copy(residual, dtype)
    update, direction = sparse.zeros_like(running), sparse.copy(running)
    squares, goals = system.dot(rhs, rhs), targets.square()
    # With the residual alone as its shadow, a point source breaks down at the second step.
    assert system.noise is not None
    noise = system.noise(rhs.shape[2], dtype)
    shadow = sparse.combine(running, 0.1 * (squares / system.dot(noise, noise)).sqrt(), noise)
    ones = torch.ones_like(squares)
    factors = torch.zeros((5, len(squares)), dtype=torch.promote_types(dtype, torch.float64), device=rhs.device)
    alpha, omega, minus_alpha, minus_omega, beta = factors
    image = second = running

    def first_half() -> tuple[Tensor, ...]:
        nonlocal image
        image = operator(direction)
        return system.split.sums(sparse.inner(shadow, running), sparse.inner(shadow, image))

    def second_half() -> tuple[Tensor, ...]:
        nonlocal second
        sparse.combine(running, minus_alpha, image, out=running)
        second = operator(running)
        return system.split.sums(
            sparse.inner(second, running), sparse.dot(second, second), sparse.inner(shadow, second)
        )

    def move() -> Tensor:
        sparse.combine(update, alpha, direction, out=update)
        sparse.combine(update, omega, running, out=update)
        sparse.combine(running, minus_omega, second, out=running)
        sparse.combine(direction, minus_omega, image, out=direction)
        sparse.combine(running, beta, direction, out=direction)
        return system.dot(running, running)

    do_first, do_second = system.replayed(first_half, running), system.replayed(second_half, running)
    do_move = system.replayed(move, running)
    bounds, peaks, norms = targets.tolist(), squares.sqrt().tolist(), []
    starts = peaks
    for _ in range(limit):
        unfinished, (rho, along) = squares > goals, do_first()
        torch.neg(alpha.copy_((rho / along).where(unfinished, 0)), out=minus_alpha)
        overlap, size, turned = do_second()
        torch.neg(omega.copy_((overlap / size).where(unfinished & (size > 0), 0)), out=minus_omega)
        beta.copy_((-turned / along).where(unfinished, 0))
        squares = do_move()
        norms.append([square**0.5 for square in squares.tolist()])
        watch.report(lambda: sparse.add(x, update), norms[-1], bounds)
        if not all(norm <= DIVERGED * start for norm, start in zip(norms[-1], starts, strict=True)):
            return Pass(x, "breakdown", norms)
        peaks = list(map(max, peaks, norms[-1]))
        active = [(norm, peak) for norm, peak, bound in zip(norms[-1], peaks, bounds, strict=True) if norm > bound]
        if not active:
            return Pass(sparse.combine(x, ones, update), "converged", norms)
        if _stands_still(norms, bounds):
            return Pass(sparse.combine(x, ones, update), "breakdown", norms)
        if watch.is_given_up(norms, bounds):
            break
        if dtype != rhs.dtype and any(norm < RELIABLE * peak for norm, peak in active):
            running.copy_(system.residual(sparse.combine(x, ones, update, out=x), rhs))
            update.zero_()
            peaks = norms[-1]
    return Pass(sparse.combine(x, ones, update), "step_limit", norms)


def _stands_still(norms: Norms, bounds: list[float]) -> bool:
    """Whether an unfinished column has stopped moving, as it does when its residual is orthogonal to the shadow."""
    if len(norms) <= STILL_STEPS:
        return False
    columns = zip(zip(*norms[-STILL_STEPS - 1 :], strict=True), bounds, strict=True)
    return any(min(recent) > max(bound, (1 - STANDSTILL) * max(recent)) for recent, bound in columns)
