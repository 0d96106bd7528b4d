"""Saved solvers: a JSON description and named tensors, in a safetensors file or inside a Lightning checkpoint."""

import json
import zlib
from dataclasses import asdict
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from torch import Tensor

from torchmg import inputs, operators
from torchmg.coarsening import SetUp
from torchmg.inputs import InputError
from torchmg.io import files, matrix_file
from torchmg.module import outside_inference
from torchmg.nn import FERMION_NETWORKS, NETWORKS, Network

FORMAT = "torchmg-solver"
VERSION = 1
CHECKPOINT_KEY = "torchmg"


def describe(network: Network) -> dict[str, Any]:
    """{"metadata": strings, "tensors": tensors}, which is all that `restore` needs."""
    parts = {"operator": network.operator.describe(), "network": network.describe()}
    settings = {"kind": network.operator.kind, **{part: values for part, (values, _) in parts.items()}}
    settings["set_up"] = network.set_up_options
    tensors = {
        f"{part}.{name}": tensor.to("cpu", copy=True).contiguous()
        for part, (_, named) in parts.items()
        for name, tensor in named.items()
    }
    text = json.dumps(settings)
    metadata = {"format": FORMAT, "version": str(VERSION), "settings": text, "crc32": _checksum(text, tensors)}
    return {"metadata": metadata, "tensors": tensors}


@torch.no_grad()
@outside_inference()
def restore(metadata: dict[str, str], tensors: dict[str, Tensor]) -> Network:
    if metadata.get("format") != FORMAT:
        raise InputError("this is not a saved torchmg solver")
    if metadata.get("version") != str(VERSION):
        raise InputError(f"format version {metadata.get('version')} is unknown here (up to {VERSION}); upgrade torchmg")
    try:
        if _checksum(metadata["settings"], tensors) != metadata["crc32"]:
            raise InputError("wrong checksum: the file is damaged")
        settings, parts = json.loads(metadata["settings"]), {"operator": {}, "network": {}}  # type: ignore[var-annotated]
        for key, tensor in tensors.items():
            inputs.check_finite(tensor, key)
            part, name = key.split(".", 1)
            parts[part][name] = tensor.clone()
        operator = operators.KINDS[settings["kind"]].restore(settings["operator"], parts["operator"])
        kind = FERMION_NETWORKS.get(operator.kind) or NETWORKS[settings["network"]["method"]]
        network = kind.restore(operator, settings["network"], parts["network"])
        network.set_up_options = asdict(SetUp(**settings["set_up"]))
        return network
    except InputError:
        raise
    except (LookupError, TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"the saved solver is inconsistent ({type(error).__name__}: {error})") from None


def save(network: Network, path: files.PathLike) -> None:
    contents = describe(network)
    with files.atomic(path) as file:
        file.write(safetensors.torch.save(contents["tensors"], contents["metadata"]))


def load(path: files.PathLike) -> Network:
    path = Path(path)
    if files.head(path).startswith(files.ZIP_MAGIC):
        return from_checkpoint(files.read_torch(path), path)
    with files.reading(path), outside_inference():
        try:
            with safetensors.safe_open(path, "pt") as file:
                metadata, tensors = file.metadata() or {}, {key: file.get_tensor(key) for key in file.keys()}  # noqa: SIM118
        except safetensors.SafetensorError as error:
            raise InputError(f"the file is truncated, damaged or not a saved solver ({error})") from None
        return restore(metadata, tensors)


def from_checkpoint(contents: Any, path: Path) -> Network:
    with files.reading(path):
        saved = contents.get(CHECKPOINT_KEY) if isinstance(contents, dict) else None
        if not isinstance(saved, dict) or not all(isinstance(saved.get(key), dict) for key in ("metadata", "tensors")):
            raise InputError("this is not a checkpoint of a MultigridModule")
        return restore(saved["metadata"], saved["tensors"])


def holds_solver(path: Path) -> bool:
    """Whether this looks like a saved solver or a checkpoint, rather than an operator's data."""
    start = files.head(path)
    from_torch = start.startswith(files.ZIP_MAGIC) and not matrix_file.holds_matrix(path)
    return start[8:10] == b'{"' or (from_torch and isinstance(files.read_torch(path), dict))


def _checksum(text: str, tensors: dict[str, Tensor]) -> str:
    value = zlib.crc32(text.encode())
    for key, tensor in sorted(tensors.items()):
        value = zlib.crc32(tensor.contiguous().numpy().data, zlib.crc32(f"{key}{list(tensor.shape)}".encode(), value))
    return f"{value:08x}"
