"""A solver keeps its graphs from one solve to the next: what that saves, and that it changes no result."""

import copy
import gc
from functools import cache

import pytest
import torch

import torchmg as mg
from tests.device import simulated
from tests.device.host_time import Rehearsal
from tests.device.operations import seen
from tests.helpers import noise, randn
from torchmg import sparse
from torchmg.runtime import limits, spare
from torchmg.sparse import health, reference

COUNTED = {
    "SU(2) Laplacian": ("su2", lambda links: mg.covariant_laplacian(links, mass2=0.0), 8),
    "U(1) Wilson": ("u1", lambda links: mg.wilson(links, mass=0.0), 16),
    "U(1) staggered": ("u1", lambda links: mg.staggered(links, mass=0.01), 13),
}


@pytest.mark.parametrize("name", COUNTED)
def test_a_repeated_solve_captures_nothing_and_launches_little(name):
    group, make, most = COUNTED[name]
    D = make(mg.heatbath((32, 32), group=group, beta=6.0, sweeps=3))
    solver, f = mg.fit(D, steps=0).to("sim"), noise(D).to("sim")
    rehearsal = Rehearsal(lambda: solver.solve(f))
    first, second, third = (rehearsal.counts() for _ in range(3))
    steps = rehearsal.solution.iterations
    assert first["captured"] > 20 and second["captured"] <= 2 and third["captured"] == 0
    assert third["triton"] <= most and third["torch"] <= 35 and third["uploads"] <= 6
    assert steps <= third["graphs"] <= steps + 3 and third["waits"] <= steps + 10


def test_many_hashes_take_one_launch_and_one_wait():
    values = randn(700, 3)
    tensors = [values, values.T, values.conj(), values.real.float()[1:], values.real > 0, values.real.half()[1:, 0]]
    on_device = [tensor.to("sim") for tensor in tensors]
    sparse.fingerprints(on_device[:1])  # The first call checks the kernel.
    seen.clear()
    with simulated.counting() as counted:
        found = sparse.fingerprints(on_device)
    assert found == [reference.fingerprint(tensor)[0] for tensor in tensors] and len(set(found)) == len(found)
    assert (counted["waits"], seen["triton.fingerprint"]) == (1, 1)


@cache
def fitted(kind):
    links = mg.hot((2, 2) if kind == "CG" else (4, 4), group="u1")
    if kind == "CG":
        return mg.fit(mg.covariant_laplacian(links, mass2=1.0), steps=0)
    if kind == "matrix":
        return mg.fit(mg.conductance((3, 3), disorder=1.0, boundary="dirichlet").to_scipy(), coarsening="none")
    return mg.fit(mg.wilson(links, mass=2.0), coarsening="none")


class Problem:
    """Each solve has three steps: one that is recorded, one that is captured, and one that is replayed."""

    def __init__(self, kind):
        self.on_cpu = copy.deepcopy(fitted(kind))
        self.solver = copy.deepcopy(fitted(kind)).to("sim")
        self.fields = noise(self.on_cpu.operator, 2)
        self.options = {"max_iterations": 3, "throw": False, "krylov": "gcr" if kind == "GCR" else "auto"}

    def solve(self, index=0):
        return self.solver.solve(self.fields[index].to("sim"), **self.options).x.cpu()

    def is_right(self, x, index=0):
        return torch.allclose(x, self.on_cpu.solve(self.fields[index], **self.options).x, rtol=0, atol=1e-5)

    def waiting(self):
        with torch.no_grad():
            return list(self.solver.network.kept()["system"][1].spare.waiting.values())


@pytest.mark.parametrize("kind", ["CG", "GCR", "BiCGStab", "matrix"])
def test_kept_graphs_serve_other_fields_and_go_with_the_solver(kind):
    problem = Problem(kind)
    first = problem.solve()
    (kept,) = problem.waiting()
    assert problem.is_right(first) and problem.is_right(problem.solve(1), 1)
    assert torch.equal(problem.solve(), first) and problem.waiting()[0].space is kept.space
    size = kept.size
    del kept
    before = simulated.usage.baseline()
    gc.disable()
    try:
        del problem
        assert simulated.usage.now <= before - size
    finally:
        gc.enable()


def test_a_rehearsal_counts_what_the_interpreter_does():
    real, rehearsed = Problem("matrix"), Problem("matrix")
    f = real.fields[0].to("sim")
    rehearsal = Rehearsal(lambda: rehearsed.solver.solve(f, **rehearsed.options))
    for _ in range(3):
        expected = rehearsal.counts()
        with simulated.counting() as counted:
            real.solver.solve(f, **real.options)
    assert counted["launches"] == expected["triton"] + expected["torch"]
    assert all(counted[kind] == expected[kind] for kind in ("graphs", "waits", "uploads"))


def test_a_change_through_data_or_a_move_counts():
    problem = Problem("CG")
    first = problem.solve()
    for solver in (problem.solver, problem.on_cpu):
        solver.operator.links.data.mul_(0.5)
    assert problem.is_right(problem.solve()) and not problem.is_right(first)
    before = simulated.usage.baseline() - problem.waiting()[0].size
    moved = problem.solver.cpu().solve(problem.fields[0], **problem.options)
    assert problem.is_right(moved.x) and simulated.usage.now <= before


def test_another_stream_gets_vectors_of_its_own(monkeypatch):
    problem = Problem("matrix")
    problem.solve()
    monkeypatch.setattr(simulated.Runtime, "current_stream", lambda *_: "side stream")
    problem.solve()
    assert len(problem.waiting()) == 2


def test_no_kept_graph_runs_after_a_fallback():
    problem = Problem("matrix")
    problem.solve()
    health.failures[simulated.DEVICE] = "a kernel has failed"
    with simulated.counting() as counted:
        assert problem.is_right(problem.solve(1), 1)
    assert counted["graphs"] == 0


def test_all_solvers_together_keep_a_small_share_of_the_device(monkeypatch):
    spare.release(simulated.DEVICE)
    problem = Problem("matrix")
    problem.solve()
    monkeypatch.setattr(spare, "GPU_SHARE", 1.5 * problem.waiting()[0].size / simulated.usage.capacity)
    later = Problem("matrix")
    later.solve()
    assert (len(problem.waiting()), len(later.waiting())) == (0, 1)


def test_what_is_kept_gives_way_to_a_job_that_needs_the_memory(monkeypatch):
    other, problem = Problem("matrix"), Problem("matrix")
    with spare.keeping_nothing():
        problem.solve()
        start = simulated.usage.baseline()
        with simulated.counting() as counted:
            expected = problem.solve()
    derived = simulated.usage.baseline()
    with spare.keeping_nothing():
        other.solve()
    derived = simulated.usage.baseline() - derived
    other.solve()
    with monkeypatch.context() as patch:
        patch.setattr(simulated.usage, "capacity", start + derived + counted["peak"])
        with pytest.warns(mg.FallbackWarning, match="began again"):
            assert torch.equal(problem.solve(), expected) and not other.waiting()
    other.solve()
    limits.require(simulated.usage.capacity // 2, "a job", simulated.DEVICE)
    assert other.waiting()
    with pytest.warns(RuntimeWarning, match="may run out"):
        limits.require(simulated.usage.capacity, "a job", simulated.DEVICE)
    assert not other.waiting()
