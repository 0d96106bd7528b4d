"""The base of all modules here: casts that keep imaginary parts, and matrices derived once from weights."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from itertools import chain
from typing import Any, Self, TypeVar

import torch
from torch import Tensor, nn

from torchmg import sparse
from torchmg.inputs import reals

T = TypeVar("T")

GRADIENTS = "gradients"
"""The key under which a store says that its values carry gradients, whatever mode first asks for them."""

_assembly: ContextVar[dict | None] = ContextVar("assembly", default=None)


class Module(nn.Module):
    """Stores complex tensors as pairs of reals, `(..., 2)`, so that a cast changes their precision and nothing else.

    A cast to half precision, which no kernel here supports, leaves the precision as it is.
    """

    def __init__(self) -> None:
        super().__init__()
        self._kept: tuple[Any, dict] = (None, {})

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        def guarded(tensor: Tensor) -> Tensor:
            cast = fn(tensor)
            if cast.dtype == tensor.dtype:
                return cast
            precision = cast.dtype.to_real()
            usable = tensor.is_floating_point() and precision in (torch.float32, torch.float64)
            return tensor.to(cast.device, precision if usable else tensor.dtype)

        self._kept = (None, {})
        return super()._apply(guarded, recurse)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_kept": (None, {})}

    def refer(self, **modules: nn.Module | None) -> None:
        """Use modules that are registered elsewhere, without listing their weights twice."""
        self.__dict__.update(modules)

    def assembly(self) -> dict:
        """A store for `derived` values: empty when gradients are wanted, else kept until the weights change."""
        tensors = list(chain(self.parameters(), self.buffers()))
        if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors):
            self.__dict__["_kept"] = (None, {})  # an optimiser may follow, and not all of them count as a change
            return {GRADIENTS: True}
        state = [(id(tensor), 0 if tensor.is_inference() else tensor._version) for tensor in tensors]
        kept = self._kept
        if kept[0] != state:
            kept = self.__dict__["_kept"] = (state, {"tensors": tensors})  # held, so that their ids stay theirs
        return kept[1]


@contextmanager
def assembled(store: dict) -> Iterator[None]:
    """Within this block and thread, each `derived` method runs once."""
    token = _assembly.set(store)
    try:
        yield
    finally:
        _assembly.reset(token)


def presume(store: dict, method: Any, *arguments: Any, value: Any) -> None:
    """Give a bound `derived` method its value in this store, where that is already known."""
    store[id(method.__self__), method.__name__, *arguments] = value


def derived(method: Callable[..., T]) -> Callable[..., T]:
    """Marks a method that computes something from the weights and its arguments, such as a dtype."""

    @wraps(method)
    def remembered(self: Any, *arguments: Any) -> T:
        store = _assembly.get()
        if store is None:
            with assembled({GRADIENTS: torch.is_grad_enabled()}):
                return remembered(self, *arguments)
        key = (id(self), method.__name__, *arguments)
        if key not in store:
            with outside_inference(), torch.set_grad_enabled(store.get(GRADIENTS, False)), sparse.unrecorded():
                store[key] = method(self, *arguments)
        return store[key]

    return remembered


@contextmanager
def outside_inference() -> Iterator[None]:
    """Tensors made here can enter autograd later, and keep the precision they are given."""
    gradients = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.set_grad_enabled(gradients), without_autocast():
        yield


@contextmanager
def without_autocast() -> Iterator[None]:
    active = [device for device in ("cpu", "cuda") if torch.is_autocast_enabled(device)]
    for device in active:
        torch.set_autocast_enabled(device, False)
    try:
        yield
    finally:
        for device in active:
            torch.set_autocast_enabled(device, True)


def stored(blocks: Tensor) -> Tensor:
    """Blocks as a module keeps them: `(..., rows, columns, 1 or 2)` reals."""
    return reals(blocks) if blocks.is_complex() else blocks[..., None]


def restored(tensor: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """The inverse of `stored`."""
    blocks = torch.view_as_complex(tensor) if tensor.shape[-1] == 2 else tensor.squeeze(-1)
    return blocks if dtype is None else blocks.to(dtype)


def with_precision(dtype: torch.dtype, precision: torch.dtype) -> torch.dtype:
    """The real or complex type that `dtype` is, in another precision."""
    return precision.to_complex() if dtype.is_complex else precision.to_real()
