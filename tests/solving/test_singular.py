"""Singular systems that have a solution, or nearly have one."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchmg as mg
from tests.matrices import error, exact_solution, grid, regions


def least_squares(matrix, f):
    return np.linalg.pinv(matrix.toarray(), hermitian=True, rtol=1e-12) @ f


@pytest.mark.filterwarnings("ignore::torchmg.FallbackWarning")
@given(st.floats(6, 11), st.integers(0, 1000), st.sampled_from([{"solves": 1}, {"steps": 0}]))
def test_a_resistance_is_that_of_the_grounded_network(digits, seed, options):
    matrix = regions(32, 10**-digits, seed, levels=2)
    current = np.zeros(32**2)
    current[[100, -1]] = 1, -1
    x = mg.fit(matrix, **options).solve(current).x
    assert x[100] - x[-1] == pytest.approx(exact_solution(matrix[:-1, :-1], current[:-1])[100], rel=1e-3)


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex128])
def test_f_is_judged_by_the_precision_of_its_values(dtype):
    matrix = grid(16)
    f = (np.sin(np.arange(256)) + 3).astype(np.float32)
    f = (f - f.mean()).astype(dtype)
    share = abs(f.astype(complex).sum()) / 16 / np.linalg.norm(f)
    assert share > 1e-8
    with pytest.warns(mg.FallbackWarning, match="single precision"):
        solution = mg.solve(matrix, f)
    assert error(solution.x, least_squares(matrix, f)) < 1e-6
    assert solution.rtol == solution.residual == pytest.approx(error(matrix @ solution.x, f), rel=1e-3)
    for inconsistent in ({"f": f, "rtol": 1e-8}, {"f": f.astype(complex) * np.pi}, {"f": f + 1}):
        with pytest.raises(mg.InputError, match="Set project"):
            mg.solve(matrix, **inconsistent)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("options", [{"solves": 1}, {"steps": 0}, {"coarsening": "none"}])
def test_projecting_gives_the_least_squares_solution(options):
    matrix = grid(12, rng := np.random.default_rng(0))
    f = np.stack([rng.normal(5, 1, 144), np.ones(144)])
    solution = mg.fit(matrix, **options).solve(f, project=True, rtol=1e-10)
    assert np.abs(solution.x.numpy() - least_squares(matrix, f.T).T).max() < 1e-7


def test_a_projected_solution_has_the_derivatives_of_the_pseudo_inverse():
    bonds = (1 + torch.rand(2, 3, 4, dtype=torch.float64, generator=torch.Generator().manual_seed(0))).requires_grad_()
    f = torch.linspace(1, 2, 12, dtype=torch.float64).view(3, 4, 1).requires_grad_()
    assert torch.autograd.gradcheck(
        lambda b, f: mg.solve(mg.medium(b), f, project=True, rtol=1e-13).x, (bonds, f), fast_mode=True
    )


def test_several_masses_can_include_a_singular_one():
    operator, f = mg.as_operator(matrix := grid(6)), np.arange(36.0)
    massless, massive = mg.solve_masses(operator, f, mass2=[0.0, 1.0], project=True)
    assert error(massless.x, least_squares(matrix, f)) < 1e-6
    assert error(massive.x, np.linalg.solve(matrix.toarray() + np.eye(36), f)) < 1e-6


def test_projecting_changes_nothing_for_a_definite_matrix():
    matrix = grid(8)[1:, 1:]
    assert np.array_equal(mg.solve(matrix, np.ones(63), project=True).x, mg.solve(matrix, np.ones(63)).x)
