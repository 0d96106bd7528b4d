"""The one place that decides whether a system is solved: from the residual of the solution itself."""

from collections.abc import Callable
from dataclasses import dataclass, replace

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
    judged: Tensor
    """What the tolerance is compared with: the residuals, or those of the equilibrated system where they are larger."""


@dataclass(frozen=True)
class Equilibration:
    """A second measure of residuals, in which large rows cannot hide the error in the others."""

    norms: Map
    """Maps residuals to their relative norms, with each row divided by its diagonal element."""
    floor: Map
    """Maps x to the smallest such norms that its rounding allows."""


def refine(
    iteration: Iteration,
    system: System,
    rhs: Tensor,
    start: Tensor | None,
    rtol: Tensor | float,
    limit: int,
    representable: Map = lambda x: x,
    equilibration: Equilibration | None = None,
    observe: Callable[[Tensor], object] | None = None,
) -> Refined:
    """Iterate and restart until rhs - D x is small enough in every column.

    `representable` rounds x to what the caller will be able to return. `observe` is given x after each step.
    """
    scales = lengths = system.dot(rhs, rhs).sqrt()
    x = None if start is None else representable(start * (scales > 0))  # The answer to a zero column is zero.
    scales, rtol = scales.where(scales > 0, 1), torch.as_tensor(rtol, dtype=torch.float64, device=rhs.device)

    def judge(x: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        residual = sparse.copy(rhs) if x is None else system.residual(x, rhs)
        plain = (lengths if x is None else system.dot(residual, residual).sqrt()) / scales
        if equilibration is None:
            return residual, plain, plain
        scaled = equilibration.norms(residual)
        if x is not None and ((plain <= rtol) & (scaled > rtol)).any():
            scaled = scaled.where(~(scaled <= equilibration.floor(x)), 0)
        return residual, plain, torch.maximum(plain, scaled)

    def shortfall(residual: Tensor) -> Tensor:
        return (equilibration.norms(residual) / aims).where(pending, 0)  # type: ignore[union-attr]

    def seen(change: Tensor) -> None:
        observe(system.solution(sparse.copy(change) if x is None else change + x))  # type: ignore[misc]

    stepping = replace(system, shortfall=shortfall if equilibration else None, observe=seen if observe else None)
    residual, residuals, errors = judge(x)
    divisors, history, pending = scales.tolist(), [float(residuals.max())], ~(errors <= rtol)
    status: Status = "converged"
    margin = 1.0
    while status == "converged" and pending.any():
        aims = torch.maximum(errors * DEEPEST, rtol * margin)
        targets = aims if equilibration is None else aims * (residuals / errors).clamp(max=1)
        targets = targets.where(pending, torch.inf) * scales
        done = stepping.iterate(iteration, system.consistent(residual), targets, limit - (len(history) - 1))
        history += [max(norm / scale for norm, scale in zip(row, divisors, strict=True)) for row in done.norms]
        candidate = representable(system.solution(done.x if x is None else done.x.add_(x)))
        residual, plain, reached = judge(candidate)
        keep = reached <= errors
        x = candidate if keep.all() else candidate.where(keep, 0 if x is None else x)
        pending = pending & ~(reached <= rtol) & (reached < PROGRESS * errors)
        errors, residuals = reached.where(keep, errors), plain.where(keep, residuals)
        status, margin, history[-1] = done.status, PROGRESS / 4, float(residuals.max())
    if (errors <= rtol).all():
        status = "converged"
    elif status == "converged":
        status = "stagnation"
    return Refined(torch.zeros_like(rhs) if x is None else x, residuals, status, history, errors)
