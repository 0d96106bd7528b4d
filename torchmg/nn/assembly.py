"""From a hierarchy to the layers of its architecture, which are the same parts that users have."""

import torch
from torch import nn

from torchmg import sparse
from torchmg.nn.architecture import Architecture
from torchmg.nn.exact import Exact
from torchmg.nn.hierarchy import Hierarchy
from torchmg.nn.layer import checked_part
from torchmg.nn.levels import EvenOdd, KrylovSteps, Level, Sequence, Smoothing, Unpreconditioned
from torchmg.nn.smoothers import DampedJacobi, GaussSeidel
from torchmg.nn.transfer import Interpolation, Restriction
from torchmg.operators import NativeOperator

REVISITED_SITES = 64
"""W- and K-cycles visit smaller layers once: a second visit there gains nothing, and doubles the number of calls."""
DENSE_AGGREGATES = 4096
"""Aggregates have wide sites, so their layer is nearly dense. Up to so many unknowns it is inverted as such."""


def assembled(hierarchy: Hierarchy) -> tuple[nn.Module, list[nn.Module]]:
    """The module that is one pass, and the part of it that holds each layer's weights."""
    if hierarchy.architecture.method == "unigrid":
        return _unigrid(hierarchy)
    coarser, last = _last_layer(hierarchy)
    levels = [last]
    for depth, operator in reversed(list(enumerate(hierarchy.relaxed))):
        smoother = _smoother(hierarchy, operator, depth)
        levels.insert(0, _level(hierarchy.architecture, operator, smoother, hierarchy.interpolations[depth], coarser))
        coarser = _visit(hierarchy, depth, levels[0])
        whole = hierarchy.coarse[depth - 1] if depth else hierarchy.operator
        if whole.reduced() is not whole:
            coarser = EvenOdd(whole, coarser)
    return coarser, levels


def _last_layer(hierarchy: Hierarchy) -> tuple[nn.Module, nn.Module]:
    """The module for the coarsest operator's fields, and the layer in it."""
    whole = hierarchy.coarsest
    reduced = whole.reduced()
    layer: nn.Module
    if hierarchy.ending == "plain":
        jacobi = whole.row_weights() is not None if hierarchy.jacobi is None else hierarchy.jacobi
        layer = Unpreconditioned(reduced, jacobi)
    elif hierarchy.ending == "exact":
        # A Hermitian Schur complement is factored without pivoting. Any other fills in more than its parent does.
        reduced = reduced if reduced is whole or reduced.is_hermitian() else whole
        of_aggregates = any(step.grown or step.aggregates is not None for step in hierarchy.steps[-1:])
        layer = Exact(reduced, dense=True if of_aggregates and whole.layout.size <= DENSE_AGGREGATES else None)
    else:
        reduced = whole
        layer = GaussSeidel(whole) if hierarchy.ending == "sweep" else _smoother(hierarchy, whole, 0)
    return layer if reduced is whole else EvenOdd(whole, layer), layer


def _smoother(hierarchy: Hierarchy, operator: NativeOperator, depth: int) -> nn.Module:
    """With the damping that a learner has written, if there is one."""
    smoother = _new_smoother(hierarchy, operator, depth)
    omega = hierarchy.steps[depth].omega if depth < len(hierarchy.steps) else None
    return smoother.with_damping(omega) if omega is not None and isinstance(smoother, DampedJacobi) else smoother


def _new_smoother(hierarchy: Hierarchy, operator: NativeOperator, depth: int) -> nn.Module:
    architecture, precision = hierarchy.architecture, hierarchy.dtype.to_real()
    if architecture.smoother is not None:
        return checked_part(architecture.smoother(operator.public), "what smoother returns")
    if hierarchy.smoothers is not None:
        return hierarchy.smoothers(operator, depth).to(precision)
    if architecture.method != "feedforward":
        return GaussSeidel(operator)
    return DampedJacobi(operator).to(precision)


def _visit(hierarchy: Hierarchy, depth: int, level: nn.Module) -> nn.Module:
    """What the layer above calls: the level once, twice in a W-cycle, or within Krylov steps in a K-cycle."""
    operator, cycle = hierarchy.relaxed[depth], hierarchy.architecture.cycle
    is_small = hierarchy.steps[depth].aggregates is None and operator.layout.sites < REVISITED_SITES
    if cycle == "V" or is_small or not depth:
        return level
    return Sequence(operator, level, level) if cycle == "W" else KrylovSteps(operator, level, hierarchy.visit_steps)


def _unigrid(hierarchy: Hierarchy) -> tuple[nn.Module, list[nn.Module]]:
    fine = hierarchy.operator
    levels: list[nn.Module] = []
    for interpolation, coarse in zip(hierarchy.interpolations, hierarchy.coarse, strict=True):
        is_exact = coarse is hierarchy.coarsest and hierarchy.ending == "exact"
        coarser = Exact(coarse) if is_exact else GaussSeidel(coarse, backward=True)
        levels.append(Level(fine, None, interpolation, coarser))
    if levels and hierarchy.ending == "sweep":
        levels[-1].requires_grad_(False)  # Its weights are the lowest mode, which an optimiser's noise would spoil.
    return Sequence(fine, GaussSeidel(fine, backward=True), *levels), levels


def _level(
    architecture: Architecture,
    operator: NativeOperator,
    smoother: nn.Module,
    interpolation: Interpolation,
    coarser: nn.Module,
) -> Level:
    smoothing: Smoothing = "both"
    sweeps = architecture.sweeps
    if architecture.method == "feedforward":
        smoothing = "before" if architecture.tied else "beside"
    elif interpolation.is_one_point:
        smoothing = "after"  # An ideal restriction leaves its error on the fine points, where sweeps remove it.
        if operator.layer_counts(interpolation.dtype).colours > 2:  # With two colours, one sweep solves for them.
            sweeps *= 2
    elif not operator.is_hermitian() and not operator.is_general():
        smoothing = "after"  # Without symmetry to keep, smoothing once is the better use of the work.
    free = None
    if not architecture.tied:
        free = Restriction(_tied_restriction(operator, smoother, interpolation))
        free.fine, free.coarse = interpolation.fine, interpolation.coarse
    return Level(operator, smoother, interpolation, coarser, restriction=free, sweeps=sweeps, smoothing=smoothing)


@torch.no_grad()
def _tied_restriction(
    operator: NativeOperator, smoother: nn.Module, interpolation: Interpolation
) -> sparse.BlockMatrix:
    """A† (1 - D ω d⁻¹) written out, which is what tied weights amount to with damped Jacobi."""
    matrix, weights = operator.matrix(interpolation.dtype), interpolation.matrix(interpolation.dtype)
    omega = float(smoother.omega) if isinstance(smoother, DampedJacobi) else 0.0
    jacobi = sparse.block_diagonal(-omega * sparse.Splitting.of(matrix).inverses, matrix.quaternion)
    left = sparse.product(jacobi, matrix, matrix.pattern).shifted(1.0)
    if left.quaternion != weights.quaternion:
        left, weights = left.expanded(), weights.expanded()
    return sparse.adjoint(sparse.product(left, weights, matrix.pattern.times(weights.pattern)))
