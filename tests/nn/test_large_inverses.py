"""Dense inverses that are large enough for Cholesky's method."""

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
