"""A network's structure as plain values, and the way back from untrusted ones. Files and `state_dict`s share both."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Protocol, cast, get_args

import torch
from torch import Tensor, nn

from torchmg import sparse
from torchmg.modules.base import restored, with_precision
from torchmg.modules.state import Settings, State
from torchmg.nn import petrov
from torchmg.nn.aggregates import Aggregates, checked_layer_size, require_whole_boxes, stacked_aggregates
from torchmg.nn.architecture import Architecture
from torchmg.nn.hierarchy import Ending, Hierarchy, StepDown
from torchmg.nn.jacobi_steps import JacobiSteps
from torchmg.nn.levels import Level, Unpreconditioned
from torchmg.nn.patches import Patches
from torchmg.nn.smoothers import Chebyshev, DampedJacobi, GaussSeidel, Polynomial, Smoother
from torchmg.nn.transfer import GROWN, KEPT_OFFSETS, Interpolation, checked_near_null, checked_weights
from torchmg.operators import Dirac, NativeOperator
from torchmg.operators.rearranged import Resorted
from torchmg.runtime import inputs
from torchmg.runtime.inputs import InputError

SMOOTHERS: dict[str, Callable[..., Smoother]] = {
    kind.__name__: kind for kind in (GaussSeidel, DampedJacobi, Chebyshev, Polynomial, Patches, JacobiSteps)
}
ARCHITECTURE = ("method", "cycle", "tied", "constrained", "sweeps")
Weights = Callable[[int, Aggregates], Tensor]
"""Reads the interpolation weights of a fermion's layer, given its index and its boxes."""


class Built(Protocol):
    """What is read of a network."""

    operator: NativeOperator
    set_up_options: Settings
    architecture: Architecture
    ending: Ending
    visit_steps: int
    levels: nn.ModuleList

    @property
    def dtype(self) -> torch.dtype: ...

    @property
    def interpolations(self) -> list[Interpolation]: ...


def smoothed_levels(network: Built) -> list[Level]:
    if network.architecture.method == "unigrid":
        return []
    return [level for level in network.levels if isinstance(level, Level)]


def settings_of(network: Built) -> Settings:
    """All that says which layers there are, apart from the patterns of their interpolations."""
    settings = {name: getattr(network.architecture, name) for name in ARCHITECTURE}
    settings["bits"] = torch.finfo(network.dtype).bits
    settings["visit_steps"] = network.visit_steps
    settings["ending"] = network.ending
    settings["jacobi"] = any(isinstance(level, Unpreconditioned) and level.jacobi for level in network.levels)
    settings["layers"] = len(network.interpolations)
    settings["quaternion"] = any(layer.quaternion for layer in network.interpolations)
    settings["smoother_given"] = network.architecture.smoother is not None
    smoothers = [level.smoother for level in smoothed_levels(network)]
    settings["smoothers"] = [[type(s).__name__, s.options() if isinstance(s, Smoother) else {}] for s in smoothers]
    boxes = [layer.aggregates.coarse for layer in network.interpolations if layer.aggregates is not None]
    settings["boxes"] = [[list(sites.split.whole(sites.shape)), sites.width] for sites in boxes]
    return settings


def architecture_in(settings: Settings) -> Architecture:
    return Architecture(*(settings[name] for name in ARCHITECTURE))


def smoother_in(settings: Settings, depth: int) -> Callable[..., Smoother]:
    name, options = settings["smoothers"][depth]
    if name not in SMOOTHERS:
        raise InputError(f"it has a {name} as a smoother, which only fit(smoother=) can make for other layers")
    return partial(SMOOTHERS[name], **options)


def hierarchy_of(
    operator: NativeOperator,
    architecture: Architecture,
    settings: Settings,
    layers: Sequence[State],
    weights: Weights | None = None,
) -> Hierarchy:
    """Each of the `layers` has an interpolation's entries, named as in its `state_dict`. The smoothers' weights are
    left to the caller."""
    dtype = with_precision(operator.dtype, {32: torch.float32, 64: torch.float64}[settings["bits"]])
    if settings["boxes"]:
        steps = _steps_by_boxes(operator, settings, weights or (lambda depth, _: layers[depth]["weight"]), dtype)
    else:
        steps = _steps_by_patterns(operator, architecture, bool(settings["quaternion"]), layers, dtype)

    def smoother(operator: NativeOperator, depth: int) -> nn.Module:
        is_chebyshev = settings["smoothers"][depth][0] == Chebyshev.__name__
        return smoother_in(settings, depth)(operator, **{"top": 1.0} if is_chebyshev else {})  # The top is a weight.

    hierarchy = Hierarchy(
        operator,
        architecture,
        dtype,
        smoothers=smoother,
        ending=inputs.choice(settings["ending"], get_args(Ending), "the ending"),
        jacobi=None if settings["jacobi"] is None else bool(settings["jacobi"]),
        visit_steps=settings["visit_steps"],
    ).add(*steps)
    for relaxed in hierarchy.relaxed:
        if isinstance(relaxed, Resorted):
            relaxed.pattern.check_colours()
    return hierarchy


def _steps_by_patterns(
    operator: NativeOperator, architecture: Architecture, quaternion: bool, layers: Sequence[State], dtype: torch.dtype
) -> list[StepDown]:
    if not layers:
        return []
    steps = []
    above, components = operator.matrix(operator.dtype).pattern, operator.layout.components
    for layer in layers:
        if KEPT_OFFSETS in layer:
            steps.append(petrov.ideal_step(layer, above, components, dtype, operator.device))
            above, components = cast(sparse.Pattern, steps[-1].sparsity), 1
            continue
        weights, colours = checked_weights(layer, above, components, quaternion, dtype)
        step = StepDown(weights.with_blocks(weights.blocks.to(operator.device)), colours, grown=GROWN in layer)
        if architecture.method != "unigrid":  # Each of the unigrid's interpolations leads to the fundamental layer.
            step = replace(step, near_null=checked_near_null(layer, weights).to(operator.device))
            above = sparse.galerkin_pattern(above, weights.pattern, colours)
            components = weights.block_shape[1]
        if petrov.WEIGHT in layer:
            step = replace(step, restriction=petrov.mirrored_restriction(layer, step.weights))
        steps.append(step)
    return steps


def _steps_by_boxes(operator: NativeOperator, settings: Settings, read: Weights, dtype: torch.dtype) -> list[StepDown]:
    operator = operator.unreduced()
    if not isinstance(operator, Dirac):
        raise InputError("only a fermion's layers are made of boxes")
    plan = [*map(checked_layer_size, settings["boxes"])]
    require_whole_boxes(operator.split, operator.split.whole(operator.grid.shape), plan[0][0])
    steps = []
    for depth, aggregates in enumerate(stacked_aggregates(operator, plan)):
        blocks = restored(read(depth, aggregates).detach().to(operator.device, copy=True), dtype)
        steps.append(step_by_boxes(aggregates, blocks))
    return steps


def step_by_boxes(aggregates: Aggregates, blocks: Tensor) -> StepDown:
    if blocks.shape[1:] != (aggregates.fine.block, aggregates.coarse.block):
        raise InputError("the weights of a layer do not fit its boxes")
    weights = sparse.BlockMatrix(aggregates.pattern, blocks)
    return StepDown(weights, aggregates.coarse.row_colours, aggregates=aggregates)
