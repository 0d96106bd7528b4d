"""Work spaces that wait for a later solve, and the limits on their memory."""

import itertools
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple
from weakref import WeakSet

import torch

from torchmg.runtime import devices, forks

HOST_BYTES = 2**27
"""The most that one solver keeps on the CPU."""
GPU_SHARE, FREE_SHARE = 1 / 128, 1 / 8
"""All solvers together keep at most the first share of a GPU's memory, and the second share of what is free."""
SPACES = 2
"""A solver keeps so many work spaces, since the last batch of a solve may be narrower than the others."""


class Waiting(NamedTuple):
    space: object
    size: int
    since: int


class Spare:
    """The work spaces of one solver. One that is taken is gone until it is put back, so threads never share one."""

    def __init__(self, device: torch.device) -> None:
        self.device = device
        self.is_on_gpu = devices.is_gpu(device)
        self.limit = int(GPU_SHARE * devices.total_memory(device)) if self.is_on_gpu else HOST_BYTES
        self.waiting: dict[Hashable, Waiting] = {}
        if self.is_on_gpu:
            with _lock:
                _on_gpus.add(self)

    def has_room_for(self, size: int) -> bool:
        return size <= self.limit and _is_allowed.get()

    def take(self, key: Hashable) -> Waiting | None:
        with _lock:
            return self.waiting.pop(key, None)

    def put(self, key: Hashable, space: object, size: int, has_grown: bool) -> None:
        """Those that have waited longest make room for it, if it `has_grown`: if it is new, or larger than before."""
        limit = self.limit
        if has_grown and self.is_on_gpu:
            limit = min(limit, int(FREE_SHARE * devices.free_memory(self.device)))
        if size > limit:
            return
        with _lock:
            self.waiting[key] = Waiting(space, size, next(_clock))
            if len(self.waiting) > SPACES:
                del self.waiting[next(iter(self.waiting))]
            if has_grown:
                _trim(_spares_on(self.device) if self.is_on_gpu else [self], limit)


def release(device: torch.device) -> None:
    """Frees all work spaces that wait on this GPU."""
    with _lock:
        for spare in _spares_on(devices.numbered(device)):
            spare.waiting.clear()


def is_used_on(device: torch.device) -> bool:
    """Whether any solver may keep work spaces on this GPU."""
    with _lock:
        return _is_allowed.get() and bool(_spares_on(device))


@contextmanager
def keeping_nothing() -> Iterator[None]:
    """Solves in this block and thread take no more memory than they need."""
    token = _is_allowed.set(False)
    try:
        yield
    finally:
        _is_allowed.reset(token)


def _spares_on(device: torch.device) -> list[Spare]:
    return [spare for spare in _on_gpus if spare.device == device]


def _trim(spares: list[Spare], limit: int) -> None:
    entries = [(waiting, key, spare) for spare in spares for key, waiting in spare.waiting.items()]
    excess = sum(waiting.size for waiting, _, _ in entries) - limit
    for waiting, key, spare in sorted(entries, key=lambda entry: entry[0].since):
        if excess <= 0:
            return
        del spare.waiting[key]
        excess -= waiting.size


_lock = forks.lock()
_clock = itertools.count()
_on_gpus: WeakSet[Spare] = WeakSet()
_is_allowed: ContextVar[bool] = ContextVar("keeps work spaces", default=True)
