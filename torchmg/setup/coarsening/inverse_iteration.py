"""The unigrid's learning rule (the paper's §3 (ii) and §6): layers that have learned teach the next one.

A column of an interpolation is the lowest mode of D on its support, found by inverse iteration from a point. The
supports of one colour do not touch, so they are solved for together, by cycles over the finer columns inside them.
"""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Literal

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchmg import sparse
from torchmg.krylov.cg import conjugate_gradients
from torchmg.krylov.problem import Map, System
from torchmg.nn.architecture import Architecture
from torchmg.nn.hierarchy import Hierarchy, StepDown
from torchmg.operators import NativeOperator
from torchmg.setup.coarsening import spectrum
from torchmg.setup.coarsening.energy import normalised
from torchmg.setup.coarsening.supports import Supports
from torchmg.setup.options import Precision
from torchmg.sparse import BlockMatrix, Pattern, Splitting

Rule = Literal["accurate", "paper"]

PAPER_ITERATIONS = 2
ITERATIONS, CYCLES = 3, 4
"""The inverse iterations of the accurate rule, and the cycles, accelerated by CG, that solve each."""
LAST_ITERATIONS, LAST_CYCLES = 12, 10
"""The last layer has to resolve the lowest eigenvalue, however small; it stops when that has settled."""


@dataclass(frozen=True)
class _Layer:
    weights: BlockMatrix
    restriction: BlockMatrix
    splitting: Splitting


@torch.no_grad()
def learn(
    operator: NativeOperator,
    architecture: Architecture,
    steps: list[Supports],
    rule: Rule,
    precision: Precision,
) -> Hierarchy:
    matrix = operator.matrix(operator.exact_dtype)
    layers: list[_Layer] = []
    centres, lowest = np.arange(matrix.pattern.height), 1.0
    for step in steps:
        pattern = layers[-1].weights.pattern.times(step.pattern) if layers else step.pattern
        centres = centres[step.centres]
        weights = _learn_layer(matrix, layers, Supports(pattern, step.colours, centres), rule, step is steps[-1])
        coarse = sparse.galerkin(matrix, weights, step.colours)
        spectrum.refuse_unless(sparse.blocks.are_positive(coarse.diagonal()), "a coarse site has no positive energy")
        lowest = min(lowest, float(coarse.diagonal()[:, 0, 0].real.min()) / spectrum.diagonal_range(operator)[1])
        layers.append(_Layer(weights, sparse.adjoint(weights), Splitting.of(coarse)))
    spectrum.refuse_unless(lowest > spectrum.SINGULAR, "a coarse site has no energy")
    dtype = spectrum.working_dtype(operator, precision, lowest)
    rounded = [layer.weights.with_blocks(layer.weights.blocks.to(dtype)) for layer in layers]
    return Hierarchy(operator, architecture, dtype).add(*map(StepDown, rounded, (step.colours for step in steps)))


def _learn_layer(matrix: BlockMatrix, learned: list[_Layer], supports: Supports, rule: Rule, last: bool) -> BlockMatrix:
    pattern, (_, *shape), device = supports.pattern, matrix.blocks.shape, matrix.blocks.device
    rows, groups = pattern.rows(), []
    for first, end in pairwise(supports.colours):
        mine = np.flatnonzero((pattern.columns >= first) & (pattern.columns < end))
        entries, sites = torch.as_tensor(np.stack([mine, rows[mine]]), device=device)
        groups.append((entries, sites, _dirichlet_system(matrix, learned, rows[mine])))
    at_centre = torch.as_tensor(supports.centres[pattern.columns] == rows, device=device)
    weights = BlockMatrix(
        pattern, at_centre[:, None, None] * torch.eye(*shape, device=device).to(matrix.blocks), matrix.quaternion
    )

    previous = torch.inf
    for _ in range(PAPER_ITERATIONS if rule == "paper" else LAST_ITERATIONS if last else ITERATIONS):
        blocks = torch.empty_like(weights.blocks)
        for entries, sites, system in groups:
            source = blocks.new_zeros((pattern.height, *shape)).index_copy_(0, sites, weights.blocks[entries])
            x = (
                system.precondition(source)
                if rule == "paper"
                else _solve(system, source, LAST_CYCLES if last else CYCLES)
            )
            blocks[entries] = x[sites]
        weights, _ = normalised(weights.with_blocks(blocks))
        if last:
            energy = float(sparse.dot(x, sparse.multiply(matrix, x)).sum() / sparse.dot(x, x).sum())
            if energy > 0.9 * previous:
                break
            previous = energy
    return weights


def _solve(system: System, source: Tensor, cycles: int) -> Tensor:
    """CG on all columns as one vector, so that a gauge transformation, which mixes them, changes nothing."""

    def jointly(function: Map) -> Map:
        return lambda joint: function(joint.view_as(source)).view_as(joint)

    joint = source.view(len(source), -1, 1)
    flat = replace(system, operator=jointly(system.operator), preconditioner=jointly(system.precondition))
    done = conjugate_gradients(flat, joint, 1e-6 * sparse.dot(joint, joint).sqrt(), cycles)
    spectrum.refuse_unless(done.status != "indefinite", "a field has negative energy")
    return done.x.view_as(source)


def _dirichlet_system(matrix: BlockMatrix, learned: list[_Layer], sites: NDArray) -> System:
    """D on these sites, with zero outside them, preconditioned by one V-cycle of sweeps that never leave them."""
    inside = np.zeros(matrix.pattern.height, dtype=bool)
    inside[sites] = True
    fine = Splitting.of(matrix).only(inside)
    layers = [(layer, layer.splitting.only(_contained(layer.weights.pattern, inside))) for layer in learned]
    visits = [(*pair, False) for pair in layers] + [(*pair, True) for pair in reversed(layers)]

    def cycle(residual: Tensor) -> Tensor:
        x, _ = sparse.sweep_down(fine, residual)
        for layer, splitting, up in visits:
            coarse = sparse.multiply(layer.restriction, sparse.residual(matrix, x, residual))
            change = sparse.sweep_up(splitting, coarse) if up else sparse.sweep_down(splitting, coarse)[0]
            x = sparse.multiply(layer.weights, change, add=x)
        return sparse.sweep_up(fine, residual, x)

    return System.of(matrix, cycle)


def _contained(weights: Pattern, inside: NDArray) -> NDArray:
    """Which coarse sites have their whole support inside."""
    outside = np.repeat(~inside, np.diff(weights.offsets))
    return np.bincount(weights.columns[outside], minlength=weights.width) == 0
