"""Matrices with penalties, identity rows, the other sign, rounding and zero modes, against direct solves."""

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as sla
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchmg as mg
from tests.matrices import dirichlet, edge, error, grid, nearest_neighbours, printed, truss

seeds = st.integers(0, 10**6)


def direct(matrix, f):
    """With equilibrated rows, so that its own pivoting is not in question."""
    rows = sp.diags_array(1 / matrix.diagonal())
    return sla.spsolve((rows @ matrix).tocsc(), rows @ f)


def residual(matrix, x, f):
    return np.linalg.norm(f - matrix @ np.asarray(x, np.result_type(x, float))) / np.linalg.norm(f)


@settings(max_examples=60)
@given(
    st.sampled_from(
        [
            ("penalty", 1e6),
            ("penalty", 1e15),
            ("penalty", 1e30),
            ("rows", 1),
            ("rows", -1e-6),
            ("rows", 1e9),
            ("both", -1),
        ]
    ),
    st.sampled_from([1, -1, 1e-40, -1e25]),
    st.sampled_from([0, 1e-12, 1e-7]),
    st.sampled_from(["csr", "zeros", "repeats", "dense", "complex", "blocks"]),
    seeds,
)
@pytest.mark.slow
def test_mixed_traits(boundary, factor, asymmetry, storage, seed):
    rng, side = np.random.default_rng(seed), 14
    matrix = factor * dirichlet(side, boundary[0], rng, boundary[1])
    matrix.data *= 1 + asymmetry * rng.normal(size=matrix.nnz)
    f = matrix.diagonal()[:, None] * np.where(edge(side)[:, None], rng.uniform(0, 1, (side**2, 2)), 0.01)
    entries, pattern = matrix.tocoo(), grid(side).tocoo()
    stored = {
        "zeros": sp.coo_array((np.r_[entries.data, 0 * pattern.data], np.c_[entries.coords, pattern.coords])),
        "repeats": sp.coo_array((np.r_[entries.data, entries.data] / 2, np.tile(entries.coords, 2))),
        "dense": matrix.toarray(),
        "complex": matrix.astype(complex),
    }.get(storage, matrix)
    for limit in (1000, 45):  # With a low limit there is a network from the start.
        solution = mg.solve(stored, f, block_size=1 + (storage == "blocks"), max_iterations=limit)
        assert error(solution.x, direct(matrix, f)) < 1e-6 and solution.fallbacks == ()
        assert solution.residual <= 1e-8 and residual(matrix, solution.x, f) <= 1e-8


@pytest.mark.parametrize("krylov", ["gcr", None])
@pytest.mark.parametrize("penalty", [1e8, 1e30])
def test_other_iterations_are_right_or_say_so(krylov, penalty):
    matrix = dirichlet(16, "penalty", size=penalty)
    f = penalty * edge(16) * np.linspace(0, 1, 256) + 0.01
    solution = mg.fit(matrix, steps=0).solve(f, krylov=krylov, throw=False, max_iterations=200)
    assert error(solution.x, direct(matrix, f)) < 1e-6 if solution.converged else "larger scale" in solution.explain()


def test_a_step_limit_is_not_hidden_by_a_penalty():
    matrix = dirichlet(32, "penalty", size=1e30)
    with pytest.raises(mg.ConvergenceError, match="rows of much larger scale"):
        mg.solve(matrix, 1e30 * edge(32) + 0.01, max_iterations=3, x0=edge(32))


def test_a_matrix_that_is_not_hermitian_is_refused_by_cg_with_the_size_of_that():
    matrix = grid(8).tolil()
    matrix[9, 10] -= 0.4
    with pytest.raises(mg.InputError, match=r"entry \((9, 10|10, 9)\).*by 1.0e-01"):
        mg.fit(matrix.tocsr(), steps=0).solve(np.ones(64), krylov="cg")


def test_a_matrix_that_its_mass_makes_indefinite_is_refused_with_a_way_to_solve_it():
    operator = mg.as_operator(grid(12)).with_mass(-0.5)
    with pytest.raises(mg.IndefiniteError, match="to_scipy"):
        mg.solve(operator, np.ones(144))
    expected = np.linalg.solve(operator.to_scipy().toarray(), np.ones(144))
    assert np.allclose(mg.solve(operator.to_scipy(), np.ones(144)).x, expected)


@pytest.mark.parametrize("trait", ["rows", "negative", "asymmetric", "singular"])
def test_such_solvers_are_trained_saved_updated_and_used_by_scipy(trait, tmp_path):
    rng = np.random.default_rng(0)
    matrix = {"negative": -dirichlet(10, "rows", size=-1), "singular": truss(7)[0]}.get(trait, dirichlet(10, "rows"))
    matrix.data *= 1 + 1e-9 * (trait == "asymmetric") * rng.normal(size=matrix.nnz)
    f = matrix @ rng.normal(size=matrix.shape[0])
    solver = mg.fit(matrix, steps=3, learning_rate=1e-3, checkpoint=tmp_path / "c")
    solver.save(tmp_path / "s")
    for one in (solver, mg.load(tmp_path / "s"), mg.load(tmp_path / "c"), solver.double()):
        assert (one.operator.to_scipy() != matrix).nnz == 0 and residual(matrix, one.solve(f).x.numpy(), f) <= 1e-8
    assert residual(-3 * matrix, solver.update(mg.as_operator(-3 * matrix))(f).numpy(), f) <= 1e-8
    x, failed = sla.gmres(matrix, f, M=solver.as_scipy(), rtol=1e-6, restart=40, maxiter=2)
    assert not failed and residual(matrix, x, f) < 1e-5


@pytest.mark.parametrize("sign", [1, -1])
def test_derivatives_are_those_of_the_users_own_matrix(sign):
    matrix = torch.from_numpy(sign * dirichlet(5, "rows", np.random.default_rng(0), 3.0).toarray()).requires_grad_()
    f, weights = torch.rand((2, 25, 2), dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    f.requires_grad_()
    found, expected = (
        torch.autograd.grad((x * weights).sum(), (matrix, f))
        for x in (mg.solve(matrix, f, rtol=1e-12).x, torch.linalg.solve(matrix, f))
    )
    torch.testing.assert_close(found, expected)


@given(st.sampled_from([0, 4e6]), st.sampled_from([1, 1e-6, 1e5]), st.sampled_from([1, -1e9]), st.integers(1, 2), seeds)
def test_free_bodies_give_the_solution_of_least_norm(origin, unit, factor, bodies, seed):
    rng, (one, motions) = np.random.default_rng(seed), truss(8, origin * unit, unit)
    matrix, motions = factor * sp.block_diag([one] * bodies, "csr"), np.tile(motions, (bodies, 1))
    f, given = matrix @ rng.normal(size=matrix.shape[0]), np.c_[rng.normal(size=len(motions)), motions][:, seed % 2 :]
    solution = mg.solve(matrix, f, block_size=2, near_null=given)
    assert error(solution.x, np.linalg.pinv(matrix.toarray(), 1e-10) @ f) < 1e-6 and solution.fallbacks == ()
    with pytest.raises(mg.InputError, match="inconsistent"):
        mg.solve(matrix, f + factor * 1e-3, block_size=2, near_null=given)


def singular_matrices(rng):
    laplacian = grid(24, rng)
    roots = sp.diags_array(laplacian.diagonal() ** -0.5)
    return {
        "normalised": (roots @ laplacian @ roots, {}),
        "ten digits": (printed(laplacian, 10), {}),
        "ten digits, all too small": (printed(grid(24) / 3, 10), {}),
        "ten digits, all too large": (printed(grid(24) / 7, 10), {}),
        "constant second": (laplacian, {"near_null": np.c_[np.arange(576.0), np.ones(576)]}),
        "two fields": (sp.kron(laplacian, np.eye(2)), {"block_size": 2}),
        "body without its motions": (truss(12)[0], {"block_size": 2}),
        "body in single precision": (
            truss(12)[0].astype("f4") / 3,
            {"block_size": 2, "near_null": truss(12, 0.1)[1].astype("f4")},
        ),
    }


@pytest.mark.parametrize("limit", [1000, 99])
@pytest.mark.parametrize("name", singular_matrices(np.random.default_rng(0)))
def test_consistent_singular_systems(name, limit):
    rng = np.random.default_rng(1)
    matrix, options = singular_matrices(rng)[name]
    values, modes = np.linalg.eigh(matrix.toarray().astype(float))
    values, modes = values[values > 1e-5], modes[:, values > 1e-5]
    f = (modes @ rng.normal(size=len(values))).astype(matrix.dtype)
    solution = mg.solve(matrix, f, max_iterations=limit, **options)
    assert residual(matrix, solution.x, f) <= solution.rtol * 1.001
    assert error(modes.T @ solution.x, modes.T @ f / values) < 300 * solution.rtol


@pytest.mark.parametrize("name", ["normalised", "body without its motions"])
def test_no_solution_is_claimed_where_there_is_none(name):
    rng = np.random.default_rng(1)
    matrix, options = singular_matrices(rng)[name]
    with pytest.raises((mg.ConvergenceError, mg.InputError), match="singular"):
        mg.solve(matrix, rng.normal(size=matrix.shape[0]) + 1, **options)


@given(st.sampled_from([0.02, 0.05, 0.1, 0.3]), seeds)
def test_graphs_with_weights_down_to_the_smallest_numbers(width, seed):
    rng = np.random.default_rng(seed)
    matrix = nearest_neighbours(400, width, rng)
    f = matrix @ rng.normal(size=400)
    solution = mg.solve(matrix, f)
    rows = 1 / np.where(matrix.diagonal() > 0, matrix.diagonal(), 1)
    assert residual(matrix, solution.x, f) <= 1e-8 and error(rows * (matrix @ solution.x), rows * f) <= 1e-8


def test_an_outlier_with_a_source_of_its_own():
    weights = sp.block_diag([-sp.triu(grid(8), 1), [[0.0]]], "lil")
    weights[5, 64] = 1e-40
    matrix = sp.diags_array((weights + weights.T).sum(axis=1)) - weights - weights.T
    f = np.r_[-1.0, np.zeros(63), 1.0]
    with pytest.warns(mg.FallbackWarning, match="least norm"):
        x = mg.solve(matrix, f).x
    assert residual(matrix, x, f) <= 1e-8 and x[64] == pytest.approx(1e40)


@pytest.mark.parametrize(("side", "dtype", "origin"), [(250, "f4", 0), (40, "f8", 4e6), (40, "f4", 1e5)])
def test_rigid_motions_are_independent_wherever_the_origin_is(side, dtype, origin):
    motions = truss(side, origin)[1].astype(dtype)
    matrix = sp.eye_array(len(motions), dtype=dtype)
    D = mg.as_operator(matrix, block_size=2, near_null=motions)
    kept = D.layout.unpack(D.near_null_vectors()).numpy().T
    centred = truss(side)[1]
    assert error(kept @ np.linalg.lstsq(kept, centred)[0], centred) < 1e-5
    with pytest.raises(mg.InputError, match="independent"):
        mg.as_operator(matrix, near_null=np.c_[motions, motions @ np.array([0.3, 0.7, 0], dtype)])


@pytest.mark.parametrize("side", [64, 160])
def test_single_precision_reaches_what_it_can_and_says_so(side):
    gradients = []
    for dtype in (torch.float32, torch.float64):
        bonds, f = torch.ones(2, side, side, dtype=dtype, requires_grad=True), torch.ones(side, side, 1, dtype=dtype)
        solver = mg.fit(mg.medium(bonds, boundary="dirichlet"), steps=0)
        solution = solver.solve(f)
        gradients += torch.autograd.grad(solution.x.sum(), bonds)
        if dtype == torch.float32:
            true = residual(
                solver.operator.to_scipy().astype(float), solution.x.detach().numpy().ravel(), np.ones(side**2)
            )
            assert solution.residual == pytest.approx(true) and 1e-5 < solution.residual <= solution.rtol < 1e-3
            with pytest.raises(mg.ConvergenceError):
                solver.solve(f, rtol=1e-5)
    assert error(gradients[0], gradients[1].numpy()) < 1e-3


def test_a_solution_that_single_precision_cannot_hold_is_not_converged():
    for scale in (1e-30, 1e30):
        solution = mg.solve(scale * dirichlet(6, "both").astype("f4"), np.full(36, 1 / scale, "f4"), throw=False)
        assert not solution.converged


def test_double_precision_stops_at_its_floor_only_without_a_tolerance():
    matrix, f = grid(16) + 1e-10 * sp.eye_array(256), np.random.default_rng(0).normal(size=256) + 1
    with pytest.warns(mg.FallbackWarning, match="solution.rtol"):
        solution = mg.solve(matrix, f)
    assert 1e-8 < solution.residual <= solution.rtol <= 1e-5
    with pytest.raises(mg.ConvergenceError):
        mg.solve(matrix, f, rtol=1e-8)


@pytest.mark.parametrize("height", [1e6, 1e12, 1e15, 1e30])
@pytest.mark.parametrize("kind", ["medium", "matrix", "solver", "below zero"])
def test_lowest_modes_between_hard_walls(kind, height):
    side, well = 20, -3.0 * (kind == "below zero")
    potential = height * edge(side) + well
    D = mg.as_operator(grid(side) + sp.diags_array(potential))
    D = mg.medium(np.ones((2, side, side)), potential=potential.reshape(side, side)) if kind == "medium" else D
    one, two = 2 - 2 * np.cos(np.pi * np.array([1, 2]) / (side - 1))
    modes = mg.lowest_modes(mg.fit(D, steps=0) if kind == "solver" else D, 3)
    assert (modes.values - well).tolist() == pytest.approx([2 * one, one + two, one + two], rel=1e-8 + 2 / height)


@given(st.sampled_from([0.05, 0.1, 0.3]), seeds)
@pytest.mark.slow
def test_lowest_modes_of_graphs_with_outliers(width, seed):
    matrix = nearest_neighbours(300, width, np.random.default_rng(seed))
    found = mg.lowest_modes(matrix, 4).values
    assert found.tolist() == pytest.approx(np.linalg.eigvalsh(matrix.toarray())[:4], abs=1e-11)


def test_lowest_modes_of_a_matrix_with_rounded_symmetry():
    matrix = dirichlet(12, "penalty", size=3.0)
    expected = np.linalg.eigvalsh(matrix.toarray())[:2]
    matrix.data *= 1 + 1e-12 * np.random.default_rng(0).normal(size=matrix.nnz)
    assert mg.lowest_modes(matrix, 2).values.tolist() == pytest.approx(expected)
