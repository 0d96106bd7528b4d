"""Saved solvers: the operator, the network, and how to set it up again."""

from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchmg import operators
from torchmg.coarsening import SetUp
from torchmg.io import matrix_file
from torchmg.module import outside_inference
from torchmg.nn import FERMION_NETWORKS, NETWORKS, Learner, Network
from torchmg.storage import files
from torchmg.storage.archive import Archive

KIND, VERSION = "solver", 1


def describe(network: Network) -> Archive:
    parts, set_up = {"operator": network.operator.describe(), "network": network.describe()}, {**network.set_up_options}
    if isinstance(set_up.get("learner"), Learner):
        parts["learner"] = set_up.pop("learner").describe()
    settings: dict[str, Any] = {"kind": network.operator.kind, "set_up": set_up, "written_by": network.written_by}
    settings |= {part: values for part, (values, _) in parts.items()}
    tensors = {f"{part}.{name}": tensor for part, (_, named) in parts.items() for name, tensor in named.items()}
    return Archive.of(KIND, VERSION, settings, tensors)


@torch.no_grad()
@outside_inference()
def restore(archive: Archive) -> Network:
    with archive.opened(KIND, VERSION) as (settings, tensors):
        parts: dict[str, dict[str, Tensor]] = {"operator": {}, "network": {}, "learner": {}}
        for key, tensor in tensors.items():
            part, name = key.split(".", 1)
            parts[part][name] = tensor
        operator = operators.KINDS[settings["kind"]].restore(settings["operator"], parts["operator"])
        kind = FERMION_NETWORKS.get(operator.kind) or NETWORKS[settings["network"]["method"]]
        if operator.kind not in FERMION_NETWORKS:
            operator.check_hermitian()
        network = kind.restore(operator, settings["network"], parts["network"])
        if "learner" in settings:
            settings["set_up"]["learner"] = Learner.restore(settings["learner"], parts["learner"])
        network.set_up_options = vars(SetUp(**settings["set_up"]))
        network.written_by = settings["written_by"] and str(settings["written_by"])
        return network


def load(path: files.PathLike) -> Network:
    archive = Archive.read(Path(path))
    with files.reading(Path(path)):
        return restore(archive)


def holds_archive(path: Path) -> bool:
    """Whether this looks like a saved solver, a learner or a checkpoint, rather than an operator's data."""
    start = files.head(path)
    from_torch = start.startswith(files.ZIP_MAGIC) and not matrix_file.holds_matrix(path)
    return start[8:10] == b'{"' or (from_torch and isinstance(files.read_torch(path), dict))
