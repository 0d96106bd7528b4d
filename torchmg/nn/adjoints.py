"""The adjoint of a network, which solves with D† as well as the network does with D.

Each step of a cycle has an adjoint of its own kind, so the whole is a cycle again: on D†, with R† as its interpolation,
A† as its restriction, and the sweeps in the opposite order.
"""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor, nn

from torchmg import sparse
from torchmg.krylov.gcr import few_steps
from torchmg.krylov.problem import Map
from torchmg.modules.base import is_plain
from torchmg.nn.exact import Exact
from torchmg.nn.jacobi_steps import JacobiSteps
from torchmg.nn.layer import Layer
from torchmg.nn.levels import KrylovSteps, Level, Sequence, Unpreconditioned, in_turn
from torchmg.nn.network import Network
from torchmg.nn.smoothers import GaussSeidel
from torchmg.nn.transfer import Interpolation, Restriction
from torchmg.operators.layout import Layout


def is_known(module: nn.Module | None, dtype: torch.dtype) -> bool:
    """Whether `on_vectors` can give its adjoint. Autograd finds that of any other network."""
    if not (isinstance(module, Layer) and is_plain(module) and module.operator.has_entries):
        return False
    match module:
        case Network():
            return is_known(module.root, dtype)
        case Level():
            has_parts = is_known(module.smoother, dtype) and is_known(module.coarser, dtype)
            return has_parts and isinstance(module.smoother, GaussSeidel | JacobiSteps) and _has_plain_transfers(module)
        case Sequence():
            return all(is_known(stage, dtype) for stage in module.stages)
        case KrylovSteps():
            return is_known(module.preconditioner, dtype)
        case GaussSeidel():
            return not module.backward and module.splitting(dtype) is not None
        case Unpreconditioned():
            return not module.jacobi
    return isinstance(module, Exact | JacobiSteps)


def _has_plain_transfers(level: Level) -> bool:
    up, down, layout = level.interpolation, level.restriction, level.operator.layout
    if not (type(up) is Interpolation and isinstance(down, Restriction) and is_plain(up) and is_plain(down)):
        return False
    assert isinstance(level.smoother, Layer)
    is_in_order = up.fine.stores_like(layout) and level.smoother.operator.layout.stores_like(layout)
    return is_in_order and down.interpolation is up and up.aggregates is None and level.smoothing != "beside"


def on_vectors(module: nn.Module, layout: Layout, dtype: torch.dtype) -> Map:
    """The adjoint of a module that `is_known`, as a function of the layout's vectors."""
    assert isinstance(module, Layer)
    bound: Map
    match module:
        case Network():
            return on_vectors(module.root, layout, dtype)
        case Level():
            bound = _cycle(module, dtype)
        case Sequence():
            stages = [on_vectors(stage, module.operator.layout, dtype) for stage in reversed(module.stages)]
            bound = partial(in_turn, module.operator.grounded().adjoint_action(dtype).residual, stages)
        case KrylovSteps():  # They are not linear, so the same steps on D† stand in for an adjoint.
            operator = module.operator.grounded()
            inner = on_vectors(module.preconditioner, operator.layout, dtype)
            bound = partial(few_steps, operator.adjoint_action(dtype).times, inner, module.steps, False, operator.split)
        case GaussSeidel():
            bound = partial(sparse.sweep_up, _splitting(module, dtype))
        case JacobiSteps():
            bound = module.bind_adjoint(dtype)
        case Exact():
            bound = module.bind(dtype, adjoint=True)
        case _:
            bound = module.bind(dtype)
    return module.operator.layout.seen_from(layout, bound)


def _splitting(smoother: GaussSeidel, dtype: torch.dtype) -> sparse.Splitting:
    return sparse.Splitting.of(sparse.constant_adjoint(smoother.operator.matrix(dtype)))


def _smoothing(smoother: nn.Module | None, dtype: torch.dtype) -> tuple[Map, Callable[..., Tensor]]:
    """On D†, the step from zero before a coarse correction, and the step from a start after it."""
    if isinstance(smoother, JacobiSteps):
        steps = smoother.bind_adjoint(dtype)
        return steps, steps
    assert isinstance(smoother, GaussSeidel)
    splitting = _splitting(smoother, dtype)
    return lambda rhs: sparse.sweep_down(splitting, rhs)[0], partial(sparse.sweep_up, splitting)


def _cycle(level: Level, dtype: torch.dtype) -> Map:
    interpolation, restriction = level.interpolation, level.restriction
    assert isinstance(interpolation, Interpolation) and isinstance(restriction, Restriction)
    smooth_down, smooth_up = _smoothing(level.smoother, dtype)
    matrix = sparse.constant_adjoint(level.operator.matrix(dtype))
    down = sparse.constant_adjoint(interpolation.matrix(dtype))
    up = sparse.constant_adjoint(restriction.matrix(dtype, interpolation.fine.sites))
    coarser = on_vectors(level.coarser, interpolation.coarse, dtype)
    after, before = level.sweep_counts()

    def cycle(residual: Tensor) -> Tensor:
        correction, remaining = None, residual
        for _ in range(before):
            change = smooth_down(remaining)
            correction = change if correction is None else sparse.add(correction, change)
            remaining = sparse.residual(matrix, change, remaining)
        correction = sparse.multiply(up, coarser(sparse.multiply(down, remaining)), add=correction)
        for _ in range(after):
            correction = smooth_up(residual, correction)
        return correction

    return cycle
