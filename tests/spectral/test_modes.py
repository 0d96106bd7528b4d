import numpy as np
import pytest
import scipy.sparse
import torch

import torchmg as mg
from tests.helpers import dense, distance, laplacian, noise, solver

OPERATORS = {
    "Kramers pairs": laplacian,
    "degenerate Kramers pairs": lambda: mg.covariant_laplacian(mg.cold((6, 6)), mass2=-0.5),
    "degenerate and singular": lambda: mg.anderson((12, 12), disorder=0),
    "indefinite": lambda: mg.anderson((20, 20), disorder=4, mass2=-3),
    "disconnected": lambda: mg.percolation((8, 8), p=0.65, largest=False),
    "a multiple of one": lambda: mg.as_operator(-2 * scipy.sparse.eye_array(100)),
    "tiny": lambda: mg.spin_glass((2, 3)),
}


@pytest.mark.parametrize("method", ["lobpcg", "inverse"])
@pytest.mark.parametrize("name", OPERATORS)
def test_against_a_dense_eigensolver(name, method):
    operator = OPERATORS[name]()
    modes, matrix = mg.lowest_modes(operator, 6, method=method), dense(operator)
    vectors = modes.vectors.flatten(1).T
    np.testing.assert_allclose(modes.values, torch.linalg.eigvalsh(matrix)[:6], atol=1e-11)
    true = (matrix @ vectors - vectors * modes.values).norm(dim=0)
    np.testing.assert_allclose(modes.residuals, true, atol=1e-14)
    assert (true <= (1e-8 * modes.values.abs()).clamp(min=2e-12)).all()
    assert modes.vectors.shape == (6, *operator.field_shape) and distance(vectors.mH @ vectors, torch.eye(6)) < 1e-12


def test_an_odd_number_of_kramers_modes():
    modes = mg.lowest_modes(laplacian(), 3)
    assert modes.vectors.shape[0] == len(modes.residuals) == 3
    assert distance(modes.values, torch.linalg.eigvalsh(dense(laplacian()))[:3]) < 1e-10


@pytest.mark.parametrize("error", [0, 1e-13, 1e-7])
def test_a_nearly_exact_start(error):
    first = mg.lowest_modes(solver(), 4)
    again = mg.lowest_modes(solver(), 4, x0=first.vectors + error * noise(laplacian(), 4))
    assert distance(again.values, first.values) < 1e-11 and again.iterations < first.iterations


def test_an_exact_excited_state_is_not_taken_for_the_lowest():
    operator = mg.anderson((16, 16))
    values, vectors = torch.linalg.eigh(dense(operator))
    assert mg.lowest_modes(operator, 1, x0=vectors[:, 2].reshape(16, 16, 1)).values[0] == pytest.approx(values[0])


def test_an_ill_conditioned_matrix(shared):
    operator = mg.load_matrix(shared / "matrices" / "1138_bus.mtx.gz")
    np.testing.assert_allclose(
        mg.lowest_modes(operator, 3).values, torch.linalg.eigvalsh(dense(operator))[:3], rtol=1e-7
    )


def test_failure_is_loud():
    with pytest.raises(mg.ConvergenceError, match="step_limit") as caught:
        mg.lowest_modes(laplacian(), 2, max_iterations=2)
    assert not caught.value.solution.converged and caught.value.solution.iterations == 2
    with pytest.raises(mg.InputError, match="not Hermitian"):
        mg.lowest_modes(mg.as_operator(np.triu(np.ones((3, 3)))), 1)
    with pytest.raises(mg.InputError, match="unknowns"):
        mg.lowest_modes(mg.anderson(3), 4)


@pytest.mark.parametrize("method", ["lobpcg", "inverse"])
@pytest.mark.parametrize("wall", [1e6, 1e12, 1e20])
def test_more_modes_than_the_walls_leave_room_for(wall, method):
    """Within the walls the levels are those of a box of 3 × 3 sites, and all others are the wall's."""
    potential = np.full((12, 12), wall)
    potential[4:7, 4:7] = 0
    modes = mg.lowest_modes(mg.medium(np.ones((2, 12, 12)), potential=potential), 12, method=method)
    line = 2 - 2 * np.cos(np.pi * np.arange(1, 4) / 4)
    np.testing.assert_allclose(modes.values[:9], np.sort(np.add.outer(line, line), None), rtol=0, atol=1e-10 + 4 / wall)
    np.testing.assert_allclose(modes.values[9:], [wall] * 3, rtol=1e-5)


@pytest.mark.parametrize("lowest", [0, 1e-7])
def test_a_diagonal_whose_first_element_is_tiny(lowest):
    diagonal = np.r_[lowest, 1:40]
    np.testing.assert_allclose(mg.lowest_modes(np.diag(diagonal), 8).values, diagonal[:8], atol=1e-12)


def test_a_guess_that_hides_more_modes_than_the_block_has_spare_vectors():
    diagonal = np.r_[[1.0] * 8, 2:200]
    modes = mg.lowest_modes(np.diag(diagonal), 8, x0=np.eye(len(diagonal))[8:16])
    np.testing.assert_allclose(modes.values, np.ones(8))


def test_a_loose_tolerance_does_not_take_noise_for_the_lowest_mode():
    """Nearly all levels are 2, so that noise has a residual of 1%."""
    matrix = scipy.sparse.diags_array(np.r_[1.0, [2.0] * 10_000])
    assert mg.lowest_modes(matrix, 1, rtol=0.05).values[0] == pytest.approx(1, rel=0.05)


def test_a_search_that_is_cut_short_does_not_vouch_for_its_guess():
    operator = mg.anderson((16, 16), mass2=100.0)
    guess = torch.linalg.eigh(dense(operator))[1][:, 2].reshape(16, 16, 1)
    assert not mg.lowest_modes(operator, 1, x0=guess, max_iterations=1, throw=False).converged


def test_a_network_that_overflows_is_a_breakdown():
    class Overflowing(torch.nn.Module):
        def forward(self, residual):
            return residual / 0

    modes = mg.lowest_modes(mg.Solver(Overflowing(), operator=laplacian()), 2, throw=False)
    assert modes.status == "breakdown" and modes.values.isfinite().all() and len(modes.values) == 2
