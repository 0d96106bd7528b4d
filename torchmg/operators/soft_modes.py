"""What the entries of a Hermitian matrix tell about modes of so little energy that a residual does not show them.

An error e leaves the residual D e. If a few eigenvalues lie far below the others, a Krylov method can meet its
tolerance before it has noticed them.
"""

import math

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchmg import sparse
from torchmg.operators.definite import PRINTED_ROUNDING, coupling_sums, elements, magnitudes, row_sums
from torchmg.runtime import inputs
from torchmg.sparse import BlockMatrix
from torchmg.split import Split

CLEAR_MARGIN = 1e-4
"""A bound on the lowest eigenvalue that is this share of the diagonal is of use even if it is far too low."""
ROW_ROUNDING = 1e-6
"""The share of its diagonal element by which rounding to single precision can unbalance a row."""
GROUND = 2**14
"""A binary exponent above that of any number."""


def has_loose_regions(matrix: BlockMatrix, split: Split, contrast: float) -> bool:
    """Whether some sites are tied to each other by this factor more strongly than to the rest and to the ground.

    A field that is constant on such a region, and zero elsewhere, has hardly any energy. A row is tied to the ground by
    what its diagonal element has beyond its couplings. On a split lattice any such contrast of couplings counts.
    """
    strengths = _block_sizes(matrix)
    places = sparse.uploaded(matrix.pattern, "diagonal", matrix.pattern.diagonal, strengths)
    diagonal = strengths[places]
    strengths[places] = 0
    strongest = strengths.max()
    weakest = torch.threshold_(strengths, 0, math.inf).min()
    strongest, minus_weakest = split.max(torch.stack([strongest, -weakest])).tolist()
    if strongest <= -minus_weakest * contrast:
        return False
    if split:
        return True
    strengths.nan_to_num_(posinf=0)
    excess = diagonal - row_sums(BlockMatrix(matrix.pattern, strengths[:, None, None]))[:, 0, 0]
    if _is_firmly_joined(matrix.pattern, strengths, excess, 2 * float(diagonal.max()) / contrast):
        return False
    on_the_host = (values.numpy(force=True) for values in (strengths, diagonal, excess))
    return _deepest_well(matrix.pattern, *on_the_host) > math.log2(contrast)


def lowest_share(matrix: BlockMatrix, split: Split, is_singular: bool) -> float | None:
    """The lowest eigenvalue as a share of the diagonal, if it can lie far below the others, and otherwise about that.

    The entries tell this only if the diagonal dominates. Loose regions are not looked for here.
    """
    diagonal = elements(matrix).abs()[..., None]
    excess = diagonal - coupling_sums(matrix)
    margin = -float(split.max(-(excess / diagonal).nan_to_num(1).min()))
    if margin >= CLEAR_MARGIN:
        return margin
    if margin < -ROW_ROUNDING:
        return None
    constants_are_lowest = ((row_sums(matrix.expanded()) - excess).abs() <= ROW_ROUNDING * diagonal).all()
    if not split.all(constants_are_lowest):
        return None
    if split:
        energy, size = split.sums(excess.sum(), diagonal.sum())
        shares = (energy / size).numpy(force=True)[None]
    else:
        labels = sparse.graphs.components(matrix.pattern, (matrix.expanded().blocks != 0).numpy(force=True))[1]
        energies, sizes = (np.bincount(labels, rows.numpy(force=True).ravel()) for rows in (excess, diagonal))
        shares = energies[sizes > 0] / sizes[sizes > 0]
    lowest = float(shares[shares > PRINTED_ROUNDING].min(initial=1) if is_singular else shares.min(initial=1))
    return lowest if lowest > 0 else None


def _block_sizes(matrix: BlockMatrix) -> Tensor:
    """A new number for each block, which for a multiple of a unitary matrix is its norm."""
    if matrix.block_shape == (1, 1):
        return magnitudes(matrix).blocks.flatten()
    return torch.linalg.vector_norm(inputs.reals(matrix.blocks).flatten(1), dim=1) / matrix.blocks.shape[2] ** 0.5


def _is_firmly_joined(pattern: sparse.Pattern, strengths: Tensor, excess: Tensor, least: float) -> bool:
    """Whether ties of at least this strength join all sites and the ground. That is told sooner than a well's depth."""
    if not excess.max() >= least:
        return False
    return sparse.graphs.components(pattern, (strengths >= least).numpy(force=True)[:, None, None])[0] == 1


def _deepest_well(pattern: sparse.Pattern, strengths: NDArray, diagonal: NDArray, excess: NDArray) -> int:
    """log₂ of the largest contrast between a region's diagonal and the strongest path out of it.

    The ground is one more point, with a larger diagonal than any other.
    """
    rows = pattern.rows()
    edges = np.flatnonzero((pattern.columns < rows) & (strengths > 0))
    grounded = np.flatnonzero(excess > PRINTED_ROUNDING * diagonal)
    lefts = np.concatenate([rows[edges], grounded], dtype=np.int32)
    rights = np.concatenate([pattern.columns[edges], np.full(len(grounded), pattern.height)], dtype=np.int32)
    levels = np.frexp(np.concatenate([strengths[edges], excess[grounded]]))[1]
    tops = np.append(np.frexp(diagonal)[1], GROUND)
    return sparse.graphs.deepest_well(lefts, rights, levels, tops.astype(np.int32))
