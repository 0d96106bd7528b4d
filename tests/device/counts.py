"""What work on a GPU costs, counted on the simulated one. The tests bound these counts, and the manual prints them."""

from collections import Counter
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple
from unittest import mock

import torch

import torchmg as mg
from tests.device import simulated, stand_ins, traffic
from tests.device.operations import counts
from tests.helpers import randn
from torchmg import sparse
from torchmg.operators.even_odd import EVEN
from torchmg.sparse import compaction, forms
from torchmg.sparse.gpu import launch, primitives, tape
from torchmg.sparse.selftest import survey

KINDS = ("kernels", "launches", "graphs", "waits", "uploads")


class _Counted(BaseException):
    """Ends a solve."""


class Call(NamedTuple):
    launches: int
    moved: float
    """Bytes for each site and column."""
    sectors: float
    """The same, if each access is rounded up to whole sectors."""
    form: forms.Form
    """Of the last kernel."""


def of_a_hop(operator, batch, dtype=torch.complex64):
    """A hop onto the even sites, added to a vector."""
    reduction = operator.to(simulated.DEVICE).reduction(dtype)
    x, base = (randn(operator.evens, operator.layout.components, batch, dtype=dtype).to(simulated.DEVICE) for _ in "xy")
    return _of_a_call(lambda: reduction.hop(x, EVEN, base, -1), operator.evens * batch)


def of_a_product(operator, batch, dtype=torch.complex64):
    """The whole operator, with its clover term."""
    times, layout = operator.to(simulated.DEVICE).action(dtype).times, operator.layout
    x = randn(layout.sites, layout.components, batch, dtype=dtype).to(simulated.DEVICE)
    return _of_a_call(lambda: times(x), layout.sites * batch)


@contextmanager
def in_16_bits():
    """As within the network of a lattice that is large enough."""
    with mock.patch.object(compaction, "SMALLEST", 1), compaction.compacting():
        yield


@torch.no_grad()
def _of_a_call(call, results):
    call()  # The first call checks the kernel and uploads the indices.
    gpu_tiles = mock.patch.object(launch, "INTERPRETED_TILE", 0)  # Spare threads of a larger tile would load too.
    with gpu_tiles, simulated.counting() as counted, traffic.watched() as moved, _noting_forms() as used:
        call()
    bytes_moved = moved["loaded"] + moved["stored"]
    return Call(counted["launches"], bytes_moved / results, moved["sectors"] / results, [*used.values()][-1])


@contextmanager
def _noting_forms():
    """The form of the primitive that made each kind of `traffic.launch`."""
    used, running, start = {}, [], tape.Launch.run

    def called(primitive, form, *arguments):
        running.append(form)
        try:
            return primitive(form, *arguments)
        finally:
            running.pop()

    def started(one):
        if running:
            used[traffic.launch(one.kernel, one.arguments, one.constants)] = running[0]
        start(one)

    names = {form.primitive for form in survey.usual_forms()}
    replacements = {name: partial(called, getattr(primitives, name)) for name in names}
    with mock.patch.multiple(primitives, **replacements), mock.patch.object(tape.Launch, "run", started):
        yield used


def of_an_iteration(solver, f):
    """From the second replay of a solve's graph to the third. The first is the one that is checked.

    Under "asked" are the bytes that the threads load, for each form and kernel.
    """
    replay, marks, watching = simulated.Graph.replay, [], sparse.Directions.__init__
    kept, moved = [], {}

    def marked(graph):
        marks.append(counts.copy())
        if len(marks) == 3:
            raise _Counted
        with traffic.watched(lambda: [group for directions in kept for group in directions.groups]) as now:
            replay(graph)
        moved.update(bytes=now["loaded"] + now["stored"], asked=Counter())
        for kind in now.keys() & used.keys():
            moved["asked"][used[kind], kind[0]] += now[kind]

    def noted(directions, *arguments):
        kept.append(directions)
        watching(directions, *arguments)

    with (
        mock.patch.object(simulated.Graph, "replay", marked),
        mock.patch.object(sparse.Directions, "__init__", noted),
        _noting_forms() as used,
    ):
        try:
            solver.to(simulated.DEVICE).solve(f.to(simulated.DEVICE))
        except _Counted:
            return {name: marks[2][name] - marks[1][name] for name in KINDS} | moved
    raise AssertionError("the solve ended before its graph was replayed three times")


@stand_ins.for_wilson_fermions()
def peak_memory(links, capacity, **options):
    """The most bytes a site in a Wilson set-up, in a solve for one column, and in one for a propagator.

    Links, sources and solutions count too. The device has so many bytes a site, or with None plenty.
    """
    usage, sites, peaks = simulated.usage, links[0, ..., 0, 0].numel(), []
    start = usage.peak = usage.baseline()

    def note():
        peaks.append((usage.peak - start) / sites)
        usage.peak = usage.now

    with mock.patch.object(usage, "capacity", usage.capacity if capacity is None else start + capacity * sites):
        links = links.to(simulated.DEVICE)
        solver = mg.fit(mg.wilson(links, **options), steps=0)
        note()
        solver.solve(mg.source(solver.operator)[0].clone())
        note()
        solver.solve(mg.source(solver.operator))
        note()
    return peaks
