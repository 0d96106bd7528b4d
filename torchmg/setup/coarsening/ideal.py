"""Layers by approximate ideal restriction, for matrices that are like diffusion with a drift of any strength.

The method is Manteuffel, Ruge and Southworth's, with a polynomial for the inverse as in Dargaville's PFLARE.
"""

from dataclasses import dataclass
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
from torchmg.operators.native import Sorting
from torchmg.operators.rearranged import Upwinded, as_numbers
from torchmg.setup.coarsening.algebraic import FREE_BLOCKS, OPPOSED
from torchmg.setup.coarsening.search import UnsuitedError
from torchmg.setup.options import Precision, SetUp
from torchmg.sparse import BlockMatrix, Pattern
from torchmg.sparse.ideal import Draft, Reduction, Strength, Truncation, copying
from torchmg.sparse.structure import Indices

NEGLIGIBLE = 1e-2
"""A row whose couplings are all below this share of its diagonal is solved by relaxation alone."""
STEPS = 2
"""Jacobi's steps towards the ideal restriction. One is unstable, and three gain nothing."""
TRUNCATIONS = Truncation(0.02, 0), Truncation(0.05, 0), Truncation(0.1, 0), Truncation(0.1, 0.01), Truncation(0.2, 0.05)
"""Each layer takes the first that keeps within the allowance. Dropping couplings comes last, since weak ones may be all
that holds a region."""
BALANCED, LEFT_SWEEPS = 0.1, 12
"""Constants are left near-null vectors if the columns' sums are on average below this share of the diagonal. Otherwise
so many sweeps find one, by which the rows are then scaled."""
COARSE_NUMBERS, SPEND = 3.0, 0.5
"""The coarse operators together may hold so many times the numbers of the fine one, and each this share of the rest."""
SMALLEST_DIAGONAL = 1e-290
"""The kernels mark a sum that has cancelled by a number below this."""
STALLED = 0.9
"""A layer that would keep this share of its unknowns is the last."""
OF_WRONG_SIGN = 1e-3
"""Couplings with the diagonal's own sign are ignored up to this share of it."""
STRONG_AMONG_MIXED_SIGNS = 0.7
"""If there are more, only a connection with this share of the strongest in its row is strong. Jacobi's steps need the
further coarse points that this gives, which halve the iterations for stabilised finite elements."""
SINGLE_SCALES, SINGLE_CONTRAST, SINGLE_SUMS = 1e7, 1e5, 3e-4
"""Single precision needs a diagonal within this factor of one, of at most this contrast, and row sums of at least this
share of it on average. Where only walls make them positive, the lowest eigenvalue is about their square."""


def has_signs_of_diffusion(operator: NativeOperator) -> bool:
    """Whether nearly all couplings have the sign opposite to their diagonal element's, as upwind differences give."""
    matrix = operator.matrix(operator.exact_dtype).expanded()
    diagonal = elements(matrix)[..., None]
    signed = (row_sums(matrix) / diagonal).real - 1
    unsigned = coupling_sums(matrix) / diagonal.abs()
    return float((signed + unsigned).mean()) < OF_WRONG_SIGN  # The two cancel for couplings of the opposite sign.


@dataclass(frozen=True)
class UnsortedLayer:
    """One layer before its rows are sorted into this `order`, whose colours have these bounds."""

    reduction: Reduction
    order: Indices
    colours: tuple[int, ...]

    @classmethod
    def of(cls, matrix: Draft, diagonal: NDArray, visit: Indices, strong: float) -> "UnsortedLayer":
        if not (np.isfinite(diagonal).all() and np.abs(diagonal).min() > SMALLEST_DIAGONAL):
            raise UnsuitedError("a coarse operator has a zero on its diagonal")
        reduction = Reduction.of(matrix, 1 / diagonal, visit, Strength(OPPOSED, strong, NEGLIGIBLE))
        return cls(reduction, *reduction.colour_order(visit))

    @property
    def can_shrink(self) -> bool:
        return 0 < len(self.reduction.centres) <= STALLED * len(self.order)

    @property
    def steps(self) -> int:
        """With two colours no fine point is coupled to another, so one step gives the ideal restriction."""
        return 1 if _has_two(self.colours) else STEPS


def layers(
    operator: NativeOperator, architecture: Architecture, options: SetUp, strong: float, upwinded: bool = False
) -> Hierarchy:
    """A connection is strong if it has the share `strong` of the strongest in its row."""
    served = Upwinded(operator) if upwinded else operator
    hierarchy = Hierarchy(operator, architecture, working_dtype(served, options.precision), algebraic=True)
    weight_type = torch.empty(0, dtype=hierarchy.dtype, device="cpu").numpy().dtype
    fine, sorting, scales = _finest(served, strong)
    allowance = COARSE_NUMBERS * fine.reduction.matrix.entries

    def on_device(pattern: Pattern, values: NDArray) -> BlockMatrix:
        return BlockMatrix(pattern, torch.from_numpy(values).view(-1, 1, 1).to(operator.device))

    while fine.can_shrink and not (hierarchy.steps and len(fine.order) <= (options.max_coarse or DENSE_UP_TO)):
        is_first, reduction = not hierarchy.steps, fine.reduction
        truncation = _truncation_within(max(SPEND * allowance, FREE_BLOCKS), fine, weight_type)
        restriction = reduction.restriction(fine.steps, truncation, weight_type)
        draft = reduction.coarse(restriction, truncation)
        if is_first and scales is not None:
            restriction = restriction.with_columns_times(scales)
        coarse = UnsortedLayer.of(
            draft, draft.values[draft.rows.starts], np.arange(draft.height, dtype=np.int32), strong
        )
        places = inverse_order(coarse.order)
        matrix = on_device(*draft.sorted(coarse.order, places, coarse.colours))
        step = StepDown(
            _copying(reduction.parents[fine.order], places, hierarchy.dtype, operator.device),
            coarse.colours,
            restriction=on_device(*restriction.sorted(coarse.order, inverse_order(fine.order))),
            sparsity=matrix.pattern,
            sorting=sorting if is_first else None,
            upwinded=is_first and upwinded,
        )
        cast(PetrovGalerkin, hierarchy.add(step).coarsest).start_from(matrix)
        allowance -= draft.entries
        fine = coarse
    hierarchy.ending = "exact" if len(fine.reduction.centres) else "sweep"
    return hierarchy


def _finest(operator: NativeOperator, strong: float) -> tuple[UnsortedLayer, Sorting | None, NDArray | None]:
    """The layer, its order if that is not the operator's own, and the factors by which its rows were scaled, if any."""
    blocks = operator.matrix(operator.exact_dtype).expanded()
    numbers, side = as_numbers(blocks), blocks.block_shape[0]
    values = blocks.blocks.flatten().numpy(force=True)
    matrix = Draft(numbers.rows, values if side == 1 else values[numbers.values])
    diagonal = elements(blocks).flatten().numpy(force=True)
    visit = (operator.neighbourly_order()[:, None] * side + np.arange(side)).astype(np.int32).ravel()
    if (scales := _left_vector(matrix, diagonal)) is not None:
        matrix, diagonal = matrix.with_rows_times(scales), diagonal * scales
    colours = blocks.pattern.colours or ()
    if side == 1 and _has_two(colours):  # The second colour can be eliminated exactly.
        reduction = Reduction.onto(matrix, 1 / diagonal, visit[visit < colours[1]])
        if (red_black := UnsortedLayer(reduction, np.arange(matrix.height, dtype=np.int32), colours)).can_shrink:
            return red_black, None, scales
    layer = UnsortedLayer.of(matrix, diagonal, visit, strong)
    return layer, (layer.order, layer.colours), scales


def _has_two(colour_bounds: tuple[int, ...]) -> bool:
    return len(colour_bounds) - 1 == 2


def _truncation_within(entries: float, layer: UnsortedLayer, dtype: np.dtype) -> Truncation:
    fitting = (
        truncation
        for truncation in TRUNCATIONS
        if layer.reduction.estimated_entries(layer.steps, truncation, dtype) <= entries
    )
    return next(fitting, TRUNCATIONS[-1])


def _left_vector(matrix: Draft, diagonal: NDArray) -> NDArray | None:
    """Factors on the rows that make the columns' sums small, or None if they are already."""
    sums = matrix.column_sums(np.ones_like(diagonal), matrix.height)
    if np.minimum(np.abs(sums / diagonal), 1).mean() < BALANCED:
        return None
    shares = np.ones_like(diagonal)  # They are the vector u times the diagonal.
    for _ in range(LEFT_SWEEPS):
        # This is Jacobi's iteration on u D = 0. Undamped it would swing between two colours, and couplings of the
        # wrong sign could make a share negative.
        shares -= matrix.column_sums(shares / diagonal, matrix.height) / 2
        shares = np.abs(shares).astype(diagonal.dtype)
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
