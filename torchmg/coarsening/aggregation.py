"""Interpolation weights for aggregates: test vectors, cut up and made orthonormal in each box."""

import numpy as np
import torch
from torch import Tensor

from torchmg.nn.aggregates import Aggregates
from torchmg.sparse import BlockMatrix

EIGH_BATCH = 8192
"""Matrices in one call of `eigh`. cuSOLVER is reported to fail near 32,000."""


def box_counts(shape: tuple[int, ...], side: int) -> tuple[int, ...]:
    """Boxes of about this side. Their number is even or 1 along each axis, so that the coarse lattice is bipartite."""
    return tuple(
        1 if 2 * extent < 3 * side else min(2 * round(extent / (2 * side) + 0.01), extent // 4 * 2 or 1)
        for extent in shape
    )


def orthonormal_weights(aggregates: Aggregates, vectors: Tensor) -> BlockMatrix:
    """Weights that reproduce `vectors`, or their largest part in each box if a coarse site holds fewer."""
    fine, coarse = aggregates.fine, aggregates.coarse
    rows = vectors.reshape(fine.rows, fine.block, -1)
    order, sizes = np.argsort(aggregates.groups, kind="stable"), np.bincount(aggregates.groups)
    places = np.empty(fine.rows, np.int64)
    places[order] = np.arange(fine.rows) + np.repeat(
        np.arange(len(sizes)) * sizes.max() - sizes.cumsum() + sizes, sizes
    )
    where = torch.as_tensor(places, device=rows.device)
    stacked = rows.new_zeros((len(sizes) * sizes.max(), *rows.shape[1:])).index_copy_(0, where, rows)
    stacked = stacked.view(len(sizes), -1, rows.shape[2])
    for _ in range(3):  # through the Gram matrix, which is many times faster than QR, but squares the rounding
        grams = (stacked.mH @ stacked).to(torch.complex128).split(EIGH_BATCH)
        values, directions = map(torch.cat, zip(*map(torch.linalg.eigh, grams), strict=True))
        values, directions = values.flip(1)[:, : coarse.width], directions.flip(2)[..., : coarse.width]
        stacked = stacked @ (directions * values.maximum(1e-7 * values[:, :1]).rsqrt()[:, None]).to(rows.dtype)
        if (values[:, -1] > 1e-4 * values[:, 0]).all():
            break
    blocks = stacked.view(-1, fine.block, coarse.width // coarse.block, coarse.block).transpose(1, 2)[where]
    return BlockMatrix(aggregates.pattern, blocks.reshape(-1, fine.block, coarse.block))
