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
