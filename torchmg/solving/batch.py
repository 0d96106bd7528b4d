"""One batch of right-hand sides: first until the residual is small, and then until the error is."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchmg import sparse
from torchmg.krylov.problem import UNWATCHED, Map, Status, Watch
from torchmg.krylov.refine import PROGRESS, Refined, Refinement
from torchmg.operators import NativeOperator
from torchmg.solving import accuracy
from torchmg.solving.accuracy import norms_of
from torchmg.solving.errors import Estimator, Evidence
from torchmg.solving.request import Request
from torchmg.solving.route import Route
from torchmg.solving.verdict import Judge, Shortfall, Verdict

AT_THE_FLOOR = "the default tolerance is below what rounding allows for this system; solution.rtol is what was reached"
MARGIN = 0.25
"""A further correction aims at this share of the error that is allowed."""
LEAST_REDUCTION, MOST_REDUCTION = 0.03, 1e-10
"""It reduces the residual by a factor between these. One that gained less would hardly reach the soft modes."""

Retry = tuple[Status, Callable[[], Route], str]
"""After a solve has ended with this status it goes on by this route, and reports this fallback."""


@dataclass(frozen=True)
class Outcome:
    """What a batch adds to the `Solution`, apart from x."""

    residuals: Tensor
    status: Status
    history: list[float]
    fallbacks: list[str]
    verdict: Verdict | None
    statuses: list[Status]
    """For each column, "converged" if it meets the tolerance, or else `status`."""


@dataclass(frozen=True)
class Batch:
    """The vectors `rhs` were divided by their `sizes`, and x will be returned as `dtype`.

    The sizes, and all other numbers for each column, are on the host.
    """

    operator: NativeOperator
    request: Request
    rhs: Tensor
    sizes: Tensor
    dtype: torch.dtype
    watch: Watch
    is_noise: bool = False
    """Whether it is solved only to judge another batch."""

    def solved(
        self, route: Route, retries: Sequence[Retry], estimator: Estimator | None, start: Tensor | None
    ) -> tuple[Tensor, Outcome]:
        """If the user gave no tolerance, x is found in double precision and rounded at the end."""
        request, fallbacks = self.request, []
        keeps_trail = estimator is not None and estimator.needs_trail and not route.is_direct
        result = self._refined(route, start, request.limit, keeps_trail)
        for status, other_route, fallback in retries:
            spent = result.history
            if result.status == status and len(spent) <= request.limit and not self._is_at_the_floor(result):
                route = other_route()
                again = self._refined(route, result.x, request.limit + 1 - len(spent), keeps_trail)
                result = replace(again, history=spent + again.history[1:])
                fallbacks.append(fallback)
        is_at_the_floor = self._is_at_the_floor(result)
        verdict = None
        if estimator is not None and (is_at_the_floor or _can_be_judged(result)):
            result, verdict = self._judged(route, estimator, result, is_at_the_floor or result.status == "converged")
            is_at_the_floor = is_at_the_floor or self._is_at_the_floor(result, verdict.errors)
        if is_at_the_floor:
            result = replace(result, status="converged")
            fallbacks.append(AT_THE_FLOOR)
        if self._rounds_at_the_end:
            result = accuracy.rounded(result, route.refinement(), self.rhs, self._rounding, self.dtype)
        statuses = self._statuses(result)
        return result.x, Outcome(result.residuals, result.status, result.history, fallbacks, verdict, statuses)

    def _statuses(self, result: Refined) -> list[Status]:
        if result.status == "converged":
            return ["converged"] * len(result.residuals)
        return ["converged" if is_met else result.status for is_met in (result.judged <= self._rtol).tolist()]

    @cached_property
    def _is_default(self) -> bool:
        return self.request.tolerance.is_default

    @property
    def _rounds_at_the_end(self) -> bool:
        return self._is_default and self.dtype != self.rhs.dtype

    @cached_property
    def _rtol(self) -> Tensor | float:
        return self.request.tolerance.for_columns(self.dtype, self.rhs, self.sizes, self.operator.split)

    @cached_property
    def _rounding(self) -> Map:
        """What becomes of a scaled solution when it is returned, overflow and underflow included."""
        layout, sizes, dtype = self.operator.layout, self.sizes, self.dtype
        if torch.finfo(dtype).bits == 64 and all(2.0**-500 < size < 2.0**500 for size in sizes.tolist()):
            return _unchanged
        sizes = sizes.to(self.rhs.device)
        if layout.mixes_components:
            return lambda x: layout.pack(layout.unpack(x, dtype, sizes), x.dtype, 1 / sizes)
        return lambda x: (x * sizes).to(dtype).to(x.dtype) * (1 / sizes)

    @property
    def _representable(self) -> Map:
        return _unchanged if self._rounds_at_the_end else self._rounding

    def _refinement(self, route: Route, rhs: Tensor) -> Refinement:
        equilibration = None
        if self.request.equilibrated:
            judged_in = self.rhs.dtype if self._rounds_at_the_end else self.dtype
            equilibration = accuracy.equilibration_for(self.operator, rhs, judged_in, self.request.adjoint)
        return replace(route.refinement(), equilibration=equilibration)

    def _refined(self, route: Route, start: Tensor | None, limit: int, keeps_trail: bool) -> Refined:
        gain = accuracy.CHANGE_OF_A_START if self._is_default and self.request.improves_the_start else None
        refinement = self._refinement(route, self.rhs)
        refinement = replace(refinement, representable=self._representable, least_gain=gain, keeps_trail=keeps_trail)
        return refinement.run(self.rhs, start, self._rtol, limit, self.watch)

    def _is_at_the_floor(self, result: Refined, errors: Sequence[float] = ()) -> bool:
        if not self._is_default:
            return False
        return accuracy.at_the_floor(self.operator, result, self.rhs, self._rtol, self.request.adjoint, errors)

    def _judged(
        self, route: Route, estimator: Estimator, result: Refined, has_converged: bool
    ) -> tuple[Refined, Verdict]:
        """With the default tolerance, x is corrected for as long as its error is too large and falls."""
        judge = self._judge(route, estimator)
        residual = route.residual(result.x, self.rhs) if result.residual is None else result.residual
        steps = len(result.history) if has_converged else 0
        verdict, shortfall = judge(result.x, Evidence(residual, steps, result.trail_error))
        result = replace(result, residual=None, trail_error=None)
        may_go_on = self._is_default and has_converged
        while may_go_on and len(result.history) <= self.request.limit and (shortfall.factors > 1).any():
            change, shares, status = self._correction(route, shortfall, result)
            result, residual, is_taken = self._corrected(route, result, change, shares)
            before = shortfall.errors.maximum(norms_of(self.operator.split, change))
            verdict, shortfall = judge(result.x, Evidence(residual, len(result.history)))
            is_improving = is_taken & (shortfall.factors > 1) & (shortfall.errors < PROGRESS * before)
            may_go_on = status in ("converged", "stagnation") and bool(is_improving.any())
        return result, verdict

    def _judge(self, route: Route, estimator: Estimator) -> Judge:
        def solve(noise: Tensor) -> Tensor:
            request = Request(adjoint=self.request.adjoint)
            sizes = self.sizes.new_ones(noise.shape[2])
            batch = Batch(self.operator, request, noise, sizes, noise.dtype, UNWATCHED, is_noise=True)
            return batch.solved(route, (), estimator, None)[0]

        # A tolerance of the user's ends a solve long before the rounding near its source matters.
        solve_for_noise = solve if self._is_default and not self.is_noise else None
        limits = self.request.tolerance.error_limits(self.dtype, self._rtol)
        return Judge(self.operator, route, estimator, self.rhs, self.sizes, self.dtype, limits, solve_for_noise)

    def _correction(self, route: Route, shortfall: Shortfall, result: Refined) -> tuple[Tensor, list[float], Status]:
        """The solution for the residual, the share of that which is left after each step, and how it ended."""
        unit, lengths = accuracy.normalised(self.operator.split, shortfall.residual)
        lengths = lengths.to(unit.device)
        reduction = (MARGIN / shortfall.factors).nan_to_num(1).clamp(MOST_REDUCTION, LEAST_REDUCTION)
        watch = self.watch.through(lambda change: sparse.combine(result.x, lengths, change))
        steps_left = self.request.limit + 1 - len(result.history)
        done = self._refinement(route, unit).run(unit, None, reduction, steps_left, watch)
        return sparse.scale(done.x, lengths), done.history[1:], done.status

    def _corrected(
        self, route: Route, result: Refined, change: Tensor, shares: list[float]
    ) -> tuple[Refined, Tensor, Tensor]:
        """The result with the change, its residual, and the columns that took it and still meet the tolerance."""
        split = self.operator.split
        scales = norms_of(split, self.rhs)
        x = self._representable(sparse.add(result.x, change))
        residual = route.residual(x, self.rhs)
        residuals = norms_of(split, residual) / scales.where(scales > 0, 1)
        is_taken = residuals <= result.residuals.clamp(min=self._rtol)
        if not is_taken.all():
            x = x.where(is_taken.to(x.device), result.x)
            residual = route.residual(x, self.rhs)
            residuals = residuals.where(is_taken, result.residuals)
        last = float(residuals.max())
        # The correction's running residuals leave out the rounding noise, below which the true one cannot fall.
        history = result.history + [max(result.history[-1] * share, last) for share in shares]
        history[-1] = last
        return replace(result, x=x, residuals=residuals, history=history), residual, is_taken


def _can_be_judged(result: Refined) -> bool:
    """A solve that has used up its steps gets no further ones for an estimate."""
    if result.status == "step_limit":
        return result.trail_error is not None
    return result.status in ("converged", "stagnation")


def _unchanged(x: Tensor) -> Tensor:
    return x
