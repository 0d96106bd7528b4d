"""Finds a diagonal t for which t A is Hermitian with a positive diagonal, if there is one.

The phase of t_i undoes that of A_ii. Its size follows from |t_i A_ij| = |t_j A_ji| along a spanning forest of the
matrix's graph. Whether that also holds for the entries outside the forest is for the caller to check.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchmg import sparse
from torchmg.sparse import BlockMatrix, Pattern

if TYPE_CHECKING:
    from scipy.sparse import csr_array

HARMLESS_RANGE = 1e8
"""Scales are accepted if they differ by at most this factor, or if they make the diagonal more even than it was. Those
of a uniform drift grow exponentially along it, so that CG hardly sees the rows at one end. At this range that adds a
fifth to its steps, and at 1e20 three quarters."""
WIDEST_RANGE = 1e24
"""Beyond this they are never accepted, so that the scaled matrix and residuals fit into single precision."""
SAMPLE_NUMBERS, SAMPLE_HOPS = 8000, 24
"""A sample of a matrix ends when it has so many numbers, or reaches so far from its centre."""


def scales_of(matrix: BlockMatrix) -> Tensor | None:
    """t as `(sites, components, 1)`, or None if no harmless scales come into question."""
    entries = matrix.to_scipy()
    entries.eliminate_zeros()
    diagonal = entries.diagonal()
    sizes = np.abs(diagonal)
    if np.diff(entries.indptr)[sizes == 0].any():  # Such a matrix is not definite, whatever its scales.
        return None
    sizes[sizes == 0] = 1
    logarithms = _along_a_forest(abs(entries), sizes)
    spread = np.ptp(logarithms)
    is_more_even = np.ptp(logarithms + np.log(sizes)) <= np.ptp(np.log(sizes))
    if not spread <= np.log(WIDEST_RANGE if is_more_even else HARMLESS_RANGE):
        return None
    phases = np.where(diagonal == 0, 1, diagonal.conj() / sizes)
    return torch.from_numpy(phases * np.exp(logarithms)).to(matrix.blocks).view(matrix.pattern.height, -1, 1)


def _along_a_forest(sizes: csr_array, diagonal: NDArray) -> NDArray:
    """log |t|, with a mean of zero on each tree. The forest is that of the strongest couplings, since a weak one may be
    nothing but the rounding of a sum."""
    from scipy.sparse import coo_array, csgraph, triu

    count = len(diagonal)
    relative = sizes.multiply(1 / diagonal[:, None]).tocsr()
    edges = triu(relative.multiply(relative.T), 1, format="csr")
    edges.data = 1 / np.sqrt(edges.data)
    forest = csgraph.minimum_spanning_tree(edges, overwrite=True).tocoo()
    trees = csgraph.connected_components(forest, directed=False)[1]
    roots = np.unique(trees, return_index=True)[1]
    # One more node joins the roots, so that a single search finds each node's parent.
    ends = np.r_[forest.row, roots], np.r_[forest.col, np.full_like(roots, count)]
    joined = coo_array((np.ones(len(ends[0])), tuple(end.astype(np.int32) for end in ends)), (count + 1, count + 1))
    above = csgraph.breadth_first_order(joined.tocsr(), count, directed=False)[1][:count]
    above[roots] = roots
    children = np.flatnonzero(above != np.arange(count))
    logarithms = np.zeros(count)
    if len(children):
        logarithms[children] = np.log(sizes[above[children], children] / sizes[children, above[children]])
    # Each round doubles the number of steps towards the root that a node has summed.
    while (above != (further := above[above])).any():
        logarithms += logarithms[above]
        above = further
    return logarithms - (np.bincount(trees, logarithms) / np.bincount(trees))[trees]


def sample_around(matrix: BlockMatrix, site: int) -> tuple[BlockMatrix, NDArray]:
    """The rows and columns of the sites near this one, and those sites."""
    pattern = matrix.pattern
    most = SAMPLE_NUMBERS // matrix.block_shape[0] ** 2
    is_inside = np.zeros(pattern.height, bool)
    is_inside[site] = True
    shell, room = np.array([site]), most
    for _ in range(SAMPLE_HOPS):
        neighbours = pattern.columns[_entries_of(pattern, shell)]
        room -= len(neighbours)
        shell = np.unique(neighbours[~is_inside[neighbours]])[:most]
        is_inside[shell] = True
        if room <= 0 or not len(shell):
            break
    sites = np.flatnonzero(is_inside)
    entries = _entries_of(pattern, sites)
    entries = entries[is_inside[pattern.columns[entries]]]
    offsets = np.r_[np.searchsorted(entries, pattern.offsets[sites]), len(entries)]
    inner = Pattern(offsets, np.searchsorted(sites, pattern.columns[entries]), len(sites))
    blocks = sparse.selected(matrix.blocks, torch.as_tensor(entries, device=matrix.blocks.device))
    return BlockMatrix(inner, blocks), sites


def _entries_of(pattern: Pattern, rows: NDArray) -> NDArray:
    starts = pattern.offsets[rows]
    lengths = pattern.offsets[rows + 1] - starts
    return np.arange(lengths.sum()) + (starts + lengths - lengths.cumsum()).repeat(lengths)
