"""16-bit storage on the simulated device."""

from contextlib import nullcontext

import pytest
import torch

import torchmg as mg
from tests.device import simulated
from tests.device.test_split import cut, on_two_devices
from tests.helpers import distance, noise, pair_of, randn
from torchmg import sparse
from torchmg.modules.derived import constants
from torchmg.solving import storage
from torchmg.sparse import compaction, packing
from torchmg.sparse.gpu import backend
from torchmg.split import Split


def test_the_device_packs_as_the_cpu_does():
    links = mg.hot((2, 2, 2, 2), group="su3")
    ours, theirs = (mg.wilson(field, mass=0.1)._hopping(torch.complex64) for field in (links.to("sim"), links))
    with simulated.counting() as counts:
        words = packing.packed_links(ours)
    assert counts["waits"] == 1 and words.device == simulated.DEVICE
    assert torch.equal(words.cpu(), packing.packed_links(theirs))
    blocks = randn(5, 3, 3, dtype=torch.complex64)
    ours, theirs = (sparse.block_diagonal(values, False) for values in (blocks.to("sim"), blocks))
    packing.packed_blocks(ours.uncached())  # This uploads the pattern.
    with simulated.counting() as counts:
        copy = packing.packed_blocks(ours)
    assert not counts["waits"]
    assert all(map(torch.equal, (part.cpu() for part in copy), packing.packed_blocks(theirs)))


def small_solver():
    return mg.fit(mg.wilson(mg.hot((4, 4), group="u1"), mass=0.5), steps=0)


def test_a_solve_hands_the_kernels_compact_matrices(monkeypatch):
    solver = small_solver()
    f = noise(solver.operator)
    expected = solver.solve(f, rtol=1e-3)
    multiply, seen = backend.multiply, set()
    monkeypatch.setattr(backend, "multiply", lambda matrix, *rest: seen.add(matrix.compact) or multiply(matrix, *rest))
    monkeypatch.setattr(compaction, "SMALLEST", 1)
    solution = solver.to("sim").solve(f.to("sim"), rtol=1e-3)
    assert True in seen and not solution.fallbacks
    assert abs(solution.iterations - expected.iterations) <= 1 and distance(solution.x.cpu(), expected.x) < 1e-2
    assert "32-bit with 16-bit copies" in repr(solver)
    seen.clear()
    solver.solve(f.to("sim"), krylov=None, max_iterations=1, throw=False)
    assert seen == {False}


@pytest.mark.parametrize("reason", ["small", "no memory", "torch", "cpu"])
def test_what_stays_in_32_bits(monkeypatch, reason):
    network = small_solver().to("cpu" if reason == "cpu" else "sim").network
    if reason != "small":
        monkeypatch.setattr(compaction, "SMALLEST", 1)
    if reason == "no memory":
        monkeypatch.setattr(storage, "MEMORY_SHARE", 1 / simulated.usage.capacity)
    with sparse.torch_backend() if reason == "torch" else nullcontext(), constants():
        assert not storage.is_compact(pair_of(network), adjoint=False)


@on_two_devices
@sparse.torch_backend()
def test_a_split_lattice_is_compact_too(mesh):
    links, split = mg.heatbath((8, 16), group="su3", beta=6.0, sweeps=3), Split.on(mesh, 2)
    whole, operator = (mg.wilson(field, mass=-0.3, csw=1.0) for field in (links, cut(links, split, 1)))
    solver, f = mg.fit(operator, steps=0), cut(noise(whole, 1), split, 1)
    plain = solver.solve(f)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(compaction, "SMALLEST", 1)
        patch.setattr(storage, "reads_copies", lambda operator: True)
        rounded = solver.solve(f)
    assert 0 < distance(rounded.x.to_local().cpu(), plain.x.to_local().cpu()) < 1e-6
    assert abs(rounded.iterations - plain.iterations) <= 1 and not rounded.fallbacks
