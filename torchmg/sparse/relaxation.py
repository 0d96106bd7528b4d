"""Coloured Gauss-Seidel: a sweep down the colours from zero, and a sweep back up from a start.

Each is the adjoint of the other on the adjoint matrix, and so its gradient. What passes between them has
only the open rows (see `Splitting`).
"""

from collections.abc import Callable, Iterable
from functools import partial
from itertools import pairwise

import torch
import torch.nn.functional as F
from torch import Tensor

from torchmg.runtime import transforms
from torchmg.sparse.backends import backend_for
from torchmg.sparse.checks import expect
from torchmg.sparse.derivatives import differentiable
from torchmg.sparse.matrix import BlockMatrix, Splitting
from torchmg.sparse.products import blockwise, constant_adjoint, residual


def sweep_down(splitting: Splitting, rhs: Tensor) -> tuple[Tensor, Tensor]:
    """One sweep on A x = rhs from zero: x, and the open rows of rhs - A x."""
    matrix, backend, solved = _checked(splitting, rhs), backend_for(rhs), []

    def compute(blocks: Tensor, rhs: Tensor) -> tuple[Tensor, Tensor]:
        if transforms.active():
            x = _by_formula(matrix.with_blocks(blocks), rhs, torch.zeros_like(rhs), 1)
            return x, residual(matrix.with_blocks(blocks), x, rhs)[: splitting.open_rows]
        x, left = backend.sweep_down(splitting, rhs)
        solved.append(x.detach())
        return x, left

    def pullback(needed: tuple, of_x: Tensor, of_left: Tensor) -> tuple:
        of_rhs = backend.sweep_up(_of_adjoint(splitting), of_x, of_left)
        return _of_blocks(matrix, (of_rhs, *solved), (of_left, *solved), False) if needed[0] else None, of_rhs

    return differentiable(compute, pullback, (matrix.blocks, rhs))


def sweep_up(splitting: Splitting, rhs: Tensor, start: Tensor | None = None) -> Tensor:
    """One sweep on A x = rhs through the colours in reverse, from zero or from a start, whose open rows are enough."""
    matrix, backend, solved = _checked(splitting, rhs), backend_for(rhs), []
    if start is None and not transforms.are_constant(matrix.blocks, rhs):
        start = torch.zeros_like(rhs)
    if start is not None:
        start = start[: splitting.open_rows] if start.shape == rhs.shape else start
        expect(start, (splitting.open_rows, *rhs.shape[1:]), rhs)

    def compute(blocks: Tensor, rhs: Tensor, start: Tensor) -> Tensor:
        if transforms.active():
            return _by_formula(
                matrix.with_blocks(blocks), rhs, F.pad(start, (0, 0, 0, 0, 0, len(rhs) - len(start))), -1
            )
        x = backend.sweep_up(splitting, rhs, start)
        solved.append(x.detach())
        return x

    def pullback(needed: tuple, gradient: Tensor) -> tuple:
        of_rhs, of_start = backend.sweep_down(_of_adjoint(splitting), gradient)
        return _of_blocks(matrix, (of_rhs, start), (of_rhs, *solved), True) if needed[0] else None, of_rhs, of_start

    return differentiable(compute, pullback, (matrix.blocks, rhs, start))


def sweep_by_masks(residual_of: Callable, inverse_diagonal: Callable, masks: Iterable[Tensor], x: Tensor) -> Tensor:
    """Gauss-Seidel by its definition, for any operator. It takes a whole product for each colour."""
    for mask in masks:
        x = x + inverse_diagonal(residual_of(x)) * mask[:, None, None]
    return x


def _of_adjoint(splitting: Splitting) -> Splitting:
    return splitting if splitting.matrix.hermitian else Splitting.of(constant_adjoint(splitting.matrix))


def _by_formula(matrix: BlockMatrix, rhs: Tensor, x: Tensor, way: int) -> Tensor:
    rows = torch.arange(len(rhs), device=rhs.device)
    masks = ((rows >= first) & (rows < last) for first, last in list(pairwise(matrix.pattern.colours or ()))[::way])
    inverse = partial(blockwise, matrix.inverse_diagonal(), quaternion=matrix.quaternion)
    return sweep_by_masks(partial(residual, matrix, rhs=rhs), inverse, masks, x)


def _checked(splitting: Splitting, rhs: Tensor) -> BlockMatrix:
    matrix = splitting.matrix
    expect(rhs, (matrix.pattern.height, matrix.block_shape[1], rhs.shape[-1]), matrix.blocks)
    return matrix


def _of_blocks(matrix: BlockMatrix, lower: tuple, upper: tuple, up: bool) -> Tensor:
    return backend_for(matrix.blocks).sampled_triangles(matrix.pattern, lower, upper, matrix.quaternion, up)
