"""What a set-up on a GPU leaves to the host for each site: its time, and the bytes that it uploads and downloads.

The Triton back end prepares each launch as it would for a GPU. No kernel runs; Numba computes the values off the clock.
"""

import dataclasses
import weakref
from contextlib import contextmanager
from functools import partial
from itertools import pairwise
from typing import NamedTuple
from unittest import mock

import numpy as np
from torch.utils._pytree import tree_leaves

import torchmg as mg
from tests.device import memory, simulated, traffic
from tests.device.clock import clock
from torchmg.sparse import Pattern, Table, backends, forms, recording_to, reference
from torchmg.sparse.gpu import primitives
from torchmg.sparse.lazy import without_collection

INDEXED = "multiply", "hop", "sweep_down", "sweep_up", "sampled_product", "product", "mirror", "gather"
"""The primitives of a set-up that read indices. The reference serves the others, on the device."""
OPERATORS = {
    "clover": ("su3", partial(mg.wilson, mass=0.0, csw=1.0)),
    "staggered": ("su3", partial(mg.staggered, mass=0.05)),
    "Laplacian": ("su2", partial(mg.covariant_laplacian, mass2=0.01)),
}


class Work(NamedTuple):
    """Of one set-up, or for each site that a larger lattice adds."""

    seconds: float
    uploaded: float
    downloaded: float
    operations: float
    """Those of the device. Each costs the host some time, whatever the size of the lattice."""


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
                arrays = (self._on_host(value.indices(name, simulated.DEVICE)) for name in ("offsets", "columns"))
                self._copies[value] = Pattern.of_tensors(*arrays, value.width, value.colours)
            return self._copies[value]
        if isinstance(value, Table):
            return self._on_host(value.on(simulated.DEVICE)).numpy()
        if isinstance(value, tuple):
            return tuple(map(self._on_host, value))
        if dataclasses.is_dataclass(value):
            fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
            fields = {name: {} if name == "prepared" else self._on_host(part) for name, part in fields.items()}
            return type(value)(**fields)
        return memory.to_host(value) if memory.is_simulated(value) else value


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


def set_up(make, links, script=None):
    """Makes an operator from links on the device, and runs `fit(steps=0)`. The results are the solver, the bytes that
    were moved, and the host's stretches of time."""
    memory.usage.baseline()  # An earlier operator on this lattice would share its patterns.
    before = clock.moved.copy()
    with quickly(), without_collection(), clock.running(script) as stretches:
        solver = mg.fit(make(links), steps=0)
    assert not solver.fallbacks, solver.fallbacks
    return solver, clock.moved - before, stretches


def of_set_ups(make, fields, repeats):
    """The `Work` on each gauge field. After a rehearsal they take turns, and each stretch counts with its quickest."""
    cases = [(links.to(simulated.DEVICE), []) for links in fields]
    moved = [set_up(make, *case)[1] for case in cases]
    turns = [[set_up(make, *case)[2] for case in cases] for _ in range(repeats)]
    seconds = [np.min(times, axis=0).sum() for times in zip(*turns, strict=True)]
    return [
        Work(time, counted["uploaded"], counted["downloaded"], len(script))
        for time, counted, (_, script) in zip(seconds, moved, cases, strict=True)
    ]


def for_each_site(make, small, large, repeats):
    """The `Work` on the small field, on the large one, and its slope between them."""
    first, second = of_set_ups(make, (small, large), repeats)
    added = large[0, ..., 0, 0].numel() - small[0, ..., 0, 0].numel()
    return first, second, Work(*((more - less) / added for less, more in zip(first, second, strict=True)))


def host(run):
    """The part of `experiments.device` that writes the table."""
    case, rows = run.config.host, []
    for name, shapes in ((name, pair) for name, series in case["shapes"].items() for pair in pairwise(series)):
        group, make = OPERATORS[name]
        first, second, slope = for_each_site(make, *(mg.hot(shape, group=group) for shape in shapes), case["repeats"])
        lattices = " to ".join("×".join(map(str, shape)) for shape in shapes)
        counts = f"{first.operations:,} to {second.operations:,}"
        numbers = first.seconds, 1e6 * slope.seconds, slope.uploaded, slope.downloaded
        rows.append([name, lattices, counts, *(f"{number:.2f}" for number in numbers)])
    header = ["set-up", "lattices", "operations", "host, s", "µs for each further site", "bytes up", "bytes down"]
    run.table("device-host", header, rows)
