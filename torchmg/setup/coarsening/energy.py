"""Starting weights: the interpolation of least energy that reproduces the near-null vectors."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchmg import sparse
from torchmg.nn.constraint import Constraint, NearNull
from torchmg.nn.hierarchy import StepDown
from torchmg.runtime.inputs import reals
from torchmg.setup.coarsening.supports import Channels, Supports
from torchmg.sparse import BlockMatrix, blocks


@torch.no_grad()
def minimum_energy(operator: BlockMatrix, supports: Supports, near_null: Tensor) -> StepDown:
    """Split v into pieces B_x, one per support, that minimise Σ_x tr B_x† D B_x; normalised, they are the weights."""
    weights, norms = normalised(_lowest_pieces(operator, supports, near_null))
    return StepDown(weights, supports.colours, NearNull(weights, near_null, norms))


@torch.no_grad()
def in_channels(
    operator: BlockMatrix, supports: Supports, channels: Channels, near_null: Tensor
) -> tuple[BlockMatrix, Tensor]:
    """As `minimum_energy`, with the vectors shared out among several rows of each coarse site: the weights, and the
    coarse vectors. The blocks stay as narrow as they were, so quaternions remain quaternions.

    A site's channels are made orthogonal in energy. A sweep then solves for them together.
    """
    pattern, quaternion = supports.pattern, operator.quaternion
    width = near_null.shape[2] // len(channels.places)
    within_sites = sparse.diagonal_pattern(pattern.width)
    rows = [torch.as_tensor(places, dtype=torch.int64, device=near_null.device) for places in channels.places]
    coarse = near_null.new_zeros((len(channels.sites), 2 if quaternion else width, near_null.shape[2]))
    parts: list[BlockMatrix] = []
    for channel, vectors in enumerate(near_null.split(width, dim=2)):
        pieces = _lowest_pieces(operator, supports, vectors.contiguous())
        own = coarse[:, :, channel * width : (channel + 1) * width]
        for earlier, its_rows in zip(parts, rows, strict=False):
            image = sparse.adjoint(sparse.product(operator, earlier, pattern))
            energies = sparse.product(image, earlier, within_sites).blocks
            overlaps = sparse.product(image, pieces, within_sites).blocks
            shares = sparse.blockwise(blocks.safe_inverse(energies), overlaps, quaternion)
            along = sparse.product(earlier, sparse.block_diagonal(shares, quaternion), pattern)
            pieces = pieces.with_blocks(pieces.blocks - along.blocks)
            own[its_rows] = shares
        weights, norms = normalised(pieces)
        own[rows[channel]] = norms
        parts.append(weights)
    return side_by_side(parts, list(channels.places)), coarse


def side_by_side(parts: list[BlockMatrix], places: list[NDArray]) -> BlockMatrix:
    """One matrix with the columns of all parts. Column j of `parts[i]` becomes its column `places[i][j]`."""
    patterns = [part.pattern for part in parts]
    width = sum(pattern.width for pattern in patterns)
    rows = np.concatenate([pattern.rows() for pattern in patterns], dtype=np.int64)
    columns = np.concatenate([moved[pattern.columns] for pattern, moved in zip(patterns, places, strict=True)])
    order = np.argsort(rows * width + columns, kind="stable")
    offsets = np.sum([pattern.offsets for pattern in patterns], axis=0)
    values = torch.cat([part.blocks for part in parts])
    values = sparse.selected(values, torch.as_tensor(order, device=values.device))
    return BlockMatrix(sparse.Pattern(offsets, columns[order], width), values, parts[0].quaternion)


def _lowest_pieces(operator: BlockMatrix, supports: Supports, near_null: Tensor) -> BlockMatrix:
    pattern, quaternion = supports.pattern, operator.quaternion
    pieces = divided(supports, near_null)
    if supports.descents:
        pieces = descend(operator, _summing_to(near_null, pattern, quaternion), pieces, supports.descents)
    return BlockMatrix(pattern, pieces, quaternion)


def divided(supports: Supports, near_null: Tensor) -> Tensor:
    """The near-null vectors, divided between the supports by their first weights, or evenly if they have none."""
    pattern, real = supports.pattern, near_null.dtype.to_real()
    if supports.weights is None:
        counts = pattern.indices("offsets", near_null.device).diff().clamp(min=1)
        each = (reals(near_null).flatten(1) / counts.to(real)[:, None]).view(near_null.dtype).view_as(near_null)
        return sparse.selected(each, pattern.indices("rows", each.device))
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
        columns = pattern.indices("columns", parts.device)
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
    counts = pattern.indices("offsets", near_null.device).diff().clamp(min=1)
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
