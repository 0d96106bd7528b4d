"""The time slices of a propagator, which falls so steeply that its norm says nothing about the far ones.

Rounding is relative, so each slice can be as accurate as the first. To get there, the residual is solved for again,
without the slices where it is only rounding noise.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchmg import sparse
from torchmg.operators import NativeOperator
from torchmg.runtime import inputs
from torchmg.solving.accuracy import SLICE_ERROR
from torchmg.solving.errors import ErrorEstimate
from torchmg.split import Split

NOISE, NEIGHBOURS_NOISE = 1e-13, 1e-14
"""A slice's residual is noise if it changes x by less than the first share, or if it is below the second share of x on
the slices beside it, whose hops it sums."""
DIP = 1e-6
"""A slice that is below this share of both its neighbours is zero by a symmetry, and is judged on their scale."""
SMALLEST = 1e-140
"""The square of a smaller norm would underflow."""
NO_DIGIT = 0.1
"""A slice with this relative error has no right digit."""


@dataclass(frozen=True)
class SliceResidual:
    significant: Tensor
    """The residual, with zeros on the slices where it is only rounding noise."""
    norms: Tensor
    """Its norm on each slice."""
    noise: Tensor
    """The norm of all that was left out."""


@dataclass(frozen=True)
class SliceErrors:
    """The first three have a row for each time, and a column for each right-hand side."""

    errors: Tensor
    sizes: Tensor
    """The norms of x."""
    scales: Tensor
    """What the errors are compared with."""
    smallest: Tensor
    """For each column, the least norm that the number type of the result can hold."""

    @property
    def total(self) -> Tensor:
        return torch.linalg.vector_norm(self.errors, dim=0)

    def wrong_times(self, limit: Tensor | float) -> list[int]:
        underflows = (self.scales > 0) & (self.scales < self.smallest.clamp(min=SMALLEST))
        return _marked_times((self.errors > limit * self.scales) | underflows, self.scales)

    def worst(self) -> Tensor:
        """The largest relative error in each column. Slices that underflow count as if they were just large enough.

        A slice without a right digit looks larger than it is, and may get error from any other. So the total error is
        compared with the smallest such slice that the iteration has reached.
        """
        scales = self.scales.maximum(self.smallest.clamp(min=SMALLEST))
        has_no_digit = (self.errors > NO_DIGIT * scales) & (self.sizes > 0)
        lowest = scales.where(has_no_digit, math.inf).amin(dim=0)
        return torch.where(has_no_digit.any(dim=0), self.total / lowest, (self.errors / scales).amax(dim=0))


@dataclass(frozen=True)
class TimeSlices:
    times: Tensor
    """The time of each row of a vector."""
    extent: int
    wraps: bool
    split: Split

    @classmethod
    def of(cls, operator: NativeOperator) -> "TimeSlices | None":
        """None unless its solutions are propagators."""
        times, grid = operator.row_times(), operator.grid
        if times is None or grid is None:
            return None
        return cls(times, operator.split.whole(grid.shape)[-1], grid.wraps[-1], operator.split)

    def norms(self, vectors: Tensor) -> Tensor:
        """`(extent, batch)`, on the host."""
        numbers = inputs.reals(vectors)
        squares = torch.square(numbers, out=sparse.empty_like(numbers)).flatten(1)
        sums = squares.new_zeros((self.extent, squares.shape[1])).index_add_(0, self.times, squares)
        return self.split.sum(sums.view(self.extent, *vectors.shape[1:], -1).sum(dim=(1, 3))).cpu().sqrt()

    def residual_by_slice(self, residual: Tensor, sizes: Tensor, gains: Tensor) -> SliceResidual:
        """For an x whose slices have the norms `sizes`, and which is `gains` times as large as its right-hand side."""
        norms = self.norms(residual)
        beside = self._beside(sizes).sum(dim=0)
        counts = (norms * gains > NOISE * sizes) & (norms > NEIGHBOURS_NOISE * beside)
        noise = torch.linalg.vector_norm(norms * ~counts, dim=0)
        significant = residual * counts.to(residual.device)[self.times, None] if noise.any() else residual
        return SliceResidual(significant, norms * counts, noise)

    def errors(self, estimate: ErrorEstimate, residual_norms: Tensor, gains: Tensor) -> Tensor:
        """The error on each slice. The residual shows it where the iteration has not yet changed x, and is all that
        there is if the estimate has no vector."""
        measured_gains = estimate.norms / torch.linalg.vector_norm(residual_norms, dim=0)
        by_residual = residual_norms * gains.fmin(measured_gains)
        return by_residual if estimate.vector is None else by_residual.maximum(self.norms(estimate.vector))

    def scales_of(self, sizes: Tensor) -> Tensor:
        """What the error of each slice is compared with."""
        return sizes.maximum(DIP * self._beside(sizes).amin(dim=0))

    def _beside(self, sizes: Tensor) -> Tensor:
        """The sizes one step earlier and one step later."""
        beside = torch.stack([sizes.roll(1, 0), sizes.roll(-1, 0)])
        if not self.wraps:
            beside[0, 0] = 0
            beside[1, -1] = 0
        return beside


def _marked_times(marked: Tensor, scales: Tensor) -> list[int]:
    """In any column. A slice that is smaller than a marked one is marked too, since it has its values from there."""
    largest = torch.where(marked, scales, -1).amax(dim=0)
    return (scales <= largest).any(dim=1).nonzero().flatten().tolist()


def swamped_times(operator: NativeOperator, rhs: Tensor, sizes: Tensor, solve: Callable[[Tensor], Tensor]) -> list[int]:
    """The times at which the rounding near the source outweighs a solution with these `sizes`.

    Rounding noise decays as slowly as anything can. A solution decays faster only by a symmetry, as for a wall source
    with momentum in a free field. The solution for noise on the source's slice shows the difference.
    D† has the same rates of decay as D, so one such solution serves both.
    """
    times = TimeSlices.of(operator)
    assert times is not None
    peaks, sources = sizes.max(dim=0)
    floors = NOISE / SLICE_ERROR * peaks
    scales = times.scales_of(sizes)
    is_exposed = scales.amin(dim=0) < floors
    if not is_exposed.any():
        return []
    is_exposed &= operator.split.sum((rhs != 0).any(dim=1).sum(dim=0)).cpu() > 1  # A point source has all momenta.
    is_swamped = torch.zeros_like(sizes, dtype=torch.bool)
    kept = operator.kept()
    for source in sources[is_exposed].unique().tolist():
        if (key := ("slowest decay", source)) not in kept:
            noise = operator.noise(1, inputs.generator(0), rhs.dtype) * (times.times == source)[:, None, None]
            slowest = times.norms(solve(noise))
            kept[key] = slowest / slowest.amax(dim=0)
        is_swamped |= is_exposed & (sources == source) & (scales < floors * kept[key])
    return _marked_times(is_swamped, scales)
