"""Coarse points and supports from the strength of connections, for operators without a usable geometry."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchmg import sparse
from torchmg.coarsening.supports import Supports
from torchmg.lattice.geometry import inverse_order
from torchmg.sparse import BlockMatrix, Pattern, graphs

STRONG = 0.25
"""A connection is strong if it has this share of the strongest in its row."""
OPPOSED = 0.1
"""The weight of a connection that the near-null vectors frustrate."""
PARENTS, SMALLEST_SHARE = 4, 0.15
"""A site follows at most so many coarse points, each with at least this much of the largest share."""


def strong_supports(matrix: BlockMatrix, near_null: Tensor, positions: NDArray) -> Supports | None:
    """The next layer, or None if no site is coupled to another.

    `positions` orders the rows so that neighbours are close, which the coarse rows inherit within each colour.
    """
    pattern = matrix.pattern
    weights = _strengths(matrix, near_null)
    strong = graphs.strong_entries(pattern, weights, STRONG)
    if not strong.any():
        return None
    coarse = graphs.split(pattern, strong, np.argsort(positions, kind="stable"))
    supports, fractions = graphs.interpolation_weights(pattern, weights, strong, coarse, PARENTS, SMALLEST_SHARE)
    centres = np.flatnonzero(coarse)
    if near_null.shape[2] > max(matrix.block_shape[0], 2):  # coarse sites with many more components must be fewer
        supports, fractions, centres = _coarsened_again(pattern, weights, supports, fractions, centres)
    # The colours come from the coarse operator's pattern, and all three patterns are then renumbered by them.
    half = pattern.to_scipy() @ supports.to_scipy()
    couplings = supports.transposition[0].to_scipy() @ half
    order, colours = graphs.colour_order(couplings, np.argsort(positions[centres], kind="stable"))
    places = inverse_order(order)
    interpolation = sparse.renumbered(supports.to_scipy(fractions), places)
    result = Supports(Pattern.of(interpolation), colours, centres[order], interpolation.data)
    known = (
        Pattern.of(sparse.renumbered(half, places)),
        Pattern.of(sparse.renumbered(couplings[order], places), colours),
    )
    sparse.galerkin_patterns(pattern, result.pattern, colours, known)
    return result


def _strengths(matrix: BlockMatrix, near_null: Tensor) -> NDArray:
    """-Re tr v_i† D_ij v_j: in terms of fields u v, D is a graph Laplacian for u with these weights."""
    pattern = matrix.pattern
    overlaps = sparse.sampled_product(pattern, near_null, near_null, matrix.quaternion)
    weights = -(matrix.blocks * overlaps.conj()).real.sum(dim=(1, 2)).double()
    result = torch.maximum(weights, -OPPOSED * weights).numpy(force=True)
    result[pattern.diagonal] = 0
    return result


def _coarsened_again(
    pattern: Pattern, weights: NDArray, supports: Pattern, fractions: NDArray, centres: NDArray
) -> tuple[Pattern, NDArray, NDArray]:
    """Two steps in one. The second works on the graph that the first one's fractions induce."""
    first = supports.to_scipy(fractions)
    graph = (first.T @ pattern.to_scipy(weights) @ first).tocsr()
    middle = Pattern.of(graph)
    links = np.where(middle.rows() == middle.columns, 0, graph.data)
    strong = graphs.strong_entries(middle, links, STRONG)
    coarse = graphs.split(middle, strong, np.arange(middle.height)) | (
        np.bincount(middle.rows(), strong, middle.height) == 0
    )
    second, more = graphs.interpolation_weights(middle, links, strong, coarse, PARENTS, SMALLEST_SHARE)
    both = (first @ second.to_scipy(more)).tocsr()
    return Pattern.of(both), both.data, centres[coarse]
