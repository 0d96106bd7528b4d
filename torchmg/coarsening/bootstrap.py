"""The set-up: a smooth field gives a network, and the network gives a smoother field."""

from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from torchmg import sparse
from torchmg.coarsening.energy import minimum_energy
from torchmg.coarsening.geometric import halvings
from torchmg.inputs import IndefiniteError, InputError
from torchmg.krylov.cg import conjugate_gradients
from torchmg.module import with_precision
from torchmg.nn.architecture import Architecture
from torchmg.nn.multigrid import Coarsening, Multigrid
from torchmg.operators import Operator
from torchmg.sparse import blocks

Precision = Literal["auto", "single", "double"]

SWEEPS = 20
ROUND_STEPS = (6, 16, 16, 16, 16)
"""Step limits of the inverse iterations. The first network is too poor to be worth more; two rounds usually suffice."""
SINGLE_RESOLVES = 1e-7
"""The smallest lowest eigenvalue, against the diagonal, at which a single-precision cycle still converges well."""


@dataclass(frozen=True)
class Smooth:
    """Orthogonal vectors v of mean square one per site, smoothest first, and the lowest of their energies over the
    operator's largest diagonal element."""

    vectors: Tensor
    relative_energy: float


@torch.no_grad()
def set_up(
    operator: Operator,
    architecture: Architecture,
    precision: Precision,
    generator: torch.Generator,
    start: Tensor | None = None,
) -> Multigrid:
    """The untrained network. `start` replaces the noise from which the smooth field is found."""
    matrix = operator.matrix(operator.exact_dtype)
    _refuse_unless(blocks.are_positive(matrix.diagonal()), "a diagonal element is not positive")
    dtype = working_dtype(operator, precision, 1.0)
    vectors = operator.noise(matrix.blocks.shape[2], generator, dtype) if start is None else start.to(dtype)
    smooth = ritz(operator, _relaxed(operator.matrix(dtype), vectors))
    for count, limit in enumerate(ROUND_STEPS):
        coarsenings, dtype = _coarsenings(operator, smooth, precision)
        network = Multigrid(operator, coarsenings, Architecture(), dtype)
        # Every region gets the same weight: an inverse iteration on v itself would soon leave nothing but the one
        # localised lowest mode, with rounding noise for tails.
        source = _unit_blocks(smooth.vectors, matrix.quaternion)
        # A localised mode has a norm of order one in the source, so a residual well below one has resolved it.
        targets = torch.full(source.shape[2:], 0.3, dtype=torch.float64, device=source.device)
        done = conjugate_gradients(network.system(), source, targets.clamp(max=1e-2 * len(source) ** 0.5), limit)
        _refuse_unless(done.status != "indefinite", "a field has negative energy")
        _refuse_unless(done.status != "breakdown", "inverse iteration breaks down")
        before, smooth = smooth.relative_energy, ritz(operator, done.x)
        if count and (done.status == "converged" or smooth.relative_energy > 0.9 * before):
            break
    coarsenings, dtype = _coarsenings(operator, smooth, precision)
    return Multigrid(operator, coarsenings, architecture, dtype)


def working_dtype(operator: Operator, precision: Precision, relative_energy: float) -> torch.dtype:
    """Single precision where it resolves the lowest mode and holds the operator's scale."""
    single = precision == "single" or (
        precision == "auto" and relative_energy >= SINGLE_RESOLVES and 1e-10 < _scale(operator) < 1e10
    )
    return with_precision(operator.dtype, torch.float32 if single else torch.float64)


def ritz(operator: Operator, vectors: Tensor) -> Smooth:
    """The Ritz vectors in the span of these, which also tests that the operator is positive there."""
    matrix, sites = operator.matrix(operator.exact_dtype), len(vectors)
    vectors = vectors.to(operator.exact_dtype)
    if vectors.shape[2] == 1:
        vectors = sparse.scale(vectors, (sites / sparse.dot(vectors, vectors)).sqrt())
        lowest = float(sparse.energy(matrix, vectors)[0]) / sites
    else:
        basis = torch.linalg.qr(vectors.flatten(0, 1)).Q.contiguous()
        values, rotation = torch.linalg.eigh(basis.mH @ sparse.multiply(matrix, basis.view_as(vectors)).flatten(0, 1))
        vectors, lowest = (basis @ (rotation * sites**0.5)).view_as(vectors), float(values[0])
    relative = lowest / _scale(operator)
    _refuse_unless(relative > 1e-15, f"a field ξ has (ξ, D ξ) = {lowest:.2g} (ξ, ξ)")
    return Smooth(vectors, relative)


def _scale(operator: Operator) -> float:
    matrix = operator.matrix(operator.exact_dtype)
    if "scale" not in matrix.prepared:
        matrix.prepared["scale"] = float(matrix.diagonal().diagonal(dim1=1, dim2=2).real.max())
    return matrix.prepared["scale"]


def _relaxed(matrix: sparse.BlockMatrix, vectors: Tensor) -> Tensor:
    """Sweeps on D v = 0. Without couplings, or at a heavy mass, they would leave nothing, so they stop early."""
    splitting, zero = sparse.Splitting.of(matrix), sparse.zeros_like(vectors)
    for _ in range(SWEEPS // 4):
        swept = vectors
        for _ in range(4):
            swept = sparse.sweep_up(splitting, zero, swept)
        growth = sparse.dot(swept, swept) / sparse.dot(vectors, vectors)
        _refuse_unless(bool(growth.isfinite().all()), "relaxation diverges")
        if growth.min() < 1e-8:
            break
        vectors = sparse.scale(swept, growth.rsqrt())
    return vectors


def _unit_blocks(vectors: Tensor, quaternion: bool) -> Tensor:
    """Each site's block made unitary, by Gram-Schmidt."""
    gram = sparse.blockwise(blocks.adjoint(vectors, quaternion), vectors, quaternion)
    return sparse.blockwise(vectors, blocks.inverse(blocks.root(blocks.lifted(gram))), quaternion)


def _coarsenings(operator: Operator, smooth: Smooth, precision: Precision) -> tuple[list[Coarsening], torch.dtype]:
    dtype = working_dtype(operator, precision, smooth.relative_energy)
    matrix, vectors = operator.matrix(operator.exact_dtype), smooth.vectors.to(dtype)
    steps: list[Coarsening] = []
    for supports in halvings(operator.grid, operator.order):
        steps.append(minimum_energy(matrix if steps else operator.matrix(dtype), supports, vectors))
        matrix, vectors = sparse.galerkin(matrix, steps[-1].kernel, supports.colours), steps[-1].coarse
        if blocks.are_positive(matrix.diagonal()):
            continue
        _refuse_unless(dtype != operator.exact_dtype, "a coarse operator is not positive")
        if precision == "single":
            raise InputError("single precision cannot resolve this operator's lowest mode; use precision='auto'")
        return _coarsenings(operator, smooth, "double")
    return steps, dtype


def _refuse_unless(positive: bool, evidence: str) -> None:
    if not positive:
        raise IndefiniteError(
            f"the operator is indefinite or singular: {evidence}. Raise the mass, or give delta_m2 instead of mass2"
        )
