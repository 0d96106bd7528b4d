"""Coloured Gauss-Seidel: a sweep down the colours from zero, and its adjoint, a sweep back up from a start.

Each is the other's gradient. What passes between them has only the open rows (see `Splitting`).
"""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchmg.sparse.backends import backend_for
from torchmg.sparse.checks import expect
from torchmg.sparse.matrix import Splitting
from torchmg.sparse.products import needs_gradient


def sweep_down(splitting: Splitting, rhs: Tensor) -> tuple[Tensor, Tensor]:
    """One sweep on A x = rhs from zero: x, and the open rows of rhs - A x."""
    _check(splitting, rhs)
    if needs_gradient(splitting.matrix.blocks, rhs):
        return _SweepDown.apply(splitting.matrix.blocks, rhs, splitting)
    return backend_for(rhs).sweep_down(splitting, rhs)


def sweep_up(splitting: Splitting, rhs: Tensor, start: Tensor | None = None) -> Tensor:
    """One sweep on A x = rhs through the colours in reverse, from zero or from a start, whose open rows are enough."""
    _check(splitting, rhs)
    if start is not None:
        start = start[: splitting.open_rows] if start.shape == rhs.shape else start
        expect(start, (splitting.open_rows, *rhs.shape[1:]), rhs)
    if needs_gradient(splitting.matrix.blocks, rhs, start):
        start = torch.zeros_like(rhs[: splitting.open_rows]) if start is None else start
        return _SweepUp.apply(splitting.matrix.blocks, rhs, start, splitting)
    return backend_for(rhs).sweep_up(splitting, rhs, start)


def _check(splitting: Splitting, rhs: Tensor) -> None:
    matrix = splitting.matrix
    expect(rhs, (matrix.pattern.height, matrix.block_shape[1], rhs.shape[-1]), matrix.blocks)


def _of_blocks(ctx: Any, lower: tuple[Tensor, Tensor], upper: tuple[Tensor, Tensor], up: bool) -> Tensor | None:
    matrix = ctx.splitting.matrix
    if not ctx.needs_input_grad[0]:
        return None
    return backend_for(lower[0]).sample_halves(matrix.pattern, lower, upper, matrix.quaternion, up)


class _SweepDown(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, blocks: Tensor, rhs: Tensor, splitting: Splitting) -> tuple[Tensor, Tensor]:
        x, remainder = backend_for(rhs).sweep_down(splitting, rhs)
        ctx.save_for_backward(x)
        ctx.splitting = splitting
        return x, remainder

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, of_x: Tensor, of_remainder: Tensor) -> tuple:
        (x,) = ctx.saved_tensors
        of_rhs = backend_for(x).sweep_up(ctx.splitting, of_x, of_remainder)
        return _of_blocks(ctx, (of_rhs, x), (of_remainder, x), up=False), of_rhs, None


class _SweepUp(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, blocks: Tensor, rhs: Tensor, start: Tensor, splitting: Splitting) -> Tensor:
        x = backend_for(rhs).sweep_up(splitting, rhs, start)
        ctx.save_for_backward(x, start)
        ctx.splitting = splitting
        return x

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple:
        x, start = ctx.saved_tensors
        of_rhs, of_start = backend_for(x).sweep_down(ctx.splitting, gradient)
        return _of_blocks(ctx, (of_rhs, start), (of_rhs, x), up=True), of_rhs, of_start, None
