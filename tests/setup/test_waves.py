"""Helmholtz's equation: how it is recognised, and its multigrid against direct solves."""

import numpy as np
import pytest
import scipy.sparse
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.linalg import spsolve

import torchmg as mg
from tests import waves
from tests.helpers import dense, dense_map, distance, noise, randn
from torchmg.nn import adjoints
from torchmg.operators.wave_numbers import wave_share
from torchmg.setup.coarsening.waves import Layer


def plane(n=40, points=10.0, seed=0):
    return waves.sommerfeld(waves.wave_numbers((n, n), points, seed))


def scaled_rows(matrix, seed=0):
    random = np.random.default_rng(seed)
    factors = np.exp(random.normal(size=matrix.shape[0]) + 2j * np.pi * random.uniform(size=matrix.shape[0]))
    return scipy.sparse.csr_array(scipy.sparse.diags_array(factors) @ matrix)


def solved(solver, matrix, most):
    f = noise(solver.operator)
    solution = solver.solve(f, rtol=1e-9)
    assert solver.network.coarse_operators and solution.iterations <= most and not solver.fallbacks
    assert distance(solution.x.flatten(), spsolve(matrix.tocsc(), f.flatten().numpy())) < 1e-6
    return solution


@pytest.mark.parametrize("shape", [(200,), (20, 20), (16, 16, 16)])
def test_the_share_of_the_mass_is_that_of_the_grid(shape):
    matrix, expected = waves.sommerfeld(np.full(shape, 0.5)), 0.25 / (2 * len(shape))
    for variant in (matrix, -matrix.conj(), scaled_rows(matrix)):
        assert wave_share(mg.as_operator(variant)) == pytest.approx(expected)


def test_other_matrices_are_not_taken_for_waves():
    k = np.full((12, 12), 0.5)
    laplacian, ones = waves.sommerfeld(0 * k), scipy.sparse.eye_array(k.size)
    random = scipy.sparse.random_array((144, 144), density=0.05, dtype=complex, rng=0) + ones
    others = laplacian + 0.1j * ones, laplacian + (0.1 + 0.01j) * ones, waves.sommerfeld(4 * k), random
    assert [wave_share(mg.as_operator(matrix)) for matrix in others] == [None] * 4


def test_modes_are_counted_as_on_a_torus():
    angles = 2 * np.pi * np.arange(48) / 48
    exact = 1 - (np.cos(angles)[:, None] + np.cos(angles)) / 2
    hops = dict.fromkeys([(0, 1), (0, -1), (1, 0), (-1, 0)], -np.ones((1, 1)))
    D = mg.stencil({(0, 0): np.full((1, 1), 3.6 - 0.01j), **hops}, shape=(48, 48))
    modes = Layer.of(D.matrix(D.dtype)).modes(0.25, torch.Generator().manual_seed(0))
    for edge in (0.25, 0.6, 1.5):
        assert modes.below(edge) == pytest.approx((exact < edge).sum(), rel=0.1)


MATRICES = {
    "plane": plane,
    "the other signs": lambda: -plane().conj(),
    "scaled rows": lambda: scaled_rows(plane()),
    "Dirichlet rows": lambda: waves.with_dirichlet_rows(plane(), 40),
    "penalties": lambda: plane() + scipy.sparse.diags_array(1e30 * (np.arange(1600) < 40)),
    "huge entries": lambda: 1e100 * plane(),
    "short waves": lambda: plane(24, 6.0),
    "line": lambda: waves.sommerfeld(waves.wave_numbers((600,))),
    "cube": lambda: waves.sommerfeld(waves.wave_numbers((12, 12, 12))),
    "elements": lambda: waves.elements(36),
    "matched layer": lambda: waves.matched_layer(48),
}


@pytest.mark.parametrize("name", MATRICES)
def test_a_matrix_gets_a_multigrid(name):
    matrix = MATRICES[name]()
    solved(mg.fit(matrix), matrix, most=18)


def test_long_waves_get_more_layers():
    matrix = plane(160, 40.0)
    solver = mg.fit(matrix)
    solved(solver, matrix, most=12)
    assert len(solver.network.coarse_operators) == 2
    assert len(mg.fit(matrix, max_coarse=8000).network.coarse_operators) == 1


@settings(max_examples=8, derandomize=True, deadline=None)
@given(st.integers(3, 30), st.integers(3, 30), st.floats(7, 60), st.integers(0, 9))
def test_any_plane_against_a_direct_solve(height, width, points, seed):
    matrix = scaled_rows(waves.sommerfeld(waves.wave_numbers((height, width), points, seed)), seed)
    f = randn(height * width).numpy()
    solution = mg.fit(matrix, seed=seed).solve(f, rtol=1e-10)
    assert solution.iterations <= 25 and distance(solution.x, spsolve(matrix.tocsc(), f)) < 1e-6


def test_gradients_of_a_stencil_against_a_dense_solve():
    k = torch.from_numpy(waves.wave_numbers((24, 24))).requires_grad_()
    D = waves.sponge(k)
    f = noise(D).requires_grad_()
    solver = mg.fit(D)
    assert solver.network.coarse_operators
    found = torch.autograd.grad(solver(f, rtol=1e-11).abs().square().sum(), (k, f))
    laplacian = dense(waves.sponge(0 * k.detach()))
    mass = (laplacian - dense(waves.sponge(torch.ones_like(k)))).diagonal()
    x = torch.linalg.solve(laplacian - torch.diag(mass * k.flatten() ** 2), f.flatten())
    for ours, expected in zip(found, torch.autograd.grad(x.abs().square().sum(), (k, f)), strict=True):
        assert distance(ours, expected) < 1e-8


@torch.no_grad()
def test_the_adjoint_network_is_the_adjoint():
    network = mg.fit(scaled_rows(plane(10)), precision="double").network
    D = network.operator
    assert network.coarse_operators and adjoints.is_known(network, D.dtype)
    adjoint = adjoints.on_vectors(network, D.layout, D.dtype)
    found = dense_map(lambda field: D.layout.on_fields(adjoint, field, D.dtype), D)
    assert distance(found, dense_map(network, D).mH) < 1e-10


def test_saving_loading_and_updating(tmp_path):
    matrix = waves.matched_layer(32)
    solver = mg.fit(matrix)
    f = noise(solver.operator)
    solver.save(tmp_path / "solver")
    other = mg.fit(matrix, seed=1, max_coarse=1000)
    other.load_state_dict(solver.state_dict())
    for copy in (mg.load(tmp_path / "solver"), other):
        assert distance(copy.network(f), solver.network(f)) < 1e-6
    for points in (10.05, 7.0):
        nearby = waves.matched_layer(32, points=points)
        solved(solver.update(mg.as_operator(nearby)), nearby, most=18)


def test_a_batch_against_its_members():
    members = [waves.sponge(torch.from_numpy(waves.wave_numbers((20, 20), seed=seed))) for seed in range(2)]
    solver = mg.fit(mg.stack(members))
    f = noise(solver.operator)
    for D, x, rhs in zip(members, solver.solve(f, rtol=1e-10).x, f, strict=True):
        assert distance(x.flatten(), torch.linalg.solve(dense(D), rhs.flatten())) < 1e-7
    assert solver.network.coarse_operators


def test_a_plane_is_factored_and_a_cube_is_not():
    assert mg.fit(plane(64), solves=100).network.is_direct
    assert mg.fit(waves.sommerfeld(waves.wave_numbers((32, 32, 32))), solves=20).network.coarse_operators


@pytest.mark.parametrize("options", [{"max_coarse": 10}, {"coarsening": "geometric"}, {"grow": True}])
def test_options_that_do_not_apply_are_refused(options):
    with pytest.raises(mg.InputError, match=r"waves|Helmholtz"):
        mg.fit(plane(16), **options)


@pytest.mark.slow
def test_training_saves_iterations():
    matrix = plane(48)
    before = solved(mg.fit(matrix), matrix, most=18).iterations
    solved(mg.fit(matrix, steps=100), matrix, most=before - 1)
