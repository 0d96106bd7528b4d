"""Recognises a stencil of Wilson's kind by its hops, and finds its γ₅.

The hops onto a site along an axis are multiples of (r ∓ γ_μ) ⊗ U. Their Gram matrices are multiples of
(r² + 1 ∓ 2 r γ_μ) ⊗ U†U, whatever the gauge, the basis of the spins, and the factor that a chemical potential gives
each hop. So the sign of the difference of the two is γ_μ.
"""

from functools import reduce
from itertools import combinations

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchmg import sparse
from torchmg.modules.derived import constants
from torchmg.operators.dirac_stencil import Spinors, are_invertible
from torchmg.operators.offsets import StencilOperator
from torchmg.runtime import transforms

TOLERANCE = 1e-3
"""How far the matrices may miss the Clifford algebra. It allows for links in single precision."""
LEAST_PROJECTION = 0.05
"""The least ratio of the smallest to the largest eigenvalue of that difference, and of the largest to the mean of a
Gram matrix. Below it there is no Wilson term to speak of, or the hops treat some components in another way."""


@constants()
def spinors_of(stencil: StencilOperator) -> Spinors | None:
    """None unless it is complex, couples nearest neighbours as Wilson's operator does, and can be reduced."""
    dimensions = len(stencil.grid.shape)
    steps = np.eye(dimensions, dtype=int)
    forward, backward = ([*map(tuple, (sign * steps).tolist())] for sign in (1, -1))
    origin = (0,) * dimensions
    has_the_shape = dimensions in sparse.SIGMAS and set(stencil.offsets) == {origin, *forward, *backward}
    if not (has_the_shape and stencil.dtype.is_complex and stencil.field_shape[-1] % dimensions == 0):
        return None

    def blocks_at(offset: tuple[int, ...]) -> Tensor:
        return transforms.values_of(stencil.blocks_at(offset)).to(torch.complex128)

    differences = [_gram(blocks_at(b)) - _gram(blocks_at(f)) for f, b in zip(forward, backward, strict=True)]
    gammas = [gamma for gamma in map(_sign, differences) if gamma is not None]
    if len(gammas) < dimensions or any(np.abs(a @ b + b @ a).max() > TOLERANCE for a, b in combinations(gammas, 2)):
        return None
    unit = torch.eye(stencil.field_shape[-1], dtype=torch.complex128, device=stencil.device)
    if not are_invertible(blocks_at(origin) + stencil.mass2 * unit):
        return None
    gamma5 = reduce(np.matmul, gammas) * (-1j if dimensions == 2 else 1)
    return Spinors(_chiral_basis(gamma5))


@constants()
def is_surely_general(stencil: StencilOperator) -> bool:
    """Whether the hops along the first axis show that no scaling of the rows makes it Hermitian and definite.

    With a positive diagonal, that would take hops there and back whose entries have positive products. Those of
    Wilson's γ_μ are negative. This spares assembling the matrix only to find that it is not Hermitian.
    """
    origin, step = np.zeros(len(stencil.grid.shape), int), np.eye(len(stencil.grid.shape), dtype=int)[0]
    within, there, back = (transforms.values_of(stencil.blocks_at(tuple(at.tolist()))) for at in (origin, step, -step))
    if stencil.grid.shape[0] < 3 or not (within.diagonal(dim1=-2, dim2=-1).real + stencil.mass2 > 0).all():
        return False
    products = (there[0] * back[1].mT).real
    return bool(products.min() < -LEAST_PROJECTION * products.abs().max())


def _gram(blocks: Tensor) -> NDArray:
    """Σ_z B(z)† B(z), scaled to a mean eigenvalue of one."""
    rows = blocks.reshape(-1, blocks.shape[-1])
    rows = rows / rows.abs().max().clamp(min=torch.finfo(rows.dtype).tiny)
    gram = (rows.mH @ rows).numpy(force=True)
    return gram * len(gram) / (gram.trace().real or 1)


def _sign(matrix: NDArray) -> NDArray | None:
    values, vectors = np.linalg.eigh(matrix)
    sizes = np.abs(values)
    if sizes.max() < LEAST_PROJECTION or sizes.min() < LEAST_PROJECTION * sizes.max():
        return None
    return vectors * np.sign(values) @ vectors.conj().T


def _chiral_basis(gamma5: NDArray) -> NDArray:
    """Eigenvectors as rows. Those of `eigh` would turn within each chirality with the rounding of γ₅."""
    unit = np.eye(len(gamma5))
    signs = np.sign(gamma5.diagonal().real)
    if np.abs(gamma5 - np.diag(signs)).max() < TOLERANCE:
        return unit[np.argsort(-signs, kind="stable")]
    generic = np.random.default_rng(0).normal(size=(len(gamma5), len(gamma5) // 2))
    halves = np.concatenate([(unit + gamma5) @ generic, (unit - gamma5) @ generic], axis=1)
    return np.linalg.qr(halves)[0].conj().T
