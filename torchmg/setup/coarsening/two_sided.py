"""Layers from left and right near-null vectors, for operators whose Hermitian part is positive.

That part has the supports and the energy which a Hermitian set-up needs. Its lowest modes are where the search for
those of D and D† starts.
"""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torchmg import sparse
from torchmg.nn.architecture import Architecture
from torchmg.nn.hierarchy import Hierarchy, StepDown
from torchmg.operators import NativeOperator
from torchmg.setup.coarsening import bootstrap
from torchmg.setup.coarsening.builder import Builder
from torchmg.setup.coarsening.energy import minimum_energy
from torchmg.setup.coarsening.supports import Supports
from torchmg.solving.preconditioned import PreconditionedOperator

INVERSE_STEPS, INVERSE_RESIDUAL = 20, 1e-2
"""An inverse iteration takes at most so many Krylov steps, to reduce its residual by this factor."""


def layers(
    operator: NativeOperator, builder: Builder, architecture: Architecture, generator: torch.Generator
) -> Iterator[Hierarchy]:
    """Two networks for D: with the near-null vectors of its Hermitian part, which `builder` has, and with its own."""
    low, supports = bootstrap.low_modes(builder, generator), list[Supports]()
    hermitian = builder.layers(low, architecture, supports)
    first = for_operator(hermitian, operator)
    yield first
    preconditioned = PreconditionedOperator.built(first)
    right, left = (_inverse_iterate(preconditioned, low.vectors, adjoint) for adjoint in (False, True))
    steps = []
    for finer, support in zip(hermitian.relaxed, supports, strict=True):
        matrix = finer.matrix(first.dtype)
        up, down = minimum_energy(matrix, support, right), minimum_energy(matrix, support, left)
        steps.append(replace(up, restriction=sparse.adjoint(down.weights.uncached())))
        right, left = _coarse_vectors(up), _coarse_vectors(down)
    yield Hierarchy(operator, architecture, first.dtype, algebraic=first.algebraic).add(*steps)


def for_operator(hermitian: Hierarchy, operator: NativeOperator) -> Hierarchy:
    """The layers of D's Hermitian part, for D itself. Each restriction starts as A†, with weights of its own."""
    steps = (replace(step, restriction=sparse.adjoint(step.weights.uncached())) for step in hermitian.steps)
    empty = replace(hermitian, operator=operator, steps=[], relaxed=[], interpolations=[], coarse=[])
    return empty.add(*steps)


def _inverse_iterate(preconditioned: PreconditionedOperator, vectors: Tensor, adjoint: bool) -> Tensor:
    operator = preconditioned.operator
    source = vectors * operator.diagonal_elements().abs()
    route = preconditioned.route(operator.exact_dtype, adjoint, True, None, None)
    targets = INVERSE_RESIDUAL * sparse.dot(source, source).sqrt()
    found = route.iteration(route.system, source, targets, INVERSE_STEPS).x
    basis = torch.linalg.qr(found.flatten(0, 1)).Q * len(found) ** 0.5
    return basis.contiguous().view_as(found).to(preconditioned.dtype)


def _coarse_vectors(step: StepDown) -> Tensor:
    assert step.near_null is not None
    return step.near_null.vectors()[1]
