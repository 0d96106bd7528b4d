"""Bounds on launches, waits, bytes and memory. They are counts, so no machine's speed enters."""

import gc
from contextlib import nullcontext
from importlib import import_module

import pytest
import torch

import torchmg as mg
from tests.device import counts, simulated
from tests.helpers import noise


@pytest.mark.parametrize(("batch", "bits", "most"), [(1, 32, 1600), (12, 32, 1050), (1, 16, 1300), (12, 16, 1000)])
def test_a_wilson_hop_is_one_launch_that_reads_each_number_once(batch, bits, most):
    with counts.in_16_bits() if bits == 16 else nullcontext():
        hop = counts.of_a_hop(mg.wilson(mg.hot((4, 4, 4, 2), group="su3"), mass=0.1), batch)
    spinors = (8 + 2) * 12 * 8
    links_and_indices = 8 * (9 * 8 + 4 if bits == 32 else 32)
    assert hop.launches == 1 and spinors + links_and_indices / batch <= hop.moved <= most
    assert hop.sectors < (1.8 if batch == 1 else 1.25) * hop.moved  # With a thread for each site it would be 4.


def test_the_clover_term_and_the_staggered_hop_need_no_second_launch():
    links = mg.hot((4, 4, 4, 4), group="su3")
    assert counts.of_a_product(mg.wilson(links, mass=0.1, csw=1.0), 1).launches == 1
    hop = counts.of_a_hop(mg.staggered(links, mass=0.1), 1)
    assert hop.launches == 1 and hop.moved < 1.1 * (8 * (72 + 24 + 4) + 2 * 24) and hop.sectors < 2.2 * hop.moved


@pytest.mark.parametrize(
    ("make", "group", "most"),
    [(lambda U: mg.covariant_laplacian(U, mass2=0.0), "su2", 50), (lambda U: mg.wilson(U, mass=0.0), "u1", 120)],
)
def test_an_iteration_is_one_graph_and_one_wait(make, group, most):
    D = make(mg.heatbath((128, 128), group=group, beta=6.0, sweeps=3))
    counted = counts.of_an_iteration(mg.fit(D, steps=0), noise(D))
    assert (counted["graphs"], counted["waits"], counted["uploads"]) == (1, 1, 0)
    assert counted["launches"] <= 1 and counted["kernels"] <= most


def test_a_solve_gives_its_memory_back_without_a_collection():
    D = mg.wilson(mg.hot((4, 4), group="u1"), mass=0.5)
    solver, f = mg.fit(D, steps=0).to("sim"), noise(D).to("sim")
    solver.solve(f, rtol=1e-4)
    before = simulated.usage.baseline()
    gc.disable()
    try:
        solver.solve(f, rtol=1e-4)
        assert simulated.usage.now == before
    finally:
        gc.enable()


def test_a_galerkin_product_needs_no_list_of_its_terms():
    D = mg.covariant_laplacian(mg.hot((8, 8, 8), group="su3"), mass2=0.1)
    up = mg.coarsen(D).to("sim")
    coarse = mg.galerkin(D.to("sim"), up)
    with torch.no_grad():
        mg.galerkin(D, up).diagonal()
        with simulated.counting() as counted:
            blocks = coarse.matrix(torch.complex64).blocks
        weights = up.matrix(torch.complex64)
        half = D.matrix(torch.complex64).pattern.times(weights.pattern)
    # It holds D A, the adjoint of A and the result. The terms of the two products would take 17 times the result.
    assert counted["peak"] == half.entries * blocks[0].nbytes + weights.blocks.nbytes + blocks.nbytes


def test_a_wilson_propagator_fits_in_30_kB_a_site():
    links = mg.heatbath((8, 8, 8, 8), group="su3", beta=6.0, sweeps=4)
    assert max(counts.peak_memory(links, 30_000, mass=-0.6)) <= 30_000


def test_the_experiment_runs(tmp_path):
    parts = ["hops", "agreement"]
    import_module("experiments.device").main(["--quick", "--output", str(tmp_path), "--only", *parts])
    assert len([path for path in (tmp_path / "device").iterdir() if path.read_text().count("\n") > 4]) == len(parts)
