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


def normalised_laplacian(weights):
    """Its zero mode, the square root of the degrees, moves with the weights."""
    links = torch.zeros(6, 6, dtype=torch.float64).index_put(tuple(torch.triu_indices(6, 6, 1)), weights)
    roots = (links + links.T).sum(dim=1).sqrt()
    return torch.eye(6, dtype=torch.float64) - (links + links.T) / roots / roots[:, None], roots


@pytest.mark.parametrize("adjoint", [False, True])
@pytest.mark.parametrize("mode", ["reverse", "forward", "second"])
def test_derivatives_follow_zero_modes_that_move(adjoint, mode):
    generator = torch.Generator().manual_seed(0)
    weights, f, direction = (1 + torch.rand(n, dtype=torch.float64, generator=generator) for n in (15, 6, 15))

    def ours(step):
        matrix, mode = normalised_laplacian(weights + step * (direction - 1.5))
        solver = mg.fit(mg.as_operator(matrix, near_null=mode.detach()), steps=0)
        return solver(f * (1 + step), project=True, adjoint=adjoint).cos().sum()

    def dense(step):
        matrix = normalised_laplacian(weights + step * (direction - 1.5))[0]
        return (torch.linalg.pinv(matrix, rtol=1e-10) @ f * (1 + step)).cos().sum()

    derivative = {
        "reverse": torch.func.grad,
        "forward": torch.func.jacfwd,
        "second": lambda g: torch.func.grad(torch.func.grad(g)),
    }
    found, right = (derivative[mode](function)(torch.zeros((), dtype=torch.float64)) for function in (ours, dense))
    assert abs(found / right - 1) < 1e-6


@pytest.mark.parametrize("rtol", [None, 1e-8])
def test_a_start_leaves_nothing_along_the_zero_mode(rtol):
    matrix, x = grid(8), np.arange(64.0) - 31.5
    assert error(mg.solve(matrix, matrix @ x, x0=x + 5, rtol=rtol).x, x) < 1e-12


def test_a_laplacian_in_single_precision_serves_an_f_in_double():
    matrix = grid(24, rng := np.random.default_rng(0))
    f = rng.normal(size=576).cumsum()
    with pytest.warns(mg.FallbackWarning, match="rounding"):
        solution = mg.solve(matrix.astype(np.float32), f - f.mean())
    assert error(solution.x, least_squares(matrix, f)) < 1e-4
