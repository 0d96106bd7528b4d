"""What a set-up on a GPU leaves to the host for each site: its time, and the bytes that it uploads and downloads.

The Triton back end prepares each launch as it would for a GPU. No kernel runs; Numba computes the values off the clock.
"""

import dataclasses
import weakref
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple
from unittest import mock

import numpy as np
from torch.utils._pytree import tree_leaves

import torchmg as mg
from tests.device import memory, simulated, traffic
from tests.device.clock import clock
from torchmg.sparse import Pattern, backends, forms, recording_to, reference
from torchmg.sparse.gpu import primitives
from torchmg.sparse.lazy import without_collection

INDEXED = "multiply", "hop", "sweep_down", "sweep_up", "product", "mirror", "gather"
"""The primitives of a set-up that read indices. The reference serves the others, on the device."""


class Work(NamedTuple):
    sites: int
    stretches: list[float]
    uploaded: int
    downloaded: int


class _Backend:
    def __init__(self):
        self._copies = weakref.WeakKeyDictionary()
        for name in INDEXED:
            setattr(self, name, partial(self._primitive, name))

    def __getattr__(self, name):
        return getattr(reference, name)

    def _primitive(self, name, *arguments):
        results = getattr(primitives, name)(getattr(forms, name)(*arguments), *arguments)
        if not clock.is_rehearsed:
            with clock.paused(), recording_to(None):
                values = getattr(backends.compiled_backend(), name)(*self._on_host(arguments))
                for result, value in zip(tree_leaves(results), tree_leaves(values), strict=True):
                    memory.to_host(result).copy_(value)
        return results

    def _on_host(self, value):
        """A copy for Numba, so that what Numba derives from it spares the set-up nothing."""
        if isinstance(value, Pattern):
            if value not in self._copies:
                self._copies[value] = Pattern(*_arrays(value), value.width, value.colours)
            return self._copies[value]
        if isinstance(value, tuple):
            return tuple(map(self._on_host, value))
        if dataclasses.is_dataclass(value):
            fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
            fields = {name: {} if name == "prepared" else self._on_host(part) for name, part in fields.items()}
            return type(value)(**fields)
        return memory.to_host(value) if memory.is_simulated(value) else value


def _arrays(pattern):
    return pattern.offsets, pattern.columns


@contextmanager
def quickly():
    """The simulated device at nearly the speed of the CPU."""
    backend, named, storage_over = _Backend(), backends.named, memory.storage_over

    def released_later(host):
        storage = storage_over(host)
        weakref.finalize(storage, clock.released.append, host).atexit = False
        return storage

    with (
        mock.patch.object(backends, "named", lambda name: backend if name == "triton" else named(name)),
        mock.patch.object(traffic, "run", lambda *_: None),
        mock.patch.object(memory, "storage_over", released_later),
    ):
        yield
    clock.released.clear()


def of_a_set_up(make, links, repeats=0):
    """The work of making an operator from links that are on the device, and of `fit(steps=0)`.

    The time is that of the `repeats`, in which the device computes nothing. Each stretch counts with its quickest.
    """
    links, script, times = links.to(simulated.DEVICE), [], []
    for _ in range(1 + repeats):
        memory.usage.baseline()  # An earlier operator on this lattice would share its patterns.
        before = clock.moved.copy()
        with quickly(), without_collection(), clock.running(script) as stretches:
            solver = mg.fit(make(links), steps=0)
        assert not solver.fallbacks, solver.fallbacks
        del solver
        if not times:
            moved = clock.moved - before
        times.append(stretches)
    stretches = np.min(times[1:], axis=0) if repeats else []
    return Work(links[0, ..., 0, 0].numel(), stretches, moved["uploaded"], moved["downloaded"])
