"""The bare iteration x ← x + M (f - D x)."""

import torch
from torch import Tensor

from torchmg import sparse
from torchmg.krylov.problem import Pass, System, rounded_copy

DIVERGED = 1e8
"""Growth of the residual that no transient explains."""


def stationary(system: System, residual: Tensor, targets: Tensor, limit: int) -> Pass:
    x, rounded = sparse.zeros_like(residual), rounded_copy(system, residual)
    start = current = sparse.dot(residual, residual).sqrt()
    norms: list[list[float]] = []
    for _ in range(limit):
        correction = system.precondition(rounded)
        steps = (current > targets).double()
        current = sparse.advance(steps, correction, system.operator(correction), x, residual, rounded).sqrt()
        reached, bounded, unfinished = torch.stack([current, current <= DIVERGED * start, current > targets]).tolist()
        norms.append(reached)
        if not all(bounded):
            return Pass(x, "breakdown", norms)
        if not any(unfinished):
            return Pass(x, "converged", norms)
    return Pass(x, "step_limit", norms)
