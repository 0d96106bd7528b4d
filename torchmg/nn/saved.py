"""A network that is as `fit` built it, as the settings and named tensors of a file, and back from untrusted ones."""

from dataclasses import replace
from typing import cast

import torch
from torch import nn

from torchmg.modules.computed import computed_names
from torchmg.modules.derived import own_tensors
from torchmg.modules.state import Settings, State, fill
from torchmg.nn import petrov, structure
from torchmg.nn.network import Network
from torchmg.nn.smoothers import Smoother
from torchmg.nn.transfer import COLOURS, COLUMNS, GROWN, IDEAL_KEYS, OFFSETS
from torchmg.operators import CoupledOperator, NativeOperator

NAMES_IN_FILES = {
    "weight": "kernel",
    OFFSETS: "offsets",
    COLUMNS: "columns",
    COLOURS: "colours",
    GROWN: "grown",
    "near_null.fine": "smooth",
    "near_null.coarse": "coarse",
    **{key: key for key in (*IDEAL_KEYS, *petrov.RESTRICTION_KEYS)},
}
"""The name in a file of each entry of an interpolation's `state_dict`."""


def obstacle(network: nn.Module) -> str | None:
    """Why this network does not follow from its architecture and its stored weights, if it does not."""
    if not isinstance(network, Network):
        return "fit did not build its network"
    if not isinstance(network.operator, CoupledOperator):
        return f"its operator is a {type(network.operator.public).__name__}"
    if any(map(computed_names, network.modules())):
        return "one of its weights is computed from other tensors"
    for level in structure.smoothed_levels(network):
        smoother = level.smoother
        is_known = type(smoother) in structure.SMOOTHERS.values()
        if not is_known or cast(Smoother, smoother).operator.ungrounded() is not level.operator.ungrounded():
            return f"it has a {type(smoother).__name__} as a smoother"
    built = type(network) is Network and network.wiring() == network.wiring_as_built
    return None if built else "its network is not as fit built it"


def describe(network: Network) -> tuple[Settings, State]:
    tensors = _optional_weights(network)
    for depth, layer in enumerate(network.interpolations):
        tensors |= {f"{depth}.{NAMES_IN_FILES[key]}": tensor for key, tensor in layer.state_dict().items()}
    return structure.settings_of(network), tensors


def restore(
    operator: NativeOperator, settings: Settings, tensors: State, weights: structure.Weights | None = None
) -> Network:
    def layer(depth: int) -> State:
        names = {key: f"{depth}.{name}" for key, name in NAMES_IN_FILES.items()}
        return {key: tensors[name] for key, name in names.items() if name in tensors}

    architecture = structure.architecture_in(settings)
    layers = [layer(depth) for depth in range(min(settings["layers"], len(tensors) + len(settings["boxes"])))]
    network = Network(structure.hierarchy_of(operator, architecture, settings, layers, weights))
    fill(_optional_weights(network), tensors)
    if settings["smoother_given"] and settings["smoothers"]:
        network.architecture = replace(architecture, smoother=structure.smoother_in(settings, 0))
    return network


def _optional_weights(network: Network) -> State:
    """Those of the smoothers and of free restrictions."""
    weights: dict[str, torch.Tensor] = {}
    for depth, level in enumerate(structure.smoothed_levels(network)):
        if (smoother := level.smoother) is not None:
            names = [f"{depth}.{name}" for name in (*smoother._parameters, *smoother._buffers)]
            weights.update(zip(names, own_tensors(smoother), strict=True))
        if isinstance(free := level.restriction.free, nn.Module):
            weights[f"{depth}.restriction"] = free.get_parameter("weight")
    return weights
