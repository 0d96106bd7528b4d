"""Solves with SuperLU's factors on a device, as a few dozen sparse products.

Substitution takes the unknowns one after the other. Here they are put into *stages* instead. Within a stage they form
small groups that do not depend on each other, and the triangle of each group is inverted once. A stage then takes one
product with the earlier stages and one with these inverses. A factor is dense along the separators of a mesh, so the
groups can double from stage to stage and add few numbers.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchmg.runtime import devices
from torchmg.sparse import graphs, vectors
from torchmg.sparse.matrix import BlockMatrix, to_device
from torchmg.sparse.pattern import Pattern
from torchmg.sparse.products import adjoint, multiply, residual

if TYPE_CHECKING:
    from scipy.sparse import csr_array
    from scipy.sparse.linalg import SuperLU

    from torchmg.sparse.equilibration import Scales

Map = Callable[[Tensor], Tensor]

FIRST_GROUP, LARGEST_GROUP = 32, 2048
"""The most unknowns of a group in the first stage, and in any."""
CHUNK = 2**24
"""The numbers that are inverted at a time."""
MOST_FILL = 3
"""The stages may hold so many times the numbers of the factor."""
FREE_NUMBERS = 2**22
"""They may hold these numbers too, since a GPU reads that many in the time that the stages' launches take."""
MOST_STAGES = 128
"""A factor that is like a long chain needs more stages or more fill, and is quickly solved on the host."""
ENTRY_BYTES, MEMORY_SHARE = 40, 0.5
"""The most that a number takes, with its index and a copy for the adjoint, and their share of the device's memory."""


@dataclass(frozen=True)
class Stages:
    """A lower triangular matrix on the host, and an `order` of its unknowns by stage and group that keeps it so."""

    matrix: csr_array
    order: NDArray
    bounds: list[int]
    """Of the stages in that order."""
    firsts: NDArray
    """For each place in that order, the first of its group."""

    @classmethod
    def of(cls, matrix: csr_array) -> Stages:
        stages, groups = graphs.stages_of(matrix.indptr, matrix.indices, FIRST_GROUP, LARGEST_GROUP)
        order = np.lexsort((groups, stages))
        is_first = np.diff(groups[order], prepend=-1) != 0
        firsts = np.flatnonzero(is_first)[is_first.cumsum() - 1]
        return cls(matrix, order, [0, *np.bincount(stages).cumsum().tolist()], firsts)

    @property
    def numbers(self) -> int:
        """At most so many are stored on the device."""
        return self.matrix.nnz + int((np.arange(len(self.firsts)) - self.firsts).sum())

    def on(self, device: torch.device, dtype: torch.dtype) -> list[tuple[BlockMatrix, BlockMatrix]]:
        """For each stage, its couplings to the earlier ones and the inverses of its groups."""
        places, result = np.argsort(self.order), []
        for first, last in pairwise(self.bounds):
            rows = self.matrix[self.order[first:last]]
            rows = type(rows)((rows.data, places[rows.indices], rows.indptr), rows.shape)
            earlier = rows[:, :first]
            couplings = BlockMatrix(Pattern.of(earlier), to_device(earlier.data, device).to(dtype).view(-1, 1, 1))
            inverses = _inverses(rows[:, first:last], self.firsts[first:last] - first, device, dtype)
            result.append((couplings, inverses))
        return result


@dataclass(frozen=True)
class Substitution:
    """The matrix is P L U Q, where P and Q permute and scale. `upper` holds U†."""

    lower: Stages
    upper: Stages
    entry: tuple[NDArray, NDArray]
    """For each place in the order of `lower`, the row of the matrix and the factor on it."""
    exit: tuple[NDArray, NDArray]
    """The same for the order of `upper` and the columns."""

    @classmethod
    def of(cls, lu: SuperLU, scales: Scales | None) -> Substitution:
        from scipy.sparse import csr_array

        lower, upper = Stages.of(csr_array(lu.L)), Stages.of(csr_array(lu.U.T.conj(copy=False)))
        rows, columns = np.argsort(lu.perm_r)[lower.order], np.argsort(lu.perm_c)[upper.order]
        if scales is None:
            return cls(lower, upper, (rows, np.ones(len(rows))), (columns, np.ones(len(rows))))
        return cls(lower, upper, (rows, scales.rows[rows]), (columns, scales.columns[columns]))

    def suits(self, device: torch.device) -> bool:
        numbers = self.lower.numbers + self.upper.numbers
        is_sparse = numbers <= MOST_FILL * (self.lower.matrix.nnz + self.upper.matrix.nnz) + FREE_NUMBERS
        fits = ENTRY_BYTES * numbers <= MEMORY_SHARE * devices.total_memory(device)
        return is_sparse and fits and len(self.lower.bounds) + len(self.upper.bounds) <= MOST_STAGES

    def on(self, device: torch.device, dtype: torch.dtype, is_adjoint: bool) -> Map:
        """The inverse of the matrix or of its adjoint, on vectors `(unknowns, 1, batch)` of this type."""

        def selection(columns: NDArray, factors: NDArray) -> BlockMatrix:
            return BlockMatrix(Pattern.permutation(columns), to_device(factors, device).to(dtype).view(-1, 1, 1))

        down, up = (self.upper, self.lower) if is_adjoint else (self.lower, self.upper)
        before, after = (self.exit, self.entry) if is_adjoint else (self.entry, self.exit)
        between = selection(np.argsort(down.order)[up.order], np.ones(len(up.order)))
        mirrored = [(_mirrored(couplings), _mirrored(inverses)) for couplings, inverses in up.on(device, dtype)]
        transfers = selection(*before), between, _mirrored(selection(*after))
        return partial(_solved, transfers, down.on(device, dtype), mirrored)


def _solved(
    transfers: tuple[BlockMatrix, ...],
    lower: list[tuple[BlockMatrix, BlockMatrix]],
    upper: list[tuple[BlockMatrix, BlockMatrix]],
    rhs: Tensor,
) -> Tensor:
    before, between, after = transfers
    return multiply(after, _backward(upper, multiply(between, _forward(lower, multiply(before, rhs)))))


def _forward(stages: list[tuple[BlockMatrix, BlockMatrix]], rhs: Tensor) -> Tensor:
    pieces = rhs.split([inverses.pattern.height for _, inverses in stages])
    x = multiply(stages[0][1], pieces[0])
    for (couplings, inverses), piece in zip(stages[1:], pieces[1:], strict=True):
        x = vectors.concatenate(x, multiply(inverses, residual(couplings, x, piece)))
    return x


def _backward(stages: list[tuple[BlockMatrix, BlockMatrix]], rhs: Tensor) -> Tensor:
    """With the adjoints of the matrices that `_forward` takes."""
    x = None
    for couplings, inverses in reversed(stages):
        earlier = couplings.pattern.height
        own = multiply(inverses, rhs[earlier:])
        x = own if x is None else vectors.concatenate(own, x)
        if earlier:
            rhs = residual(couplings, own, rhs[:earlier])
    assert x is not None
    return x


def _mirrored(matrix: BlockMatrix) -> BlockMatrix:
    """The adjoint, which does not keep the matrix alive."""
    if not matrix.pattern.width:
        return BlockMatrix(Pattern(np.zeros(1), np.zeros(0), matrix.pattern.height), matrix.blocks)
    return adjoint(matrix).uncached()


def _inverses(triangles: csr_array, firsts: NDArray, device: torch.device, dtype: torch.dtype) -> BlockMatrix:
    """Of a block-diagonal matrix, in which each row's block starts at one of the `firsts`.

    Blocks are padded to a power of two with the unit matrix, and those of one size are inverted together.
    """
    ranks = np.arange(len(firsts)) - firsts
    offsets = np.r_[0, (ranks + 1).cumsum()]
    pattern = Pattern(offsets, np.arange(offsets[-1]) + (firsts - offsets[:-1]).repeat(ranks + 1), len(firsts))
    # The triangle of each block is one range of the entries, row by row, and is written out in that form first.
    rows = np.arange(len(firsts)).repeat(np.diff(triangles.indptr))
    packed = torch.zeros(pattern.entries + 1, dtype=dtype, device=device)
    places = to_device(offsets[rows] + triangles.indices - firsts[rows], device)
    packed[places] = to_device(triangles.data, device).to(dtype)

    starts = np.flatnonzero(ranks == 0)
    sizes = np.diff(starts, append=len(firsts))
    sides = 2 ** np.ceil(np.log2(sizes)).astype(int)
    for side in np.unique(sides).tolist():
        blocks = to_device(np.stack([offsets[starts], sizes], axis=1)[sides == side], device)
        for chunk in blocks.split(max(CHUNK // side**2, 1)):
            _invert_in_place(packed, chunk[:, 0, None, None], chunk[:, 1, None, None], side)
    return BlockMatrix(pattern, packed[:-1].view(-1, 1, 1))


def _invert_in_place(packed: Tensor, starts: Tensor, sizes: Tensor, side: int) -> None:
    """The last of the `packed` numbers belongs to no triangle, and takes the padding."""
    columns = torch.arange(side, device=packed.device)
    rows = columns[:, None]
    is_inside = (columns <= rows) & (rows < sizes)
    places = (starts + rows * (rows + 1) // 2 + columns).where(is_inside, len(packed) - 1)
    unit = torch.eye(side, dtype=packed.dtype, device=packed.device)
    packed[places] = torch.linalg.solve_triangular(packed[places].where(is_inside, unit), unit, upper=False)
