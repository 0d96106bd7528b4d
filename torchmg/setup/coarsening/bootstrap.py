"""The search for near-null vectors: they give a network, and the network gives better ones."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchmg import sparse
from torchmg.krylov.cg import conjugate_gradients
from torchmg.modules.base import restored, stored
from torchmg.nn.architecture import Architecture
from torchmg.operators import NativeOperator
from torchmg.runtime.inputs import reals
from torchmg.setup.coarsening import spectrum
from torchmg.setup.coarsening.builder import Builder
from torchmg.setup.coarsening.spectrum import LowModes, refuse_unless
from torchmg.solving.preconditioned import PreconditionedOperator
from torchmg.sparse import blocks

PLAIN = Architecture(constrained=False)
SWEEPS, GUESS_SWEEPS = 20, 2
"""The sweeps that relax noise, and those that relax vectors which are already nearly right."""
QUICK_SITES = 4096
"""On fewer sites the search is over too soon to be worth avoiding."""
BALANCED = 1e-5
"""A row counts as summing to zero within this share of its diagonal, which covers entries in single precision."""
SECOND_ORDER_SWEEPS, SECOND_ORDER = 5, 0.25
"""After so many sweeps, noise has a third or more of the energy that the negative couplings alone give it if the matrix
is of second order. It has under a fifth for plates, beams and elasticity, which have further low modes."""
ROUND_STEPS = (6, 16, 16, 16, 16)
"""Step limits of the inverse iterations. The first network is too poor to be worth more; two rounds usually suffice."""
LATTICE_SWEEPS, LATTICE_STEPS = 16, 40
"""On a lattice the supports do not depend on the vectors, so one long round is cheaper than two short ones."""


@torch.no_grad()
def low_modes(builder: Builder, generator: torch.Generator, start: Tensor | None = None) -> LowModes:
    """Finds the near-null vectors. A `start` takes the place of the noise and of the first round."""
    operator = builder.operator
    if low := guessed(operator, GUESS_SWEEPS):
        return low
    if operator.near_null_vectors() is None and _constants_will_do(operator, generator):
        return _from_constants(operator, GUESS_SWEEPS)
    return searched(builder, generator, start)


def guessed(operator: NativeOperator, sweeps: int) -> LowModes | None:
    """Near-null vectors without a search: those that came with the operator, or constants where they are sure to do."""
    matrix, known = operator.matrix(operator.exact_dtype), operator.near_null_vectors()
    if known is not None and known.shape[2] >= matrix.blocks.shape[2]:
        return replace(
            spectrum.ritz(operator, spectrum.relaxed(matrix, known.to(matrix.blocks.dtype), sweeps)), guessed=True
        )
    sure = matrix.block_shape == (1, 1) and has_positive_lowest_mode(matrix) and _is_dominant(operator)
    return _from_constants(operator, sweeps) if sure else None


def searched(builder: Builder, generator: torch.Generator, start: Tensor | None = None) -> LowModes:
    operator = builder.operator
    matrix = operator.matrix(operator.exact_dtype)
    known, width = operator.near_null_vectors(), matrix.blocks.shape[2]
    positive = matrix.block_shape == (1, 1) and has_positive_lowest_mode(matrix)
    dtype = spectrum.working_dtype(operator, builder.precision, 1.0)
    vectors = operator.noise(
        2 if not positive and _has_nodes(operator, builder.by_geometry) else width, generator, dtype
    )
    warm = start is not None and start.shape == vectors.shape
    if start is not None and warm:
        vectors = start.to(dtype)
    if known is not None:
        vectors[..., : known.shape[2]] = known
    elif positive:
        vectors = torch.ones_like(vectors)
    momentum = builder.by_geometry and not positive  # Overshooting would give a positive vector nodes.
    sweeps = LATTICE_SWEEPS if builder.by_geometry else SWEEPS
    low = spectrum.ritz(operator, spectrum.relaxed(operator.matrix(dtype), vectors, sweeps, momentum))
    return low if builder.quick and builder.by_geometry else _bootstrapped(builder, low, int(positive or warm))


def _from_constants(operator: NativeOperator, sweeps: int) -> LowModes:
    """Constants are near-null, so no search is needed. They overstate the lowest energy, which is estimated instead."""
    matrix = operator.matrix(operator.exact_dtype)
    low = spectrum.ritz(operator, spectrum.relaxed(matrix, _ones(matrix), sweeps))
    smallest, largest = spectrum.diagonal_range(operator)
    return LowModes(low.vectors, min(low.relative_energy, smallest / largest / matrix.pattern.height), True)


def _bootstrapped(builder: Builder, low: LowModes, first_round: int) -> LowModes:
    operator = builder.operator
    weights, quaternion = spectrum.diagonal(operator).sqrt(), operator.matrix(operator.exact_dtype).quaternion
    for count, limit in enumerate(ROUND_STEPS[first_round:], first_round):
        long = builder.by_geometry and count == first_round
        system = PreconditionedOperator.built(builder.layers(low, PLAIN, descents=0 if long else 1)).system()
        # Every region gets the same weight: an inverse iteration on v itself would soon leave nothing but the one
        # localised lowest mode, with rounding noise for tails.
        source = _times(_unit_blocks(_times(low.vectors, weights), quaternion), weights)
        # A localised mode has about one site's share of the source, so a residual well below that has resolved it.
        targets = sparse.dot(source, source).sqrt() * min(1e-2, 0.3 * len(source) ** -0.5)
        done = conjugate_gradients(system, source, targets, LATTICE_STEPS if long else limit)
        del system
        refuse_unless(done.status != "indefinite", "a field has negative energy")
        refuse_unless(done.status != "breakdown", "inverse iteration breaks down")
        before, low = low.relative_energy, spectrum.ritz(operator, done.x)
        if (count or long) and (done.status == "converged" or low.relative_energy > 0.9 * before):
            break
    return low


def has_positive_lowest_mode(matrix: sparse.BlockMatrix) -> bool:
    """Whether no coupling is positive or complex. The lowest mode is then positive, by the Perron-Frobenius theorem."""
    values = matrix.blocks.flatten()
    real = not (values.is_complex() and values.imag.any())
    return real and int(torch.count_nonzero(values.real > 0)) == matrix.pattern.height


def _is_dominant(operator: NativeOperator) -> bool:
    """Whether no row of a matrix of scalars has a negative sum."""
    matrix = operator.matrix(operator.exact_dtype)
    sums = sparse.multiply(matrix, _ones(matrix)).real
    return bool((sums >= -16 * torch.finfo(operator.dtype).eps * spectrum.diagonal(operator)).all())


def _constants_will_do(operator: NativeOperator, generator: torch.Generator) -> bool:
    """Whether a large real matrix is like a Laplacian although it has positive couplings, as finite elements give."""
    matrix = operator.matrix(operator.exact_dtype)
    if matrix.block_shape != (1, 1) or matrix.blocks.is_complex() or matrix.pattern.height < QUICK_SITES:
        return False
    ones = _ones(matrix)
    shares = sparse.multiply(matrix, ones) / spectrum.diagonal(operator)
    if (shares.abs() <= BALANCED).double().mean() < 0.5 or (shares < -BALANCED).double().mean() > 0.1:
        return False
    noise = spectrum.relaxed(matrix, operator.noise(1, generator, operator.exact_dtype), SECOND_ORDER_SWEEPS)
    negative = matrix.with_blocks(sparse.copy(matrix.blocks).clamp_(max=0))
    image = sparse.multiply(negative, noise).sub_(sparse.multiply(negative, ones).mul_(noise))
    return bool(sparse.dot(noise, sparse.multiply(matrix, noise)) > SECOND_ORDER * sparse.dot(noise, image))


def _ones(matrix: sparse.BlockMatrix) -> Tensor:
    return matrix.blocks.new_ones((matrix.pattern.height, 1, 1))


def _has_nodes(operator: NativeOperator, by_geometry: bool) -> bool:
    """Whether a second near-null vector is needed: under frustration, a single real one is zero along lines."""
    sites = operator.layout.sites
    if operator.dtype.is_complex or math.prod(operator.field_shape) > sites:
        return False
    extents = operator.grid.shape if by_geometry and operator.grid else ()
    return sum(extent >= 8 for extent in extents) > 1 if by_geometry else sites >= 64


def _times(vectors: Tensor, factors: Tensor) -> Tensor:
    """Multiplies by real factors. Torch's own product would first make them complex."""
    return restored(stored(vectors) * factors[..., None])


def _unit_blocks(vectors: Tensor, quaternion: bool) -> Tensor:
    """Each site's block with orthonormal columns, or rows if it is wide, by Gram-Schmidt."""
    if vectors.shape[2] > vectors.shape[1]:
        return blocks.adjoint(_unit_blocks(blocks.adjoint(vectors, False), False), False)
    if vectors.shape[2] == 1:
        parts = reals(vectors).flatten(1)
        lengths = blocks.with_diagonal_shift((parts.square() @ parts.new_ones(parts.shape[1]))[:, None, None]).sqrt_()
        return (parts / lengths[:, 0]).view(vectors.dtype).view_as(vectors)
    gram = sparse.blockwise(blocks.adjoint(vectors, quaternion), vectors, quaternion)
    return sparse.blockwise(vectors, blocks.inverse(blocks.root(blocks.with_diagonal_shift(gram))), quaternion)
