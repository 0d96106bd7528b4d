"""How a `state_dict` carries patterns and structure, and how it is loaded whole or not at all.

Patterns and settings are tensors of integers under keys of their own. So they survive whatever keeps the weights:
renaming the keys, safetensors, or averaging the states of one run.
"""

import json
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from torchmg.runtime import transforms
from torchmg.runtime.inputs import InputError, StateError

State = dict[str, Tensor]
Settings = dict[str, Any]
"""Plain values as JSON holds them."""
TABLES = ("_parameters", "_buffers", "_modules")


@dataclass(frozen=True)
class Loading:
    """A `state_dict` on its way into the module `root`, whose keys in it start with `prefix`."""

    root: nn.Module
    state: State
    prefix: str
    signatures: dict[str, object]
    """What each part's `_structure` was, by its name. It is empty if the `state_dict` has lost its metadata."""

    def of(self, name: str) -> State:
        """The entries of the part with this name, without their prefix."""
        return under(self.state, self.prefix_of(name))

    def take(self, name: str, keys: Iterable[str]) -> State:
        """Removes those of a part's entries that are no weights, since PyTorch would call them unexpected."""
        start = self.prefix_of(name)
        return {key: self.state.pop(start + key) for key in keys if start + key in self.state}

    def prefix_of(self, name: str) -> str:
        return f"{self.prefix}{name}." if name else self.prefix


def under(state: State, prefix: str) -> State:
    """The entries whose keys start with the prefix, without it."""
    return {key.removeprefix(prefix): value for key, value in state.items() if key.startswith(prefix)}


def from_indices(indices: NDArray | tuple[int, ...]) -> Tensor:
    """A copy, since kernels follow the original without looking."""
    with transforms.outside():
        return torch.from_numpy(np.array(indices, dtype=np.int32))


def to_indices(tensor: Tensor) -> NDArray[np.int32]:
    """Arithmetic on a whole `state_dict` turns integers into floats, which are taken back."""
    values = tensor.detach().cpu()
    return (values.round() if values.is_floating_point() else values).to(torch.int32).numpy().copy()


def holds_indices(tensor: Tensor) -> bool:
    """Whether they have been spared a cast to half precision, which rounds all but the smallest."""
    return tensor.dtype not in (torch.float16, torch.bfloat16)


def from_settings(settings: Settings, length: int = 0) -> Tensor:
    """JSON, with a byte in each number, and with spaces up to the `length`."""
    return from_indices(np.frombuffer(json.dumps(settings).ljust(length).encode(), np.uint8))


def to_settings(tensor: Tensor) -> Settings:
    return json.loads(to_indices(tensor).astype(np.uint8).tobytes())


@contextmanager
def untrusted(what: str) -> Iterator[None]:
    """Whatever goes wrong with a part of a `state_dict` is its fault."""
    try:
        yield
    except StateError:
        raise
    except (InputError, LookupError, TypeError, ValueError, AttributeError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else str(error)
        raise StateError(f"size mismatch: {what} in the state_dict does not fit here ({cause})") from None


@contextmanager
def all_or_nothing(root: nn.Module, parts: Callable[[nn.Module], Iterable[nn.Module]]) -> Iterator[None]:
    """Undoes the changes to the attributes of all `parts` of the root if there is an error.

    Otherwise a parameter that was replaced by one of another shape stays the same object, so that an optimiser which
    was made earlier still trains it.
    """
    before = [(part, _attributes(part)) for part in parts(root)]
    weights = dict(root.named_parameters())
    try:
        yield
    except BaseException:
        for part, attributes in before:
            vars(part).clear()
            vars(part).update(attributes)
        raise
    for name, new in list(root.named_parameters()):
        old = weights.get(name, new)
        if old is not new:
            old.grad = None
            old.data = new.data
            owner, _, key = name.rpartition(".")
            root.get_submodule(owner)._parameters[key] = old


def _attributes(module: nn.Module) -> dict[str, object]:
    return vars(module) | {table: dict(vars(module)[table]) for table in TABLES}


def fill(weights: State, tensors: State) -> None:
    """Sets weights from the tensors of a file."""
    for name, weight in weights.items():
        if tensors[name].shape != weight.shape or tensors[name].dtype not in (torch.float32, torch.float64):
            raise InputError(f"{name} has shape {tuple(tensors[name].shape)}, not {tuple(weight.shape)} of reals")
        weight.data = tensors[name].detach().to(weight.device, copy=True)
