"""Dense inverses that are large enough for Cholesky's method or even-odd reduction."""

import pytest
import torch

import torchmg as mg
from tests.helpers import distance, randn
from torchmg.nn.exact import CHOLESKY_FROM


@pytest.mark.parametrize("shift", [1.0, -0.3], ids=["positive", "indefinite"])
def test_a_hermitian_matrix_is_inverted_whatever_its_sign(shift):
    root, f = randn(CHOLESKY_FROM, CHOLESKY_FROM), randn(CHOLESKY_FROM)
    matrix = root @ root.mH / CHOLESKY_FROM + shift * torch.eye(CHOLESKY_FROM)
    operator = mg.as_operator(matrix)
    assert operator.is_hermitian()
    with torch.no_grad():
        assert distance(mg.Exact(operator, dense=True)(f), torch.linalg.solve(matrix, f)) < 1e-9


def test_a_coarse_fermion_layer_is_inverted_by_parity():
    operator = mg.wilson(mg.heatbath((32, 32), group="u1", beta=6.0, sweeps=3), mass=0.0, mu=0.01)
    coarse = mg.fit(operator, steps=0, precision="double").network.coarse_operators[-1]
    f = randn(*coarse.field_shape)
    assert f.numel() >= CHOLESKY_FROM
    with torch.no_grad():
        expected = torch.linalg.solve(torch.from_numpy(coarse.to_scipy().toarray()), f.flatten())
        assert distance(mg.Exact(coarse, dense=True)(f).flatten(), expected) < 1e-11
