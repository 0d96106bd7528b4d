"""Reading Helmholtz's equation from a matrix, without a geometry.

Such a matrix is L - K: a Laplacian L whose rows sum to zero, less k² times a mass, which the rows' sums therefore show.
Everything here divides the rows by their diagonal first, so neither a sign nor a scale of the rows matters.
"""

import torch
from torch import Tensor

from torchmg import sparse
from torchmg.modules.derived import constants
from torchmg.operators.native import NativeOperator
from torchmg.sparse import BlockMatrix

SMALLEST_SHARE, LARGEST_SHARE = 1e-5, 0.45
"""The range of K / L on the diagonal that counts as a wave. On a square grid that share is (k h)² / 4, so the range
reaches from 1000 points a wavelength down to less than 5, where no coarser layer could hold the waves."""
COHERENT = 0.4
"""A Laplacian's couplings add up to at least this share of their magnitudes. Quadratic elements have about 0.6."""
TRAVELLING_ROWS = 0.05
"""In at least this share of the rows, waves must travel further than a wavelength before they are absorbed."""
UNSTRETCHED = 0.05
"""Rows with more `stretching` than this belong to the walls."""
AVERAGINGS, SHORTEST = 3, 0.95
"""On an irregular mesh the share differs from row to row, so it is averaged so many times over neighbours. This
quantile of the result stands for the shortest waves."""


def wave_share(operator: NativeOperator) -> float | None:
    """K / L on the diagonal where the waves are shortest, or None if this is not Helmholtz's equation."""
    is_candidate = operator.has_entries and operator.dtype.is_complex and operator.layout.components == 1
    if not is_candidate or operator.split:
        return None
    with constants():
        kept = operator.kept()
        if "wave share" not in kept:
            kept["wave share"] = _share_in(operator.matrix(operator.exact_dtype))
        return kept["wave share"]


def by_diagonal(matrix: BlockMatrix) -> BlockMatrix:
    """d⁻¹ D."""
    inverses = sparse.block_diagonal(matrix.diagonal().reciprocal(), False)
    return sparse.product(inverses, matrix, matrix.pattern)


def row_sums(matrix: BlockMatrix) -> Tensor:
    return sparse.multiply(matrix, matrix.blocks.new_ones((matrix.pattern.width, 1, 1)))


def stretching(scaled: BlockMatrix) -> Tensor:
    """How much the couplings in each row of d⁻¹ D differ in phase, as they do in a perfectly matched layer."""
    pattern = scaled.pattern
    rows = sparse.uploaded(pattern, "rows", pattern.derived("rows", pattern.rows), scaled.blocks)
    inverses = (1 - row_sums(scaled)).reciprocal().nan_to_num(0, 0, 0)
    parts = (scaled.blocks * inverses[rows]).imag.abs()
    return row_sums(BlockMatrix(pattern, parts)) - inverses.imag.abs()


def _share_in(matrix: BlockMatrix) -> float | None:
    if not matrix.diagonal().all():
        return None
    scaled = by_diagonal(matrix)
    sizes = BlockMatrix(scaled.pattern, scaled.blocks.abs())
    couplings = 1 - row_sums(scaled)
    is_coherent = couplings.abs() > COHERENT * (row_sums(sizes) - 1).clamp(min=SMALLEST_SHARE)
    shares = 1 - couplings.reciprocal()
    is_wave = is_coherent & (shares.real > SMALLEST_SHARE)
    travels = is_wave & (shares.imag.abs() < shares.real) & (stretching(scaled) < UNSTRETCHED)
    if is_wave.double().mean() < 0.5 or travels.double().mean() < TRAVELLING_ROWS:
        return None
    totals = shares.real.where(travels, 0)
    counts = travels.to(totals.dtype)
    for _ in range(AVERAGINGS):
        totals = sparse.multiply(sizes, totals)
        counts = sparse.multiply(sizes, counts)
    averages = (totals / counts)[travels]
    share = float(torch.kthvalue(averages, 1 + int(SHORTEST * (len(averages) - 1))).values)
    return share if share <= LARGEST_SHARE else None
