"""The host's share of work on the simulated device: its own time, and the bytes that it sends and fetches.

The simulation's arithmetic would push the host's code out of the processor's caches, the more so the larger the
lattice. So a program is rehearsed once, and then timed while the device only repeats the shapes of its results, and
the values that the host has fetched.
"""

import time
from collections import Counter
from contextlib import contextmanager
from functools import wraps
from typing import NamedTuple

import torch
from torch.utils._pytree import tree_flatten, tree_leaves

from tests.device import memory


class Clock:
    """This thread's processor time, in the stretches between the device's operations."""

    def __init__(self):
        self.moved = Counter()
        self.released = []
        """Memory of the device, which is given back in the next pause. A GPU's allocator takes no time for that."""
        self.is_rehearsed = False
        self._since = self._script = self._stretches = None

    @contextmanager
    def running(self, script=None):
        """An empty list as `script` is filled with what each operation does, and a filled one is followed."""
        self.is_rehearsed = bool(script)
        self._script = iter(script) if script else script
        self._stretches, self._since = [], time.thread_time()
        try:
            yield self._stretches
        finally:
            self._stop()
            self._script = None

    @contextmanager
    def paused(self):
        self._stop()
        self.released.clear()
        try:
            yield
        finally:
            self._since = time.thread_time()

    def operation(self, function):
        """Marks a function as the device's."""

        @wraps(function)
        def marked(*arguments, **options):
            if self._since is None or self._script is None:
                return function(*arguments, **options)
            with self.paused():
                given = tree_leaves((arguments, options))
                if self.is_rehearsed:
                    return next(self._script).repeated(given)
                before = list(map(_Place.of, given))
                result = function(*arguments, **options)
                self._script.append(_Step.of(given, before, result))
                return result

        return marked

    def _stop(self):
        self._stretches.append(time.thread_time() - self._since)
        self._since = None


class _Place(NamedTuple):
    """All of a tensor on the device but its values."""

    dtype: torch.dtype
    size: int
    view: tuple

    @classmethod
    def of(cls, value):
        if not memory.is_simulated(value):
            return None
        return cls(value.dtype, value.untyped_storage().nbytes(), (value.storage_offset(), value.shape, value.stride()))

    def given_to(self, tensor):
        return memory.point_at(tensor, memory.storage_over(torch.UntypedStorage(self.size)), *self.view)


class _Step(NamedTuple):
    """What an operation did: the arguments that it `resized`, and its `results`, each with the argument that it is."""

    arguments: int
    resized: dict
    results: list
    nesting: object

    @classmethod
    def of(cls, given, before, result):
        resized = {index: now for index, now in enumerate(map(_Place.of, given)) if now != before[index]}
        positions = {id(value): index for index, value in enumerate(given) if isinstance(value, torch.Tensor)}
        values, nesting = tree_flatten(result)
        results = [(positions.get(id(value)), _Place.of(value) or _copied(value)) for value in values]
        return cls(len(given), resized, results, nesting)

    def repeated(self, given):
        assert len(given) == self.arguments, "the program has left its script"
        for index, place in self.resized.items():
            place.given_to(given[index])
        return self.nesting.unflatten([_result(given, *result) for result in self.results])


def _result(given, position, known):
    if not isinstance(known, _Place):
        return known if position is None else given[position].copy_(known)
    if position is None:
        return known.given_to(torch._C._acc.create_empty_tensor((0,), known.dtype))
    return given[position]


def _copied(value):
    return value.clone() if isinstance(value, torch.Tensor) else value


clock = Clock()
