"""Several masses in one call, against a separate check of each."""

from functools import cache

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchmg as mg
from tests.helpers import dense, distance, noise, randn, residuals
from torchmg.api import masses
from torchmg.runtime import limits
from torchmg.setup.families import family_of


@cache
def links(side=16):
    return mg.heatbath((side, side), group="u1", beta=5.0, sweeps=20)


CASES = {
    "wilson": (lambda u, m: mg.wilson(u, mass=m), "mass", [0.1, -0.05, 0.0]),
    "kappa": (lambda u, k: mg.wilson(u, kappa=k, csw=1.0), "kappa", [0.24, 0.25, 0.245]),
    "twisted": (lambda u, mu: mg.wilson(u, mass=-0.08, mu=mu), "mu", [0.1, -0.01, 0.03]),
    "staggered": (lambda u, m: mg.staggered(u, mass=m), "mass", [0.07, 0.05, -0.06, 0.08]),
    "laplacian": (lambda u, m: mg.covariant_laplacian(u, mass2=m), "mass2", [0.5, 0.01, 0.1, 0.01]),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("way", ["operator", "solver", "adjoint"])
def test_each_mass_is_solved(case, way):
    make, name, values = CASES[case]
    operator = make(links(), 0.2)
    f = noise(operator, 5)
    f[1], f[2] = 0, 1e100 * f[2]
    given = {"operator": operator, "adjoint": operator.H, "solver": mg.fit(operator, steps=0)}[way]
    solutions = mg.solve_masses(given, f, **{name: values})
    for value, solution in zip(values, solutions, strict=True):
        exact = make(links(), value)
        assert residuals(exact.H if way == "adjoint" else exact, solution.x[[0, 2, 4]], f[[0, 2, 4]]).max() <= 1e-8
        assert not solution.x[1].any() and len(solution.history) == solution.iterations + 1
        assert (solution.choice == "multi-shift CG") == (way != "solver" and case in ("staggered", "laplacian"))


@given(st.lists(st.floats(0.02, 2), min_size=2, max_size=5), st.sampled_from(["point", "wall"]), st.integers(0, 1))
def test_multi_shift_cg_takes_the_steps_of_cg(values, kind, x):
    operator = mg.staggered(links(8), mass=1.0)
    f = mg.source(operator, kind, site=(x, 0))
    for value, solution in zip(values, mg.solve_masses(operator, f, mass=values, rtol=1e-10), strict=True):
        alone = mg.fit(one := mg.staggered(links(8), mass=value), coarsening="none").solve(f, rtol=1e-10)
        assert residuals(one, solution.x, f).max() <= 1e-10 and solution.iterations <= 1.15 * alone.iterations + 3


def test_multi_shift_cg_gives_way_to_one_set_up(monkeypatch):
    operator, set_ups = mg.covariant_laplacian(mg.cold((200, 200), group="u1"), mass2=1.0), []
    monkeypatch.setattr(masses, "fit", lambda D, **options: set_ups.append(options) or mg.fit(D, **options))
    f = noise(operator, 4)
    solutions = mg.solve_masses(operator, f, mass2=[1e-7, 1e-6, 3.0])
    assert ["given up" in solution.choice for solution in solutions] == [True, True, False]
    assert sum("steps" in options for options in set_ups) == 1
    assert residuals(operator.with_mass(1e-6), solutions[1].x, f).max() <= 1e-8


def test_real_sources_and_complex_starts_on_a_device_that_holds_twice_as_many_real_fields(monkeypatch):
    operator = mg.staggered(links(8), mass=0.2)
    room = 2 * noise(operator).nbytes
    monkeypatch.setattr(limits, "affordable_batch", lambda wanted, size, _: min(wanted, room // size))
    f = noise(operator, 7).real
    values = [0.2, 0.21, 0.22]
    for mass, solution in zip(values, mg.solve_masses(operator, f, mass=values), strict=True):
        assert solution.choice == "multi-shift CG"
        assert residuals(mg.staggered(links(8), mass=mass), solution.x, f).max() <= 1e-8


def test_a_mass_whose_square_overflows():
    operator = mg.staggered(links(8), mass=0.2)
    f = mg.source(operator, "point")
    assert distance(1e200 * mg.solve_masses(operator, f, mass=[0.1, 0.2, 1e200])[-1].x, f) < 1e-8


def test_earlier_solutions_and_one_set_up_save_iterations():
    values = [-0.05, -0.04, -0.03, -0.02, -0.01, 0.0]
    solver = mg.fit(mg.wilson(links(32), mass=values[0], csw=0.5), steps=0)
    f = mg.source(solver.operator)
    together = sum(solution.iterations for solution in mg.solve_masses(solver, f, mass=values))
    alone = sum(solver.update(mg.wilson(links(32), mass=m, csw=0.5)).solve(f).iterations for m in values)
    assert together <= 0.8 * alone


@pytest.mark.parametrize("changes", [{"mass": 0.3, "mu": 0.1}, {"mass": 0.0, "mu": -0.2}])
def test_matrices_that_are_found_from_those_of_another_mass(changes):
    network = mg.fit(mg.wilson(links(), mass=0.0, csw=1.0, mu=0.1), steps=0, precision="double").network
    weight = network.interpolations[0].weight.data
    weight.mul_(1 + randn(*weight.shape, dtype=weight.dtype) / 10)  # As training does, this spoils A† A = 1.
    operator = network.operator.with_mass(changes["mass"]).with_twist(changes["mu"])
    with torch.no_grad():
        quick, f = family_of(operator).at_mass(network, operator), noise(operator)
        assert distance(quick(f), network.on(mg.wilson(links(), csw=1.0, **changes))(f)) < 1e-12


def test_a_network_that_does_not_serve_another_mass_is_replaced():
    operator = mg.wilson(links(32), mass=-3.95)  # It has the modes of the doublers.
    f = noise(operator)
    solution = mg.solve_masses(mg.fit(operator, steps=0), f, mass=[-3.95, -0.08])[1]
    assert residuals(mg.wilson(links(32), mass=-0.08), solution.x, f) <= 1e-8 and solution.iterations > 30


@pytest.mark.parametrize("case", ["kappa", "staggered"])
def test_derivatives(case):
    make, name, values = CASES[case]
    f = noise(make(links(4), 0.2))

    def solved(u, values):
        return torch.stack([one.x for one in mg.solve_masses(make(u, 0.2), f, rtol=1e-12, **{name: values})])

    arguments = links(4).clone().requires_grad_(), torch.tensor(values[:2], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(solved, arguments, fast_mode=True)


def test_single_precision_arrays_and_no_fields():
    for make, name, values in (CASES["staggered"], CASES["wilson"]):
        operator = make(links().to(torch.complex64), 0.2)
        f = noise(operator).numpy()
        solution = mg.solve_masses(operator, f, **{name: np.array(values)})[-1]
        expected = torch.linalg.solve(dense(make(links(), values[-1])), torch.from_numpy(f).cdouble().flatten())
        assert solution.x.dtype == torch.complex64 and distance(solution.x.flatten(), expected) < 1e-4
        assert mg.solve_masses(operator, f[None][:0], **{name: values})[0].x.shape == (0, *f.shape)


def test_failures_and_bad_input_are_named():
    wilson, staggered = mg.wilson(links(), mass=0.1), mg.staggered(links(), mass=0.1)
    with pytest.raises(mg.ConvergenceError, match=r"at mass = -0\.05, not converged"):
        mg.solve_masses(wilson, noise(wilson), mass=[0.1, -0.05], max_iterations=1)
    assert not mg.solve_masses(wilson, noise(wilson), mass=[0.1, 0.2], max_iterations=1, throw=False)[1].converged
    with pytest.raises(mg.IndefiniteError):
        mg.solve_masses(D := mg.covariant_laplacian(links(), mass2=0.1), noise(D), mass2=[-1, 1])
    for operator, options, words in [
        (wilson, {}, "exactly one of mass, kappa, mu"),
        (wilson, {"mass": [1], "mu": [1]}, "exactly one"),
        (staggered, {"kappa": [0.1]}, "values of mass for"),
        (staggered, {"mass": 0.1}, "list of numbers"),
        (staggered, {"mass": []}, "list of numbers"),
        (staggered, {"mass": [0.1, 0.0]}, "singular"),
        (mg.as_operator(torch.clone, field_shape=(3,)), {"mass2": [1]}, "has none"),
    ]:
        with pytest.raises(mg.InputError, match=words):
            mg.solve_masses(operator, noise(operator), **options)
