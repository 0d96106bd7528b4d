"""Blocks that are too large for the kernels, cut into square tiles. A site then takes several rows of a matrix."""

import numpy as np
from torch import Tensor

from torchmg import sparse
from torchmg.sparse import BlockMatrix, Pattern
from torchmg.sparse.pattern import Indices


def side_for(size: int) -> int:
    """The largest side of a tile that divides blocks of this size."""
    return max(side for side in range(1, sparse.MAX_BLOCK + 1) if size % side == 0)


def cut(blocks: Tensor, side: int) -> Tensor:
    """The tiles of each block in turn, row by row."""
    count = blocks.shape[-1] // side
    return blocks.reshape(-1, count, side, count, side).transpose(2, 3).reshape(-1, side, side)


def tiled(matrix: BlockMatrix, side: int) -> BlockMatrix:
    """The same matrix with blocks of this side."""
    count = matrix.blocks.shape[-1] // side
    pattern, origins = matrix.pattern.derived(("tiled", count), lambda: _tiled_pattern(matrix.pattern, count))
    pieces = cut(matrix.blocks, side)
    return BlockMatrix(pattern, sparse.selected(pieces, sparse.uploaded(pattern, "origins", origins, pieces)))


def _tiled_pattern(pattern: Pattern, count: int) -> tuple[Pattern, Indices]:
    """The pattern of the tiles, and for each of its entries the place of that tile in the result of `cut`."""
    import scipy.sparse

    places = np.arange(pattern.entries * count**2, dtype=np.int32).reshape(-1, count, count)
    shape = pattern.height * count, pattern.width * count
    table = scipy.sparse.bsr_array((places, pattern.columns, pattern.offsets), shape).tocsr()
    return Pattern.of(table), table.data
