"""The unigrid's learning rule (the paper's §3 (ii) and §6): layers that have learned teach the next one.

A kernel is the lowest mode of D on its support, found by inverse iteration from a point. The supports of one colour do
not touch, so they are solved for together, by cycles over those finer kernels that lie inside them.
"""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Literal

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchmg import sparse
from torchmg.coarsening import spectrum
from torchmg.coarsening.energy import normalised
from torchmg.coarsening.supports import Supports
from torchmg.krylov.cg import conjugate_gradients
from torchmg.krylov.problem import Map, System
from torchmg.nn.unigrid import Unigrid
from torchmg.operators import Operator
from torchmg.sparse import BlockMatrix, Pattern, Splitting

Rule = Literal["accurate", "paper"]

PAPER_ITERATIONS = 2
ITERATIONS, CYCLES = 3, 4
"""Of the accurate rule: inverse iterations, and the cycles, accelerated by CG, that solve each."""
LAST_ITERATIONS, LAST_CYCLES = 12, 10
"""The last kernel has to resolve the lowest eigenvalue, however small; it stops when that has settled."""


@dataclass(frozen=True)
class _Layer:
    kernel: BlockMatrix
    restriction: BlockMatrix
    splitting: Splitting


@torch.no_grad()
def learn(operator: Operator, steps: list[Supports], rule: Rule, precision: spectrum.Precision) -> Unigrid:
    matrix = operator.matrix(operator.exact_dtype)
    layers: list[_Layer] = []
    centres, lowest = np.arange(matrix.pattern.height), 1.0
    for step in steps:
        pattern = layers[-1].kernel.pattern.times(step.pattern) if layers else step.pattern
        centres = centres[step.centres]
        kernel = _learn_layer(matrix, layers, Supports(pattern, step.colours, centres), rule, step is steps[-1])
        coarse = sparse.galerkin(matrix, kernel, step.colours)
        spectrum.refuse_unless(sparse.blocks.are_positive(coarse.diagonal()), "a kernel has no positive energy")
        lowest = min(lowest, float(coarse.diagonal()[:, 0, 0].real.min()) / spectrum.diagonal_range(operator)[1])
        layers.append(_Layer(kernel, sparse.adjoint(kernel), Splitting.of(coarse)))
    spectrum.refuse_unless(lowest > spectrum.SINGULAR, "a kernel has no energy")
    dtype = spectrum.working_dtype(operator, precision, lowest)
    kernels = [layer.kernel.with_blocks(layer.kernel.blocks.to(dtype)) for layer in layers]
    return Unigrid(operator, [(kernel, step.colours) for kernel, step in zip(kernels, steps, strict=True)], dtype)


def _learn_layer(matrix: BlockMatrix, learned: list[_Layer], supports: Supports, rule: Rule, last: bool) -> BlockMatrix:
    pattern, (_, *shape), device = supports.pattern, matrix.blocks.shape, matrix.blocks.device
    rows, groups = pattern.rows(), []
    for first, end in pairwise(supports.colours):
        mine = np.flatnonzero((pattern.columns >= first) & (pattern.columns < end))
        entries, sites = torch.as_tensor(np.stack([mine, rows[mine]]), device=device)
        groups.append((entries, sites, _dirichlet_system(matrix, learned, rows[mine])))
    at_centre = torch.as_tensor(supports.centres[pattern.columns] == rows, device=device)
    kernel = BlockMatrix(
        pattern, at_centre[:, None, None] * torch.eye(*shape, device=device).to(matrix.blocks), matrix.quaternion
    )

    previous = torch.inf
    for _ in range(PAPER_ITERATIONS if rule == "paper" else LAST_ITERATIONS if last else ITERATIONS):
        blocks = torch.empty_like(kernel.blocks)
        for entries, sites, system in groups:
            source = blocks.new_zeros((pattern.height, *shape)).index_copy_(0, sites, kernel.blocks[entries])
            x = (
                system.precondition(source)
                if rule == "paper"
                else _solve(system, source, LAST_CYCLES if last else CYCLES)
            )
            blocks[entries] = x[sites]
        kernel, _ = normalised(kernel.with_blocks(blocks))
        if last:
            energy = float(sparse.dot(x, sparse.multiply(matrix, x)).sum() / sparse.dot(x, x).sum())
            if energy > 0.9 * previous:
                break
            previous = energy
    return kernel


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
    layers = [(layer, layer.splitting.only(_contained(layer.kernel.pattern, inside))) for layer in learned]
    visits = [(*pair, False) for pair in layers] + [(*pair, True) for pair in reversed(layers)]

    def cycle(residual: Tensor) -> Tensor:
        x, _ = sparse.sweep_down(fine, residual)
        for layer, splitting, up in visits:
            coarse = sparse.multiply(layer.restriction, sparse.residual(matrix, x, residual))
            change = sparse.sweep_up(splitting, coarse) if up else sparse.sweep_down(splitting, coarse)[0]
            x = sparse.multiply(layer.kernel, change, add=x)
        return sparse.sweep_up(fine, residual, x)

    return System.of(matrix, cycle)


def _contained(kernel: Pattern, inside: NDArray) -> NDArray:
    """Which kernels have their whole support inside."""
    outside = np.repeat(~inside, np.diff(kernel.offsets))
    return np.bincount(kernel.columns[outside], minlength=kernel.width) == 0
