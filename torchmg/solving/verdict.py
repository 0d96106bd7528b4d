"""Whether the estimated error of a solution is small enough, as a whole and on each time slice."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchmg.operators import NativeOperator
from torchmg.solving import slices
from torchmg.solving.accuracy import UNCERTAINTY, ErrorLimits, Tolerance, norms_of
from torchmg.solving.errors import ErrorEstimate, Estimator, Evidence, rounding_errors
from torchmg.solving.route import Route
from torchmg.solving.slices import SliceErrors, TimeSlices
from torchmg.solving.solution import Doubt

ROUNDING = 0.2
"""The relative error that rounding leaves in a vector, in units of ε."""
FULL_PRECISION = 100
"""A slice must be so many times the smallest normal number, since its entries are smaller than its norm."""


@dataclass(frozen=True)
class Verdict:
    """What the user is told."""

    errors: list[float]
    """The relative error of each column, or NaN where it is unknown."""
    excessive: list[float]
    """Those that deserve a warning."""
    untrusted_times: Sequence[int] = ()
    doubt: str | None = None


@dataclass(frozen=True)
class Shortfall:
    """What a further correction has to do."""

    residual: Tensor
    """The part of the residual that is worth solving for."""
    errors: Tensor
    """The norms of the error that this part leaves."""
    factors: Tensor
    """By which they have to fall. Columns with a factor up to 1, or with NaN, need nothing."""


@dataclass(frozen=True)
class Judge:
    """For solutions of `rhs`, which will be multiplied by `units` and returned as `dtype`."""

    operator: NativeOperator
    route: Route
    estimator: Estimator
    rhs: Tensor
    units: Tensor
    dtype: torch.dtype
    limits: ErrorLimits
    solve: Callable[[Tensor], Tensor] | None
    """Solves for other vectors, if rounding near the source may be what spoils far slices."""

    def __call__(self, x: Tensor, evidence: Evidence) -> tuple[Verdict, Shortfall]:
        times = TimeSlices.of(self.operator)
        return self._as_a_whole(x, evidence) if times is None else self._as_a_propagator(times, x, evidence)

    def _as_a_whole(self, x: Tensor, evidence: Evidence) -> tuple[Verdict, Shortfall]:
        estimate = self.estimator(self.route, evidence)
        lengths = norms_of(self.operator.split, x)
        seen = estimate.norms
        if evidence.trail_error is not None:
            seen = seen.hypot(rounding_errors(self.operator, x, lengths, self.rhs, seen))
        worst = seen if estimate.hidden is None else seen.maximum(estimate.hidden)
        relative = _share(worst, lengths)
        verdict = self._verdict(relative, estimate)
        if estimate.hidden is not None:  # An estimate that lies far below what may be hidden is no more than a guess.
            reported = _share(seen, lengths).where(worst <= UNCERTAINTY * seen, math.nan)
            verdict = replace(verdict, errors=self._with_rounding(reported))
        return verdict, Shortfall(evidence.residual, worst, relative / self.limits.goal)

    def _as_a_propagator(self, times: TimeSlices, x: Tensor, evidence: Evidence) -> tuple[Verdict, Shortfall]:
        """For light quarks, even the whole error is small against each slice. That spares looking at their errors."""
        sizes = times.norms(x)
        if evidence.trail_error is not None or not self.estimator.needs_trail:
            estimate = self.estimator(self.route, evidence)
            if (estimate.norms <= self.limits.slice_goal * times.scales_of(sizes).amin(dim=0)).all():
                relative = _share(estimate.norms, torch.linalg.vector_norm(sizes, dim=0))
                shortfall = Shortfall(evidence.residual, estimate.norms, relative / self.limits.goal)
                return self._verdict(relative, estimate), shortfall
        return self._slice_by_slice(times, sizes, evidence)

    def _slice_by_slice(self, times: TimeSlices, sizes: Tensor, evidence: Evidence) -> tuple[Verdict, Shortfall]:
        """The slices of x have the norms `sizes`."""
        lengths = torch.linalg.vector_norm(sizes, dim=0)
        gains = (lengths / norms_of(times.split, self.rhs)).nan_to_num()
        gains = gains.where(lengths > 0, 1)  # A loose tolerance may leave x at zero, and then all its residual counts.
        residual = times.residual_by_slice(evidence.residual, sizes, gains)
        estimate = self.estimator(self.route, replace(evidence, residual=residual.significant))
        relative = _share(estimate.norms.maximum(gains * residual.noise), lengths)

        smallest = FULL_PRECISION * torch.finfo(self.dtype).tiny / self.units
        errors = SliceErrors(times.errors(estimate, residual.norms, gains), sizes, times.scales_of(sizes), smallest)
        untrusted = errors.wrong_times(self.limits.slice_limit)
        if self.solve is not None:
            untrusted += slices.swamped_times(self.operator, self.rhs, sizes, self.solve)
        verdict = replace(self._verdict(relative, estimate), untrusted_times=untrusted)

        factors = (errors.worst() / self.limits.slice_goal).fmax(relative / self.limits.goal)
        return verdict, Shortfall(residual.significant, errors.total, factors)

    def _verdict(self, relative: Tensor, estimate: ErrorEstimate) -> Verdict:
        errors = self._with_rounding(relative if estimate.floor is None else relative.hypot(estimate.floor))
        limit = self.limits.limit
        limits = limit.tolist() if isinstance(limit, Tensor) else [limit] * len(errors)
        excessive = [error for error, limit in zip(errors, limits, strict=True) if error > limit]
        return Verdict(errors, excessive, doubt=estimate.doubt)

    def _with_rounding(self, relative: Tensor) -> list[float]:
        """The errors once x has been rounded to its number type."""
        return [math.hypot(error, ROUNDING * torch.finfo(self.dtype).eps) for error in relative.tolist()]


def _share(errors: Tensor, lengths: Tensor) -> Tensor:
    """The true solution is at least about as large as the error."""
    return errors / lengths.maximum(errors).clamp(min=1e-300)


def doubts_about(verdicts: Sequence[Verdict], tolerance: Tolerance, is_cut_short: bool) -> list[Doubt]:
    """What a user should be told about a solution that has converged. `is_cut_short` if it has used up its steps."""
    if not tolerance.is_default:
        remedy = "Without rtol and atol, the solve goes on until the error is small"
    elif is_cut_short:
        remedy = "Raise max_iterations"
    else:
        remedy = "Rounding, or the range of x's number type, allows no better"
    doubts = [Doubt(verdict.doubt) for verdict in verdicts if verdict.doubt]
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
