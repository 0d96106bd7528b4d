"""The time slices of a propagator, which falls so steeply that its norm says nothing about the far ones.

Rounding is relative, so each slice can be as accurate as the first. To get there, the residual is solved for again,
without the slices where it is only rounding noise.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchmg.runtime import inputs
from torchmg.split import Split

NOISE, NEIGHBOURS_NOISE = 1e-12, 1e-13
"""A slice's residual is noise if it changes x by less than the first share, or if it is below the second share of x on
the slices beside it, whose hops it sums."""
DIP = 1e-6
"""A slice that is below this share of both its neighbours is zero by a symmetry, and is judged on their scale."""
SMALLEST = 1e-140
"""The square of a smaller norm would underflow."""


@dataclass(frozen=True)
class TimeSlices:
    times: Tensor
    """The time of each row of a vector."""
    extent: int
    split: Split

    def norms(self, vectors: Tensor) -> Tensor:
        """`(extent, batch)`"""
        numbers = inputs.reals(vectors).flatten(2)
        by_row = (numbers * numbers).sum(dim=1)
        squares = by_row.new_zeros((self.extent, by_row.shape[1])).index_add_(0, self.times, by_row)
        return self.split.sum(squares.view(self.extent, vectors.shape[2], -1).sum(dim=2)).sqrt()

    def without_noise(self, residual: Tensor, sizes: Tensor, gains: Tensor) -> tuple[Tensor, Tensor]:
        """The residual and its `norms`, with zeros in place of rounding noise. x has the norms `sizes`, and is about
        `gains` times as large as its right-hand side."""
        norms = self.norms(residual)
        beside = sizes.roll(1, 0) + sizes.roll(-1, 0)
        counts = (norms * gains > NOISE * sizes) & (norms > NEIGHBOURS_NOISE * beside)
        if (counts | (norms == 0)).all():
            return residual, norms
        return residual * counts[self.times, None], norms * counts


def scales_of(sizes: Tensor) -> Tensor:
    """What the error of each slice is compared with."""
    return sizes.maximum(DIP * sizes.roll(1, 0).minimum(sizes.roll(-1, 0)))


def with_smaller_ones(marked: Tensor, scales: Tensor) -> Tensor:
    """A slice that is smaller than a wrong one is marked too, since it has its values from there."""
    largest = torch.where(marked, scales, -1).amax(dim=0)
    return scales <= largest
