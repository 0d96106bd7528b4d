"""The direct solve, and networks that end with one."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as sla
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchmg as mg
from experiments.benchmark import problems
from tests import matrices
from tests.helpers import dense, dense_map, distance, laplacian, noise, randn
from torchmg.cli import main
from torchmg.runtime import limits
from torchmg.setup import fill

REAL = torch.float64
DRIFT = {(0, 0): 4.1, (1, 0): -1.5, (-1, 0): -0.5, (0, 1): -1.0, (0, -1): -1.0}


def links(shape=(12, 12)):
    return mg.hot(shape, group="u1")


OPERATORS = {
    "su2": laplacian,
    "tiny": lambda: laplacian((3, 2)),
    "single precision": lambda: mg.covariant_laplacian(links().to(torch.complex64), mass2=0.1),
    "medium": lambda: mg.percolation((16, 16), p=0.6, mass2=1e-6),
    "blocks": lambda: problems.elasticity([10, 8]).operator(),
    "negative, with Dirichlet rows": lambda: mg.as_operator(-matrices.dirichlet(14, "rows")),
    "penalty": lambda: mg.as_operator(matrices.dirichlet(14, "penalty", size=1e12)),
    "twisted clover": lambda: mg.wilson(links(), mass=-0.4, csw=1.0, mu=0.05),
    "odd wilson": lambda: mg.wilson(mg.hot((3, 2, 1, 3)), mass=-0.5),
    "staggered": lambda: mg.staggered(links((20, 16)), mass=0.01),
}


def exact(operator, f, adjoint=False):
    matrix = dense(operator).to(torch.complex128)
    return torch.linalg.solve(matrix.mH if adjoint else matrix, f.flatten(1).T.to(matrix.dtype)).T.reshape(f.shape)


@pytest.mark.parametrize("name", OPERATORS)
def test_it_solves_at_once_and_is_saved_and_copied(name, tmp_path):
    operator = OPERATORS[name]()
    solver, f = mg.fit(operator, coarsening="direct"), noise(operator, 5)
    solver.save(tmp_path / "s")
    assert "direct solve" in str(solver) and not solver.fallbacks
    for one in (solver, mg.load(tmp_path / "s"), copy.deepcopy(solver), pickle.loads(pickle.dumps(solver))):
        for adjoint in (False, True):
            solution = one.solve(f, adjoint=adjoint)
            assert solution.iterations <= 2
            assert distance(solution.x, exact(operator, f, adjoint)) < (1e-6 if "single" in name else 1e-8)


@given(st.integers(1, 300), st.floats(0, 8), st.booleans(), st.integers(0, 99))
def test_random_networks_of_any_contrast(size, decades, is_complex, seed):
    random = np.random.default_rng(seed)
    ends = random.integers(size, size=(2, 2 * size))
    weights = 10 ** (-decades * random.random(2 * size)) * (np.exp(6j * random.random(2 * size)) if is_complex else 1)
    bonds = sp.csr_array((weights * (ends[0] != ends[1]), tuple(ends)), (size, size))
    bonds = bonds + bonds.conj().T
    A = sp.diags_array(abs(bonds).sum(axis=1) + 1e-5) - bonds
    x = random.normal(size=size)
    assert distance(mg.fit(A, coarsening="direct")(A @ x), x) < 1e-8


def test_complex_fields_extreme_scales_and_zero_columns_on_a_real_factor():
    operator = OPERATORS["medium"]()
    f = randn(3, *operator.field_shape) * torch.tensor([1e100, 1e-100, 0], dtype=REAL).view(3, 1, 1, 1)
    x, expected = mg.fit(operator, coarsening="direct")(f), exact(operator, f)
    assert max(map(distance, x[:2], expected[:2])) < 1e-8 and not x[2].any()


def test_a_singular_network_gets_the_solution_of_least_norm():
    operator = mg.conductance((14, 14), disorder=2)
    f = operator(noise(operator))
    expected = torch.linalg.pinv(dense(operator), hermitian=True) @ f.flatten()
    assert distance(mg.fit(operator, coarsening="direct")(f).flatten(), expected) < 1e-8


@pytest.mark.parametrize("size", [40, 400])
def test_zero_modes_that_nobody_named_are_reported(size):
    difference = sp.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(size - 2, size)) @ sp.diags_array(
        1 + np.arange(size) % 3.0
    )
    A = difference.T @ difference
    solver, f = mg.fit(A, coarsening="direct"), A @ np.cos(np.arange(size))
    assert "singular" in solver.fallbacks[0] and distance(A @ solver(f).numpy(), f) < 1e-8


@pytest.mark.parametrize("side", [6, 20])
def test_too_low_a_mass_is_refused_although_it_has_a_factor(side):
    A = problems.poisson([side, side])
    lowest = sla.eigsh(A, 1, sigma=0)[0][0]
    with pytest.raises(mg.IndefiniteError, match="pivot"):
        mg.fit(mg.as_operator(A).with_mass(-1.01 * lowest), coarsening="direct")


def test_what_cannot_be_factored_is_named(monkeypatch):
    free = mg.as_operator(lambda x: 2 * x, field_shape=(200,))
    for call, cause in [
        (lambda: mg.fit(free, coarsening="direct"), "entries"),
        (lambda: mg.Exact(free, dense=False), "entries"),
        (lambda: mg.fit(laplacian(), coarsening="direct", sweeps=2), "no layers"),
        (lambda: mg.fit(laplacian(), coarsening="direct", max_coarse=9), "no layers"),
        (lambda: mg.fit(laplacian(), max_coarse=0), "max_coarse"),
        (lambda: mg.coarsen(laplacian(), coarsening="direct"), "Exact"),
        (
            lambda: mg.fit(mg.wilson(mg.cold((12, 12), group="u1"), mass=0, boundary="periodic"), coarsening="direct"),
            "singular",
        ),
        (
            lambda: mg.fit(mg.wilson(mg.cold((4, 4), group="u1"), mass=0, boundary="periodic"), coarsening="direct"),
            "singular",
        ),
    ]:
        with pytest.raises(mg.InputError, match=cause):
            call()
    cube = mg.as_operator(problems.poisson([30] * 3))
    monkeypatch.setattr(limits, "available", lambda: 8 * 10**7)
    with pytest.raises(mg.InputError, match="factorisation needs at least"):
        mg.fit(cube, coarsening="direct")


def test_it_follows_updates_and_changes_in_place():
    bonds = torch.ones(2, 14, 14, dtype=REAL, requires_grad=True)
    solver = mg.fit(mg.medium(bonds, mass2=0.1), coarsening="direct")
    f = noise(solver.operator, 1)
    bonds.data.mul_(randn(2, 14, 14, dtype=REAL).exp())
    changed = mg.medium(bonds.detach(), mass2=0.1)
    for one, operator in ((solver, changed), (solver.update(lighter := changed.with_mass(1e-3)), lighter)):
        solution = one.solve(f)
        assert solution.iterations == 1 and distance(solution.x, exact(operator, f)) < 1e-10


def test_two_threads_share_a_factor():
    solver, f = mg.fit(laplacian(), coarsening="direct"), noise(laplacian(), 16)
    with ThreadPoolExecutor(2) as threads:
        assert distance(torch.stack([*threads.map(solver, f)]), exact(laplacian(), f)) < 1e-9


def test_the_gradient_of_a_solve_is_that_of_a_dense_one():
    values = dense(mg.anderson((12, 12), mass2=3.0))
    matrix, f = values.to_sparse().requires_grad_(), randn(144, dtype=REAL).requires_grad_()
    ours = torch.autograd.grad(mg.fit(matrix, coarsening="direct")(f).pow(3).sum(), (matrix, f))
    theirs = torch.autograd.grad(torch.linalg.solve(values.requires_grad_(), f).pow(3).sum(), (values, f))
    assert distance(ours[0].to_dense(), theirs[0] * (values != 0)) < 1e-9 and distance(ours[1], theirs[1]) < 1e-9


@pytest.mark.parametrize(
    ("make", "couplings"),
    [
        (lambda bonds: mg.medium(bonds, mass2=0.3), lambda: randn(2, 3, 2, dtype=REAL).exp()),
        (lambda U: mg.wilson(U, mass=0.2, csw=1.0, mu=0.1), lambda: links((2, 3))),
    ],
)
def test_the_layer_has_derivatives_of_second_order_and_in_forward_mode(make, couplings, monkeypatch):
    monkeypatch.setattr("torchmg.nn.exact.TRANSFORMED_UP_TO", 0)

    def solved(values, f):
        return mg.Exact(make(values), dense=False)(f)

    arguments = couplings().requires_grad_(), randn(*make(couplings()).field_shape).requires_grad_()
    assert torch.autograd.gradcheck(solved, arguments, fast_mode=True, check_forward_ad=True, check_batched_grad=True)
    assert torch.autograd.gradgradcheck(solved, arguments, fast_mode=True)
    fields = noise(make(couplings()), 3)
    assert (
        distance(torch.vmap(mg.Exact(make(couplings()), dense=False))(fields), exact(make(couplings()), fields)) < 1e-10
    )


def test_the_layer_inverts_an_operator_that_is_not_hermitian(backend):
    operator = mg.stencil(DRIFT, shape=(13, 12))
    assert distance(dense_map(mg.Exact(operator), operator), dense(operator).inverse()) < 1e-10


ENDED = {
    "geometric": (laplacian, {}),
    "a learner": (laplacian, {"learner": "su2-2d"}),
    "feedforward": (laplacian, {"method": "feedforward", "tied": False}),
    "unigrid": (laplacian, {"method": "unigrid"}),
    "algebraic": (lambda: mg.conductance((24, 24), disorder=3, mass2=1e-5), {"cycle": "W"}),
    "singular": (lambda: mg.conductance((24, 24), disorder=3), {}),
    "rigid-body modes": (lambda: problems.elasticity([24, 12]).operator(), {}),
    "wilson": (lambda: mg.wilson(links((32, 16)), mass=-0.5), {}),
    "staggered": (lambda: mg.staggered(links((32, 32)), mass=0.05), {"box": 4}),
}


@pytest.mark.parametrize("most", [40, 300])
@pytest.mark.parametrize("name", ENDED)
@pytest.mark.slow
def test_max_coarse_ends_any_hierarchy(name, most, tmp_path):
    operator = ENDED[name][0]()
    solver = mg.fit(operator, steps=0, max_coarse=most, **ENDED[name][1])
    *finer, last = (np.prod(layer.field_shape) for layer in solver.network.operators)
    assert last <= most < min(finer) and any(isinstance(part, mg.Exact) for part in solver.modules())
    solver.save(tmp_path / "s")
    f = operator(noise(operator))
    x = solver(f, rtol=1e-11)
    assert torch.equal(mg.load(tmp_path / "s")(f, rtol=1e-11), x)
    assert distance(x.flatten(), torch.linalg.pinv(dense(operator), rtol=1e-12) @ f.flatten()) < 1e-6


def test_two_layers_are_the_two_grid_method_and_can_be_trained():
    operator = laplacian((24, 24))
    network = mg.fit(operator, steps=0, max_coarse=300, precision="double").network
    D, A = dense(operator), torch.from_numpy(network.interpolations[0].to_scipy().toarray())
    assert distance(dense_map(network.levels[1], network.operators[1]), (A.mH @ D @ A).inverse()) < 1e-8
    for gradient in ("exact", "layers"):
        trained = mg.fit(operator, steps=12, max_coarse=300, gradient=gradient)
        assert mg.convergence(trained.network).rho < 0.9 * mg.convergence(network).rho


def test_an_operator_within_max_coarse_is_solved_directly():
    assert mg.fit(laplacian(), max_coarse=512).network.is_direct
    assert not mg.fit(laplacian(), max_coarse=511, steps=0).network.is_direct


@pytest.mark.parametrize(
    "make",
    [
        lambda: problems.poisson([90, 90]),
        lambda: problems.poisson([600, 12]),
        lambda: problems.poisson([16] * 3),
        lambda: problems.cluster([128, 128]).matrix,
        lambda: mg.percolation((96, 96), p=0.5, mass2=1e-6).to_scipy(),
        lambda: sp.block_diag([problems.poisson([4000]), problems.poisson([15] * 3)]),
    ],
)
def test_the_fill_is_estimated_within_a_factor_of_two(make):
    A = make()
    factor = sla.splu(sp.csc_array(A), "MMD_AT_PLUS_A", 0)
    assert 0.5 < fill.estimated(mg.as_operator(A).matrix(REAL)).numbers / (factor.L.nnz + factor.U.nnz) < 2


def test_solves_chooses_it_by_the_fill():
    cluster, cube = problems.cluster([200, 200]).matrix, problems.poisson([32] * 3)
    for solves in (1, 1000):
        assert mg.fit(cluster, solves=solves).network.is_direct and not mg.fit(cube, solves=solves).network.is_direct
    x = np.random.default_rng(0).normal(size=cluster.shape[0])
    solution = mg.solve(cluster, cluster @ x)
    assert "direct solve" in solution.choice and distance(solution.x, x) < 1e-7


def test_slow_plain_steps_give_way_to_it():
    operator = mg.spin_glass((96, 96), delta_m2=1e-8)
    solver, f = mg.fit(operator, solves=1), noise(operator)
    assert solver.network.krylov_alone
    solver.network.set_fallback(type(solver.network.fallback_set_up())(20, {"coarsening": "direct"}))
    solution = solver.solve(f, rtol=1e-6)
    assert solver.network.is_direct and "taken the place of plain CG" in solution.choice
    assert distance(solution.x.flatten(), sla.spsolve(operator.to_scipy().tocsc(), f.flatten().numpy())) < 1e-5


def test_other_functions_take_such_a_solver():
    operator = laplacian()
    solver, f = mg.fit(operator, coarsening="direct"), noise(operator, 1)
    assert distance(mg.lowest_modes(solver, 4).values, torch.linalg.eigvalsh(dense(operator))[:4]) < 1e-7
    for mass2, solution in zip((0.5, 0.1), mg.solve_masses(solver, f, mass2=[0.5, 0.1]), strict=True):
        assert distance(solution.x, exact(operator.with_mass(mass2), f)) < 1e-8
    assert distance(solver.as_scipy() @ f.flatten().numpy(), exact(operator, f).flatten()) < 1e-9
    assert mg.convergence(solver.network).rho < 1e-8


def test_the_command_line_has_both_options(tmp_path, capsys):
    mg.save_gauge(laplacian().links, path := tmp_path / "links.npy")
    for options, layers in ((["--coarsening", "direct"], 1), (["--max_coarse", "200", "--steps", "0"], 2)):
        assert main(["fit", str(path), "--mass2", "0.1", "-o", str(tmp_path / f"{layers}.safetensors"), *options]) == 0
        assert len(mg.load(tmp_path / f"{layers}.safetensors").network.layer_table()) == layers


@pytest.mark.parametrize("shift", [2.0, 3.0, 3.9])
def test_the_layer_pivots_where_an_indefinite_operator_needs_it(shift):
    operator = mg.as_operator(problems.poisson([12, 13]) - shift * sp.eye_array(156))
    assert distance(dense_map(mg.Exact(operator), operator), dense(operator).inverse()) < 1e-10


def test_vmap_runs_over_the_weights_above_an_exact_layer():
    operator = mg.covariant_laplacian(links((24, 24)), mass2=0.1)
    up, f = mg.coarsen(operator), noise(operator)
    level = mg.Level(operator, mg.DampedJacobi(operator), up, mg.Exact(mg.galerkin(operator, up)))

    def with_weights(weights):
        return torch.func.functional_call(level, {"interpolation.weight": weights}, f)

    both = up.weight.detach() * (1 + 0.1 * randn(2, *up.weight.shape, dtype=torch.float32))
    assert distance(torch.vmap(with_weights)(both), torch.stack([*map(with_weights, both)])) < 1e-8


def test_a_factor_is_in_double_precision_whatever_the_network_is():
    A = mg.conductance((14, 14), disorder=1, mass2=1e-9).to_scipy()
    x = np.cos(np.arange(196))
    assert distance(mg.fit(A, solves=100, precision="single")(A @ x), x) < 1e-5


def test_it_is_updated_with_a_matrix_and_refuses_training():
    A = problems.poisson([14, 14])
    assert distance(mg.fit(A, coarsening="direct").update(2 * A)(A @ np.ones(196)), np.full(196, 0.5)) < 1e-12
    for options in ({"steps": 5}, {"cycle": "W"}):
        with pytest.raises(mg.InputError, match="no layers"):
            mg.fit(A, coarsening="direct", **options)


def test_callers_who_need_layers_get_them_where_solves_has_chosen_a_factor():
    operator = mg.anderson((16, 16), disorder=0.0, mass2=1e-3)
    solver, full, f = mg.fit(operator, solves=100), mg.fit(operator, steps=0), noise(operator)
    assert solver.network.is_direct
    assert torch.equal(mg.two_grid(solver.network)(f), mg.two_grid(full.network)(f))
    chains = [
        mg.sample(one, cycles=3, warm_up=1).fields for one in (solver, mg.fit(operator, max_coarse=70, steps=0), full)
    ]
    assert torch.equal(chains[0], chains[2]) and torch.equal(chains[1], chains[2]) and solver.network.is_direct
    mg.MultigridModule(solver)
    assert torch.equal(solver(f), full(f)) and "training needs weights" in solver.choice


def test_a_close_choice_is_decided_by_the_iterations_that_multigrid_takes():
    easy, hard = mg.anderson((256, 256), delta_m2=1e-3), mg.conductance((256, 256), disorder=3, mass2=1e-6)
    assert mg.fit(hard, solves=1000, steps=0).network.is_direct
    solver = mg.fit(easy, solves=1000, steps=0)
    assert not solver.network.is_direct and solver.solve(noise(easy)).iterations <= 9
