"""Cholesky's factor of a batch of small matrices on one pattern, as one band matrix.

The members share an order of their unknowns, which is found once. Where that gives a narrow band, its factor takes a
fraction of the time that SuperLU spends on finding its way through each member. The host factors it by LAPACK, and a
GPU by cyclic reduction.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchmg.runtime import devices, transforms
from torchmg.sparse.cyclic import CyclicReduction
from torchmg.sparse.matrix import BlockMatrix, to_device

WIDEST = 72
"""Up to so many real numbers beside the diagonal, the band is quicker than SuperLU is on a plane mesh."""
GPU_WIDEST = 256
"""The same for a band that stays on a GPU. It is an estimate."""
PEAK_COPIES, MEMORY_SHARE = 8, 0.5
"""Cyclic reduction holds up to so many times the band's numbers, which may take this share of a GPU's memory."""


@dataclass(frozen=True)
class Band:
    values: Tensor
    """For each member, its numbers that lie on the diagonal or below it in the new order."""
    slots: NDArray
    """Where these are in the band, which holds one column after the other."""
    order: NDArray
    """The rows of a member's pattern in the new order."""
    width: int
    """The numbers of a column below the diagonal."""
    side: int
    """The side of a block."""

    @property
    def columns(self) -> int:
        return len(self.values) * len(self.order) * self.side

    @property
    def is_complex(self) -> bool:
        return self.values.is_complex()

    @property
    def stays_on_its_device(self) -> bool:
        """It is judged by all the memory and not by what is free, so that the same call gives the same bits."""
        device, peak = self.values.device, PEAK_COPIES * self.columns * (self.width + 1) * self.values.itemsize
        return devices.is_gpu(device) and peak <= MEMORY_SHARE * devices.total_memory(device)


def narrow_band(matrix: BlockMatrix) -> Band | None:
    """The lower band of a batch's Hermitian matrix, if it has a narrow one. The matrix remembers it."""
    if matrix.pattern.repeats is None:
        return None
    if "band" not in matrix.prepared:
        matrix.prepared["band"] = _band(matrix.expanded())
    return matrix.prepared["band"]


@transforms.outside()
def _band(matrix: BlockMatrix) -> Band | None:
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    assert matrix.pattern.repeats is not None
    own, places = matrix.pattern.repeats
    side = matrix.block_shape[0]
    joined = transforms.values_of(matrix.blocks)
    joined = joined.to(torch.promote_types(joined.dtype, torch.float64))
    blocks = joined.new_empty(joined.shape).index_put_((to_device(places, joined.device),), joined)
    blocks = blocks.view(-1, own.entries, side**2)
    # An open boundary leaves zeros in the pattern of a torus.
    is_used = (blocks != 0).any(dim=0).any(dim=1).numpy(force=True)
    graph = own.to_scipy(is_used).copy()
    graph.eliminate_zeros()
    order = reverse_cuthill_mckee(graph)
    firsts = side * np.argsort(order)
    within = np.arange(side)
    rows, columns = np.broadcast_arrays(
        firsts[own.rows(), None, None] + within[:, None], firsts[own.columns, None, None] + within
    )
    lower = np.flatnonzero((rows >= columns) & is_used[:, None, None])
    below = (rows - columns).ravel()[lower]
    width = int(below.max(initial=0))
    reals = width * (1 + blocks.is_complex())
    if reals > (GPU_WIDEST if devices.is_gpu(blocks.device) else WIDEST):
        return None
    slots = columns.ravel()[lower] * (width + 1) + below
    band = Band(blocks.flatten(1)[:, to_device(lower, blocks.device)], slots, order, width, side)
    return band if reals <= WIDEST or band.stays_on_its_device else None


@dataclass(frozen=True)
class BandFactor:
    band: Band
    lower: NDArray

    @classmethod
    def of(cls, band: Band) -> BandFactor | None:
        """None unless all members are positive definite."""
        from scipy.linalg import LinAlgError, cholesky_banded

        with transforms.outside():
            values = band.values.numpy(force=True)
        numbers = np.zeros((band.columns, band.width + 1), values.dtype)
        numbers.reshape(len(values), -1)[:, band.slots] = values
        try:
            return cls(band, cholesky_banded(numbers.T, overwrite_ab=True, lower=True, check_finite=False))
        except LinAlgError:
            return None

    @property
    def nnz(self) -> int:
        """As SuperLU's: the numbers that a solve reads."""
        return 2 * self.lower.size

    def solve(self, rhs: NDArray, trans: str = "N") -> NDArray:
        """As SuperLU's, for columns in the order of the batch's rows. The matrix is its own adjoint."""
        from scipy.linalg import cho_solve_banded

        order, members = self.band.order, len(self.band.values)
        by_site = rhs.reshape(len(order), members, self.band.side, -1)
        columns = by_site[order].swapaxes(0, 1).reshape(rhs.shape)
        solved = cho_solve_banded((self.lower, True), columns, overwrite_b=True, check_finite=False)
        result = np.empty(by_site.shape, solved.dtype)
        result[order] = solved.reshape(members, len(order), self.band.side, -1).swapaxes(0, 1)
        return result.reshape(rhs.shape)


@dataclass(frozen=True)
class DeviceBandFactor:
    """A band is block-tridiagonal, in blocks whose side is its width. The last block is padded with the unit matrix."""

    band: Band
    reduction: CyclicReduction
    order: Tensor

    @classmethod
    @transforms.outside()
    def of(cls, band: Band) -> DeviceBandFactor | None:
        """None unless all members are positive definite."""
        size, side, device = len(band.order) * band.side, max(band.width, 1), band.values.device
        count = -(-size // side)
        columns, distances = np.divmod(band.slots, band.width + 1)
        rows = columns + distances
        blocks = band.values.new_zeros((len(band.values), count * side, 2 * side))
        blocks[:, to_device(rows, device), to_device(columns - (rows // side - 1) * side, device)] = band.values
        below, diagonal = blocks.unflatten(1, (count, side)).split(side, dim=3)
        diagonal[:, -1].diagonal(dim1=1, dim2=2)[:, size - (count - 1) * side :] = 1
        reduction = CyclicReduction.of(diagonal, below)
        return None if reduction is None else cls(band, reduction, to_device(band.order.astype(np.int64), device))

    @property
    def nnz(self) -> int:
        """As SuperLU's: the numbers that a solve reads."""
        return 6 * self.band.columns * self.band.width

    def solve(self, rhs: Tensor) -> Tensor:
        """For columns of the factor's type, in the order of the batch's rows."""
        members, side = len(self.band.values), max(self.band.width, 1)
        by_site = rhs.reshape(len(self.order), members, self.band.side, -1)
        columns = by_site[self.order].transpose(0, 1).flatten(1, 2)
        padded = torch.nn.functional.pad(columns, (0, 0, 0, -columns.shape[1] % side))
        solved = self.reduction.solve(padded.unflatten(1, (-1, side))).flatten(1, 2)[:, : columns.shape[1]]
        result = by_site.new_empty(by_site.shape)
        result[self.order] = solved.unflatten(1, (-1, self.band.side)).transpose(0, 1)
        return result.view(rhs.shape)
