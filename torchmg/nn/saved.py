"""Networks as plain values and named tensors, and back from untrusted ones."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchmg import sparse
from torchmg.modules.base import restored, with_precision
from torchmg.modules.derived import own_tensors
from torchmg.nn.aggregates import Aggregates, require_whole_boxes, stacked_aggregates
from torchmg.nn.architecture import Architecture
from torchmg.nn.constraint import NearNull
from torchmg.nn.hierarchy import Hierarchy, StepDown
from torchmg.nn.levels import Level
from torchmg.nn.network import Network, build
from torchmg.nn.smoothers import Chebyshev, DampedJacobi, GaussSeidel, Polynomial
from torchmg.operators import CoupledOperator, NativeOperator
from torchmg.runtime import inputs
from torchmg.runtime.inputs import InputError

SMOOTHERS: dict[str, Any] = {kind.__name__: kind for kind in (GaussSeidel, DampedJacobi, Chebyshev, Polynomial)}
MAX_DENSE = 4096
"""Unknowns on a fermion's last layer, which is inverted as a dense matrix."""

Weights = Callable[[int, Aggregates], Tensor]
"""Reads the interpolation weights of a fermion's layer, given its index and its boxes."""


def obstacle(network: nn.Module) -> str | None:
    """Why this network cannot be saved, if it cannot."""
    if not isinstance(network, Network):
        return "fit did not build its network"
    if not isinstance(network.operator, CoupledOperator):
        return f"its operator is a {type(network.operator.public).__name__}"
    for level in _smoothed(network):
        smoother = level.smoother
        if (
            type(smoother) not in SMOOTHERS.values()
            or smoother.operator.ungrounded() is not level.operator.ungrounded()
        ):
            return f"it has a {type(smoother).__name__} as a smoother"
    built = type(network) is Network and network.wiring() == network.wiring_as_built
    return None if built else "its network is not as fit built it"


def describe(network: Network) -> tuple[dict[str, Any], dict[str, Tensor]]:
    architecture, tensors = network.architecture, _optional_weights(network)
    settings = {name: getattr(architecture, name) for name in ("method", "cycle", "tied", "constrained", "sweeps")}
    settings |= {"bits": torch.finfo(network.dtype).bits, "visit_steps": network.visit_steps}
    settings["smoothers"] = [[type(level.smoother).__name__, level.smoother.options()] for level in _smoothed(network)]
    settings["krylov_alone"] = network.krylov_alone
    settings["smoother_given"] = architecture.smoother is not None
    settings["quaternion"] = any(layer.quaternion for layer in network.interpolations)
    for j, layer in enumerate(network.interpolations):
        tensors[f"{j}.kernel"] = layer.weight
        if layer.aggregates is not None:
            sites = layer.aggregates.coarse
            settings.setdefault("boxes", []).append([list(sites.split.whole(sites.shape)), sites.width])
            continue
        settings.setdefault("colours", []).append(list(layer.colours or ()))
        tensors |= {f"{j}.{name}": torch.from_numpy(getattr(layer.pattern, name)) for name in ("offsets", "columns")}
        if layer.near_null is not None:
            tensors[f"{j}.smooth"], tensors[f"{j}.coarse"] = layer.near_null.fine, layer.near_null.coarse
    return settings, tensors


def restore(
    operator: NativeOperator, settings: dict[str, Any], tensors: dict[str, Tensor], weights: Weights | None = None
) -> Network:
    architecture = Architecture(*(settings[name] for name in ("method", "cycle", "tied", "constrained", "sweeps")))
    dtype = with_precision(operator.dtype, {32: torch.float32, 64: torch.float64}[settings["bits"]])
    if settings["krylov_alone"]:
        return build(Hierarchy(operator, architecture, dtype, krylov_alone=True))
    if operator.fermion:
        steps = _fermion_steps(operator, settings, weights or (lambda j, _: tensors[f"{j}.kernel"]), dtype)
    else:
        steps = _steps(operator, settings, tensors, dtype)
    makers = [partial(SMOOTHERS[name], **options) for name, options in settings["smoothers"]]

    def smoother(operator: NativeOperator, j: int) -> nn.Module:
        return makers[j](operator, **{"top": 1.0} if makers[j].func is Chebyshev else {})  # The top is filled in below.

    hierarchy = Hierarchy(operator, architecture, dtype, smoothers=smoother, visit_steps=settings["visit_steps"])
    network = build(hierarchy.add(*steps))
    fill(_optional_weights(network), tensors)
    if settings["smoother_given"] and makers:
        network.architecture = replace(architecture, smoother=makers[0])
    return network


def fill(weights: dict[str, Tensor], tensors: dict[str, Tensor]) -> None:
    for name, weight in weights.items():
        if tensors[name].shape != weight.shape or tensors[name].dtype not in (torch.float32, torch.float64):
            raise InputError(f"{name} has shape {tuple(tensors[name].shape)}, not {tuple(weight.shape)} of reals")
        weight.data = tensors[name].detach().to(weight.device, copy=True)


def _smoothed(network: Network) -> list[Any]:
    return [level for level in network.levels if isinstance(level, Level) and network.architecture.method != "unigrid"]


def _optional_weights(network: Network) -> dict[str, Tensor]:
    weights: dict[str, Tensor] = {}
    for j, level in enumerate(_smoothed(network)):
        names = [*level.smoother._parameters, *level.smoother._buffers]
        weights |= {f"{j}.{name}": tensor for name, tensor in zip(names, own_tensors(level.smoother), strict=True)}
        if level.restriction.free is not None:
            weights[f"{j}.restriction"] = level.restriction.free.weight
    return weights


def _steps(operator: Any, settings: dict[str, Any], tensors: dict[str, Tensor], dtype: torch.dtype) -> list[StepDown]:
    """Indices and colourings are checked here, since compiled kernels follow them without looking."""
    steps, unigrid, quaternion = [], settings["method"] == "unigrid", bool(settings["quaternion"])
    above, rows = operator.matrix(operator.dtype).pattern, operator.layout.components
    for j, bounds in enumerate(settings.get("colours", ())):
        colours = tuple(inputs.integer(bound, "a colour bound") for bound in bounds)
        offsets, columns = tensors[f"{j}.offsets"].numpy(), tensors[f"{j}.columns"].numpy()
        blocks = restored(tensors[f"{j}.kernel"])
        size = blocks.shape[-1]
        fits = blocks.shape == (len(columns), rows, size) and blocks.dtype == dtype and 0 < size <= sparse.MAX_BLOCK
        if not fits or len(offsets) != above.height + 1 or colours[-1] > len(columns):
            raise InputError(f"the weights of layer {j} do not fit the layer above")
        weights = sparse.BlockMatrix(sparse.Pattern.checked(offsets, columns, colours[-1]), blocks, quaternion)
        pattern, near_null = sparse.galerkin_pattern(above, weights.pattern, colours), None
        pattern.check_colours()
        if not unigrid:
            fine, coarse = restored(tensors[f"{j}.smooth"]), restored(tensors[f"{j}.coarse"])
            shapes = (above.height, rows, size), (colours[-1], weights.block_shape[1], size)
            if (fine.shape, coarse.shape) != shapes or not fine.dtype == coarse.dtype == dtype:
                raise InputError(f"the near-null vectors of layer {j} do not fit its weights")
            above, rows, near_null = pattern, weights.block_shape[1], NearNull(weights, fine, coarse)
        steps.append(StepDown(weights, colours, near_null))
    return steps


def _fermion_steps(operator: Any, settings: dict[str, Any], stored: Weights, dtype: torch.dtype) -> list[StepDown]:
    plan = [
        (tuple(inputs.integer(count, "a number of boxes", 1) for count in counts), inputs.integer(width, "a width", 1))
        for counts, width in settings["boxes"]
    ]
    require_whole_boxes(operator.split, operator.split.whole(operator.grid.shape), plan[0][0])
    stack, steps = stacked_aggregates(operator, plan), []
    if stack[-1].coarse.rows * stack[-1].coarse.block > MAX_DENSE:
        raise InputError("the network's last layer is too large")
    for j, aggregates in enumerate(stack):
        blocks = restored(stored(j, aggregates), dtype)
        if blocks.shape[1:] != (aggregates.fine.block, aggregates.coarse.block):
            raise InputError("the weights of a layer do not fit its boxes")
        weights = sparse.BlockMatrix(aggregates.pattern, blocks)
        steps.append(StepDown(weights, aggregates.coarse.row_colours, aggregates=aggregates))
    return steps
