"""Operators that are not Hermitian or not definite, against SciPy's direct solve and dense algebra."""

import warnings
from functools import cache

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchmg as mg
from experiments.benchmark.flows import convection
from tests import helpers, matrices
from torchmg import sparse
from torchmg.nn import adjoints
from torchmg.runtime import limits
from torchmg.setup.coarsening import ideal


def scaled(matrix, spread=2.0):
    return scipy.sparse.diags_array(np.exp(spread * np.random.default_rng(1).normal(size=matrix.shape[0]))) @ matrix


def with_dirichlet_rows(matrix):
    inner = (np.arange(matrix.shape[0]) % 37 > 0) * 1.0
    return scipy.sparse.diags_array(inner) @ matrix + scipy.sparse.diags_array(1 - inner)


def anisotropic(side=48):
    line = scipy.sparse.diags_array([-1.01, 2.01, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    return scipy.sparse.kronsum(line, 1e-3 * line) + 1e-4 * convection((side, side), 1)


OPERATORS = {
    "slow": lambda: convection((48, 48), 0.01),
    "fast": lambda: convection((48, 48), 100),
    "volume": lambda: convection((12, 13, 11), 10, "eddies"),
    "contrast": lambda: convection((48, 48), 1, disorder=4),
    "anisotropic": anisotropic,
    "scaled rows": lambda: scaled(convection((40, 40), 10)),
    "negative": lambda: -1e20 * convection((40, 40), 10),
    "imaginary": lambda: 1j * convection((40, 40), 10),
    "single": lambda: convection((40, 40), 10).astype(np.float32),
    "dirichlet rows": lambda: with_dirichlet_rows(1e3 * convection((40, 40), 10)),
    "blocks": lambda: mg.as_operator(convection((40, 40), 10), block_size=2),
    "central": lambda: convection((40, 40), 3, upwind=False),
    "stencil": lambda: mg.stencil(
        {(0, 0): 7.01, (1, 0): -1.0, (-1, 0): -4.0, (0, 1): -1.0, (0, -1): -1.0}, shape=(31, 24), boundary="dirichlet"
    ),
    "gauge field": matrices.charged_with_drift,
    "near-null vectors": lambda: mg.as_operator(convection((32, 32), 0.3), near_null=np.ones(32**2)),
}


@cache
def operator_of(name):
    made = OPERATORS[name]()
    return made if isinstance(made, mg.Operator) else mg.as_operator(made)


def error_of(x, operator, f, adjoint=False):
    matrix = operator.to_scipy().astype(np.result_type(operator.to_scipy().dtype, np.float64))
    exact = scipy.sparse.linalg.spsolve((matrix.conj().T if adjoint else matrix).tocsc(), f.numpy().ravel())
    return np.linalg.norm(x.numpy().ravel() - exact) / np.linalg.norm(exact)


@pytest.mark.parametrize("name", OPERATORS)
def test_a_network_solves_with_the_operator_and_its_adjoint(name):
    operator = operator_of(name)
    solver, f = mg.fit(operator, steps=0), helpers.noise(operator)
    for adjoint in (False, True):
        solution = solver.solve(f, adjoint=adjoint)
        error = error_of(solution.x, operator, f, adjoint)
        assert solution.iterations <= (35 if name in ("central", "gauge field") else 20)
        assert error < (1e-4 if name == "single" else 1e-6) and error < 30 * solution.error
    assert solver.network.coarse_operators and solver.network.complexity() <= 4 and not solver.fallbacks


@given(st.integers(2, 200), st.integers(0, 100), st.booleans())
def test_any_graph_with_a_dominant_diagonal_is_solved(size, seed, is_complex):
    random = np.random.default_rng(seed)
    rates = scipy.sparse.random_array((size, size), density=min(3 / size, 1), rng=random)
    matrix = scipy.sparse.diags_array(rates.sum(axis=1) + 0.01) - rates * (np.exp(0.1j) if is_complex else 1)
    operator = mg.as_operator(matrix)
    f = helpers.noise(operator)
    assert error_of(mg.fit(operator, steps=0).solve(f).x, operator, f) < 1e-6


@pytest.mark.parametrize("name", ["fast", "imaginary", "gauge field"])
def test_the_adjoint_network_is_the_adjoint_of_the_network(name, backend):
    operator = operator_of(name)
    network, dtype = mg.fit(operator, steps=0, precision="double").network, operator.dtype
    u, v = (operator.noise(1, torch.Generator().manual_seed(seed), dtype) for seed in (0, 1))
    with torch.no_grad():
        assert adjoints.is_known(network, dtype)
        forward = torch.vdot(u.flatten(), network.bind(dtype)(v).flatten())
        backward = torch.vdot(adjoints.on_vectors(network, operator.layout, dtype)(u).flatten(), v.flatten())
    assert abs(forward - backward) < 1e-10 * abs(forward)


@pytest.mark.parametrize("cycle", ["W", "K"])
def test_other_cycles_serve_the_adjoint_as_well(cycle):
    operator = operator_of("fast")
    solver, f = mg.fit(operator, steps=0, cycle=cycle), helpers.noise(operator)
    solution = solver.solve(f, adjoint=True)
    assert solution.iterations <= solver.solve(f).iterations + 3 and error_of(solution.x, operator, f, True) < 1e-6


@pytest.mark.parametrize("name", ["fast", "near-null vectors"])
def test_each_coarse_operator_is_r_d_a(name):
    network = mg.fit(operator_of(name), steps=0, precision="double").network
    for layers in (network, network.on(network.operator)):  # The copy computes what the set-up has handed over.
        for finer, coarse, level in zip(layers.operators, layers.coarse_operators, layers.levels, strict=False):
            product = level.restriction.to_scipy() @ finer.to_scipy() @ level.interpolation.to_scipy()
            assert abs(coarse.to_scipy() - product).max() < 1e-12 * abs(product).max()


def test_coarse_operators_beyond_their_allowance_drop_couplings_and_keep_their_row_sums(monkeypatch):
    monkeypatch.setattr(ideal, "COARSE_NUMBERS", 0.1)
    monkeypatch.setattr(ideal, "FREE_BLOCKS", 0)
    network = mg.fit(operator_of("fast"), steps=0, precision="double").network
    second, copy = network.levels[1], network.on(network.operator)
    product = second.restriction.to_scipy() @ network.operators[1].to_scipy() @ second.interpolation.to_scipy()
    coarse = network.operators[2].to_scipy()
    assert coarse.nnz < product.nnz
    assert np.allclose(coarse.sum(axis=1), product.sum(axis=1))
    assert abs(copy.operators[2].to_scipy() - coarse).max() < 1e-10


@pytest.mark.parametrize("options", [{"steps": 0}, {"coarsening": "direct"}, {"coarsening": "none"}])
@pytest.mark.parametrize("factor", [1, 0.6 + 0.8j])
def test_gradients_are_those_of_a_dense_solve(options, factor):
    entries = (factor * convection((13, 12), 5)).tocoo()
    indices = torch.from_numpy(np.stack([entries.row, entries.col])).long()
    values = torch.from_numpy(entries.data).requires_grad_()
    operator = mg.as_operator(values, indices=indices, size=156)
    f = helpers.noise(operator, 2).requires_grad_()
    dense = values.new_zeros(156, 156).index_put(tuple(indices), values)
    found, expected = (
        torch.autograd.grad((x * helpers.noise(operator, 2, seed=3)).real.sum(), (values, f))
        for x in (mg.fit(operator, **options)(f), torch.linalg.solve(dense, f.T).T)
    )
    assert max(map(helpers.distance, found, expected)) < 1e-6


@pytest.mark.parametrize("side", [1, 2])
def test_the_derivatives_of_a_sweep_agree_with_finite_differences(side, backend):
    matrix = mg.as_operator((1 + 0.5j) * convection((3, 4), 5), block_size=side).matrix(torch.complex128)
    rhs = helpers.randn(12 // side, side, 2).requires_grad_()

    def there_and_back(blocks, rhs):
        splitting = sparse.Splitting.of(matrix.with_blocks(blocks))
        x, left = sparse.sweep_down(splitting, rhs)
        return sparse.sweep_up(splitting, rhs, x), left

    assert torch.autograd.gradcheck(there_and_back, (matrix.blocks.clone().requires_grad_(), rhs), fast_mode=True)


def test_training_moves_both_transfers_and_saves_iterations():
    operator = mg.as_operator(convection((48, 48), 1))
    before, after = (mg.fit(operator, steps=steps) for steps in (0, 20))
    f = helpers.noise(operator)
    assert after.solve(f).iterations < before.solve(f).iterations
    old, new = (solver.network.levels[0] for solver in (before, after))
    assert (new.interpolation.to_scipy() != old.interpolation.to_scipy()).nnz
    change = new.restriction.to_scipy() - old.restriction.to_scipy()
    assert abs(change).max() > 1e-3 and abs(change.sum(axis=0)).max() < 1e-5


def test_a_solid_with_a_drift_grows():
    solid = matrices.springs(20)
    shift = scipy.sparse.diags_array([-1e-3, 1e-3], offsets=[-2, 2], shape=solid.shape)
    operator = mg.as_operator(solid + shift)
    solver, f = mg.fit(operator, steps=0, grow=True), helpers.noise(operator)
    solution = solver.solve(f)
    assert solver.network.is_grown and solution.iterations <= 35 and error_of(solution.x, operator, f) < 1e-6


@pytest.mark.parametrize("name", ["fast", "central", "blocks", "stencil", "gauge field"])
@pytest.mark.parametrize("changed", [False, True])
def test_a_network_is_saved_whole(name, changed, tmp_path):
    operator = operator_of(name)
    solver, f = mg.fit(operator, steps=0), helpers.noise(operator)
    with torch.no_grad():
        solver.network.interpolations[0].restriction.weight.mul_(1.01)
    if changed:  # It is then saved as a list of parts.
        solver.network.levels[0].sweeps = 3
    solver.save(tmp_path / "solver")
    assert helpers.distance(mg.load(tmp_path / "solver").network(f), solver.network(f)) < 1e-5
    if not changed:
        other = mg.fit(operator, coarsening="direct")
        other.load_state_dict(solver.state_dict())
        assert helpers.distance(other.network(f), solver.network(f)) < 1e-5


def test_update_follows_the_flow_to_a_hermitian_matrix_and_back():
    solver = mg.fit(convection((32, 32), 10), steps=0)
    for peclet in (11, -100, 0, 10):
        operator = mg.as_operator(convection((32, 32), peclet))
        solver, f = solver.update(operator), helpers.noise(operator)
        solution = solver.solve(f)
        assert solution.iterations <= 25 and error_of(solution.x, operator, f) < 1e-6


def test_a_batch_has_a_network_too():
    members = [mg.as_operator(convection((20, 20), peclet)) for peclet in (0, 1, 100)]
    batch = mg.stack(members)
    f = helpers.noise(batch)
    solution = mg.fit(batch, steps=0).solve(f)
    assert max(map(error_of, solution.x, members, f)) < 1e-6


def test_a_periodic_flow_has_the_solution_of_least_norm():
    operator = mg.stencil({(0, 0): 7.0, (1, 0): -1.0, (-1, 0): -4.0, (0, 1): -1.0, (0, -1): -1.0}, shape=(16, 15))
    f = helpers.noise(operator)
    solver = mg.fit(operator, steps=0)
    expected = torch.linalg.pinv(helpers.dense(operator)) @ f.flatten()
    assert helpers.distance(solver.solve(f, project=True).x.flatten(), expected) < 1e-6
    with pytest.raises(mg.InputError, match="zero mode"):
        solver.solve(f)


@pytest.mark.parametrize("matrix_free", [False, True])
def test_galerkin_takes_any_restriction(matrix_free):
    matrix = torch.from_numpy((1 + 1j) * convection((5, 4), 3).toarray())
    up, down = helpers.randn(20, 6).requires_grad_(), helpers.randn(6, 20, seed=1).requires_grad_()
    operator = mg.as_operator(matrix, block_size=2)
    if matrix_free:
        operator = mg.as_operator(lambda x: x @ matrix.T, field_shape=(20,), dtype=matrix.dtype)
    coarse, x = mg.galerkin(operator, mg.Interpolation(up), restriction=mg.Restriction(down)), helpers.randn(6)
    found, expected = coarse(x), down @ matrix @ up @ x
    assert helpers.distance(found, expected) < 1e-12
    gradients = (torch.autograd.grad(y.abs().sum(), (up, down)) for y in (found, expected))
    assert max(map(helpers.distance, *gradients)) < 1e-12
    with pytest.raises(mg.InputError, match="5 coarse unknowns"):
        mg.galerkin(operator, mg.Interpolation(up), restriction=mg.Restriction(down[:5]))


@pytest.mark.parametrize("name", ["slow", "gauge field"])
def test_a_cycle_can_be_composed_and_saved(name, tmp_path):
    def cycle(operator):
        if operator.field_shape[0] < 100 and len(operator.field_shape) == 1:
            return mg.Exact(operator)
        interpolation = mg.coarsen(operator)
        coarser = cycle(mg.galerkin(operator, interpolation))
        return mg.Level(operator, mg.GaussSeidel(operator), interpolation, coarser, smoothing="after", sweeps=2)

    operator = operator_of(name)
    solver, f = mg.Solver(cycle(operator)), helpers.noise(operator)
    solution = solver.solve(f)
    assert solution.iterations <= 35 and error_of(solution.x, operator, f) < 1e-6
    solver.save(tmp_path / "solver")
    assert helpers.distance(mg.load(tmp_path / "solver").network(f), solver.network(f)) < 1e-5


def saddle_point(side=14):
    top = convection((side, side), 0)
    constraints = scipy.sparse.eye_array(side**2 // 2, side**2) - scipy.sparse.eye_array(side**2 // 2, side**2, k=1)
    return scipy.sparse.block_array([[top, constraints.T], [constraints, None]]).tocsr()


UNSUITED = {
    "saddle point": saddle_point,
    "saddle point with a drift": lambda: saddle_point() + scipy.sparse.eye_array(294, k=1),
    "standing waves": lambda: convection((20, 20), 0, disorder=0) - 0.7 * scipy.sparse.eye_array(400),
    "noise": lambda: (
        scipy.sparse.random_array((400, 400), density=0.02, rng=0, data_sampler=np.random.default_rng(0).normal)
        + 0.1 * scipy.sparse.eye_array(400)
    ),
}


@pytest.mark.parametrize("name", UNSUITED)
def test_what_no_network_suits_is_factored_and_says_so(name, tmp_path):
    operator = mg.as_operator(UNSUITED[name]())
    f = helpers.noise(operator)
    assert error_of(mg.solve(operator, f).x, operator, f) < 1e-8
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solver = mg.fit(operator, steps=0)
        solution = solver.solve(f, adjoint=True)
    assert error_of(solution.x, operator, f, adjoint=True) < 1e-8
    assert solver.network.is_direct and "no network suits" in solver.fallbacks[-1]
    assert any("no network suits" in str(warning.message) for warning in caught)
    solver.save(tmp_path / "solver")
    assert error_of(mg.load(tmp_path / "solver").solve(f).x, operator, f) < 1e-8


@pytest.mark.parametrize("viscosity", [1.0, 1e9, 1e21])
@pytest.mark.parametrize("stabilisation", [0.0, 1e-14])
def test_a_saddle_point_is_right_in_any_units(viscosity, stabilisation):
    """Its constraints are weak, so a one in place of each zero on the diagonal would make it positive."""
    stiff = np.arange(294) < 196
    weak, units = (scipy.sparse.diags_array(np.where(stiff, *pair)) for pair in ((1, 0.1), (1, 1 / viscosity)))
    matrix = weak @ saddle_point() @ weak - stabilisation * scipy.sparse.diags_array(1.0 * ~stiff)
    f = stiff * np.random.default_rng(0).normal(size=294)
    x = mg.solve(viscosity * units @ matrix @ units, f).x
    assert helpers.distance(viscosity * (units @ x), np.linalg.solve(matrix.toarray(), f)) < 1e-8


def test_an_eigenvalue_that_is_barely_negative_is_not_taken_for_a_zero_mode():
    laplacian = convection((16, 16), 0, disorder=0)
    matrix = laplacian - (np.linalg.eigvalsh(laplacian.toarray())[0] + 1e-8) * scipy.sparse.eye_array(256)
    with warnings.catch_warnings(action="ignore", category=mg.FallbackWarning):
        x = mg.solve(matrix, np.ones(256)).x
    assert helpers.distance(x, np.linalg.solve(matrix.toarray(), np.ones(256))) < 1e-5


def test_stabilised_finite_elements_get_a_network():
    skfem = pytest.importorskip("skfem")
    basis = skfem.Basis(skfem.MeshTri.init_circle(4), skfem.ElementTriP1())

    def form(u, v, w):
        along_u, along_v = (0.8 * field.grad[0] + 0.6 * field.grad[1] for field in (u, v))
        return 1e-5 * (u.grad * v.grad).sum(axis=0) + along_u * (v + w.h / 2 * along_v)

    operator = mg.as_operator(skfem.enforce(skfem.BilinearForm(form).assemble(basis), D=basis.get_dofs()))
    solver, f = mg.fit(operator, steps=0), helpers.noise(operator)
    solution = solver.solve(f)
    assert solver.network.coarse_operators and solution.iterations <= 25 and error_of(solution.x, operator, f) < 1e-6


def test_a_network_for_scaled_rows_still_solves_once_there_is_a_drift():
    network = mg.fit(scaled(convection((16, 16), 0), 1.0), steps=0).network
    operator = mg.as_operator(convection((16, 16), 5))
    f = helpers.noise(operator)
    assert error_of(mg.Solver(network, operator=operator).solve(f, refresh=False).x, operator, f) < 1e-6


def test_a_factor_that_does_not_fit_is_an_error_with_both_causes(monkeypatch):
    operator = mg.as_operator(saddle_point(40))
    monkeypatch.setattr(limits, "ALWAYS_FITS", 2 * 10**6)
    monkeypatch.setattr(limits, "available", lambda: 10**5)
    with pytest.raises(mg.IndefiniteError, match=r"no network suits.*memory"):
        mg.fit(operator, steps=0)


def test_a_singular_saddle_point_is_refused():
    with pytest.raises(mg.IndefiniteError, match="singular"):
        mg.solve(np.array([[0.0, 1, 1], [1, 0, 0], [1, 0, 0]]), np.ones(3))


@pytest.mark.parametrize(
    "options", [{"method": "unigrid"}, {"method": "feedforward"}, {"learner": "scalar"}, {"start": "blind"}, {"box": 2}]
)
def test_options_for_other_families_are_refused(options):
    with pytest.raises(mg.InputError, match=r"Hermitian|fermions"):
        mg.fit(operator_of("slow"), steps=0, **options)
