"""Parts of matrices, and large dense blocks, which are stored as squares of small ones."""

from collections.abc import Callable, Hashable

import torch
from torch import Tensor

from torchmg.runtime import transforms
from torchmg.sparse import indexing
from torchmg.sparse.distributed.split_pattern import SplitPattern, inner_of
from torchmg.sparse.distributed.split_products import inner
from torchmg.sparse.matrix import BlockMatrix, to_device
from torchmg.sparse.pattern import Pattern, diagonal_pattern
from torchmg.sparse.tables import Table, worker


def submatrix(matrix: BlockMatrix, rows: range, columns: range, name: Hashable = None) -> BlockMatrix:
    """If the matrix is split, each rank gives its own ranges, and all give one `name` to tell this part from others."""

    def wanted(row: Tensor, column: Tensor) -> Tensor:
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
    device = inside.blocks.device
    places = inside.pattern.indices("rows", device) * size + inside.pattern.indices("columns", device) % size
    blocks = inside.blocks.new_zeros((pattern.height * size, rows, columns)).index_put((places,), inside.blocks)
    return blocks.view(-1, size, size, rows, columns).transpose(2, 3).reshape(-1, size * rows, size * columns)


def from_groups(dense: Tensor, block: int) -> BlockMatrix:
    """The inverse of `within_groups`, with blocks of this side."""
    count, size = len(dense), dense.shape[1] // block
    blocks = dense.reshape(count, size, block, size, block).transpose(2, 3).reshape(-1, block, block)
    return BlockMatrix(diagonal_pattern(count * size, size), blocks.contiguous())


def _selected(
    matrix: BlockMatrix, key: Hashable, wanted: Callable[[Tensor, Tensor], Tensor], rows: range, columns: range
) -> BlockMatrix:
    pattern = matrix.pattern

    @transforms.outside()
    def compute() -> tuple[Pattern, Table]:
        own, device = inner_of(pattern), worker(matrix.blocks.device)
        bounds, theirs, _ = own.compressed(device)
        owners = indexing.rows(bounds, own.entries)
        entries = wanted(owners, theirs).nonzero().flatten().int()
        offsets = indexing.offsets(owners.index_select(0, entries) - rows.start, len(rows))
        part = Pattern.of_tensors(offsets, theirs.index_select(0, entries) - columns.start, len(columns))
        if not isinstance(pattern, SplitPattern):
            return part, Table.of(entries)
        part, beyond = pattern.part(part, rows, columns)
        return part, Table.of(torch.cat([entries, to_device(beyond, device).int()]))

    part, entries = pattern.derived(key, compute)
    return BlockMatrix(part, matrix.blocks.index_select(0, entries.on(matrix.blocks.device)), matrix.quaternion)
