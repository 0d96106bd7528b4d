"""Whether the estimated error of a solution is small enough, as a whole and on each time slice."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchmg.operators import NativeOperator
from torchmg.solving import slices
from torchmg.solving.accuracy import UNCERTAINTY, ErrorLimits, Tolerance, norms_of
from torchmg.solving.errors import Error, Estimator, with_rounding
from torchmg.solving.route import Route
from torchmg.solving.slices import TimeSlices
from torchmg.solving.solution import Doubt

ROUNDING = 0.2
"""The relative error that rounding leaves in a vector, in units of ε."""
NO_DIGIT = 0.1
"""A slice with this relative error has no right digit."""
FULL_PRECISION = 100
"""A slice must be so many times the smallest normal number, since its entries are smaller than its norm."""


@dataclass(frozen=True)
class Verdict:
    errors: list[float]
    """The relative error of each column, or NaN where it is unknown."""
    excessive: list[float]
    """Those that are above their limit."""
    untrusted_times: Sequence[int] = ()


@dataclass(frozen=True)
class Finding:
    """A verdict, and what a further correction needs to know."""

    verdict: Verdict
    residual: Tensor
    """The part of the residual that is worth solving for."""
    errors: Tensor
    """The norms of the error that this part leaves."""
    shortfall: Tensor
    """The factors by which they have to fall to meet the goals."""
    sizes: Tensor | None = None
    """The norms of x on each time slice, if it is a propagator whose slices had to be judged one by one."""


@dataclass(frozen=True)
class Judge:
    """For solutions of `rhs`, which will be multiplied by `sizes` and returned as `dtype`."""

    operator: NativeOperator
    route: Route
    estimator: Estimator
    rhs: Tensor
    sizes: Tensor
    dtype: torch.dtype
    limits: ErrorLimits

    def __call__(self, x: Tensor, residual: Tensor, remaining: Tensor | None, steps: int) -> Finding:
        """The arguments after x are those of an `Estimator`."""
        if (times := TimeSlices.of(self.operator)) is not None:
            return self._of_a_propagator(times, x, residual, remaining, steps)
        error = self.estimator(self.route, residual, remaining, steps)
        length = norms_of(self.operator.split, x)
        if remaining is not None:
            error = replace(error, norms=with_rounding(self.operator, error.norms, x, length, self.rhs))
        worst = error.norms if error.feared is None else error.norms.maximum(error.feared)
        relative = _share(worst, length)
        verdict = self._verdict(relative)
        if error.feared is not None:  # An estimate that lies far below what is feared is no more than a guess.
            estimates = _share(error.norms, length).where(worst <= UNCERTAINTY * error.norms, math.nan)
            verdict = replace(verdict, errors=self._verdict(estimates).errors)
        return Finding(verdict, residual, worst, relative / self.limits.goal)

    def _of_a_propagator(
        self, times: TimeSlices, x: Tensor, residual: Tensor, remaining: Tensor | None, steps: int
    ) -> Finding:
        sizes = times.norms(x)
        length = torch.linalg.vector_norm(sizes, dim=0)
        scales = times.scales_of(sizes)
        takes_steps = remaining is None and self.estimator.needs_trail  # They would be wasted on rounding noise.
        error = None if takes_steps else self.estimator(self.route, residual, remaining, steps)
        if error is not None and (error.norms <= self.limits.slice_goal * scales.amin(dim=0)).all():
            relative = _share(error.norms, length)  # Even the whole error would be small on any slice.
            return Finding(self._verdict(relative), residual, error.norms, relative / self.limits.goal)
        gains = (length / norms_of(times.split, self.rhs)).nan_to_num()
        whole = norms_of(times.split, residual)
        residual, residual_norms = times.without_noise(residual, sizes, gains)
        error = error or self.estimator(self.route, residual, None, steps)
        noise = (whole.square() - residual_norms.square().sum(dim=0)).clamp(min=0).sqrt()
        relative = _share(error.norms.maximum(gains * noise), length)
        on_slices = _on_slices(times, error, residual_norms, gains)
        smallest = (FULL_PRECISION * torch.finfo(self.dtype).tiny / self.sizes).clamp(min=slices.SMALLEST)
        is_wrong = (on_slices > self.limits.slice_limit * scales) | ((scales > 0) & (scales < smallest))
        untrusted = slices.with_smaller_ones(is_wrong, scales).any(dim=1).nonzero().flatten().tolist()
        total = torch.linalg.vector_norm(on_slices, dim=0)
        shortfall = _shortfall(on_slices, total, scales.maximum(smallest), sizes > 0) / self.limits.slice_goal
        shortfall = shortfall.fmax(relative / self.limits.goal)
        return Finding(self._verdict(relative, untrusted), residual, total, shortfall, sizes)

    def _verdict(self, relative: Tensor, untrusted_times: Sequence[int] = ()) -> Verdict:
        least = ROUNDING * torch.finfo(self.dtype).eps
        errors = [math.hypot(error, least) for error in relative.tolist()]
        limit = self.limits.limit
        limits = limit.tolist() if isinstance(limit, Tensor) else [limit] * len(errors)
        excessive = [error for error, limit in zip(errors, limits, strict=True) if error > limit]
        return Verdict(errors, excessive, untrusted_times)


def _share(errors: Tensor, lengths: Tensor) -> Tensor:
    """The true solution is at least about as large as the error."""
    return errors / lengths.maximum(errors).clamp(min=1e-300)


def _on_slices(times: TimeSlices, error: Error, residual_norms: Tensor, gains: Tensor) -> Tensor:
    """The error on each slice. The residual shows it where the iteration has not yet changed x, and is all that there
    is if the estimate has failed."""
    measured = error.norms / torch.linalg.vector_norm(residual_norms, dim=0)
    by_residual = residual_norms * gains.fmin(measured)
    return by_residual if error.vector is None else by_residual.maximum(times.norms(error.vector))


def _shortfall(errors: Tensor, total: Tensor, scales: Tensor, is_reached: Tensor) -> Tensor:
    """The relative error of the worst slice, for each column.

    Where a slice has no right digit, its size is too large. The next correction must then go deeper, so the `total`
    error is compared with the smallest of those slices that the iteration has reached.
    """
    worst = (errors / scales).amax(dim=0)
    smallest = torch.where((errors > NO_DIGIT * scales) & is_reached, scales, math.inf).amin(dim=0)
    return (total / smallest).where(smallest.isfinite(), worst)


def doubts_about(verdicts: Sequence[Verdict], tolerance: Tolerance, is_cut_short: bool) -> list[Doubt]:
    """What a user should be told about a solution that has converged. `is_cut_short` if it has used up its steps."""
    if is_cut_short:
        remedy = "Raise max_iterations"
    elif tolerance.is_default:
        remedy = "Rounding, or the range of x's number type, allows no better"
    else:
        remedy = "Lower the tolerance, or give none, so that the solve goes on until the error is small"
    doubts = []
    if excessive := [error for verdict in verdicts for error in verdict.excessive]:
        doubts.append(Doubt(f"the residual is small, but x may be off by {max(excessive):.0e} of its norm. {remedy}"))
    if times := untrusted_times(verdicts):
        doubts.append(Doubt(f"the residual is small, but x is not right at the times {ranges(times)}. {remedy}"))
    return doubts


def untrusted_times(verdicts: Sequence[Verdict]) -> tuple[int, ...]:
    return tuple(sorted({time for verdict in verdicts for time in verdict.untrusted_times}))


def ranges(numbers: Sequence[int]) -> str:
    """Ascending numbers, written as in "2, 5 to 9"."""
    firsts = [number for number in numbers if number - 1 not in numbers]
    lasts = [number for number in numbers if number + 1 not in numbers]
    return ", ".join(str(a) if a == b else f"{a} to {b}" for a, b in zip(firsts, lasts, strict=True))
