"""Galerkin's coarse operators A† D A, which follow both D and the interpolation A."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchmg import sparse
from torchmg.derived import derived
from torchmg.inputs import InputError
from torchmg.krylov.problem import Map
from torchmg.lattice.geometry import inverse_order
from torchmg.module import with_precision
from torchmg.operators.even_odd import Reduction, Schur
from torchmg.operators.layout import Layout
from torchmg.operators.native import Action, Dependent, NativeOperator, colour_of_rows
from torchmg.sparse import BlockMatrix, Pattern


class Galerkin(Dependent):
    """For an interpolation that was made for this operator, with its order of rows and colours for the coarse ones."""

    interpolation: Any

    def __init__(self, parent: NativeOperator, interpolation: Any) -> None:
        super().__init__(parent, interpolation.coarse)
        self.link(interpolation=interpolation)
        self.bounds = interpolation.colours

    @property
    def dtype(self) -> torch.dtype:  # type: ignore[override]
        return with_precision(self.parent.dtype, self.interpolation.dtype)

    def matrix(self, dtype: torch.dtype, *, grounded: bool = True) -> BlockMatrix:
        return self._matrix(dtype, grounded or not self.is_singular())

    @derived
    def _matrix(self, dtype: torch.dtype, grounded: bool) -> BlockMatrix:
        # Rounding the fundamental operator would shift all its diagonal the same way, by about the lowest eigenvalue.
        exact = dtype if isinstance(self.parent, Galerkin) else with_precision(dtype, torch.float64)
        return sparse.galerkin(self.parent.matrix(exact, grounded=grounded), self._weights(dtype), self.bounds)

    def _weights(self, dtype: torch.dtype) -> BlockMatrix:
        return self.interpolation.matrix(dtype)

    def is_singular(self) -> bool:
        return self.parent.is_singular()


class ReorderedGalerkin(Galerkin):
    """For any other interpolation, whose numbers are sorted into the blocks and rows that the operator has."""

    def __init__(self, parent: NativeOperator, interpolation: Any) -> None:
        import scipy.sparse

        super().__init__(parent, interpolation)
        rows, columns = interpolation.positions()
        rows, size = inverse_order(parent.layout.places())[rows], parent.layout.components
        shape = parent.layout.sites, interpolation.coarse.size
        support = scipy.sparse.csr_array((np.ones(len(rows), bool), (rows // size, columns)), shape)
        if len(empty := np.flatnonzero(np.bincount(columns, minlength=shape[1]) == 0)):
            raise InputError(
                f"column {empty[0]} of the interpolation is empty, so the coarse operator would be singular"
            )
        with torch.no_grad():
            graph = support.T @ parent.matrix(parent.dtype).pattern.to_scipy() @ support
        order, self.bounds = Pattern.of((graph + graph.T).tocsr()).colour_order()
        self.layout = Layout(interpolation.coarse.field_shape, 1, Pattern.permutation(order))
        self._pattern = Pattern.of(sparse.renumbered(support, inverse_order(order)))
        keys = rows.astype(np.int64) // size * shape[1] + inverse_order(order)[columns]
        self._slots = np.searchsorted(self._pattern.keys(), keys) * size + rows % size

    def _weights(self, dtype: torch.dtype) -> BlockMatrix:
        values, size = self.interpolation.matrix(dtype).expanded().blocks.flatten(), self.parent.layout.components
        slots = sparse.uploaded(self._pattern, "slots", self._slots, values)
        blocks = values.new_zeros(self._pattern.entries * size).index_put((slots,), values)
        return BlockMatrix(self._pattern, blocks.view(-1, size, 1))


class MatrixFreeGalerkin(Galerkin):
    """The three products one after the other, for an operator without stored entries."""

    has_entries = False

    def matrix(self, dtype: torch.dtype, *, grounded: bool = True) -> BlockMatrix:
        raise self._no_entries()

    def _action(self, dtype: torch.dtype) -> Action:
        fine, weights = self.interpolation.fine, self.interpolation.matrix(dtype)
        times, down = self.parent.layout.seen_from(fine, self.parent.action(dtype).times), sparse.adjoint(weights)

        def apply(x: Tensor) -> Tensor:
            image = times(sparse.multiply(weights, x).view(fine.sites, fine.components, -1))
            return sparse.multiply(down, image.view(weights.pattern.height, -1, x.shape[2]))

        return Action.of(apply, dtype)


class CoarseDirac(Galerkin):
    """For Wilson fermions. A keeps the chiralities apart, so this is γ₅-hermitian like D. A site is several rows."""

    fermion = True

    @derived
    def _matrix(self, dtype: torch.dtype, grounded: bool) -> BlockMatrix:
        weights, aggregates = self.interpolation.matrix(dtype), self.interpolation.aggregates
        restriction, pattern = sparse.adjoint(weights.uncached()), aggregates.couplings

        def galerkin(term: BlockMatrix) -> Tensor:
            half = weights.pattern.derived("half", lambda: term.pattern.times(weights.pattern), term.pattern)
            return sparse.product(restriction, sparse.product(term, weights, half), pattern).blocks

        if self.parent.has_entries:
            return BlockMatrix(pattern, galerkin(self.parent.matrix(dtype)))
        forward = BlockMatrix(pattern, sum(map(galerkin, self.parent.forward_terms(dtype))))  # type: ignore[arg-type,operator]
        half_site = aggregates.coarse.site_rows // 2
        signs = pattern.derived(
            "signs", lambda: 1 - 2 * ((pattern.rows() // half_site + pattern.columns // half_site) % 2)
        )
        signs = sparse.uploaded(pattern, "signs", signs, forward.blocks)[:, None, None]
        return forward.with_blocks(forward.blocks + signs * sparse.adjoint(forward).blocks)

    @derived
    def reduction(self, dtype: torch.dtype) -> Reduction:
        return Reduction.of(self.matrix(dtype), self.interpolation.aggregates.coarse.site_rows, self.evens)

    @property
    def evens(self) -> int:
        return self.interpolation.aggregates.coarse.even_rows

    def reduced(self) -> Schur:
        return Schur(self)

    def inverse_diagonal(self, dtype: torch.dtype) -> Map:
        return self.reduction(dtype).inverse_diagonal

    def colours(self) -> NDArray:
        sites = self.interpolation.aggregates.coarse
        return colour_of_rows(sites.colours).repeat(sites.site_rows)
