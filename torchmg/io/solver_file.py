"""Saved solvers: the operator, the network, and how to set it up again."""

from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchmg import operators
from torchmg.io import matrix_file
from torchmg.learners import Learner
from torchmg.modules.derived import constants
from torchmg.nn import Network, saved
from torchmg.nn.hierarchy import FallbackSetUp
from torchmg.operators.split_stencil import SplitStencil
from torchmg.runtime import inputs
from torchmg.setup.networks import SetUp
from torchmg.storage import files
from torchmg.storage.archive import Archive

KIND, VERSION = "solver", 5


@constants()
def describe(network: Any) -> Archive:
    return Archive.of(KIND, VERSION, *contents(network))


def contents(network: Any) -> tuple[dict[str, Any], dict[str, Tensor]]:
    parts, set_up = (
        {"operator": network.operator.describe(), "network": saved.describe(network)},
        {**network.set_up_options},
    )
    if isinstance(set_up.get("learner"), Learner):
        parts["learner"] = set_up.pop("learner").describe()
    settings = {
        "kind": network.operator.kind,
        "set_up": set_up,
        "written_by": network.written_by,
        "fallbacks": network.fallbacks,
        "choice": network.choice,
        "seed": network.seed,
        "reserve": (reserve := network.fallback_set_up()) and vars(reserve),
    }
    settings |= {part: values for part, (values, _) in parts.items()}
    tensors = {f"{part}.{name}": tensor for part, (_, named) in parts.items() for name, tensor in named.items()}
    return settings, tensors


@constants()
def restore(archive: Archive) -> Network:
    with archive.opened(KIND, VERSION, MIGRATIONS) as (settings, tensors):
        return network_of(settings, tensors)


def network_of(settings: dict[str, Any], tensors: dict[str, Tensor], weights: saved.Weights | None = None) -> Network:
    parts: dict[str, dict[str, Tensor]] = {"operator": {}, "network": {}, "learner": {}}
    for key, tensor in tensors.items():
        part, name = key.split(".", 1)
        parts[part][name] = tensor
    is_split = any(map(inputs.is_distributed, parts["operator"].values()))
    kind = SplitStencil if is_split and settings["kind"] == "stencil" else operators.KINDS[settings["kind"]]
    operator = kind.restore(settings["operator"], parts["operator"])
    network = saved.restore(operator, settings["network"], parts["network"], weights)
    if "learner" in settings:
        settings["set_up"]["learner"] = Learner.restore(settings["learner"], parts["learner"])
    network.set_up_options = vars(SetUp(**settings["set_up"]))
    network.written_by = settings["written_by"] and str(settings["written_by"])
    network.fallbacks = tuple(map(str, settings["fallbacks"]))
    network.choice = settings["choice"] and str(settings["choice"])
    network.seed = inputs.generator(settings["seed"]).initial_seed()
    if (reserve := settings["reserve"]) is not None:
        SetUp(**network.set_up_options | reserve["changes"])
        allowance = inputs.integer(reserve["allowance"], "the allowance", 1)
        network.set_fallback(FallbackSetUp(allowance, reserve["changes"], bool(reserve["guessing"])))
    return network


def _from_version_1(settings: dict[str, Any], tensors: dict[str, Tensor]) -> None:
    """In version 1 the smoothers followed from the operator and the method, and each level smoothed once."""
    network, smoothers = settings["network"], []
    for j in range(len(network.get("boxes") or network["colours"])):
        if settings["kind"] == "wilson":
            smoothers.append(["Polynomial", {"degree": network["degrees"][j > 0]}])
        elif settings["kind"] == "staggered" and not j:
            smoothers.append(["Chebyshev", {"degree": network["degrees"][0], "jacobi": False}])
            tensors["network.0.top"] = torch.tensor(inputs.number(network["top"], "top"), dtype=torch.float64)
        else:
            smoothers.append(["DampedJacobi" if network["method"] == "feedforward" else "GaussSeidel", {}])
    usual = {"tied": True, "constrained": True, "visit_steps": 2, "sweeps": 1, "smoother_given": False}
    settings["network"] = (
        usual | network | {"smoothers": smoothers, "quaternion": settings["operator"].get("quaternion")}
    )
    settings["fallbacks"] = []


def _from_version_2(settings: dict[str, Any], tensors: dict[str, Tensor]) -> None:
    """Until version 2 a network always worked on the operator itself."""
    settings["operator"]["lift"] = None


def _from_version_3(settings: dict[str, Any], tensors: dict[str, Tensor]) -> None:
    """Until version 3 every solver had a network, which was final."""
    settings["network"]["krylov_alone"] = False
    settings |= {"choice": None, "seed": 0, "reserve": None}


def _from_version_4(settings: dict[str, Any], tensors: dict[str, Tensor]) -> None:
    """Until version 4 there was no twisted mass, and a staggered operator had the links that it hops on."""
    added: dict[str, dict] = {"wilson": {"mu": 0.0}, "staggered": {"naik_epsilon": None, "adjoint": False}}
    settings["operator"] |= added.get(settings["kind"], {})


MIGRATIONS = [_from_version_1, _from_version_2, _from_version_3, _from_version_4]


def load(path: files.PathLike) -> Network:
    archive = Archive.read(Path(path))
    with files.reading(Path(path)):
        return restore(archive)


def holds_archive(path: Path) -> bool:
    """Whether this looks like a saved solver, a learner or a checkpoint, rather than an operator's data."""
    start = files.head(path)
    from_torch = start.startswith(files.ZIP_MAGIC) and not matrix_file.holds_matrix(path)
    return start[8:10] == b'{"' or (from_torch and isinstance(files.read_torch(path), dict))
