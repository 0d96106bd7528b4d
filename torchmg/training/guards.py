"""Keeps an optimiser's steps from losing the slow errors that a grown interpolation reproduces.

A mode of tiny energy is lost by a tiny change of the weights, and a grown layer holds too many such modes to reproduce
them all exactly. So a change δ of a row of weights becomes δ (1 + C C†)⁻¹, where C holds the errors on that row's
coarse sites. The softer a mode, the larger it is in C, and the less of the change it sees.

A restriction with weights of its own has no constraint in its pass, so its steps are guarded too, column by column.
Unless it is grown, they leave its left near-null vectors exactly as they are.
"""

import torch
from torch import Tensor, nn

from torchmg import sparse
from torchmg.modules.base import restored, stored, with_precision
from torchmg.modules.derived import constants
from torchmg.nn import Interpolation
from torchmg.nn.constraint import Constraint
from torchmg.nn.transfer import SparseWeights

STEP_SHARE = 0.15
"""Grown weights are near their best already, and larger steps lose more to noise than they gain."""


class Guard:
    """For the weights of the layer, or of its restriction."""

    @constants()
    def __init__(self, layer: Interpolation, weights: SparseWeights) -> None:
        self.weights, self.weight = weights, weights.weight
        self.is_transposed = weights is not layer
        self.dtype = with_precision(layer.dtype, torch.float64)
        matrix = self._by_fine_rows(self._as_matrix(self.weight))
        self.constraint = _constraint(layer, matrix)
        self.scales = _row_scales(matrix)
        self.before = self.weight.detach().clone()

    @constants()
    def before_step(self) -> None:
        self.before.copy_(self.weight)
        if self.weight.grad is not None:
            self.weight.grad.copy_(self._damped(self.weight.grad, 1.0))

    @constants()
    def after_step(self) -> None:
        self.weight.copy_(self.before + self._damped(self.weight - self.before, self.scales))

    def _damped(self, change: Tensor, scales: Tensor | float) -> Tensor:
        matrix = self._by_fine_rows(self._as_matrix(change))
        damped = matrix.with_blocks(self.constraint.nearest(scales * matrix.blocks, homogeneous=True))
        return stored(self._by_fine_rows(damped).blocks)

    def _as_matrix(self, values: Tensor) -> sparse.BlockMatrix:
        return sparse.BlockMatrix(self.weights.pattern, restored(values, self.dtype), self.weights.quaternion)

    def _by_fine_rows(self, matrix: sparse.BlockMatrix) -> sparse.BlockMatrix:
        """It is its own inverse."""
        return sparse.adjoint(matrix) if self.is_transposed else matrix


def guards_in(network: nn.Module) -> list[Guard]:
    layers = [part for part in network.modules() if isinstance(part, Interpolation)]
    guarded: list[tuple[Interpolation, SparseWeights]] = [(layer, layer) for layer in layers if layer.grown]
    guarded += [(layer, layer.restriction) for layer in layers if layer.restriction is not None]
    return [Guard(layer, weights) for layer, weights in guarded if weights.weight.requires_grad]


def _constraint(layer: Interpolation, matrix: sparse.BlockMatrix) -> Constraint:
    """Only changes are projected by it, so its fine vectors do not matter. Without others it keeps constants."""
    pattern = matrix.pattern
    if layer.near_null is None:
        coarse = matrix.blocks.new_ones((pattern.width, 1, 1))
    else:
        coarse = layer.near_null.vectors(matrix.blocks.dtype)[1]
    fine = sparse.multiply(matrix, coarse)
    if not layer.grown:
        return Constraint.of(pattern, matrix.quaternion, fine, coarse)
    columns = sparse.uploaded(pattern, "columns", pattern.columns, coarse)
    daggers = sparse.selected(sparse.blocks.adjoint(coarse, False), columns)
    gram = sparse.blocks.with_diagonal_shift(sparse.multiply(sparse.BlockMatrix(pattern, daggers), coarse))
    gram.diagonal(dim1=1, dim2=2).add_(1)
    return Constraint(pattern, False, fine, coarse, sparse.blocks.inverse(gram))


def _row_scales(matrix: sparse.BlockMatrix) -> Tensor:
    """The factor on each entry's steps. It follows the size of the row's weights, which varies with the diagonal."""
    pattern, squares = matrix.pattern, stored(matrix.blocks).square().mean(dim=(2, 3))[..., None]
    ones = squares.new_ones((pattern.width, 1, 1))
    sums = sparse.multiply(sparse.BlockMatrix(pattern, squares), ones)
    counts = sparse.multiply(sparse.BlockMatrix(pattern, torch.ones_like(squares)), ones)
    rows = sparse.uploaded(pattern, "rows", pattern.derived("rows", pattern.rows), sums)
    return STEP_SHARE * (sums / counts.clamp(min=1) / squares.mean()).sqrt().index_select(0, rows)
