"""Layers by approximate ideal restriction, for matrices that are like diffusion with a drift of any strength.

The method is Manteuffel, Ruge and Southworth's, with a polynomial for the inverse as in Dargaville's PFLARE.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import cast

import numpy as np
import torch
from numpy.typing import NDArray

from torchmg.lattice.geometry import inverse_order
from torchmg.modules.base import with_precision
from torchmg.nn.architecture import Architecture
from torchmg.nn.exact import DENSE_UP_TO
from torchmg.nn.hierarchy import Hierarchy, StepDown
from torchmg.operators import NativeOperator
from torchmg.operators.coarse import PetrovGalerkin
from torchmg.operators.definite import coupling_sums, elements, row_sums
from torchmg.operators.rearranged import Upwinded, as_numbers
from torchmg.setup.coarsening.algebraic import FREE_BLOCKS, OPPOSED, STRONG
from torchmg.setup.coarsening.search import UnsuitedError
from torchmg.setup.options import Precision, SetUp
from torchmg.sparse import BlockMatrix, Pattern
from torchmg.sparse.ideal import Draft, Reduction, copying
from torchmg.sparse.structure import Indices

NEGLIGIBLE = 1e-2
"""A row whose couplings are all below this share of its diagonal is solved by relaxation alone."""
STEPS = 2
"""Jacobi's steps towards the ideal restriction. One is unstable, and three gain nothing."""
RULES = ((0.05, 0.0), (0.1, 0.0), (0.1, 0.01), (0.2, 0.05))
"""The smallest weight of the restriction, and the smallest coupling of the coarse operator as a share of its row's
largest. Each layer takes the first that keeps within the allowance. Dropping couplings comes last, since weak ones may
be all that holds a region."""
BALANCED, LEFT_SWEEPS = 0.1, 12
"""Constants are left near-null vectors if the columns' sums are on average below this share of the diagonal. Otherwise
so many sweeps find one, by which the rows are then scaled."""
ALLOWANCE, SPEND = 3.0, 0.5
"""The coarse operators together may hold so many times the numbers of the fine one, and each this share of the rest."""
STALLED = 0.9
"""A layer that would keep this share of its unknowns is the last."""
UNLIKE_DIFFUSION, UPWINDED = 0.25, 1e-3
"""From these shares of couplings with the diagonal's sign on, constants do not count as near-null, and upwinding is
tried."""
SINGLE_SCALES, SINGLE_CONTRAST, SINGLE_SUMS = 1e7, 1e5, 3e-4
"""Single precision needs a diagonal within this factor of one, of at most this contrast, and row sums of at least this
share of it on average. Where only walls make them positive, the lowest eigenvalue is about their square."""


def served_form(operator: NativeOperator) -> NativeOperator:
    """The operator, or its upwinded form if central differences have given couplings the wrong sign."""
    if operator.dtype.is_complex or operator.layout.components > 1 or (before := _opposition(operator)) < UPWINDED:
        return operator
    upwinded = Upwinded(operator)
    return upwinded if _opposition(upwinded) < before / 2 else operator


def suits(operator: NativeOperator) -> bool:
    """Whether the couplings have mostly the sign opposite to the diagonal's, so that constants are near-null."""
    return _opposition(operator) < UNLIKE_DIFFUSION


def _opposition(operator: NativeOperator) -> float:
    """The mean share of the diagonal by which a row's sum exceeds what the diagonal has beyond the couplings."""
    matrix = operator.matrix(operator.exact_dtype).expanded()
    diagonal = elements(matrix)[..., None]
    excess = (row_sums(matrix) / diagonal).real - 1 + coupling_sums(matrix) / diagonal.abs()
    return float(excess.mean())


@dataclass(frozen=True)
class Layer:
    """One layer before its rows are sorted. The last has no transfers."""

    matrix: Draft
    order: Indices
    colours: tuple[int, ...]
    parents: Indices | None = None
    restriction: Draft | None = None


def layers(operator: NativeOperator, served: NativeOperator, architecture: Architecture, options: SetUp) -> Hierarchy:
    """For the operator, in its `served_form`."""
    dtype = working_dtype(served, options.precision)
    found, is_uncoupled = _unsorted_layers(served, dtype, options.max_coarse or DENSE_UP_TO)
    hierarchy = Hierarchy(operator, architecture, dtype, ending="sweep" if is_uncoupled else "exact", algebraic=True)

    def on_device(pattern: Pattern, values: NDArray) -> BlockMatrix:
        return BlockMatrix(pattern, torch.from_numpy(values).view(-1, 1, 1).to(operator.device))

    for fine, coarse in pairwise(found):
        assert fine.parents is not None and fine.restriction is not None
        places = inverse_order(coarse.order)
        matrix = on_device(*coarse.matrix.sorted(coarse.order, places, coarse.colours))
        step = StepDown(
            _copying(fine.parents[fine.order], places, dtype, operator.device),
            coarse.colours,
            restriction=on_device(*fine.restriction.sorted(coarse.order, inverse_order(fine.order))),
            sparsity=matrix.pattern,
            sorting=(fine.order, fine.colours) if fine is found[0] else None,
            upwinded=fine is found[0] and served is not operator,
        )
        cast(PetrovGalerkin, hierarchy.add(step).coarsest).start_from(matrix)
    return hierarchy


def _unsorted_layers(operator: NativeOperator, dtype: torch.dtype, smallest: int) -> tuple[list[Layer], bool]:
    """And whether a sweep solves the last."""
    blocks = operator.matrix(operator.exact_dtype).expanded()
    numbers, side = as_numbers(blocks), blocks.block_shape[0]
    values = blocks.blocks.flatten().numpy(force=True)
    matrix = Draft(numbers.rows, values if side == 1 else values[numbers.values])
    diagonal = elements(blocks).flatten().numpy(force=True)
    visit = (operator.neighbourly_order()[:, None] * side + np.arange(side)).astype(np.int32).ravel()
    scales = _left_vector(matrix, diagonal)
    allowance = ALLOWANCE * matrix.entries
    weight_type = torch.empty(0, dtype=dtype, device="cpu").numpy().dtype
    found: list[Layer] = []
    while True:
        if not (np.isfinite(diagonal).all() and np.abs(diagonal).min() > 1e-290):
            raise UnsuitedError("a coarse operator has a zero on its diagonal")
        reduction = Reduction.of(matrix, diagonal, visit, (OPPOSED, STRONG, NEGLIGIBLE))
        order, colours = reduction.colour_order(visit)
        count = len(reduction.centres)
        if not count or count > STALLED * matrix.height or (found and matrix.height <= smallest):
            return [*found, Layer(matrix, order, colours)], not count
        parents = reduction.parents()
        balanced = reduction if scales is None else reduction.with_rows_times(scales)
        for least_weight, least_coupling in RULES:
            restriction = balanced.restriction(parents, STEPS, least_weight, weight_type)
            if scales is not None:
                restriction = restriction.with_columns_times(scales)
            coarse = reduction.coarse(restriction, parents, least_coupling)
            if coarse.entries <= max(SPEND * allowance, FREE_BLOCKS):
                break
        found.append(Layer(matrix, order, colours, parents, restriction))
        allowance -= coarse.entries
        matrix, diagonal = coarse, coarse.values[coarse.rows.starts]
        visit = np.arange(count, dtype=np.int32)
        scales = None


def _left_vector(matrix: Draft, diagonal: NDArray) -> NDArray | None:
    """Factors on the rows that make the columns' sums small, or None if they are already."""
    sums = matrix.column_sums(np.ones_like(diagonal), matrix.height)
    if np.minimum(np.abs(sums / diagonal), 1).mean() < BALANCED:
        return None
    shares = np.ones_like(diagonal)  # They are the vector times the diagonal.
    for _ in range(LEFT_SWEEPS):
        shares = np.abs(shares - matrix.column_sums(shares / diagonal, matrix.height) / 2).astype(diagonal.dtype)
    return shares / diagonal


def _copying(parents: Indices, places: Indices, dtype: torch.dtype, device: torch.device) -> BlockMatrix:
    """The interpolation in which each row copies its parent, if it has one."""
    offsets, columns, width = copying(parents, len(places))
    pattern = Pattern(offsets, places[columns], width)
    return BlockMatrix(pattern, torch.ones((pattern.entries, 1, 1), dtype=dtype, device=device))


def working_dtype(operator: NativeOperator, precision: Precision) -> torch.dtype:
    if precision != "auto":
        return with_precision(operator.dtype, torch.float32 if precision == "single" else torch.float64)
    matrix = operator.matrix(operator.exact_dtype).expanded()
    sizes = elements(matrix).abs()
    figures = sizes.min(), sizes.max(), (row_sums(matrix)[..., 0].abs() / sizes).mean()
    smallest, largest, sums = torch.stack(figures).tolist()
    is_in_range = smallest > 1 / SINGLE_SCALES and largest < min(SINGLE_SCALES, SINGLE_CONTRAST * smallest)
    return with_precision(operator.dtype, torch.float32 if is_in_range and sums > SINGLE_SUMS else torch.float64)
