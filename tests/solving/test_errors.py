"""A solution is right, or it says that it is not: its error against a direct solve in extended precision."""

import warnings
from functools import cache

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchmg as mg
from tests.helpers import laplacian, noise, solver, v_cycle
from tests.matrices import dirichlet, error, exact_solution, grid, regions, truss, wells

WAYS = {
    "chosen": {"solves": 1},
    "multigrid": {"steps": 0},
    "direct": {"coarsening": "direct"},
    "plain": {"coarsening": "none"},
}
seeds = st.integers(0, 1000)


def between_two_electrodes(matrix):
    """The first site is held at 1 and the last at 0, so that the solution lies between them."""
    return matrix[1:-1, 1:-1], -matrix[1:-1, [0]].toarray().ravel()


def solved(solver, f, **options):
    """The solution, and whether it came with a warning about its error."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solution = solver.solve(f, throw=False, **options)
    said = [str(warning.message) for warning in caught if warning.category is mg.FallbackWarning]
    assert said == list(solution.fallbacks[: len(said)])
    return solution, any("may be" in text for text in said)


@given(st.floats(4, 11), seeds, st.sampled_from(["chosen", "multigrid", "direct"]), st.booleans())
@settings(max_examples=30)
def test_weakly_joined_regions_are_right_by_default(digits, seed, way, manufactured):
    matrix, f = between_two_electrodes(regions(40, 10**-digits, seed))
    f = matrix @ np.random.default_rng(seed).normal(size=len(f)) if manufactured else f
    solution, warned = solved(mg.fit(matrix, **WAYS[way]), f)
    off = error(solution.x, exact_solution(matrix, f))
    assert solution.converged and off < 10 ** max(digits - 14.5, -5)  # Rounding the residual allows no better.
    assert off < 10 * solution.error < 1e4 * max(off, 1e-17 * 10**digits)
    assert warned == (solution.error > 1e-5)


@given(st.floats(2, 11), seeds, st.sampled_from(list(WAYS)), st.sampled_from([None, 1e-4, 1e-6, 1e-8]), st.booleans())
@settings(max_examples=40)
def test_a_large_error_always_gets_a_warning(digits, seed, way, rtol, smooth):
    matrix, f = between_two_electrodes(wells(32, 10**-digits) if smooth else regions(32, 10**-digits, seed))
    solution, warned = solved(mg.fit(matrix, **WAYS[way]), f, rtol=rtol)
    assert warned or not solution.converged or error(solution.x, exact_solution(matrix, f)) < 1e4 * (rtol or 1e-8)


@pytest.mark.filterwarnings("ignore::torchmg.FallbackWarning")
def test_a_factor_that_was_asked_for_can_give_way_to_another():
    matrix, f = between_two_electrodes(wells(32, 1e-7))
    solution, warned = solved(mg.fit(matrix, coarsening="direct"), f)
    assert warned or not solution.converged or error(solution.x, exact_solution(matrix, f)) < 1e-4


def test_the_users_tolerance_is_kept_and_the_error_is_named():
    matrix, f = between_two_electrodes(regions(32, 1e-10, 1))
    plain = mg.fit(matrix, coarsening="none")
    with pytest.warns(mg.FallbackWarning, match="may be (off|wrong)"):
        solution = plain.solve(f, rtol=1e-6)
    assert solution.converged and solution.residual > 1e-8 and error(solution.x, exact_solution(matrix, f)) > 0.1


@pytest.mark.parametrize("solves", [1, 20])
def test_plain_steps_are_not_chosen_for_loose_regions(solves):
    """In a cube a factor is dear, and plain CG meets the tolerance in a few steps."""
    bonds = np.ones((3, 20, 20, 20))
    bonds[0, [4, 14]] = 1e-10
    fixed = np.zeros((20, 20, 20), bool)
    fixed[[0, 1, 2, 17, 18, 19]] = True
    operator = mg.medium(bonds, fixed=fixed)
    f = operator.source(np.ones(operator.field_shape))
    assert (mg.fit(operator, solves=solves).solve(f).x - 1).abs().max() < 1e-3


def test_plain_steps_give_way_when_an_update_loosens_regions():
    def matrix(weak):
        return between_two_electrodes(regions(64, weak, 1) + weak * sp.eye_array(64**2))

    plain = mg.fit(matrix(1.0)[0], solves=1)
    assert plain.network.krylov_alone
    loose, f = matrix(1e-9)
    assert error(plain.update(loose).solve(f).x, exact_solution(loose, f)) < 1e-4


@cache
def operators():
    links = mg.heatbath((16, 16), group="u1", beta=4.0, sweeps=10)
    body, motions = truss(12)
    return {
        "laplacian": laplacian(),
        "medium": mg.medium(np.random.default_rng(0).lognormal(0, 2, (2, 24, 24)), boundary="dirichlet"),
        "penalty": mg.as_operator(dirichlet(20, "penalty", size=1e20)),
        "rows": mg.as_operator(dirichlet(20, "rows")),
        "elastic": mg.as_operator(body[24:, 24:], block_size=2, near_null=motions[24:]),
        "wilson": mg.wilson(links, mass=-0.05, csw=1.0),
        "twisted": mg.wilson(links, mass=-0.1, mu=0.02),
        "staggered": mg.staggered(links, mass=0.01),
    }


@cache
def solver_for(name, way):
    return mg.fit(operators()[name], **WAYS[way])


@pytest.mark.filterwarnings("ignore::torchmg.FallbackWarning")
@pytest.mark.parametrize(
    "name", ["laplacian", "medium", "penalty", "rows", "elastic", "wilson", "twisted", "staggered"]
)
@given(st.sampled_from([None, 1e-3, 1e-6, 1e-10]), st.sampled_from([0, 1e-3, 1e-12]), st.booleans(), seeds)
@settings(max_examples=8)
def test_a_network_estimates_each_error_within_a_factor_of_ten(name, rtol, start, adjoint, seed):
    operator = operators()[name]
    matrix = operator.to_scipy().conj().T if adjoint else operator.to_scipy()
    f = noise(operator, 5, seed=seed) * torch.tensor([1, 1e-100, 1e100, 0, 1], dtype=torch.float64).view(
        5, *[1] * len(operator.field_shape)
    )
    exact = exact_solution(matrix, f.flatten(1).numpy().T).T
    x0 = torch.from_numpy(exact).view_as(f) * (1 + start * noise(operator, seed=seed + 1).real) if start else None
    solution = solver_for(name, "multigrid").solve(f, rtol=rtol, x0=x0, adjoint=adjoint, throw=False)
    assert solution.errors[3] < 1e-15 and solution.error == solution.errors.max()
    for column in (0, 1, 2, 4):
        off = error(solution.x[column].flatten(), exact[column])
        assert off < 1e-13 or 0.1 < solution.errors[column] / off < 10


@pytest.mark.parametrize("name", ["laplacian", "medium", "rows", "elastic", "wilson"])
@pytest.mark.parametrize("adjoint", [False, True])
def test_a_direct_solve_estimates_the_error_of_a_start_that_it_keeps(name, adjoint):
    operator, direct = operators()[name], solver_for(name, "direct")
    x = direct(f := noise(operator), adjoint=adjoint)
    x0 = x * (1 + 1e-9 * noise(operator, seed=1).real)
    solution = direct.solve(f, x0=x0, rtol=1e-3, adjoint=adjoint)
    assert solution.iterations == 0 and 0.2 < solution.error / error(x0, x.numpy()) < 5


@pytest.mark.parametrize("krylov", ["cg", "gcr", None])
@pytest.mark.parametrize("limit", [3, 1000])
def test_every_iteration_estimates_without_another_pass(krylov, limit):
    network, passes = v_cycle(laplacian()), []
    network.register_forward_hook(lambda *_: passes.append(0))
    f = laplacian()(x := noise(laplacian()))
    solution = mg.Solver(network).solve(f, krylov=krylov, max_iterations=limit, throw=False)
    assert len(passes) == solution.iterations
    assert (limit == 3 and solution.error is None) or 0.05 < solution.error / error(solution.x, x.numpy()) < 10


@given(st.floats(3, 10), seeds, st.sampled_from(["chosen", "plain"]), st.booleans())
def test_a_mode_that_f_hardly_excites_is_found(digits, seed, way, gauged):
    """For f = D x, plain CG meets the tolerance before it sees the lowest mode."""
    links = mg.heatbath((24, 24), group="u1", beta=20.0, sweeps=20) if gauged else None
    operator = (
        mg.covariant_laplacian(links, delta_m2=10**-digits)
        if gauged
        else mg.medium(np.ones((2, 24, 24)), mass2=10**-digits)
    )
    x = noise(operator, seed=seed)
    solution, _ = solved(mg.fit(operator, **WAYS[way]), operator(x))
    assert solution.converged and error(solution.x, x.numpy()) < 1e-4


@given(st.floats(8, 10), st.sampled_from(list(WAYS)))
def test_wells_that_a_scaling_hides_from_the_entries(digits, way):
    """Symmetrised, as for a Fokker-Planck equation, the couplings are all alike and no diagonal dominates."""
    contact = 1.0 * (np.arange(32**2) == 8 * 32 + 8)  # In the middle of one well.
    matrix = wells(32, 10**-digits) + sp.diags_array(contact)
    scaling = sp.diags_array(matrix.diagonal() ** -0.5)
    matrix, f = sp.csr_array(scaling @ matrix @ scaling), scaling @ contact
    solution, _ = solved(mg.fit(matrix, **WAYS[way]), f)
    assert solution.converged and error(solution.x, exact_solution(matrix, f)) < 1e-4


def test_what_nothing_bounds_is_unknown():
    matrix = sp.csr_array(dirichlet(12, "both") @ dirichlet(12, "both"))
    f = np.ones((144, 2))
    solution = mg.solve(scipy.sparse.linalg.aslinearoperator(matrix), f)
    assert solution.error is None and solution.errors.shape == (2,) and np.isnan(solution.errors).all()
    assert mg.fit(matrix, coarsening="none").solve(f.T, rtol=1e-8).error is None
    assert mg.fit(matrix, steps=0).solve(f.T).error < 1e-6


@pytest.mark.parametrize("way", WAYS)
def test_the_error_of_a_singular_system_leaves_out_the_zero_mode(way):
    matrix = grid(20, rng := np.random.default_rng(0))
    x = rng.normal(size=400)
    x -= x.mean()
    solution = mg.fit(matrix, **WAYS[way]).solve(matrix @ x, rtol=1e-6)
    assert 0.1 < solution.error / error(solution.x, x) < 10 or solution.error < 1e-13


def test_rounding_to_single_precision_counts():
    operator = mg.covariant_laplacian(laplacian().links.to(torch.complex64), mass2=0.5)
    exact = mg.covariant_laplacian(operator.links.to(torch.complex128), mass2=0.5)
    f = noise(operator)
    solution = mg.fit(operator, coarsening="direct").solve(f)
    assert 0.3 < solution.error / error(solution.x.flatten(), exact_solution(exact.to_scipy(), f.flatten().numpy())) < 3


def test_errors_follow_vmap():
    f = noise(laplacian(), 3)
    assert torch.allclose(torch.func.vmap(lambda b: solver().solve(b).errors)(f), solver().solve(f).errors, atol=0)


@given(st.floats(2, 9), st.sampled_from(list(WAYS)), st.floats(-4, 0))
def test_small_steps_from_x0_add_up(digits, way, log_step):
    """Implicit steps of the heat equation at room temperature, with a source that is weaker than the tolerance."""
    matrix = sp.csr_array(sp.eye_array(256) + 10**log_step * grid(16))
    heat = 10**-digits * (np.arange(256) == 100)
    solver = mg.fit(matrix, **WAYS[way])
    x, rise = np.full(256, 297.0), np.zeros(256)
    for _ in range(5):
        x = solver.solve(x + heat, x0=x).x.numpy()
        rise = exact_solution(matrix, rise + heat)
    assert np.linalg.norm(x - 297 - rise) < 1e-3 * np.linalg.norm(rise) + 1e-10


def test_a_start_that_meets_the_users_tolerance_is_kept():
    f = noise(laplacian())
    x0 = solver()(f)
    assert torch.equal(solver()(f, x0=x0, rtol=1e-7), x0) and not torch.equal(solver()(f, x0=x0), x0)


def test_a_floor_above_the_default_tolerance_is_accepted_at_the_step_limit():
    line = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(300, 300))
    beam, f = sp.csr_array(line @ line), np.ones(300)
    solver = mg.fit(beam, steps=0)
    with pytest.warns(mg.FallbackWarning, match="rounding"):
        whole = solver.solve(f)
    with pytest.warns(mg.FallbackWarning, match="rounding"):
        cut = solver.solve(f, max_iterations=whole.iterations - 1)
    assert cut.rtol == cut.residual > 1e-8 and error(cut.x, exact_solution(beam, f)) < 1e-6


def test_rounding_that_the_lowest_mode_amplifies_is_counted():
    operator = laplacian((8, 8), delta_m2=1e-6)
    f = noise(operator, 8)
    solution = mg.fit(operator, steps=0).solve(f)
    right = exact_solution(operator.to_scipy(), f.flatten(1).numpy().T).T
    assert 0.2 < solution.errors.mean() / error(solution.x.flatten(1), right) < 5
