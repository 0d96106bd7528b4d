"""What work on a GPU costs, counted on the simulated one. The tests bound these counts, and the manual prints them."""

from collections import Counter
from unittest import mock

import torch

import torchmg as mg
from tests.device import simulated, stand_ins, traffic
from tests.device.operations import counts
from tests.helpers import randn
from torchmg import sparse
from torchmg.operators.even_odd import EVEN
from torchmg.sparse.gpu import launch

KINDS = ("kernels", "launches", "graphs", "waits", "uploads")


class _Counted(BaseException):
    """Ends a solve."""


def of_a_hop(operator, batch, dtype=torch.complex64):
    """A hop onto the even sites, added to a vector: launches, and bytes and sectors for each site and column."""
    reduction = operator.to(simulated.DEVICE).reduction(dtype)
    x, base = (randn(operator.evens, operator.layout.components, batch, dtype=dtype).to(simulated.DEVICE) for _ in "xy")
    return _of_a_call(lambda: reduction.hop(x, EVEN, base, -1), operator.evens * batch)


def of_a_product(operator, batch, dtype=torch.complex64):
    """The same for the whole operator, with its clover term."""
    times, layout = operator.to(simulated.DEVICE).action(dtype).times, operator.layout
    x = randn(layout.sites, layout.components, batch, dtype=dtype).to(simulated.DEVICE)
    return _of_a_call(lambda: times(x), layout.sites * batch)


@torch.no_grad()
@mock.patch.object(launch, "INTERPRETED_TILE", 0)  # A program shares loads, so it must be as small as on a GPU.
def _of_a_call(call, results):
    with mock.patch.object(launch, "INTERPRETED_TILE", 2**19):
        call()  # The first call checks the kernel and uploads the indices.
    with simulated.counting() as counted, traffic.watched() as moved:
        call()
    return counted["launches"], (moved["loaded"] + moved["stored"]) / results, moved["sectors"] / results


def of_an_iteration(solver, f):
    """From the second replay of a solve's graph to the third. The first is the one that is checked."""
    replay, marks, watching = simulated.Graph.replay, [], sparse.Directions.__init__
    kept, moved = [], Counter()

    def marked(graph):
        marks.append(counts.copy())
        if len(marks) == 3:
            raise _Counted
        with traffic.watched(
            lambda: [group for directions in kept for group in directions.groups], by_site=True
        ) as now:
            replay(graph)
        moved["bytes"] = now["loaded"] + now["stored"]

    def noted(directions, *arguments):
        kept.append(directions)
        watching(directions, *arguments)

    with mock.patch.object(simulated.Graph, "replay", marked), mock.patch.object(sparse.Directions, "__init__", noted):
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
