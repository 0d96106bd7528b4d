"""Kinds of matrix, at sizes where the rules for large ones apply. Work is counted in iterations and blocks."""

from unittest import mock

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg

import torchmg as mg
from experiments.benchmark import problems
from tests import matrices
from torchmg.setup.coarsening import bootstrap
from torchmg.sparse import Pattern
from torchmg.sparse.graphs import Strong, Weights


def shuffled(matrix):
    order = np.random.default_rng(0).permutation(matrix.shape[0])
    return matrix[order][:, order]


KINDS = {
    "Poisson in 2D": (lambda: problems.poisson((150, 90)), 13),
    "Poisson in 3D": (lambda: problems.poisson((21, 25, 23)), 13),
    "in a random order": (lambda: shuffled(problems.poisson((110, 120))), 14),
    "anisotropy": (lambda: problems.anisotropy(90, 1e-2, 20).matrix, 18),
    "conductances in 2D": (lambda: problems.conductances((100, 120), 1e-4).matrix, 17),
    "conductances in 3D": (lambda: problems.conductances((22, 20, 24), 1e-4).matrix, 17),
    "a power-law graph": (lambda: problems.power_law(6000, 3, 1e-4).matrix, 13),
}


@pytest.mark.parametrize("kind", KINDS)
def test_few_iterations_on_sparse_layers_without_a_search(kind):
    matrix, most = KINDS[kind][0](), KINDS[kind][1]
    with mock.patch.object(bootstrap, "searched", side_effect=AssertionError("constants would have done")):
        solver = mg.fit(matrix, steps=0)
    expected = np.random.default_rng(0).standard_normal(matrix.shape[0])
    solution, blocks = solver.solve(matrix @ expected), [layer["blocks"] for layer in solver.network.layer_table()]
    assert solution.iterations <= most and sum(blocks) <= 3 * blocks[0]
    assert matrices.error(matrix @ solution.x.numpy(), matrix @ expected) <= 1e-8


def test_a_plate_has_balanced_rows_and_still_gets_its_search():
    matrix = problems.poisson((70, 70)) @ problems.poisson((70, 70))
    with mock.patch.object(bootstrap, "searched", wraps=bootstrap.searched) as search:
        x = mg.fit(matrix, steps=0).solve(f := np.ones(4900), rtol=1e-7).x
    assert search.called and matrices.error(x, scipy.sparse.linalg.spsolve(matrix.tocsc(), f)) < 1e-6


def test_finite_elements_with_a_negative_mode_are_factored():
    matrix = problems.anisotropy(70).matrix
    bump = sp.diags_array(0.6 * (np.abs(np.indices((70, 70)) - 35).max(axis=0) < 4).ravel())
    assert scipy.sparse.linalg.eigsh(matrix - bump, 1, which="SA")[0] < 0
    with pytest.warns(mg.FallbackWarning, match="direct solve.*indefinite"):
        x = mg.fit(matrix - bump, steps=0).solve(np.ones(4900)).x
    assert np.allclose(x, scipy.sparse.linalg.spsolve(matrix - bump, np.ones(4900)))


def test_shares_along_a_chain_are_the_potentials_between_its_ends():
    bonds = np.array([1.0, 30.0, 2.0])
    chain = matrices.laplacian_of(sp.diags_array([bonds], offsets=[1], shape=(4, 4)))
    shares = Weights(Strong.of(Pattern.of(chain), chain.data, np.ones(4), 0.01, 0), np.array([0, 3], np.int32), 4, 0)
    shares.smooth(in_series=True)
    pattern, values = shares.packed(np.arange(2, dtype=np.int32))
    resistances = np.r_[0, np.cumsum(1 / bonds)]
    np.testing.assert_allclose(pattern.to_scipy(values).toarray()[:, 1], resistances / resistances[-1], rtol=1e-6)
