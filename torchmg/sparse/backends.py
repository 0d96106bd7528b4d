"""What a back end is, and the choice of one: the tensor's device decides."""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Protocol

import torch
from torch import Tensor

from torchmg import transforms
from torchmg.sparse import reference
from torchmg.sparse.hopping import Hopping
from torchmg.sparse.matrix import BlockMatrix, Splitting
from torchmg.sparse.pattern import Pattern

_torch_only: ContextVar[bool] = ContextVar("torch_only", default=False)


class Backend(Protocol):
    """The primitives, on checked arguments and without derivatives. `reference` says what each computes."""

    BATCH: int
    multiply: Callable[[BlockMatrix, Tensor, Tensor | None, int], Tensor]
    hop: Callable[[Hopping, int | None, Tensor, Tensor | None, tuple[float, float], int], Tensor]
    sweep_down: Callable[[Splitting, Tensor], tuple[Tensor, Tensor]]
    sweep_up: Callable[[Splitting, Tensor, Tensor | None], Tensor]
    sampled_product: Callable[[Pattern, Tensor, Tensor, bool, Tensor | None, int], Tensor]
    sampled_triangles: Callable[[Pattern, tuple[Tensor, Tensor], tuple[Tensor, Tensor], bool, bool], Tensor]
    product: Callable[[BlockMatrix, BlockMatrix, Pattern], Tensor]
    mirror: Callable[[Pattern, Tensor, bool], Tensor]
    gather: Callable[[Pattern, Tensor, Tensor, torch.dtype], Tensor]
    scale: Callable[[Tensor, Tensor, torch.dtype], Tensor]
    concatenate: Callable[[Tensor, Tensor], Tensor]
    dot: Callable[[Tensor, Tensor], Tensor]
    complex_dot: Callable[[Tensor, Tensor], Tensor]
    combine: Callable[[Tensor, Tensor, Tensor, Tensor | None], Tensor]
    complex_combine: Callable[[Tensor, Tensor, Tensor, Tensor], object]
    quotient: Callable[[Tensor, Tensor, int, Tensor, Tensor], Tensor]
    advance: Callable[[Tensor, Tensor, Tensor, Tensor, Tensor, Tensor, Tensor], None]
    fingerprint: Callable[[Tensor], int]
    empty_like: Callable[[Tensor, torch.dtype | None], Tensor]
    replayed: Callable[[Callable], Callable]


def backend_for(tensor: Tensor) -> Backend:
    return _compiled() if is_compiled(tensor) else reference


def is_compiled(tensor: Tensor) -> bool:
    return tensor.is_cpu and not (_torch_only.get() or transforms.active())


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
def _compiled() -> Backend:
    with without_collection():  # Importing Numba takes a while, so it waits until it is needed.
        from torchmg.sparse.compiled import backend
    return backend
