"""The one place that decides whether a system is solved: from the residual of the solution itself."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchmg import sparse
from torchmg.krylov.problem import Iteration, Map, Status, System

DEEPEST = 1e-15
"""A running residual that has fallen further than this in one pass says nothing about the true one."""
PROGRESS = 0.5
"""A restart that does not reduce the true residual by this factor has met the precision's floor."""


@dataclass(frozen=True)
class Refined:
    """The best x found, with its true relative residuals; `history` has the largest over the columns at each step."""

    x: Tensor
    residuals: Tensor
    status: Status
    history: list[float]


def refine(
    iteration: Iteration,
    system: System,
    rhs: Tensor,
    start: Tensor | None,
    rtol: float,
    limit: int,
    representable: Map = lambda x: x,
) -> Refined:
    """Iterate and restart until rhs - D x is small enough in every column.

    `representable` rounds x to what the caller will be able to return.
    """
    scales = _norms(rhs)
    if start is None:
        x, residual = None, sparse.copy(rhs)
    else:
        x = representable(start * (scales > 0))  # the answer to a zero column is zero, wherever it starts
        residual = system.residual(x, rhs)
    scales = scales.where(scales > 0, 1)
    divisors, errors = scales.tolist(), _norms(residual) / scales
    history = [float(errors.max())]
    pending = ~(errors <= rtol)
    status: Status = "converged"
    margin = 1.0
    while status == "converged" and pending.any():
        targets = (errors * DEEPEST).clamp(min=rtol * margin).where(pending, torch.inf) * scales
        done = system.iterate(iteration, system.consistent(residual), targets, limit - (len(history) - 1))
        history += [max(norm / scale for norm, scale in zip(row, divisors, strict=True)) for row in done.norms]
        candidate = representable(system.consistent(done.x if x is None else done.x.add_(x)))
        residual = system.residual(candidate, rhs)
        reached = _norms(residual) / scales
        keep = reached <= errors
        x = candidate if keep.all() else candidate.where(keep, 0 if x is None else x)
        pending &= ~(reached <= rtol) & (reached < PROGRESS * errors)
        errors, status, margin = reached.where(keep, errors), done.status, PROGRESS / 4
        history[-1] = float(errors.max())
    if (errors <= rtol).all():
        status = "converged"
    elif status == "converged":
        status = "stagnation"
    return Refined(torch.zeros_like(rhs) if x is None else x, errors, status, history)


def _norms(vectors: Tensor) -> Tensor:
    return sparse.dot(vectors, vectors).sqrt()
