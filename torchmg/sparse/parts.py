"""Parts of matrices, and large dense blocks, which are stored as squares of small ones."""

from collections.abc import Callable, Hashable

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from torchmg.sparse.distributed.split_pattern import SplitPattern, inner_of
from torchmg.sparse.distributed.split_products import inner
from torchmg.sparse.matrix import BlockMatrix, uploaded
from torchmg.sparse.pattern import Indices, Pattern, diagonal_pattern


def submatrix(matrix: BlockMatrix, rows: range, columns: range, name: Hashable = None) -> BlockMatrix:
    """If the matrix is split, each rank gives its own ranges, and all give one `name` to tell this part from others."""

    def wanted(row: NDArray, column: NDArray) -> NDArray:
        return (row >= rows.start) & (row < rows.stop) & (column >= columns.start) & (column < columns.stop)

    return _selected(matrix, ("submatrix", rows, columns, name), wanted, rows, columns)


def outside_groups(matrix: BlockMatrix, size: int) -> BlockMatrix:
    """The matrix without the couplings within each group of `size` consecutive rows."""
    everything = range(matrix.pattern.height)
    return _selected(matrix, ("outside", size), lambda i, j: i // size != j // size, everything, everything)


def within_groups(matrix: BlockMatrix, size: int) -> Tensor:
    """Those couplings, as a dense matrix for each group."""
    matrix = inner(matrix)
    pattern, (_, rows, columns) = matrix.pattern, matrix.blocks.shape
    everything = range(pattern.height)
    inside = _selected(matrix, ("within", size), lambda i, j: i // size == j // size, everything, everything)
    part = inside.pattern
    places = uploaded(
        part, "places", part.derived("places", lambda: part.rows() * size + part.columns % size), inside.blocks
    )
    blocks = inside.blocks.new_zeros((pattern.height * size, rows, columns)).index_put((places,), inside.blocks)
    return blocks.view(-1, size, size, rows, columns).transpose(2, 3).reshape(-1, size * rows, size * columns)


def from_groups(dense: Tensor, block: int) -> BlockMatrix:
    """The inverse of `within_groups`, with blocks of this side."""
    count, size = len(dense), dense.shape[1] // block
    blocks = dense.reshape(count, size, block, size, block).transpose(2, 3).reshape(-1, block, block)
    return BlockMatrix(diagonal_pattern(count * size, size), blocks.contiguous())


def _selected(
    matrix: BlockMatrix, key: Hashable, wanted: Callable[[NDArray, NDArray], NDArray], rows: range, columns: range
) -> BlockMatrix:
    pattern = matrix.pattern

    def compute() -> tuple[Pattern, Indices]:
        own = inner_of(pattern)
        owners = own.rows()
        entries = np.flatnonzero(wanted(owners, own.columns)).astype(np.int32)
        offsets = np.searchsorted(owners[entries], np.arange(rows.start, rows.stop + 1))
        part = Pattern(offsets, own.columns[entries] - columns.start, len(columns))
        if not isinstance(pattern, SplitPattern):
            return part, entries
        part, beyond = pattern.part(part, rows, columns)
        return part, np.concatenate([entries, beyond], dtype=np.int32)

    part, entries = pattern.derived(key, compute)
    blocks = matrix.blocks.index_select(0, uploaded(part, "origins", entries, matrix.blocks))
    return BlockMatrix(part, blocks, matrix.quaternion)
