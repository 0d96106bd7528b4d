import numpy as np
import pytest
import scipy.sparse
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.csgraph import laplacian as graph_laplacian

import torchmg as mg
from tests.helpers import dense, distance, laplacian, noise, residuals

pytestmark = pytest.mark.filterwarnings("ignore:Sparse")


def random_positive(size, seed, dtype=float):
    """Usually disconnected, with couplings of any sign and a diagonal that spans orders of magnitude."""
    generator = np.random.default_rng(seed)
    factor = scipy.sparse.random_array((size, size), density=min(1, 1.2 / size), rng=generator, dtype=dtype)
    scales = scipy.sparse.diags_array(10 ** generator.uniform(-1, 1, size))
    factor.data -= 0.3
    return (scales @ (factor @ factor.conj().T + 1e-3 * scipy.sparse.eye_array(size)) @ scales).tocsr()


@settings(max_examples=8)
@given(st.integers(1, 30), st.integers(0, 999), st.sampled_from([float, complex]), st.sampled_from([1, 1, 2]))
@pytest.mark.parametrize("method", ["vcycle", "feedforward", "unigrid"])
def test_random_graphs_match_a_dense_solve(backend, method, sites, seed, dtype, block):
    matrix = random_positive(sites * block, seed, dtype)
    operator = mg.as_operator(matrix, block_size=block)
    f = noise(operator, 2)
    assert distance(dense(operator), matrix.toarray()) == 0
    x = mg.fit(operator, steps=0, method=method).solve(f, rtol=1e-10).x
    assert distance(x.T, np.linalg.solve(matrix.toarray(), f.T)) < 1e-6


def test_every_form_of_a_matrix_is_the_same_operator():
    matrix = random_positive(9, 0)
    coo, tensor = matrix.tocoo(), torch.from_numpy(matrix.toarray())
    halves = scipy.sparse.coo_array((np.tile(coo.data / 2, 2), (np.tile(coo.row, 2), np.tile(coo.col, 2))))
    forms = [*map(matrix.asformat, ("csc", "lil", "dia", "dok", "bsr")), scipy.sparse.csr_matrix(matrix), halves]
    for form in (*forms, matrix.toarray(), tensor, tensor.to_sparse(), tensor.to_sparse_csr()):
        assert torch.equal(dense(mg.as_operator(form)), tensor)


@pytest.mark.parametrize("scale", [1e-30, 1.0, 1e30])
def test_a_gauge_operator_as_a_plain_matrix(tmp_path, scale):
    operator = mg.as_operator(scale * laplacian().to_scipy(), block_size=2)
    mg.fit(operator, steps=30).save(tmp_path / "s")
    solution = mg.load(tmp_path / "s").solve(noise(operator))
    assert residuals(operator, solution.x, noise(operator)) <= 1e-8 and solution.iterations <= 14


def test_rigid_body_modes_help_a_spring_network(tmp_path):
    side = 24
    points = np.indices((side, side)).reshape(2, -1).T.astype(float)
    i, j = np.nonzero(np.triu(np.abs(points[:, None] - points).max(axis=2) == 1))
    along = (points[i] - points[j]) / np.linalg.norm(points[i] - points[j], axis=1, keepdims=True)
    columns = np.stack([2 * i, 2 * i + 1, 2 * j, 2 * j + 1], axis=1).ravel()
    strain = scipy.sparse.csr_array((np.hstack([along, -along]).ravel(), (np.arange(len(i)).repeat(4), columns)))
    matrix = strain.T @ strain + 1e-6 * scipy.sparse.eye_array(2 * side**2)
    modes = np.stack([np.tile([1.0, 0], side**2), np.tile([0, 1.0], side**2), (points[:, ::-1] * [1, -1]).ravel()])
    plain, helped = (mg.fit(mg.as_operator(matrix, block_size=2, near_null=v), steps=0) for v in (None, modes))
    helped.save(tmp_path / "s")
    f = noise(plain.operator)
    solution = mg.load(tmp_path / "s").solve(f)
    assert residuals(plain.operator, solution.x, f) <= 1e-8 and solution.iterations < plain.solve(f).iterations


@pytest.mark.parametrize("normed", [False, True])
def test_a_singular_graph_laplacian(tmp_path, normed):
    ring = scipy.sparse.diags_array([np.arange(1.0, 50), [1.0]], offsets=[1, 49])
    graph = scipy.sparse.block_diag([ring + ring.T, [[0, 2.0], [2.0, 0]], [[0.0]]])
    matrix, roots = graph_laplacian(graph, normed=normed, return_diag=True)
    operator = mg.as_operator(matrix, near_null=roots if normed else None)
    mg.fit(operator, steps=3).save(tmp_path / "s")
    solver, f = mg.load(tmp_path / "s"), operator(noise(operator, 2))
    assert distance(solver.solve(f, rtol=1e-11).x.T, np.linalg.pinv(matrix.toarray()) @ f.T.numpy()) < 1e-8
    assert distance(dense(solver.operator), matrix.toarray()) == 0
    f[1, 50] += 1e-3
    with pytest.raises(mg.InputError, match="inconsistent"):
        solver.solve(f, throw=False)


def test_update_follows_new_values_on_the_same_pattern():
    first, second = (mg.as_operator(mg.conductance((16, 16), mass2=1e-3, seed=seed).to_scipy()) for seed in (0, 1))
    solver = mg.fit(first, steps=0)
    assert residuals(second, solver.update(second).solve(noise(second)).x, noise(second)) <= 1e-8
    with pytest.raises(mg.InputError, match="pattern"):
        solver.update(mg.as_operator(scipy.sparse.eye_array(256)))


def broken_indices():
    matrix = scipy.sparse.eye_array(3, format="csr")
    matrix.indices[1] = 7
    return matrix


@pytest.mark.parametrize(
    ("matrix", "options", "cause"),
    [
        (np.ones((2, 3)), {}, "not square"),
        (np.array([[1.0, np.inf], [np.inf, 1]]), {}, "NaN or infinity"),
        (np.array([[0.0, 1], [0, 0]]), {}, "singular"),
        (broken_indices(), {}, "inconsistent"),
        (np.eye(4), {"block_size": 3}, "block_size"),
        (np.eye(4), {"near_null": np.ones((3, 1))}, "near_null must have shape"),
        (np.eye(4), {"near_null": np.ones((2, 4))}, "independent"),
    ],
)
def test_bad_matrices_are_refused_by_name(matrix, options, cause):
    with pytest.raises(mg.InputError, match=cause):
        mg.fit(mg.as_operator(matrix, **options), steps=0)
