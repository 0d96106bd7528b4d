"""Coloured Gauss-Seidel sweeps. The gradient of either kind of sweep is the other kind, run backwards."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchmg.sparse.backends import backend_for
from torchmg.sparse.checks import expect
from torchmg.sparse.matrix import Splitting
from torchmg.sparse.pattern import diagonal_pattern
from torchmg.sparse.products import needs_gradient, sample


def relax(splitting: Splitting, rhs: Tensor, *, start: Tensor | None = None, reverse: bool = False) -> Tensor:
    """One sweep on A x = rhs, from `start` or from zero."""
    _check(splitting, rhs, start)
    blocks = splitting.matrix.blocks
    if needs_gradient(blocks, splitting.pivots, rhs, start):
        start = torch.zeros_like(rhs) if start is None else start
        return _Relax.apply(blocks, splitting.pivots, rhs, start, splitting, reverse)
    return backend_for(rhs).sweep(splitting, rhs, start, reverse, False)[0]


def relax_with_residual(splitting: Splitting, rhs: Tensor, *, reverse: bool = False) -> tuple[Tensor, Tensor]:
    """One sweep on A x = rhs from zero: x, and rhs - A x."""
    _check(splitting, rhs, None)
    blocks = splitting.matrix.blocks
    if needs_gradient(blocks, splitting.pivots, rhs):
        return _RelaxWithResidual.apply(blocks, splitting.pivots, rhs, splitting, reverse)
    return backend_for(rhs).sweep(splitting, rhs, None, reverse, True)


def _check(splitting: Splitting, rhs: Tensor, start: Tensor | None) -> None:
    matrix = splitting.matrix
    expect(splitting.inverses, (matrix.pattern.height, *matrix.blocks.shape[1:]), matrix.blocks)
    expect(rhs, (matrix.pattern.height, matrix.block_shape[0], rhs.shape[-1]), matrix.blocks)
    if start is not None:
        expect(start, rhs.shape, rhs)


def _matrix_gradients(ctx: Any, fresh: tuple[Tensor, Tensor], stale: tuple[Tensor, Tensor]) -> tuple:
    """Gradients of the blocks and of the pivots, from the (adjoint, primal) vectors on either side of a row."""
    pattern, quaternion = ctx.splitting.matrix.pattern, ctx.splitting.matrix.quaternion
    of_blocks = of_pivots = None
    if ctx.needs_input_grad[0]:
        of_blocks = backend_for(fresh[0]).sample_halves(pattern, fresh, stale, quaternion, ctx.reverse)
    if ctx.needs_input_grad[1]:
        diagonal = diagonal_pattern(pattern.height)
        of_pivots = sample(diagonal, *fresh, quaternion, add=sample(diagonal, *stale, quaternion), sign=-1)
    return of_blocks, of_pivots


class _Relax(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, blocks: Tensor, pivots: Tensor, rhs: Tensor, start: Tensor, splitting: Splitting, reverse: bool
    ) -> Tensor:
        x = relax(splitting, rhs, start=start, reverse=reverse)
        ctx.save_for_backward(x, start)
        ctx.splitting, ctx.reverse = splitting, reverse
        return x

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple:
        x, start = ctx.saved_tensors
        of_rhs, of_start = relax_with_residual(ctx.splitting, gradient, reverse=not ctx.reverse)
        return *_matrix_gradients(ctx, (of_rhs, x), (of_rhs, start)), of_rhs, of_start, None, None


class _RelaxWithResidual(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, blocks: Tensor, pivots: Tensor, rhs: Tensor, splitting: Splitting, reverse: bool
    ) -> tuple[Tensor, Tensor]:
        x, remainder = relax_with_residual(splitting, rhs, reverse=reverse)
        ctx.save_for_backward(x)
        ctx.splitting, ctx.reverse = splitting, reverse
        return x, remainder

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, of_x: Tensor, of_remainder: Tensor) -> tuple:
        (x,) = ctx.saved_tensors
        of_rhs = relax(ctx.splitting, of_x, start=of_remainder, reverse=not ctx.reverse)
        return *_matrix_gradients(ctx, (of_rhs, x), (of_remainder, x)), of_rhs, None, None
