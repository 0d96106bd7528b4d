"""The bare iteration x ← x + M (f - D x)."""

import torch
from torch import Tensor

from torchmg import sparse
from torchmg.krylov.problem import UNWATCHED, Pass, System, Watch

DIVERGED = 1e8
"""Growth of the residual that no transient explains."""


def stationary(system: System, residual: Tensor, targets: Tensor, limit: int, watch: Watch = UNWATCHED) -> Pass:
    x = sparse.zeros_like(residual)
    rounded = system.rounded(residual)
    squares, goals = system.dot(residual, residual), targets.square().to(residual.device)
    ceilings, ones = squares * DIVERGED**2, torch.ones_like(squares)

    def step() -> None:
        correction = system.precondition(rounded)
        steps = sparse.quotient(ones, ones, squares, goals)
        sparse.advance(steps, correction, system.operator(correction), x, residual, rounded, squares)
        system.split.add_up(squares)

    do_step = system.replayed(step, x)
    bounds = targets.tolist()
    norms = []
    for _ in range(limit):
        do_step()
        reached, bounded, unfinished = torch.stack([squares.sqrt(), squares <= ceilings, squares > goals]).tolist()
        norms.append(reached)
        watch.report(lambda: x, reached, bounds)
        if not all(bounded):
            return Pass(x, "breakdown", norms)
        if not any(unfinished):
            return Pass(x, "converged", norms)
    return Pass(x, "step_limit", norms)


def once(system: System, residual: Tensor, targets: Tensor, limit: int, watch: Watch = UNWATCHED) -> Pass:
    """x = M f, for an M that is the inverse up to rounding. No running residual is kept, so the caller must check x."""
    if not limit:
        return Pass(sparse.zeros_like(residual), "step_limit", [])
    x = system.precondition(system.rounded(residual)).to(residual.dtype)
    if len(targets) > 1:  # As in the other iterations, a column without a target stands still.
        x = x.masked_fill(targets.isinf().to(x.device), 0)
    return in_one_step(x, watch)


def in_one_step(x: Tensor, watch: Watch) -> Pass:
    """The pass of a method that leaves no residual but by rounding."""
    zeros = [0.0] * x.shape[2]
    watch.report(lambda: x, zeros, zeros)
    return Pass(x, "converged", [zeros])
