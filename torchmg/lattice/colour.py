"""Algebra on fields of colour matrices `(..., N, N)`, which can be differentiated to any order.

Functions of a matrix are found by iterations and series. An eigen-decomposition would have no derivative where
eigenvalues meet, as they do in a free field and for every SU(2) matrix.
"""

import math
from functools import reduce

import torch
from torch import Tensor

from torchmg import sparse
from torchmg.runtime import inputs, transforms
from torchmg.runtime.inputs import InputError

TAYLOR_TERMS, TAYLOR_RADIUS = 12, 0.25
"""Within this norm, so many terms give the exponential to double precision."""
POLAR_LIMIT, POLAR_CLOSE = 30, 1e-8
"""Newton's iteration converges quadratically, so a step that changes less than this leaves only rounding."""
DERIVATIVE_STEPS = 4
"""At the solution, n further steps of Newton's iteration make 2ⁿ - 1 orders of derivatives exact."""


def times(*factors: Tensor) -> Tensor:
    """Their product at each site."""
    if factors[0].shape[-1] > sparse.MAX_BLOCK:
        return reduce(torch.matmul, factors)
    return reduce(sparse.blockwise, (factor.flatten(0, -3) for factor in factors)).view(factors[-1].shape)


def unit(like: Tensor) -> Tensor:
    return torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)


def algebra_part(matrices: Tensor) -> Tensor:
    """The anti-Hermitian part, which beyond U(1) is also made traceless."""
    part, colours = (matrices - matrices.mH) / 2, matrices.shape[-1]
    if colours == 1:
        return part
    return part - part.diagonal(dim1=-2, dim2=-1).mean(dim=-1)[..., None, None] * unit(part)


def exponential(matrices: Tensor) -> Tensor:
    """The matrix exponential, by scaling and squaring with a Taylor series."""
    squarings = math.ceil(math.log2(max(_largest(matrices) / TAYLOR_RADIUS, 1)))
    small = matrices / 2**squarings
    result = small / TAYLOR_TERMS + unit(small)
    for term in range(TAYLOR_TERMS - 1, 0, -1):
        result = torch.add(unit(small), times(small, result), alpha=1 / term)
    for _ in range(squarings):
        result = times(result, result)
    return result


def unitary_part(matrices: Tensor) -> Tensor:
    """W of the polar decomposition M = W P, which is the nearest unitary matrix.

    A matrix of zeros, such as a link at an open boundary, stays zero.
    """
    present = (matrices.detach() != 0).flatten(-2).any(dim=-1)[..., None, None]
    result = matrices.where(present, unit(matrices))
    for _ in range(POLAR_LIMIT):
        inverse = torch.linalg.inv_ex(result).inverse.mH
        # Balancing the two terms speeds the iteration up. The limit does not depend on it, nor do its derivatives.
        balance = (_squares(inverse.detach()) / _squares(result.detach())).pow(0.25)[..., None, None]
        before, result = result, result * (balance / 2) + inverse * (0.5 / balance)
        if not (change := _largest(result - before)) > POLAR_CLOSE:
            break
    if not change <= POLAR_CLOSE:
        raise InputError("a smeared link is singular, so it has no nearest unitary matrix; smear less strongly")
    for _ in range(DERIVATIVE_STEPS if transforms.tracked(result) else 0):
        result = (result + torch.linalg.inv_ex(result).inverse.mH) / 2
    return result * present


def with_phase_of(matrices: Tensor, others: Tensor) -> Tensor:
    """Each matrix times the smallest phase that gives its determinant the phase of the other's."""
    ratios = _determinant(others) * _determinant(matrices).conj()
    angles = ratios.where(ratios != 0, 1).log().imag
    return matrices * torch.exp(1j / matrices.shape[-1] * angles)[..., None, None]


def _determinant(matrices: Tensor) -> Tensor:
    """The determinants. Those of small matrices are written out, which is several times faster than a factorisation."""
    if matrices.shape[-1] == 2:
        return matrices[..., 0, 0] * matrices[..., 1, 1] - matrices[..., 0, 1] * matrices[..., 1, 0]
    if matrices.shape[-1] == 3:
        return (matrices[..., 0, :] * torch.linalg.cross(matrices[..., 1, :], matrices[..., 2, :])).sum(dim=-1)
    return torch.linalg.det(matrices)


def _squares(matrices: Tensor) -> Tensor:
    return inputs.reals(matrices).square().sum(dim=(-3, -2, -1))


def _largest(matrices: Tensor) -> float:
    """The largest Frobenius norm, also over the axes of `vmap`."""
    squares = _squares(matrices.detach())
    with transforms.outside():
        return float(transforms.values_of(squares, any_batch=True).max()) ** 0.5
