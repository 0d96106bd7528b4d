"""The choice of back end: the tensor's device decides."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from importlib import import_module
from types import ModuleType

from torch import Tensor

from torchmg.sparse import reference

_torch_only: ContextVar[bool] = ContextVar("torch_only", default=False)


def backend_for(tensor: Tensor) -> ModuleType:
    return _compiled() if is_compiled(tensor) else reference


def is_compiled(tensor: Tensor) -> bool:
    return tensor.is_cpu and not _torch_only.get()


@contextmanager
def torch_backend() -> Iterator[None]:
    """Run CPU tensors through the code that CUDA tensors take, in this thread."""
    token = _torch_only.set(True)
    try:
        yield
    finally:
        _torch_only.reset(token)


@contextmanager
def without_collection() -> Iterator[None]:
    """Numba makes so many objects as it starts that the garbage collector would take a fifth of the time."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


@cache
def _compiled() -> ModuleType:
    with without_collection():  # importing Numba takes a while, so it waits until it is needed
        return import_module("torchmg.sparse.compiled.backend")
