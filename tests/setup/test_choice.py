"""`fit(solves=)`, `mg.solve` and plain Krylov steps: what is chosen, and that a wrong guess is mended."""

import json

import numpy as np
import pytest
import scipy.sparse.linalg as sla
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchmg as mg
from experiments.benchmark.problems import poisson
from tests.helpers import distance, laplacian, noise, residuals, same_weights
from tests.matrices import dirichlet, error
from torchmg.cli import main
from torchmg.krylov.patience import Patience
from torchmg.setup.families.hermitian import HermitianFamily
from torchmg.setup.families.staggered import StaggeredFamily

pytestmark = pytest.mark.filterwarnings("ignore:::pytorch_lightning")


@pytest.fixture
def iterative(monkeypatch):
    """Systems that are small enough for a test would be factored. This leaves the choice that larger ones have."""
    for family in (HermitianFamily, StaggeredFamily):
        monkeypatch.setattr(family, "factored_matrix", lambda *_: None)


def hard():
    """Plain CG needs thousands of steps."""
    return mg.conductance((96, 96), disorder=1.0, mass2=1e-8).to_scipy() + poisson([96 * 96]) * 1e3


def test_more_solves_buy_more(iterative):
    operator = laplacian((64, 64), delta_m2=1e-6)
    solvers = [mg.fit(operator, solves=count) for count in (1, 12, 300, 10_000)]
    counts = [solver.solve(noise(operator)).iterations for solver in solvers]
    assert counts[0] > 100 > counts[1] > counts[2] >= counts[3]
    for solver, word in zip(solvers, ("no set-up", "full set-up", "learner", "steps of training"), strict=True):
        assert word in solver.choice and solver.choice in str(solver)
    assert same_weights(solvers[3], mg.fit(operator, solves=10_000))


@pytest.mark.parametrize("solves", [1, 10**6])
@pytest.mark.parametrize(
    "make",
    [
        lambda: laplacian((32, 32), delta_m2=2.0),
        lambda: mg.wilson(mg.hot((16, 16), group="u1"), mass=2.0),
        lambda: mg.staggered(mg.hot((16, 16), group="u1"), mass=2.0),
    ],
)
def test_a_heavy_mass_never_repays_a_set_up(make, solves, tmp_path, iterative):
    operator = make()
    mg.fit(operator, solves=solves).save(tmp_path / "s")
    solver, f = mg.load(tmp_path / "s"), noise(operator, 2)
    solution = solver.solve(f)
    assert "Solver: plain" in str(solver) and "no set-up" in solution.choice and not list(solver.network.parameters())
    assert residuals(operator, solution.x, f).max() <= 1e-8


def test_plain_cg_takes_scipys_steps():
    A, steps = poisson([30, 30]), []
    f = np.random.default_rng(0).normal(size=900)
    sla.cg(A, f, rtol=1e-8, callback=steps.append)
    assert abs(mg.fit(A, coarsening="none").solve(f).iterations - len(steps)) <= 1


def test_rows_of_different_scale_are_divided_by_their_diagonal(iterative):
    A = dirichlet(12, "penalty", size=1e12)
    solver, f = mg.fit(A, solves=1), A @ np.ones(144)
    assert error(solver.solve(f).x, np.ones(144)) < 1e-6 and "Jacobi" in str(solver)


def test_a_solve_that_is_too_slow_sets_up_and_goes_on(iterative):
    A, seen = hard(), []
    f = np.random.default_rng(0).normal(size=(A.shape[0], 2))
    solution = mg.solve(A, f, callback=seen.append)
    assert "has taken the place of plain CG" in solution.choice and not solution.fallbacks
    assert len(seen) == solution.iterations == len(solution.history) - 1 < 400
    assert (np.linalg.norm(f - A @ solution.x, axis=0) <= 1e-8 * np.linalg.norm(f, axis=0)).all()


def test_a_lowered_limit_holds_and_is_met_if_a_network_can(iterative):
    A, f = poisson([40, 40]), np.ones(1600)
    assert mg.solve(A, f).iterations > 20 >= mg.solve(A, f, max_iterations=20).iterations
    assert mg.fit(A, solves=1).solve(f, max_iterations=20, throw=False).iterations == 20


def test_a_derivative_is_not_left_to_plain_steps_that_an_easy_source_has_passed(iterative):
    A = poisson([3000])
    f = torch.arange(1, 3001, dtype=torch.float64).mul(torch.pi * 1500 / 3001).sin().requires_grad_()  # an eigenvector
    assert mg.solve(A, f.detach()).iterations <= 2
    mg.solve(A, f).x.sum().backward()
    assert error(f.grad, sla.spsolve(A.tocsc(), np.ones(3000))) < 1e-6


def test_update_keeps_the_way_out_of_plain_steps(iterative):
    links = mg.heatbath((64, 64), group="u1", beta=6.0, sweeps=10)
    solver = mg.fit(mg.staggered(links, mass=1.0), solves=10**4).update(light := mg.staggered(links, mass=1e-3))
    assert solver.network.krylov_alone
    solution = solver.solve(f := noise(light))
    assert residuals(light, solution.x, f) <= 1e-8 and "K-cycle" in str(solver)


def test_a_quick_set_up_that_misses_the_lowest_mode_is_done_in_full(monkeypatch):
    monkeypatch.setattr("torchmg.setup.families.base.QUICK_ALLOWANCE", 18)
    operator = laplacian((64, 64), delta_m2=1e-6)
    solver, f = mg.fit(operator, steps=0, start="quick"), noise(operator)
    assert residuals(operator, solver.solve(f).x, f) <= 1e-8 and "taken the place of the quick set-up" in solver.choice
    assert same_weights(solver, mg.fit(operator, steps=0))


def test_arguments_that_are_given_hold():
    operator = laplacian(delta_m2=1.0)
    assert same_weights(mg.fit(operator, solves=1, steps=5), mg.fit(operator, steps=5))
    assert "W-cycle" in str(mg.fit(operator, solves=1, cycle="W"))
    assert "steps of training" not in mg.fit(laplacian((64, 64), delta_m2=1e-6), solves=10**5, steps=0).choice
    for wrong in ({"solves": 0}, {"solves": 2.5}, {"coarsening": "none", "sweeps": 2}):
        with pytest.raises(mg.InputError, match=next(iter(wrong))):
            mg.fit(operator, **wrong)


def test_an_indefinite_matrix_is_solved_whatever_is_tried_first():
    matrix, f = poisson([20, 20]).toarray() - 1.1 * np.eye(400), np.random.default_rng(0).normal(size=400)
    assert np.allclose(mg.solve(matrix, f).x, np.linalg.solve(matrix, f))


def test_the_command_line_has_the_same_rule(capsys, tmp_path, iterative):
    mg.save_gauge(laplacian((32, 32)).links, path := tmp_path / "links.npy")
    command, choices = ["solve", str(path), "--delta_m2", "1e-4", "--json", "-o", str(tmp_path / "x.npy")], []
    for more in ([], ["--solves", "100"]):
        assert main(command + more) == 0
        choices.append(json.loads(capsys.readouterr().out)["choice"])
    operator = laplacian((32, 32), delta_m2=1e-4)
    assert choices == [mg.fit(operator, solves=count).choice for count in (2, 100)] and choices[0] != choices[1]
    assert distance(np.load(tmp_path / "x.npy"), mg.solve(operator, mg.source(operator)).x) < 1e-5


@given(st.integers(20, 2000), st.floats(0.05, 20))
def test_patience_sees_a_steady_fall_through_or_gives_it_up_early(allowance, share):
    needed, patience, norms = max(round(share * allowance), 1), Patience(allowance, guessing=True), []
    while len(norms) < needed and not (norms and patience(norms, [1e-8])):
        norms.append([1e-8 ** ((len(norms) + 1) / needed)])
    assert len(norms) == needed if share <= 1.2 else share < 1.6 or len(norms) <= 0.11 * allowance + 2


@pytest.mark.parametrize("solves", [1, 100])
def test_light_staggered_quarks_in_two_dimensions_are_factored(solves):
    operator = mg.staggered(mg.heatbath((48, 48), group="u1", beta=6.0, sweeps=5), mass=1e-3)
    solver, f = mg.fit(operator, solves=solves), noise(operator)
    exact = sla.spsolve(operator.to_scipy().tocsc(), f.flatten().numpy())
    assert distance(solver(f).flatten(), torch.from_numpy(exact)) < 1e-6 and solver.network.is_direct
