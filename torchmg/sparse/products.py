"""Products of matrices with vectors and with each other, and their gradients."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchmg.sparse.backends import backend_for
from torchmg.sparse.checks import expect
from torchmg.sparse.matrix import BlockMatrix
from torchmg.sparse.pattern import Pattern, diagonal_pattern


def needs_gradient(*tensors: Tensor | None) -> bool:
    return torch.is_grad_enabled() and any(tensor is not None and tensor.requires_grad for tensor in tensors)


def multiply(matrix: BlockMatrix, x: Tensor, *, add: Tensor | None = None, sign: int = 1) -> Tensor:
    """A x, or add + sign A x. Outside autograd, x may be single precision where A is double."""
    return _multiply(matrix, x, add, sign)


def residual(matrix: BlockMatrix, x: Tensor, rhs: Tensor) -> Tensor:
    """rhs - A x."""
    return _multiply(matrix, x, rhs, -1)


def block_diagonal(blocks: Tensor, quaternion: bool) -> BlockMatrix:
    return BlockMatrix(diagonal_pattern(len(blocks)), blocks, quaternion)


def blockwise(a: Tensor, b: Tensor, quaternion: bool = False) -> Tensor:
    """a[i] @ b[i] for each i."""
    return multiply(block_diagonal(a, quaternion), b)


def adjoint(matrix: BlockMatrix) -> BlockMatrix:
    """A†, stored by its own rows."""
    if matrix.hermitian:
        return matrix
    result = _constant_adjoint(matrix)
    blocks = _Adjoint.apply(matrix.blocks, matrix) if needs_gradient(matrix.blocks) else result.blocks
    mirrored = BlockMatrix(result.pattern, blocks, matrix.quaternion)
    mirrored.prepared["adjoint"] = matrix.with_blocks(matrix.blocks.detach())
    return mirrored


def sample(
    pattern: Pattern, left: Tensor, right: Tensor, quaternion: bool, *, add: Tensor | None = None, sign: int = 1
) -> Tensor:
    """The blocks of add + sign left right† on the pattern. Not differentiable."""
    expect(left, (pattern.height, 2 if quaternion else left.shape[1], left.shape[2]), left)
    expect(right, (pattern.width, 2 if quaternion else right.shape[1], left.shape[2]), left)
    if add is not None:
        expect(add, (pattern.entries, left.shape[1], 1 if quaternion else right.shape[1]), left)
    return backend_for(left).sample(pattern, left, right, quaternion, add, sign)


def product(left: BlockMatrix, right: BlockMatrix, pattern: Pattern) -> BlockMatrix:
    """The entries of left right that lie on the pattern, in the precision of `right`."""
    sizes = (left.pattern.height, left.pattern.width, right.pattern.width, left.quaternion)
    if sizes != (pattern.height, right.pattern.height, pattern.width, right.quaternion):
        raise ValueError("the factors of a sparse product do not fit each other or the result's pattern")
    expect(
        right.blocks,
        (right.pattern.entries, left.block_shape[1], right.blocks.shape[2]),
        left.blocks,
        any_precision=True,
    )
    if needs_gradient(left.blocks, right.blocks):
        return BlockMatrix(pattern, _Product.apply(left.blocks, right.blocks, left, right, pattern), left.quaternion)
    return BlockMatrix(pattern, backend_for(left.blocks).product(left, right, pattern), left.quaternion)


def galerkin_patterns(
    fine: Pattern, kernel: Pattern, colours: tuple[int, ...], known: tuple[Pattern, Pattern] | None = None
) -> tuple[Pattern, Pattern]:
    """The patterns of D A and of A† D A, whose rows have these colours. They are remembered, also if `known`."""

    def compute() -> tuple[Pattern, Pattern]:
        half = fine.times(kernel)
        return half, kernel.transposition[0].times(half, colours)

    return kernel.derived(("galerkin", fine, colours), lambda: known or compute())


def galerkin(operator: BlockMatrix, kernel: BlockMatrix, colours: tuple[int, ...]) -> BlockMatrix:
    """The coarse operator A† D A of a Hermitian D, in the precision of A."""
    half, coarse = galerkin_patterns(operator.pattern, kernel.pattern, colours)
    blocks = _Galerkin.apply(operator.blocks, kernel.blocks, operator, kernel, half, coarse)
    return BlockMatrix(coarse, blocks, operator.quaternion, hermitian=True)


def _multiply(matrix: BlockMatrix, x: Tensor, base: Tensor | None, sign: int) -> Tensor:
    (rows, columns), blocks = matrix.block_shape, matrix.blocks
    differentiate = needs_gradient(blocks, x, base)
    narrower = not differentiate and x.dtype.itemsize < blocks.dtype.itemsize
    expect(x, (matrix.pattern.width, columns, x.shape[-1]), blocks, any_precision=narrower)
    if base is not None:
        expect(base, (matrix.pattern.height, rows, x.shape[2]), blocks)
    if differentiate:
        return _Multiply.apply(blocks, x, base, matrix, sign)
    return backend_for(x).multiply(matrix, x, base, sign)


def _constant_adjoint(matrix: BlockMatrix) -> BlockMatrix:
    if matrix.hermitian:
        return matrix
    if "adjoint" not in matrix.prepared:
        blocks = backend_for(matrix.blocks).mirror(matrix.pattern, matrix.blocks.detach(), matrix.quaternion)
        matrix.prepared["adjoint"] = BlockMatrix(matrix.pattern.transposition[0], blocks, matrix.quaternion)
    return matrix.prepared["adjoint"]


class _Multiply(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, blocks: Tensor, x: Tensor, base: Tensor | None, matrix: BlockMatrix, sign: int) -> Tensor:
        ctx.save_for_backward(blocks, x)
        ctx.matrix, ctx.sign = matrix, sign
        return backend_for(x).multiply(matrix, x, base, sign)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple:
        (_, x), matrix, needed = ctx.saved_tensors, ctx.matrix, ctx.needs_input_grad
        of_blocks = sample(matrix.pattern, gradient, x, matrix.quaternion, sign=ctx.sign) if needed[0] else None
        of_x = multiply(_constant_adjoint(matrix), gradient) if needed[1] else None
        if of_x is not None and ctx.sign < 0:
            of_x.neg_()
        return of_blocks, of_x, gradient if needed[2] else None, None, None


class _Adjoint(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, blocks: Tensor, matrix: BlockMatrix) -> Tensor:
        result = _constant_adjoint(matrix)
        ctx.pattern, ctx.quaternion = result.pattern, matrix.quaternion
        return result.blocks.detach()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple:
        return backend_for(gradient).mirror(ctx.pattern, gradient, ctx.quaternion), None


class _Product(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, a: Tensor, b: Tensor, left: BlockMatrix, right: BlockMatrix, pattern: Pattern) -> Tensor:
        ctx.save_for_backward(a, b)
        ctx.patterns, ctx.quaternion = (left.pattern, right.pattern, pattern), left.quaternion
        return product(left, right, pattern).blocks

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple:
        pairs, needed = zip(ctx.patterns, (*ctx.saved_tensors, gradient), strict=True), ctx.needs_input_grad
        left, right, outer = (BlockMatrix(*pair, ctx.quaternion) for pair in pairs)
        of_left = product(outer, _constant_adjoint(right), left.pattern).blocks if needed[0] else None
        of_right = product(_constant_adjoint(left), outer, right.pattern).blocks if needed[1] else None
        return of_left, of_right, None, None, None


class _Galerkin(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, fine: Tensor, weights: Tensor, operator: BlockMatrix, kernel: BlockMatrix, half: Pattern,
        coarse: Pattern,
    ) -> Tensor:  # fmt: skip
        image = product(operator, kernel, half)
        ctx.save_for_backward(image.blocks)
        ctx.fine, ctx.kernel, ctx.half, ctx.coarse = operator.pattern, kernel, half, coarse
        # The whole adjoint is worth its memory only if the backward pass will use it again.
        restriction = _constant_adjoint(kernel if ctx.needs_input_grad[0] else kernel.with_blocks(weights))
        return product(restriction, image, coarse).blocks

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple:
        kernel, of_fine, of_kernel = ctx.kernel, None, None
        outer = BlockMatrix(ctx.coarse, gradient, kernel.quaternion)
        if ctx.needs_input_grad[0]:
            of_fine = product(product(kernel, outer, ctx.half), _constant_adjoint(kernel), ctx.fine).blocks
        if ctx.needs_input_grad[1]:  # D A G† + D† A G, in one product since D is Hermitian
            image = BlockMatrix(ctx.half, ctx.saved_tensors[0], kernel.quaternion)
            both = outer.with_blocks(gradient + _constant_adjoint(outer).blocks)
            of_kernel = product(image, both, kernel.pattern).blocks
        return of_fine, of_kernel, None, None, None, None
