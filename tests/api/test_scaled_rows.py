"""Matrices that are Hermitian once their rows are scaled. Expected values are dense solves."""

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as sla
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchmg as mg
from tests.helpers import distance, randn
from torchmg.operators import definite
from torchmg.operators.definite import ASSEMBLY_ROUNDING


def line(n, mirror=False, drift=0.0):
    matrix = sp.diags_array([-1 - drift, 2 + drift, -1.0], offsets=[-1, 0, 1], shape=(n, n)).tolil()
    if mirror:
        matrix[0, 1] = matrix[-1, -2] = -2
    return matrix


def plane(n=12, **options):
    return sp.csr_array(sp.kronsum(line(n, **options), line(n)))


def scaled(matrix, decades=2, seed=0, units=(1,)):
    rng, count = np.random.default_rng(seed), matrix.shape[0]
    factors = 10 ** (decades * rng.uniform(-0.5, 0.5, count)) * rng.choice(units, count)
    return sp.csr_array(sp.diags_array(factors) @ matrix)


def with_dirichlet_rows(matrix, rows):
    matrix = matrix.tolil()
    matrix[rows] = 0
    matrix[rows, rows] = 1
    return sp.csr_array(matrix)


def is_recognised(matrix):
    asymmetry = mg.as_operator(matrix).reformulation().asymmetry
    return asymmetry is None or asymmetry.size <= ASSEMBLY_ROUNDING


def dense_solution(matrix, f):
    return np.linalg.solve(matrix.toarray(), np.asarray(f))


@settings(max_examples=12)
@given(st.sampled_from([(1,), (-1,), (1, -1), (1j,), (1, 1j, -1)]), st.booleans(), st.booleans(), st.integers(0, 99))
def test_solutions_and_gradients_are_right(units, mirror, dirichlet, seed):
    matrix = plane(mirror=mirror)
    matrix = scaled(with_dirichlet_rows(matrix, [0, 5, 77]) if dirichlet else matrix, 3, seed, units).tocoo()
    values = torch.tensor(matrix.data, requires_grad=True)
    f, weights = (randn(144, dtype=values.dtype, seed=seed + k).requires_grad_() for k in (1, 2))
    solver = mg.fit(mg.as_operator(values, indices=matrix.coords, size=144), steps=0)
    solution = solver.solve(f, rtol=1e-10)
    dense = values.new_zeros(144, 144).index_put(tuple(map(torch.tensor, matrix.coords)), values)
    exact = torch.linalg.solve(dense, f)
    assert solver.network.operator.is_hermitian() and solution.iterations <= 20 and distance(solution.x, exact) < 1e-7
    ours, theirs = (torch.autograd.grad(torch.vdot(weights, x).real, (values, f)) for x in (solution.x, exact))
    assert max(map(distance, ours, theirs)) < 1e-6


@pytest.mark.parametrize("coarsening", ["auto", "direct"])
def test_the_users_residual_decides_and_the_error_is_estimated(coarsening):
    plain, f = plane(32), randn(1024, dtype=torch.float64).numpy()
    matrix = scaled(plain, 5)
    solution = mg.fit(matrix, steps=0, coarsening=coarsening).solve(f, rtol=1e-6)
    error = distance(solution.x, dense_solution(matrix, f))
    assert distance(matrix @ np.asarray(solution.x), f) <= 1e-6
    assert solution.iterations <= 2 * mg.fit(plain, steps=0).solve(f, rtol=1e-6).iterations
    assert error < 1e-12 or error / 10 < solution.error < 10 * error


@pytest.mark.parametrize("parts", [1, 2])
def test_mirror_points_on_all_walls_give_the_pseudo_inverse(parts):
    box = sp.kronsum(line(10, mirror=True), line(9, mirror=True))
    matrix = scaled(sp.block_diag([box] * parts), 1)
    inverse, solver = torch.from_numpy(np.linalg.pinv(matrix.toarray())), mg.fit(matrix, steps=0)
    f, weights = (randn(90 * parts, dtype=torch.float64, seed=seed) for seed in (1, 2))
    consistent = torch.from_numpy(matrix @ f.numpy())
    assert distance(solver.solve(consistent).x, inverse @ consistent) < 1e-6
    with pytest.raises(mg.InputError, match="inconsistent"):
        solver.solve(consistent - consistent.mean())
    x = solver.solve(f.requires_grad_(), project=True).x
    assert distance(x, inverse @ f) < 1e-6
    assert distance(torch.autograd.grad(x @ weights, f)[0], inverse.T @ weights) < 1e-6


def test_it_is_saved_updated_and_lent_to_scipy(tmp_path):
    first, second, f = scaled(plane(16)), scaled(plane(16), seed=1), randn(256, dtype=torch.float64).numpy()
    solver = mg.fit(first, steps=0)
    solver.save(tmp_path / "solver")
    assert distance(mg.load(tmp_path / "solver").solve(f).x, dense_solution(first, f)) < 1e-6
    assert distance(sla.gmres(first, f, M=solver.as_scipy(), rtol=1e-9, maxiter=3)[0], dense_solution(first, f)) < 1e-6
    other = mg.fit(first, steps=0, seed=1)
    other.load_state_dict(solver.state_dict())
    assert distance(other.solve(f).x, dense_solution(first, f)) < 1e-6
    assert distance(solver.update(mg.as_operator(second)).solve(f).x, dense_solution(second, f)) < 1e-6


def test_each_member_of_a_batch_has_its_own_scales():
    matrices, f = [scaled(plane(), decades) for decades in (0, 1, 4)], randn(3, 144, dtype=torch.float64)
    x = mg.fit(mg.stack([*map(mg.as_operator, matrices)]), steps=0).solve(f.requires_grad_()).x
    (gradient,) = torch.autograd.grad(x.sum(), f)
    for index, matrix in enumerate(matrices):
        assert distance(x[index], dense_solution(matrix, f[index].detach())) < 1e-6
        assert distance(gradient[index], dense_solution(matrix.T, np.ones(144))) < 1e-6


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_stencil_with_blocks_that_is_divided_by_volumes(dtype):
    volumes = 1 + 9 * torch.rand(10, 10, 2, 1, dtype=dtype, generator=torch.Generator().manual_seed(0))
    hop = -torch.tensor([[1, 0.2], [0.2, 1]], dtype=dtype)
    blocks = {(0, 0): -4 * hop} | dict.fromkeys([(0, 1), (0, -1), (1, 0), (-1, 0)], hop)
    D = mg.stencil({offset: block / volumes for offset, block in blocks.items()}, boundary="dirichlet")
    f, solver = randn(10, 10, 2, dtype=dtype), mg.fit(D, steps=0)
    assert solver.network.operator.is_hermitian()
    assert distance(solver.solve(f).x.flatten(), dense_solution(D.to_scipy(), f.flatten().double())) < 1e-4


def test_methods_for_hermitian_operators_refuse_it():
    D = mg.as_operator(plane(mirror=True))
    solver = mg.fit(D, steps=0)
    for call in (lambda: mg.lowest_modes(D, 2), lambda: mg.lowest_modes(solver, 2), lambda: mg.sample(solver)):
        with pytest.raises(mg.InputError, match="Hermitian"):
            call()


@pytest.mark.parametrize("large", [0, 10**9])
def test_only_matrices_with_harmless_scales_are_recognised(large, monkeypatch):
    monkeypatch.setattr(definite, "LARGE", large)
    turning, noisy = scaled(plane(40)).tolil(), plane(40).tolil()
    turning[1500, 1501] *= 1.01
    noisy[0, 41], noisy[41, 0] = 1e-17, 3e-17  # What rounding leaves of a coupling that cancels.
    assert is_recognised(plane(40, drift=0.1)) and is_recognised(scaled(noisy)) and is_recognised(scaled(plane(), 16))
    assert is_recognised(scaled(with_dirichlet_rows(plane(40), np.arange(0, 1600, 7))))
    assert not is_recognised(plane(40, drift=1.0)) and not is_recognised(turning.tocsr())
    assert not is_recognised(sp.csr_array(sp.tril(plane(40))))
    assert not is_recognised(plane(40) + 0.1j * sp.eye_array(1600))
