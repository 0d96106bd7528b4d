"""SuperLU may crash on a matrix that its pattern alone makes singular, so it must never be given one."""

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg

import torchmg as mg


def test_more_constraints_than_unknowns_are_refused_without_factoring(monkeypatch):
    constraints = np.zeros((3, 200))
    constraints[:, :2] = [[1, 2], [3, 4], [5, 7]]
    matrix = scipy.sparse.block_array([[scipy.sparse.eye_array(200), constraints.T], [constraints, None]]).tocsr()
    monkeypatch.setattr(scipy.sparse.linalg, "splu", lambda *_: pytest.fail("it was factored"))
    with pytest.raises(mg.InputError, match="singular"):
        mg.Exact(matrix, dense=False)(np.ones(203))
