"""Galerkin's coarse operators A† D A, which follow both D and the interpolation A."""

from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Self, cast

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from torchmg import sparse
from torchmg.krylov.problem import Map
from torchmg.lattice.geometry import inverse_order
from torchmg.modules.base import with_precision
from torchmg.modules.derived import constants, derived, remember
from torchmg.operators.dirac_stencil import DiracStencil
from torchmg.operators.even_odd import Reduction, Schur
from torchmg.operators.interpolation import Aggregates, Interpolation, Restriction
from torchmg.operators.layout import Layout
from torchmg.operators.native import Action, Dependent, LayerCounts, NativeOperator, colour_of_rows
from torchmg.operators.wilson import Wilson
from torchmg.runtime import transforms
from torchmg.runtime.inputs import InputError
from torchmg.sparse import BlockMatrix, Pattern
from torchmg.split import WHOLE, Split


class Galerkin(Dependent):
    """A† D A for an interpolation that was made for this operator, and so has its order of rows and its coarse
    colours."""

    interpolation: Interpolation

    def __init__(self, parent: NativeOperator, interpolation: Interpolation) -> None:
        super().__init__(parent, interpolation.coarse)
        assert isinstance(interpolation, nn.Module)
        self.link(interpolation=interpolation)
        aggregates = interpolation.aggregates
        self.bounds = interpolation.colours if aggregates is None else aggregates.boxes.row_colours

    @property
    def split(self) -> Split:
        return WHOLE if self.interpolation.aggregates is None else self.interpolation.aggregates.coarse.split

    def row_numbers(self) -> sparse.Table | None:
        return None if self.interpolation.aggregates is None else self.interpolation.aggregates.coarse.row_numbers()

    def stages(self) -> tuple[int, ...] | None:
        aggregates = self.interpolation.aggregates
        if aggregates is None or not (self.split and aggregates.coarse.swept):
            return None
        return tuple(bound * aggregates.coarse.site_rows for bound in aggregates.coarse.colours)

    @property
    def dtype(self) -> torch.dtype:  # type: ignore[override]
        return with_precision(self.parent.dtype, self.interpolation.dtype)

    def matrix(self, dtype: torch.dtype, *, grounded: bool = True) -> BlockMatrix:
        return self._matrix(dtype, grounded or not self.is_singular())

    def resolving_dtype(self, dtype: torch.dtype) -> torch.dtype:
        return with_precision(dtype, torch.float64) if self.interpolation.grown else dtype

    @derived
    def _matrix(self, dtype: torch.dtype, grounded: bool) -> BlockMatrix:
        if dtype != self.resolving_dtype(dtype):
            matrix = self._matrix(self.resolving_dtype(dtype), grounded)
            return matrix.with_blocks(matrix.blocks.to(dtype))
        # Rounding the fundamental operator would shift all its diagonal the same way, by about the lowest eigenvalue.
        exact = dtype if isinstance(self.parent, Galerkin) else with_precision(dtype, torch.float64)
        assert self.bounds is not None  # An interpolation without colours is given to `ReorderedGalerkin`.
        return self._gathered(
            sparse.galerkin(self.parent.matrix(exact, grounded=grounded), self._weights(dtype), self.bounds)
        )

    def _gathered(self, own: BlockMatrix) -> BlockMatrix:
        """The rows of all ranks, if this is the first layer of which each has a copy."""
        return own if self.interpolation.gathering is None else self.interpolation.gathering.matrix(own)

    def _weights(self, dtype: torch.dtype) -> BlockMatrix:
        return self.interpolation.matrix(dtype)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """The transfers go to another device with the parent. Like it, they are not cast."""
        before = self.device
        super()._apply(fn, recurse)
        for transfer in (self.interpolation, getattr(self, "restriction", None)):
            if isinstance(transfer, nn.Module) and self.device != before:
                transfer.to(self.device)
        return self

    def is_singular(self) -> bool:
        return self.parent.is_singular()

    def layer_counts(self, dtype: torch.dtype) -> LayerCounts:
        """A fermion's blocks are counted as if each had a fundamental site's size, so that they measure work."""
        step = self.interpolation.aggregates
        if step is None:
            return super().layer_counts(dtype)
        fundamental: NativeOperator = self
        while isinstance(fundamental, Dependent):
            fundamental = fundamental.parent
        numbers = step.couplings.entries * step.fine.split.size * step.coarse.block**2
        sites = step.coarse.count * self.split.size
        return LayerCounts(sites, numbers // fundamental.layout.components**2, len(step.coarse.colours) - 1)


class PetrovGalerkin(Galerkin):
    """R D A for an interpolation that was made for this operator together with a restriction.

    If it came with a `sparsity`, the entries outside that pattern are added to the diagonal of their row.
    """

    def resolving_dtype(self, dtype: torch.dtype) -> torch.dtype:
        """A row's sum is a small difference of its entries, and decides the lowest modes."""
        return with_precision(dtype, torch.float64)

    def start_from(self, matrix: BlockMatrix) -> None:
        """A set-up that has computed the matrix in double precision spares this operator the work."""
        remember(self, "_matrix", (matrix.blocks.dtype, True), matrix)

    @derived
    def _matrix(self, dtype: torch.dtype, grounded: bool) -> BlockMatrix:
        if dtype != self.resolving_dtype(dtype):
            matrix = self._matrix(self.resolving_dtype(dtype), grounded)
            return matrix.with_blocks(matrix.blocks.to(dtype))
        layer = self.interpolation
        assert layer.restriction is not None and self.bounds is not None
        down, up = layer.restriction.matrix(dtype), layer.matrix(dtype)
        fine = self.parent.matrix(dtype, grounded=grounded)
        if layer.sparsity is None:
            return sparse.petrov_galerkin(down, fine, up, coarse_pattern(fine.pattern, layer, self.bounds))
        kept = sparse.petrov_galerkin(down, fine, up, layer.sparsity)
        ones = kept.blocks.new_ones((kept.pattern.width, 1, 1))
        sums = sparse.multiply(down, sparse.multiply(fine, sparse.multiply(up, ones)))
        dropped = sparse.residual(kept, ones, sums)
        diagonal = sparse.uploaded(kept.pattern, "diagonal", kept.pattern.diagonal, ones)
        return kept.with_blocks(kept.blocks.index_put((diagonal,), dropped, accumulate=True))


def coarse_pattern(fine: Pattern, layer: Interpolation, colours: tuple[int, ...]) -> Pattern:
    """That of the coarse operator. Without a `sparsity`, a restriction has the pattern of A†."""
    return layer.sparsity or sparse.galerkin_pattern(fine, layer.pattern, colours)


class AnyGalerkin(Galerkin):
    """R D A for any other interpolation. Without a `restriction`, R is A†."""

    restriction: Restriction | None

    def __init__(self, parent: NativeOperator, interpolation: Interpolation, restriction: Restriction | None) -> None:
        super().__init__(parent, interpolation)
        assert restriction is None or isinstance(restriction, nn.Module)
        self.link(restriction=restriction)

    def is_hermitian(self) -> bool:
        return self.restriction is None and super().is_hermitian()


class ReorderedGalerkin(AnyGalerkin):
    """The numbers of the transfers are first sorted into the blocks and rows of the operator."""

    def __init__(self, parent: NativeOperator, interpolation: Interpolation, restriction: Restriction | None) -> None:
        import scipy.sparse

        super().__init__(parent, interpolation, restriction)
        width = interpolation.coarse.size
        up = _Placement(parent.layout, width, *interpolation.positions(), "column {} of the interpolation")
        down = up
        if restriction is not None:
            down = _Placement(parent.layout, width, *restriction.positions()[::-1], "row {} of the restriction")
        with torch.no_grad():
            graph = down.support.T @ parent.matrix(parent.dtype).pattern.to_scipy() @ up.support
        graph = (graph + graph.T + scipy.sparse.eye_array(width, dtype=bool)).tocsr()
        order, self.bounds = Pattern.of(graph).colour_order()
        self.layout = Layout(interpolation.coarse.field_shape, 1, Pattern.permutation(order))
        self._up = up.sorted(order)
        if restriction is not None:
            self._down = down.sorted(order)
            self._coarse = Pattern.of(graph[order][:, order], self.bounds)

    def _weights(self, dtype: torch.dtype) -> BlockMatrix:
        return self._placed(*self._up, self.interpolation.matrix(dtype).expanded().blocks.flatten())

    def _placed(self, pattern: Pattern, slots: NDArray, values: Tensor) -> BlockMatrix:
        size, places = self.parent.layout.components, sparse.uploaded(pattern, "slots", slots, values)
        blocks = values.new_zeros(pattern.entries * size).index_put((places,), values)
        return BlockMatrix(pattern, blocks.view(-1, size, 1))

    def matrix(self, dtype: torch.dtype, *, grounded: bool = True) -> BlockMatrix:
        if self.restriction is None:
            return super().matrix(dtype, grounded=grounded)
        return self._with_restriction(dtype, grounded or not self.is_singular())

    @derived
    def _with_restriction(self, dtype: torch.dtype, grounded: bool) -> BlockMatrix:
        assert self.restriction is not None
        exact = with_precision(dtype, torch.float64)
        down = sparse.adjoint(self._placed(*self._down, self.restriction.numbers(exact).conj().resolve_conj()))
        fine = self.parent.matrix(exact, grounded=grounded)
        matrix = sparse.petrov_galerkin(down, fine, self._weights(exact), self._coarse)
        return matrix.with_blocks(matrix.blocks.to(dtype))


class _Placement:
    """Where the numbers of a transfer go, given their places in flattened fine and coarse fields."""

    def __init__(self, fine: Layout, width: int, rows: NDArray, columns: NDArray, line: str) -> None:
        import scipy.sparse

        if len(empty := np.flatnonzero(np.bincount(columns, minlength=width) == 0)):
            raise InputError(f"{line.format(empty[0])} is empty, so the coarse operator would be singular")
        self.size, self.columns = fine.components, columns
        self.rows = inverse_order(fine.places())[rows]
        entries = np.ones(len(rows), bool), (self.rows // self.size, columns)
        self.support = scipy.sparse.csr_array(entries, (fine.sites, width))

    def sorted(self, order: NDArray) -> tuple[Pattern, NDArray]:
        """The pattern with this order of coarse sites, and each number's place among its flattened blocks."""
        places = inverse_order(order)
        pattern = Pattern.of(sparse.renumbered(self.support, places))
        keys = self.rows.astype(np.int64) // self.size * pattern.width + places[self.columns]
        return pattern, np.searchsorted(pattern.keys(), keys) * self.size + self.rows % self.size


class MatrixFreeGalerkin(AnyGalerkin):
    """The three products one after the other, for an operator without stored entries."""

    has_entries = False

    def matrix(self, dtype: torch.dtype, *, grounded: bool = True) -> BlockMatrix:
        raise self._no_entries()

    def _action(self, dtype: torch.dtype) -> Action:
        fine, weights = self.interpolation.fine, self.interpolation.matrix(dtype)
        times = self.parent.layout.seen_from(fine, self.parent.action(dtype).times)
        if self.restriction is not None:
            restrict = fine.on_vectors(cast(nn.Module, self.restriction), dtype, self.layout)
        else:
            down = sparse.adjoint(weights)

            def restrict(image: Tensor) -> Tensor:
                return sparse.multiply(down, image.view(weights.pattern.height, -1, image.shape[2]))

        def apply(x: Tensor) -> Tensor:
            return restrict(times(sparse.multiply(weights, x).view(fine.sites, fine.components, -1)))

        return Action.of(apply, dtype)


class CoarseDirac(Galerkin):
    """The coarse operator of a Wilson fermion. A site takes several rows.

    A keeps the chiralities apart, so this is γ₅-hermitian if D is.
    """

    fermion = True
    solve_fields = 12
    model: "CoarseDirac | None" = None
    """The coarse operator of the parent's `model`, with the same interpolation."""

    @property
    def _aggregates(self) -> Aggregates:
        assert self.interpolation.aggregates is not None
        return self.interpolation.aggregates

    @derived
    def _matrix(self, dtype: torch.dtype, grounded: bool) -> BlockMatrix:
        if self.model is not None:
            return self._from_model(self.model, dtype)
        return self._gathered(self._own_rows(dtype))

    def _own_rows(self, dtype: torch.dtype) -> BlockMatrix:
        parent, aggregates = self.parent, self._aggregates
        weights = self.interpolation.matrix(dtype)
        restriction = sparse.Adjoint(weights)
        pattern = aggregates.couplings

        def galerkin(term: BlockMatrix) -> Tensor:
            times = partial(term.pattern.times, weights.pattern, device=self.device)
            half = sparse.product(
                term, weights, times() if parent.split else weights.pattern.derived("half", times, term.pattern)
            )
            return restriction.product(half, pattern).blocks

        if parent.has_entries:
            return BlockMatrix(pattern, galerkin(parent.matrix(dtype)))
        if isinstance(parent, DiracStencil):
            return BlockMatrix(pattern, galerkin(parent.tiled(dtype)))
        assert isinstance(parent, Wilson)
        # Only the hops through the faces of the boxes are multiplied out. What they leave of the sums along the rows
        # is the part within boxes, which would take three quarters of the work.
        sums = _row_sums(parent._action(dtype).times, weights, restriction)
        forward = sparse.zeros_like(sums.new_empty(()).expand(pattern.entries, *sums.shape[2:]))
        for term in map(galerkin, parent.hops_between(aggregates.pattern, dtype)):
            forward = forward + term if transforms.active() else forward.add_(term)
        return BlockMatrix(pattern, self._completed(forward, sums, is_twisted=bool(parent.mu)))

    def _completed(self, forward: Tensor, sums: Tensor, is_twisted: bool) -> Tensor:
        """All blocks, from those of the forward hops T between boxes and the `_row_sums`."""
        pattern, size = self._aggregates.couplings, self._aggregates.coarse.site_rows
        rows, columns = pattern.indices("rows", self.device), pattern.indices("columns", self.device)
        chiralities = 1 - 2 * (torch.arange(size, device=self.device) // (size // 2)).to(sums.real.dtype)
        # A site's first rows have one chirality, and its last the other. The backward hops are γ₅ T† γ₅.
        signs = chiralities[rows % size] * chiralities[columns % size]
        backward = sparse.adjoint(BlockMatrix(pattern, forward)).blocks
        parts = torch.view_as_real(forward), signs.view(-1, 1, 1, 1), torch.view_as_real(backward)
        is_constant = transforms.are_constant(forward, sums)
        blocks = torch.view_as_complex(parts[0].addcmul_(*parts[1:]) if is_constant else torch.addcmul(*parts))
        between = blocks
        if self.parent.split:  # Its outer entries come last, and each has to join its row.
            by_rows = pattern.derived("by rows", lambda: np.argsort(pattern.rows(), kind="stable"))
            between = between.index_select(0, sparse.uploaded(pattern, "by rows", by_rows, between))
        within = (sums - between.view(len(sums), -1, *sums.shape[1:]).sum(dim=1)).unflatten(0, (-1, size))
        if not is_twisted:  # Rounding would spoil the γ₅-hermiticity, which a twisted mass does not have.
            site_signs = torch.outer(chiralities, chiralities)[..., None, None]
            within = (within + site_signs * within.transpose(1, 2).mH) / 2
        # A row's entries for its own site follow each other, with the diagonal one at the row's place in the site.
        in_site = torch.arange(size, device=self.device)
        own = (pattern.indices("diagonal", self.device).view(-1, size, 1) - in_site[:, None] + in_site).flatten()
        return (blocks.index_put_ if is_constant else blocks.index_put)((own,), within.flatten(0, 2))

    def _from_model(self, model: "CoarseDirac", dtype: torch.dtype) -> BlockMatrix:
        """A change of the mass adds a multiple of A† A to each chirality."""
        assert isinstance(self.parent, Wilson)
        matrix = model.matrix(dtype)
        half = self._aggregates.coarse.site_rows // 2
        chiralities = matrix.pattern.indices("rows", self.device) // half % 2
        factors = self.parent.beyond_model(dtype).index_select(0, chiralities)
        return matrix.with_blocks(matrix.blocks.addcmul(factors[:, None, None], model._overlaps(dtype)))

    @derived
    def _overlaps(self, dtype: torch.dtype) -> Tensor:
        """The blocks of A† A, which is one until the weights are trained."""
        weights = self.interpolation.matrix(dtype)
        pattern = self._aggregates.couplings
        return self._gathered(sparse.Adjoint(weights).product(weights, pattern)).blocks

    @derived
    def reduction(self, dtype: torch.dtype) -> Reduction:
        return Reduction.of(self.matrix(dtype), self._aggregates.coarse.site_rows, self.evens)

    @property
    def evens(self) -> int:
        return self._aggregates.coarse.even_rows

    @property
    def site_size(self) -> int:
        """The unknowns of a site."""
        return self._aggregates.coarse.site_rows * self.layout.components

    def reduced(self) -> Schur:
        return Schur(self)

    def inverse_diagonal(self, dtype: torch.dtype) -> Map:
        return self.reduction(dtype).inverse_diagonal

    def colours(self) -> NDArray:
        sites = self._aggregates.coarse
        return colour_of_rows(sites.colours).repeat(sites.site_rows)


def coarse_operator(operator: NativeOperator, interpolation: Interpolation) -> Galerkin:
    """For an interpolation that a set-up has made for this operator."""
    if interpolation.aggregates is None or interpolation.aggregates.fine.chiralities == 1:
        return (Galerkin if interpolation.restriction is None else PetrovGalerkin)(operator, interpolation)
    return CoarseDirac(operator.unreduced(), interpolation)


def galerkin_of(
    operator: NativeOperator, interpolation: Interpolation, restriction: Restriction | None = None
) -> Galerkin:
    """For any interpolation of the right size, and any restriction other than A†."""
    is_own = restriction is None or restriction.interpolation is interpolation
    if is_own and interpolation.sparsity is None and _was_made_for(operator, interpolation):
        return coarse_operator(operator, interpolation)
    operator.split.refuse("an interpolation that coarsen has not made for this operator")
    if interpolation.onto_even_sites:
        raise InputError("this interpolation serves only the Schur complement of a Wilson operator")
    with constants():
        return (ReorderedGalerkin if operator.has_entries else MatrixFreeGalerkin)(operator, interpolation, restriction)


@constants()
def _was_made_for(operator: NativeOperator, interpolation: Interpolation) -> bool:
    """Whether its rows are in this operator's order, and its coarse sites of one colour are uncoupled for it."""
    if interpolation.colours is None or not interpolation.fine.stores_like(operator.layout):
        return False
    if interpolation.aggregates is not None and interpolation.aggregates.fine.chiralities > 1:
        return operator.unreduced().fermion
    if not operator.has_entries:
        return False
    if operator.split:
        return (interpolation.split.mesh, interpolation.split.axes) == (operator.split.mesh, operator.split.axes)
    try:
        pattern = operator.matrix(with_precision(operator.dtype, interpolation.dtype)).pattern  # A pass will reuse it.
        coarse_pattern(pattern, interpolation, interpolation.colours).check_colours()
    except ValueError:
        return False
    return True


def _row_sums(operator: Map, weights: BlockMatrix, restriction: sparse.Adjoint) -> Tensor:
    """A† D A with the blocks of all coarse sites in a row added up: `(rows, rows of a site, side, side)`."""
    halves, images = weights.blocks.unflatten(0, (weights.pattern.height // 2, 2, -1)), []
    sites, _, count, components, _ = halves.shape
    for chirality, row in product(range(2), range(count)):
        parts = []
        for columns in halves[:, chirality, row].split(sparse.batch_size(halves), dim=2):
            x = sparse.zeros_like(columns[:, None].expand(-1, 2, -1, -1))
            x[:, chirality] = columns
            parts.append(restriction.multiply(operator(x.flatten(1, 2)).view(2 * sites, components, -1)))
        images.append(torch.cat(parts, dim=2))
    return torch.stack(images, dim=1)
