"""Algebra on stacks of small dense blocks, `(count, rows, columns)`.

A quaternion block [[a, -b*], [b, a*]] is stored as its first column, `(count, 2, 1)`: half the memory and half the
work. A colour doublet has the same shape, so one kernel serves block × field and block × block.
"""

import torch
from torch import Tensor

from torchmg.runtime import devices


def full(blocks: Tensor, quaternion: bool) -> Tensor:
    """The blocks as ordinary matrices."""
    if not quaternion:
        return blocks
    a, b = blocks[..., 0, 0], blocks[..., 1, 0]
    return torch.stack([a, -b.conj(), b, a.conj()], dim=-1).unflatten(-1, (2, 2))


def are_quaternions(blocks: Tensor) -> bool:
    """Whether ordinary matrices of size one have the quaternion form, to rounding."""
    if not blocks.is_complex() or blocks.shape[-2:] != (2, 2) or blocks.is_meta:
        return False
    a, b = blocks[..., 0, 0] - blocks[..., 1, 1].conj(), blocks[..., 1, 0] + blocks[..., 0, 1].conj()
    return max(float(torch.view_as_real(part).abs().max()) for part in (a, b)) <= 8 * torch.finfo(blocks.dtype).eps


def adjoint(blocks: Tensor, quaternion: bool) -> Tensor:
    if quaternion:
        return torch.stack([blocks[..., 0, :].conj(), -blocks[..., 1, :]], dim=-2)
    return blocks.mH.resolve_conj().contiguous()


def inverse(blocks: Tensor) -> Tensor:
    """Inverses of Hermitian or triangular blocks with a positive diagonal. A singular block gives inf or NaN."""
    if blocks.shape[-1] == 1:
        return _scalar_blocks(blocks[:, 0, 0].real.reciprocal(), blocks)
    if blocks.shape[-1] == 2:  # LAPACK takes ten times as long. Scaling keeps the determinant within range.
        scales = blocks.diagonal(dim1=1, dim2=2).real.reciprocal()
        (upper, lower), (first, second) = (blocks[:, 0, 1], blocks[:, 1, 0]), scales.unbind(1)
        upper, lower = upper * first, lower * second
        factor = (1 - (upper * lower).real).reciprocal()
        first, second = first * factor, second * factor
        return torch.stack([first, -upper * second, -lower * first, second], dim=1).view(-1, 2, 2)
    return torch.linalg.inv_ex(blocks).inverse.contiguous()


def general_inverse(blocks: Tensor, quaternion: bool) -> Tensor:
    """Inverses of any square blocks. A singular block gives inf or NaN."""
    if quaternion:
        return adjoint(blocks, True) / torch.linalg.vector_norm(blocks, dim=1, keepdim=True).square()
    return blocks.reciprocal() if blocks.shape[-1] == 1 else torch.linalg.inv_ex(blocks).inverse.contiguous()


def with_diagonal_shift(blocks: Tensor, power: float = 1) -> Tensor:
    """Positive semidefinite blocks with their diagonal raised by a few ε^power, so that they can be inverted."""
    limits, result = torch.finfo(blocks.dtype), blocks.clone()
    diagonal = result.diagonal(dim1=1, dim2=2)
    diagonal += diagonal.real * (4 * limits.eps**power * (blocks.shape[2] - 1)) + limits.tiny**0.75
    return result


def safe_inverse(blocks: Tensor) -> Tensor:
    """Inverses of positive semidefinite blocks, which do not amplify rounding to order one where a block is singular.

    An interpolation on too few sites leaves one. The diagonal is raised, and the inverse corrected to first order.
    """
    if blocks.shape[-1] == 1:
        return inverse(blocks)
    raised = with_diagonal_shift(blocks, 0.8)
    rough = inverse(raised)
    scaled, result = rough * (raised - blocks).diagonal(dim1=1, dim2=2)[:, None], rough
    for inner in range(blocks.shape[2]):
        result = result + scaled[:, :, inner, None] * rough[:, None, inner]
    return result


def root(blocks: Tensor) -> Tensor:
    """Upper triangular c with c† c = block, for positive definite blocks."""
    if blocks.shape[-1] == 1:
        return _scalar_blocks(blocks[:, 0, 0].real.sqrt(), blocks)
    return torch.linalg.cholesky_ex(blocks, upper=True).L.contiguous()


def orthonormal(blocks: Tensor) -> Tensor:
    """Q of Householder's QR, for tall constant blocks.

    On a GPU torch finds the reflections of a whole batch at once, but multiplies them up in a call for each block.
    """
    count, rows, columns = blocks.shape
    if not devices.is_gpu(blocks.device) or count <= columns:
        return torch.linalg.qr(blocks).Q
    packed, factors = torch.geqrf(blocks)
    unit = torch.eye(rows, min(rows, columns), dtype=blocks.dtype, device=blocks.device)
    normals, result = packed[..., :rows].tril(-1) + unit, unit.repeat(count, 1, 1)
    for step in reversed(range(unit.shape[1])):
        normal, rest = normals[:, step:, step, None], result[:, step:, step:]
        rest -= (factors[:, step, None, None] * normal) * (normal.mH @ rest)
    return result


def are_positive(blocks: Tensor) -> bool:
    """Whether all of these Hermitian blocks are positive definite."""
    if blocks.shape[-1] == 1:
        return bool((blocks[:, 0, 0].real > 0).all())
    return not torch.linalg.cholesky_ex(blocks).info.any()


def _scalar_blocks(values: Tensor, like: Tensor) -> Tensor:
    """Real multiples of one, as 1×1 blocks or quaternions."""
    result = torch.zeros_like(like)
    result[:, 0, 0] = values
    return result
