"""What a back end is, and the choice of one: the tensor's device decides."""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any, Protocol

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

    def multiply(self, matrix: BlockMatrix, x: Tensor, base: Tensor | None, sign: int) -> Tensor: ...
    def hop(self, hopping: Hopping, parity: int | None, x: Tensor, base: Any, factors: Any, sign: int) -> Tensor: ...
    def sweep_down(self, splitting: Splitting, rhs: Tensor) -> tuple[Tensor, Tensor]: ...
    def sweep_up(self, splitting: Splitting, rhs: Tensor, start: Tensor | None) -> Tensor: ...
    def sampled_product(
        self, pattern: Pattern, left: Tensor, right: Tensor, quaternion: bool, base: Tensor | None, sign: int
    ) -> Tensor: ...
    def sampled_triangles(self, pattern: Pattern, lower: Any, upper: Any, quaternion: bool, up: bool) -> Tensor: ...
    def product(self, left: BlockMatrix, right: BlockMatrix, pattern: Pattern) -> Tensor: ...
    def mirror(self, pattern: Pattern, blocks: Tensor, quaternion: bool) -> Tensor: ...
    def gather(self, pattern: Pattern, x: Tensor, factors: Tensor, dtype: torch.dtype) -> Tensor: ...
    def scale(self, x: Tensor, factors: Tensor, dtype: torch.dtype) -> Tensor: ...
    def concatenate(self, first: Tensor, second: Tensor) -> Tensor: ...
    def dot(self, a: Tensor, b: Tensor) -> Tensor: ...
    def complex_dot(self, a: Tensor, b: Tensor) -> Tensor: ...
    def combine(self, x: Tensor, factors: Tensor, y: Tensor, out: Tensor | None) -> Tensor: ...
    def complex_combine(self, x: Tensor, factors: Tensor, y: Tensor, out: Tensor) -> object: ...
    def quotient(self, numerators: Tensor, denominators: Tensor, sign: int, sizes: Tensor, goals: Tensor) -> Tensor: ...
    def advance(
        self,
        steps: Tensor,
        direction: Tensor,
        image: Tensor,
        x: Tensor,
        residual: Tensor,
        rounded: Tensor,
        squares: Tensor,
    ) -> None: ...
    def fingerprint(self, tensor: Tensor) -> int: ...
    def empty_like(self, tensor: Tensor, dtype: torch.dtype | None) -> Tensor: ...
    def replayed(self, function: Callable) -> Callable: ...


def backend_for(tensor: Tensor) -> Backend:
    if is_compiled(tensor):
        return _compiled()
    return reference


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
