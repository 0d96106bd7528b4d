"""The solver's contract. Residuals are always recomputed here, by SciPy."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse.linalg
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchmg as mg
from tests.helpers import dense, distance, laplacian, noise, residuals, solver
from torchmg.solving.checked import plain_krylov


@given(st.lists(st.integers(1, 5), min_size=1, max_size=4), st.sampled_from(["u1", "su2", "su3"]), st.integers(0, 9))
def test_any_small_lattice_matches_a_dense_solve(backend, shape, group, seed):
    boundary = ["periodic", "antiperiodic", "dirichlet"][seed % 3]
    operator = mg.covariant_laplacian(mg.hot(shape, group=group, seed=seed), delta_m2=1e-3, boundary=boundary)
    f = noise(operator)
    x = mg.fit(operator, steps=0, method=["vcycle", "feedforward"][seed % 2]).solve(f, rtol=1e-10).x
    assert distance(x.flatten(), torch.linalg.solve(dense(operator), f.flatten())) < 1e-7


@pytest.mark.parametrize("shape", [(1,), (1, 1), (2, 3), (30,), (37, 50), (1, 30)])
def test_odd_unequal_and_tiny_extents(shape):
    operator = laplacian(shape, delta_m2=1e-6)
    f = noise(operator)
    solution = mg.fit(operator, steps=2).solve(f)
    assert residuals(operator, solution.x, f) <= 1e-8 and solution.iterations <= 19


@pytest.mark.parametrize("krylov", ["cg", None])
@pytest.mark.parametrize("options", [{}, {"cycle": "W"}, {"cycle": "K"}, {"method": "feedforward"}])
def test_each_column_of_a_batch_meets_the_tolerance(options, krylov):
    f = noise(laplacian(), 5, 1) * torch.tensor([1e-9, 1, 1e9, 1, 1]).view(5, 1, 1, 1, 1)
    solution = solver(**options).solve(f, krylov=krylov)
    true = residuals(laplacian(), solution.x, f)
    assert solution.converged and solution.x.shape == f.shape and true.max() <= 1e-8
    np.testing.assert_allclose(solution.residuals, true.reshape(5, 1), rtol=1e-3)
    assert solution.history[0] == 1 and solution.history[-1] == solution.residual == solution.residuals.max()
    assert len(solution.history) == solution.iterations + 1


def test_inputs_may_be_views_and_are_not_modified():
    base = noise(laplacian())
    frozen = base.numpy()[::-1].astype(">c16")
    frozen.flags.writeable = False
    for f in (base.transpose(0, 1), base.conj(), base.conj().imag, base[:1].expand_as(base), frozen):
        values, start = np.array(f.numpy(force=True) if torch.is_tensor(f) else f, dtype=complex), base.clone()
        assert residuals(laplacian(), solver().solve(f, x0=start.conj()).x, values) <= 1e-8
        assert torch.equal(start, base) and torch.equal(base, noise(laplacian()))


@pytest.mark.parametrize("scale", [1e-300, 1e-100, 1e100, 1e300])
def test_extreme_scales(scale):
    f = noise(laplacian())
    assert residuals(laplacian(), solver().solve(f * scale).x * (1 / scale), f) <= 1e-8


def test_a_solution_that_overflows_is_not_called_converged():
    assert not solver().solve(noise(laplacian()) * 1e307, throw=False).converged


@pytest.mark.parametrize("krylov", ["cg", None])
def test_zero_columns_empty_batches_and_one_step(krylov):
    f = noise(laplacian(), 4)
    f[1] = 0
    x = solver().solve(f, x0=torch.ones_like(f), krylov=krylov).x
    assert not x[1].any() and residuals(laplacian(), x[2:], f[2:]).max() <= 1e-8
    assert solver().solve(f[1], krylov=krylov).iterations == 0
    assert solver().solve(f[:0], krylov=krylov).x.shape == f[:0].shape
    twice = mg.fit(
        mg.covariant_laplacian(torch.zeros(2, 16, 16, 2, 2, dtype=f.dtype), mass2=-2), steps=2, precision="double"
    )
    solution = twice.solve(f, krylov=krylov)
    assert solution.iterations == 1 and distance(solution.x, f / 2) < 1e-14


@pytest.mark.parametrize("mass2", [1e3, 1e30])
def test_heavy_masses(mass2):
    operator = mg.covariant_laplacian(laplacian().links, mass2=mass2)
    assert mg.fit(operator, steps=0).solve(noise(operator)).iterations <= 2


def test_a_warm_start_is_used():
    f = noise(laplacian())
    first = solver().solve(f)
    assert solver().solve(f, x0=first.x, rtol=1e-8).iterations == 0
    assert solver().solve(f, x0=solver().solve(f, rtol=1e-5).x).iterations < first.iterations * 0.6


def test_the_step_limit_raises_with_the_best_solution():
    f = noise(laplacian())
    with pytest.raises(mg.ConvergenceError, match=r"step limit.*max_iterations") as caught:
        solver().solve(f, max_iterations=5)
    best = pickle.loads(pickle.dumps(caught.value)).solution
    assert (best.status, best.iterations, best.converged) == ("step_limit", 5, False)
    assert best.residual == pytest.approx(residuals(laplacian(), best.x, f)[0]) and best.residual < 0.1
    assert torch.equal(solver().solve(f, max_iterations=5, throw=False).x, best.x)


@pytest.mark.parametrize("krylov", ["cg", None])
def test_an_impossible_tolerance_ends_early(krylov):
    solution = solver().solve(noise(laplacian()), rtol=1e-30, krylov=krylov, throw=False)
    assert solution.status == "stagnation" and solution.residual < 1e-11
    assert solution.iterations < (100 if krylov else 500)


def test_single_precision_is_judged_on_the_rounded_solution():
    operator = mg.covariant_laplacian(laplacian().links.to(torch.complex64), delta_m2=1e-4)
    solution = mg.fit(operator, steps=0).solve(noise(operator), rtol=1e-8, throw=False)
    assert solution.status == "stagnation"
    exact = mg.covariant_laplacian(operator.links.to(torch.complex128), mass2=operator.mass2)
    assert solution.residual == pytest.approx(residuals(exact, solution.x, noise(operator))[0])


def test_divergence_is_a_breakdown():
    wild = mg.fit(laplacian(), steps=0, method="feedforward")
    wild.network.levels[0].smoother.omega.detach().fill_(5)
    passes = []
    wild.network.register_forward_hook(lambda *_: passes.append(0))
    with pytest.warns(mg.FallbackWarning, match="double precision"):
        solution = wild.solve(noise(laplacian()), krylov=None, throw=False)
    assert solution.status == "breakdown" and "double precision" in solution.fallbacks[0]
    assert solution.iterations == len(passes) == len(solution.history) - 1
    with pytest.warns(mg.FallbackWarning):
        assert (
            wild.solve(noise(laplacian()), krylov=None, throw=False, max_iterations=len(passes) - 1).status
            == "step_limit"
        )


@pytest.mark.parametrize("depth", [1e-7, 1e-2, 2.0, 10.0])
def test_indefinite_operators_are_refused(depth):
    operator = mg.covariant_laplacian(laplacian().links, mass2=-laplacian().epsilon0 - depth)
    with pytest.raises(mg.IndefiniteError):
        mg.fit(operator, steps=0)
    with pytest.raises(mg.IndefiniteError):
        solver().update(operator)
    assert plain_krylov(operator, noise(operator)).status == "indefinite"


def test_the_singular_free_field_is_refused():
    with pytest.raises(mg.IndefiniteError, match="singular"):
        mg.fit(mg.covariant_laplacian(mg.cold((8, 8)), mass2=0), steps=0)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"f": torch.full((16, 16, 2), torch.nan)}, "f contains NaN"),
        ({"f": torch.ones(16, 16)}, "must have shape"),
        ({"f": "text"}, "array of numbers"),
        ({"x0": torch.ones(2, 16, 16, 2)}, "x0"),
        ({"x0": torch.full((16, 16, 2), torch.inf)}, "x0 contains"),
        ({"rtol": 0}, "rtol"),
        ({"max_iterations": -1}, "max_iterations"),
        ({"krylov": "gmres"}, "krylov"),
    ],
)
def test_bad_arguments_are_named(options, cause):
    with pytest.raises(mg.InputError, match=cause):
        solver().solve(**{"f": noise(laplacian()), **options})


def test_two_threads_share_a_solver(two_threads):
    operator = laplacian((64, 64), delta_m2=1e-6)
    shared, fs = mg.fit(operator, steps=0), noise(operator, 4)
    with ThreadPoolExecutor(2) as pool:
        together = list(pool.map(lambda f: shared.solve(f).x, fs))
    assert all(torch.equal(x, shared.solve(f).x) for x, f in zip(together, fs, strict=True))


@pytest.mark.parametrize("gap", [1e-1, 1e-6, 1e-9])
def test_update_to_another_mass(gap):
    operator = mg.covariant_laplacian(laplacian().links, delta_m2=gap)
    f, before = noise(operator), solver(40).network(noise(operator))
    updated = solver(40).update(operator)
    solution = updated.solve(f, rtol=1e-6)
    assert residuals(operator, solution.x, f) <= 1e-6 and solution.iterations <= 14
    assert torch.equal(solver(40).network(f), before)


def test_update_to_other_links_sets_up_again_and_refuses_another_lattice():
    other = laplacian(seed=1)
    assert solver(40).update(other).solve(noise(other)).iterations <= 19
    with pytest.raises(mg.InputError, match="lattice"):
        solver().update(laplacian((6, 5)))


def test_scipy_takes_the_network_as_a_preconditioner():
    f, steps = noise(laplacian()).flatten().numpy(), []
    x, info = scipy.sparse.linalg.cg(laplacian().to_scipy(), f, rtol=1e-8, M=solver().as_scipy(), callback=steps.append)
    assert info == 0 and len(steps) <= 19 and residuals(laplacian(), x, f) < 2e-8


def test_the_table_lists_every_layer():
    assert [line.split()[1] for line in str(solver()).splitlines()[2:-1]] == ["256", "64", "16", "4", "1"]
