"""Restarts an iteration from the residual of the solution itself, until that meets the tolerance.

The numbers that it has for each column are on the host, where deciding on them takes no launch and no wait.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchmg import sparse
from torchmg.krylov.problem import UNWATCHED, Map, Pass, Residual, Status, Watch
from torchmg.krylov.trail import Trail
from torchmg.split import Split

Correction = Callable[[Tensor, Tensor, int, Watch], Pass]
"""An `Iteration` that has been given its system."""
DEEPEST = 1e-15
"""A running residual that has fallen further than this in one pass says nothing about the true one."""
PROGRESS = 0.5
"""A restart that does not reduce the true residual by this factor has met the precision's floor."""
RESTART_MARGIN = PROGRESS / 4
"""A restart aims at this share of the tolerance, so that it shows progress even from just above it."""
DRIFT = 2
"""If the true residual is so many times the running one, rounding has left an error that the iteration did not see."""


@dataclass(frozen=True)
class Refined:
    """The best x found, with its true relative residuals; `history` has the largest over the columns at each step."""

    x: Tensor
    residuals: Tensor
    status: Status
    history: list[float]
    judged: Tensor
    """What the tolerance is compared with: the residuals, or those of the equilibrated system where they are larger."""
    residual: Tensor | None = None
    """rhs - D x, if that is at hand."""
    trail_error: Tensor | None = None
    """A vector like the error of x, if the iteration's `Trail` has shown it."""


@dataclass(frozen=True)
class Equilibration:
    """A second measure of residuals, in which large rows cannot hide the error in the others."""

    norms: Map
    """Maps residuals to their relative norms, with each row divided by its diagonal element."""
    floor: Map
    """Maps x to the smallest such norms that its rounding allows."""


def _unchanged(x: Tensor) -> Tensor:
    return x


@dataclass(frozen=True)
class Refinement:
    """The system by which a solution is judged, and a way to correct one."""

    residual: Residual
    correction: Correction
    split: Split
    chosen: Map | None = None
    """Chooses among the solutions of a singular system."""
    representable: Map = _unchanged
    """Rounds x to what the caller will be able to return."""
    equilibration: Equilibration | None = None
    first_correction: Correction | None = None
    """A cheaper one that is likely to be enough. If it is not, the other takes over."""
    keeps_trail: bool = False
    least_gain: float | None = None
    """The first pass reduces the residual of a start by this factor, even if that meets the tolerance."""
    overwrites: bool = True
    """Whether a correction may write to the residual that it is given."""

    def run(
        self, rhs: Tensor, start: Tensor | None, rtol: Tensor | float, limit: int, watch: Watch = UNWATCHED
    ) -> Refined:
        """Iterate and restart until rhs - D x is small enough in every column."""
        lengths = sparse.norms(rhs, self.split)
        scales = lengths.where(lengths > 0, 1)
        tolerance = torch.as_tensor(rtol, dtype=torch.float64, device="cpu")
        x = None
        if start is not None:
            x = self.representable(self._chosen(start * (lengths > 0).to(rhs.device)))  # x is 0 for f = 0.

        def judge(x: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
            """The residual, its relative norms, and the errors that are compared with the tolerance."""
            residual = self._first_residual(rhs) if x is None else self.residual(x, rhs)
            plain = (lengths if x is None else sparse.norms(residual, self.split)) / scales
            if self.equilibration is None:
                return residual, plain, plain
            scaled = self.equilibration.norms(residual)
            if x is not None and ((plain <= tolerance) & (scaled > tolerance)).any():
                scaled = scaled.where(~(scaled <= self.equilibration.floor(x)), 0)
            return residual, plain, torch.maximum(plain, scaled)

        residual, residuals, errors = judge(x)
        divisors = scales.tolist()
        history = [float(residuals.max())]
        wanted = tolerance
        if x is not None and self.least_gain is not None:
            wanted = torch.minimum(tolerance, (self.least_gain * errors).clamp(min=10 * DEEPEST))
        pending = ~(errors <= wanted)
        status: Status = "converged"
        trail_error = None
        all_kept = True
        margin = 1.0
        correction = self.first_correction or self.correction
        while status == "converged" and pending.any():
            aims = torch.maximum(errors * DEEPEST, wanted * margin)
            targets = aims if self.equilibration is None else aims * (residuals / errors).clamp(max=1)
            targets = targets.where(pending, torch.inf) * scales
            steps_left = limit - (len(history) - 1)
            trail = None
            if self.keeps_trail and len(history) == 1:
                trail = Trail((residuals * scales).tolist(), limit, is_correction=x is not None)
            done = correction(
                residual, targets, steps_left, self._watching(replace(watch, trail=trail), x, aims, pending)
            )
            history += [max(norm / scale for norm, scale in zip(row, divisors, strict=True)) for row in done.norms]
            candidate = self.representable(self._chosen(done.x if x is None else done.x.add_(x)))
            residual, plain, reached = judge(candidate)
            keep = reached <= errors
            all_kept = bool(keep.all())
            x = candidate if all_kept else candidate.where(keep.to(rhs.device), 0 if x is None else x)
            trail_error = done.trail_error if all_kept and _agrees(done, plain, divisors) else None
            wanted = tolerance
            pending = pending & ~(reached <= wanted)
            if correction is self.correction:
                pending &= reached < PROGRESS * errors
            elif not all_kept:
                residual = self.residual(x, rhs)
            errors = reached.where(keep, errors)
            residuals = plain.where(keep, residuals)
            history[-1] = float(residuals.max())
            status = done.status
            margin = RESTART_MARGIN
            correction = self.correction
        if (errors <= tolerance).all():
            status = "converged"
        elif status == "converged":
            status = "stagnation"
        x = torch.zeros_like(rhs) if x is None else x
        return Refined(x, residuals, status, history, errors, residual if all_kept else None, trail_error)

    def _watching(self, watch: Watch, x: Tensor | None, aims: Tensor, pending: Tensor) -> Watch:
        """For the iteration that finds a correction to x."""
        watch = watch.through(lambda change: self._chosen(sparse.copy(change) if x is None else change + x))
        if (equilibration := self.equilibration) is None:
            return watch
        return replace(watch, shortfall=lambda residual: (equilibration.norms(residual) / aims).where(pending, 0))

    def _first_residual(self, rhs: Tensor) -> Tensor:
        return sparse.copy(rhs) if self.overwrites else rhs

    def _chosen(self, x: Tensor) -> Tensor:
        return x if self.chosen is None else self.chosen(x)


def _agrees(done: Pass, residuals: Tensor, divisors: list[float]) -> bool:
    """Whether the pass has shown its error, and its running residuals are about the true ones."""
    if done.trail_error is None or done.status not in ("converged", "step_limit"):
        return False
    columns = zip(residuals.tolist(), divisors, done.norms[-1], strict=True)
    return all(residual * divisor <= DRIFT * running for residual, divisor, running in columns)
