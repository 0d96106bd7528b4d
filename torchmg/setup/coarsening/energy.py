"""Starting weights: the interpolation of least energy that reproduces the near-null vectors."""

import numpy as np
import torch
from torch import Tensor

from torchmg import sparse
from torchmg.nn.constraint import Constraint, NearNull
from torchmg.nn.hierarchy import StepDown
from torchmg.runtime.inputs import reals
from torchmg.setup.coarsening.supports import Supports
from torchmg.sparse import BlockMatrix, blocks


@torch.no_grad()
def minimum_energy(operator: BlockMatrix, supports: Supports, near_null: Tensor) -> StepDown:
    """Split v into pieces B_x, one per support, that minimise Σ_x tr B_x† D B_x; normalised, they are the weights."""
    pattern, quaternion = supports.pattern, operator.quaternion
    pieces = divided(supports, near_null)
    if supports.descents:
        pieces = descend(operator, _summing_to(near_null, pattern, quaternion), pieces, supports.descents)
    weights, norms = normalised(BlockMatrix(pattern, pieces, quaternion))
    return StepDown(weights, supports.colours, NearNull(weights, near_null, norms))


def divided(supports: Supports, near_null: Tensor) -> Tensor:
    """The near-null vectors, divided between the supports by their first weights, or evenly if they have none."""
    pattern, real = supports.pattern, near_null.dtype.to_real()
    if supports.weights is None:
        counts = torch.as_tensor(np.diff(pattern.offsets), device=near_null.device).clamp(min=1)
        each = (reals(near_null).flatten(1) / counts.to(real)[:, None]).view(near_null.dtype).view_as(near_null)
        return sparse.selected(each, sparse.uploaded(pattern, "rows", pattern.derived("rows", pattern.rows), each))
    rows, first_weights = (torch.as_tensor(a, device=near_null.device) for a in (pattern.rows(), supports.weights))
    return sparse.selected(near_null, rows).mul_(first_weights.to(real)[:, None, None])


def disorder_blind(operator: BlockMatrix, supports: Supports) -> StepDown:
    """Linear interpolation of each component, which is right for the free field and knows of no other."""
    pattern, like = supports.pattern, operator.blocks
    fine, coarse = (units(sites, like.shape[1:], like) for sites in (pattern.height, pattern.width))
    weights = Constraint.of(pattern, operator.quaternion, fine, coarse).nearest(
        like.new_zeros((pattern.entries, *like.shape[1:]))
    )
    matrix = BlockMatrix(pattern, weights, operator.quaternion)
    return StepDown(matrix, supports.colours, NearNull(matrix, fine, coarse))


def normalised(pieces: BlockMatrix) -> tuple[BlockMatrix, Tensor]:
    """Weights A_x with orthonormal columns, and the blocks c_x with A_x c_x = B_x."""
    if pieces.blocks.shape[2] == 1:  # Numbers and quaternions have real norms.
        pattern, parts = pieces.pattern, reals(pieces.blocks).flatten(1)
        squares = BlockMatrix(pattern, (parts.square() @ parts.new_ones(parts.shape[1]))[:, None, None])
        lengths = sparse.multiply(sparse.adjoint(squares), parts.new_ones((pattern.height, 1, 1)))
        lengths = blocks.with_diagonal_shift(lengths).sqrt_()
        columns = sparse.uploaded(pattern, "columns", pattern.columns, parts)
        weights = (parts * lengths.reciprocal().view(-1).index_select(0, columns)[:, None]).view(pieces.blocks.dtype)
        ones = units(pattern.width, (2 if pieces.quaternion else 1, 1), pieces.blocks)
        return pieces.with_blocks(weights.view_as(pieces.blocks)), ones * lengths
    return normalised_blocks(pieces)


def normalised_blocks(pieces: BlockMatrix) -> tuple[BlockMatrix, Tensor]:
    gram = sparse.product(sparse.adjoint(pieces), pieces, sparse.diagonal_pattern(pieces.pattern.width))
    norms = blocks.root(blocks.with_diagonal_shift(gram.blocks))
    return sparse.product(
        pieces, sparse.block_diagonal(blocks.inverse(norms), pieces.quaternion), pieces.pattern
    ), norms


def _summing_to(near_null: Tensor, pattern: sparse.Pattern, quaternion: bool) -> Constraint:
    """The constraint whose coarse vectors are all one, so that its Gram matrices only count."""
    shape = 2 if quaternion else near_null.shape[2], near_null.shape[2]
    counts = torch.as_tensor(np.diff(pattern.offsets), device=near_null.device).clamp(min=1)
    inverses = units(1, shape, near_null) * counts.to(near_null.dtype.to_real()).reciprocal()[:, None, None]
    return Constraint(pattern, quaternion, near_null, units(pattern.width, shape, near_null), inverses)


def units(count: int, shape: tuple[int, ...], like: Tensor) -> Tensor:
    return torch.eye(*shape, dtype=like.dtype, device=like.device).repeat(count, 1, 1)


def descend(operator: BlockMatrix, constraint: Constraint, pieces: Tensor, steps: int) -> Tensor:
    """Jacobi-preconditioned CG on the energy, within the pattern and the constraint."""
    pattern, quaternion = constraint.pattern, operator.quaternion
    jacobi = sparse.block_diagonal(sparse.Splitting.of(operator).inverses, quaternion)

    def times(matrix: BlockMatrix, weights: Tensor) -> Tensor:
        return sparse.product(matrix, BlockMatrix(pattern, weights, quaternion), pattern).blocks

    image = times(operator, pieces)
    gradient = constraint.nearest(image, homogeneous=True)
    # Below this the gradient is the rounding noise of the projection, as it is when the start is already optimal.
    noise = 1e3 * torch.finfo(pieces.dtype).eps ** 2 * float(sparse.dot(pieces, image).sum().abs())
    direction, previous = None, 1.0
    for _ in range(steps):
        guess = times(jacobi, gradient)
        slope = float(sparse.dot(gradient, guess).sum())
        direction = guess if direction is None else guess.add_(direction, alpha=slope / previous)
        image = constraint.nearest(times(operator, direction), homogeneous=True)
        curvature = float(sparse.dot(direction, image).sum())
        if not (slope > noise and curvature > 1e-3 * slope):
            break
        pieces.sub_(direction, alpha=slope / curvature)
        gradient.sub_(image, alpha=slope / curvature)
        previous = slope
    return pieces
