"""Interpolation weights for aggregates: test vectors, cut up and made orthonormal in each box."""

import torch
from torch import Tensor

from torchmg import sparse
from torchmg.nn.aggregates import Aggregates
from torchmg.runtime import devices, inputs
from torchmg.sparse import BlockMatrix, eigen

CHUNK_BYTES, GPU_CHUNK_BYTES = 2**22, 2**27
"""Boxes are worked on in so many bytes at a time, which stay in a processor's cache or keep a GPU busy."""


def box_counts(shape: tuple[int, ...], side: int) -> tuple[int, ...]:
    """Boxes of about this side. Their number is even or 1 along each axis, so that the coarse lattice is bipartite."""
    return tuple(
        1 if 2 * extent < 3 * side else min(2 * round(extent / (2 * side) + 0.01), extent // 4 * 2 or 1)
        for extent in shape
    )


def orthonormal_weights(aggregates: Aggregates, vectors: Tensor) -> tuple[BlockMatrix, Tensor]:
    """Weights that reproduce `vectors`, or their largest part in each box, and those vectors on the coarse layer.

    The weights may take the place of the vectors in memory.
    """
    fine, coarse, count = aggregates.fine, aggregates.boxes, aggregates.coarse.width // aggregates.coarse.block
    rows, table = vectors.reshape(fine.rows, fine.block, -1), aggregates.members.on(vectors.device)
    is_full = table.numel() == fine.rows
    shape = fine.rows, count, fine.block, coarse.block
    is_same_size = coarse.width == rows.shape[2] and rows.is_contiguous()
    blocks = rows.view(shape) if is_same_size else sparse.empty_like(rows.new_empty(()).expand(shape))
    budget, restricted = GPU_CHUNK_BYTES if devices.is_gpu(rows.device) else CHUNK_BYTES, []
    step = min(max(budget // (table.shape[1] * rows[0].nbytes), 1), eigen.EIGH_BATCH)
    for first in range(0, len(table), step):
        members = table[first : first + step]
        where = members.flatten()
        if is_full:
            boxes = rows.index_select(0, where)
        else:
            used = where >= 0
            boxes = rows.index_select(0, where.clamp(min=0)).mul_(used[:, None, None])
        basis, overlaps = _basis(boxes.view(len(members), -1, rows.shape[2]), coarse.width)
        pieces = basis.view(-1, fine.block, count, coarse.block).transpose(1, 2).contiguous()
        blocks.index_copy_(0, *((where, pieces) if is_full else (where[used], pieces[used])))
        restricted.append(overlaps)
    order = coarse.by_row(torch.arange(coarse.rows, device=rows.device).view(coarse.count, -1))
    vectors, gathering = torch.cat(restricted).view(len(order), coarse.block, -1)[order], aggregates.gathering
    return BlockMatrix(aggregates.pattern, blocks.flatten(0, 1)), gathering.whole(vectors) if gathering else vectors


def _basis(boxes: Tensor, width: int) -> tuple[Tensor, Tensor]:
    """Orthonormal columns Q for each matrix V, and Q† V. Gram matrices beat QR in speed, but square the rounding."""
    basis, grams = boxes, (boxes.mH @ boxes).to(torch.complex128)
    if width == boxes.shape[2]:
        roots, failed = torch.linalg.cholesky_ex(grams, upper=True)
        inverses = torch.linalg.solve_triangular(roots, torch.eye(width, device=roots.device).to(roots), upper=True)
        spread = inputs.reals(roots).square().flatten(1).sum(dim=1) * inputs.reals(inverses).square().flatten(1).sum(
            dim=1
        )
        if ((failed == 0) & (spread < 1e4 * width)).all():
            return boxes @ inverses.to(boxes.dtype), roots.to(boxes.dtype)
    for _ in range(3):
        values, directions = eigen.eigh(grams)
        values, directions = values.flip(1)[:, :width], directions.flip(2)[..., :width]
        basis = basis @ (directions * values.maximum(1e-7 * values[:, :1]).rsqrt()[:, None]).to(boxes.dtype)
        if (values[:, -1] > 1e-4 * values[:, 0]).all():
            break
        grams = (basis.mH @ basis).to(torch.complex128)
    return basis, basis.mH @ boxes
