"""Each time slice of a propagator, against a direct solve in extended precision."""

from functools import cache

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchmg as mg
from tests.matrices import exact_solution

pytestmark = pytest.mark.filterwarnings("error::torchmg.FallbackWarning")
FERMIONS = {
    "wilson": lambda links, mass, **options: mg.wilson(links, mass=mass, **options),
    "twisted clover": lambda links, mass, **options: mg.wilson(links, mass=mass / 2, mu=mass, csw=1.2, **options),
    "staggered": lambda links, mass, **options: mg.staggered(links, mass=mass, **options),
}


@cache
def links(shape=(4, 48), group="u1"):
    return mg.heatbath(shape, group=group, beta=6.0, sweeps=5)


def exact(operator, f):
    columns = f.reshape(-1, int(np.prod(operator.field_shape))).numpy().T
    return torch.from_numpy(exact_solution(operator.to_scipy(), columns).T).reshape(f.shape)


def slice_errors(operator, x, right):
    """The worst column's relative error at each time."""
    time = len(operator.grid.shape)

    def norms(field):
        return field.reshape(-1, *operator.field_shape).movedim(time, 1).flatten(2).norm(dim=2)

    return (norms(x - right) / norms(right)).amax(dim=0)


@given(
    st.sampled_from(list(FERMIONS)),
    st.floats(-1.5, 1.3),
    st.sampled_from([{"solves": 1}, {"steps": 0}, {"coarsening": "direct"}]),
    st.sampled_from(["point", "wall"]),
    st.sampled_from(["antiperiodic", ("periodic", "dirichlet")]),
    st.integers(0, 47),
    st.booleans(),
)
@settings(max_examples=30)
def test_each_slice_is_right_by_default(kind, log_mass, options, source, boundary, time, adjoint):
    operator = FERMIONS[kind](links(), 10**log_mass, boundary=boundary)
    f, seen = mg.source(operator, source, site=(0, time)), []
    solution = mg.fit(operator, **options).solve(f, adjoint=adjoint, callback=seen.append)
    assert slice_errors(operator, solution.x, exact(operator.dagger() if adjoint else operator, f)).max() < 1e-4
    assert not solution.untrusted_times and solution.residual <= 1e-8
    assert len(seen) == solution.iterations == len(solution.history) - 1


@pytest.mark.parametrize("make", [lambda u: mg.wilson(u, kappa=0.115, csw=1.5), lambda u: mg.hisq(u, mass=0.8)])
@pytest.mark.parametrize("dtype", [torch.complex128, torch.complex64])
def test_the_pion_at_the_charm_mass(make, dtype):
    field = links((2, 2, 2, 64), "su3").to(dtype)
    operator, double = make(field), make(field.to(torch.complex128))
    solution = mg.solve(operator, mg.source(operator))
    right = mg.pion_correlator(double, exact(double, mg.source(double)))
    assert right[32] < 1e-16 * right[0]
    assert torch.allclose(mg.pion_correlator(operator, solution), right, rtol=2e-4, atol=0)


@pytest.mark.parametrize("kind", ["wilson", "staggered"])
def test_several_masses_are_right_on_each_slice(kind):
    masses = [0.3, 0.5, 2.0]
    f = mg.source(FERMIONS[kind](links(), 1.0))
    for mass, solution in zip(masses, mg.solve_masses(FERMIONS[kind](links(), 1.0), f, mass=masses), strict=True):
        operator = FERMIONS[kind](links(), mass)
        assert slice_errors(operator, solution.x, exact(operator, f)).max() < 1e-4


@pytest.mark.parametrize("kind", FERMIONS)
@pytest.mark.parametrize("options", [{"solves": 1}, {"steps": 0}])
def test_light_quarks_take_no_further_step(kind, options):
    operator = FERMIONS[kind](links((16, 32)), 0.02)
    f = mg.source(operator)
    assert torch.equal(mg.fit(operator, **options)(f), mg.fit(operator, **options)(f, rtol=1e-8))


@given(
    st.sampled_from(list(FERMIONS)),
    st.floats(1, 5),
    st.sampled_from([{"coarsening": "none"}, {"steps": 0}]),
    st.integers(0, 47),
)
def test_the_users_tolerance_marks_the_wrong_slices(kind, mass, options, time):
    operator = FERMIONS[kind](links(), mass)
    f = mg.source(operator, site=(1, time))
    with pytest.warns(mg.FallbackWarning, match="not right at the times"):
        solution = mg.fit(operator, **options).solve(f, rtol=1e-8)
    right = exact(operator, f)
    errors, marked = slice_errors(operator, solution.x, right), np.isin(np.arange(48), solution.untrusted_times)
    assert errors[~marked].max() < 1e-3 and (errors[marked] < 1e-6).sum() <= 2
    for gamma in ("5", "x"):
        correlator = mg.meson_correlator(operator, solution, gamma=gamma, site=(1, time))
        assert np.array_equal(correlator.isnan(), np.roll(marked, -time))
    pion, true = (mg.effective_mass(mg.pion_correlator(operator, x, time=time)) for x in (solution, right))
    assert 4 < pion.isfinite().sum() < 44 and (pion - true).nan_to_num().abs().max() < 1e-2


@pytest.mark.parametrize("name", ["quark.h5", "quark.scidac"])
def test_a_file_keeps_the_marks(name, tmp_path):
    operator = mg.wilson(links((2, 2, 2, 32), "su3"), mass=4.0)
    f = mg.source(operator)
    with pytest.warns(mg.FallbackWarning):
        rough = mg.solve(operator, f, rtol=1e-6)
    mg.save_propagator(operator, rough, f, tmp_path / name)
    with pytest.warns(mg.FallbackWarning, match=f"{rough.untrusted_times[0]} to {rough.untrusted_times[-1]}"):
        assert torch.equal(mg.load_propagator(tmp_path / name), rough.x)
    mg.save_propagator(operator, mg.solve(operator, f), f, tmp_path / name)
    mg.load_propagator(tmp_path / name)


def test_a_solution_that_has_not_converged_gives_no_correlator():
    operator = mg.wilson(links(), mass=0.0)
    solution = mg.solve(operator, mg.source(operator), max_iterations=1, throw=False)
    assert mg.pion_correlator(operator, solution).isnan().all()


def test_the_step_limit_marks_what_is_left():
    operator = mg.wilson(links(), mass=3.0)
    solver, f = mg.fit(operator, coarsening="none"), mg.source(operator)
    limit = solver.solve(f).iterations - 3
    with pytest.warns(mg.FallbackWarning, match="Raise max_iterations"):
        solution = solver.solve(f, max_iterations=limit)
    assert solution.converged and solution.iterations == limit and 24 in solution.untrusted_times


@pytest.mark.parametrize(("dtype", "mass"), [(torch.complex64, 100.0), (torch.complex128, 1e7)])
def test_slices_that_underflow_are_marked(dtype, mass):
    operator = mg.wilson(links().to(dtype), mass=mass)
    double = mg.wilson(operator.links.to(torch.complex128), mass=mass)
    with pytest.warns(mg.FallbackWarning, match="number type"):
        solution = mg.solve(operator, mg.source(operator))
    pion, right = mg.pion_correlator(operator, solution), mg.pion_correlator(double, exact(double, mg.source(double)))
    assert pion[24].isnan() and torch.allclose(pion[:15], right[:15], rtol=2e-4, atol=0)


def free_wall(extent, mass, p):
    """The pion of a wall source with momentum p in a free field decays with the quark's energy E."""
    operator = mg.wilson(mg.cold((8, extent), group="u1"), mass=mass)
    shift = mass + 2 - np.cos(angle := 2 * np.pi * p / 8)
    energy = np.arccosh((1 + shift**2 + np.sin(angle) ** 2) / (2 * shift))
    return operator, mg.source(operator, "wall", momentum=[p]), 2 * energy


@pytest.mark.parametrize("options", [{"solves": 1}, {"steps": 0}])
def test_a_free_quark_has_its_energy_until_rounding_outweighs_it(options):
    operator, f, energy = free_wall(48, 2.0, 1)
    masses = mg.effective_mass(mg.pion_correlator(operator, mg.fit(operator, **options).solve(f)))
    assert (masses[2:47] - energy).abs().max() < 1e-3
    operator, f, energy = free_wall(128, 0.5, 2)
    with pytest.warns(mg.FallbackWarning, match="not right at the times"):
        solution = mg.fit(operator, **options).solve(f)
    masses = mg.effective_mass(mg.pion_correlator(operator, solution))
    assert masses[2:20].isfinite().all() and (masses[2:127] - energy).nan_to_num().abs().max() < 1e-3


def test_the_derivative_of_a_far_slice():
    def log_pion(mass):
        operator = mg.wilson(links(), mass=mass)
        return mg.pion_correlator(operator, mg.solve(operator, mg.source(operator)).x)[24].log()

    def exact_log_pion(mass):
        operator = mg.wilson(links(), mass=mass)
        return mg.pion_correlator(operator, exact(operator, mg.source(operator)))[24].log()

    slope = (exact_log_pion(2 + 1e-5) - exact_log_pion(2 - 1e-5)) / 2e-5
    assert abs(torch.func.grad(log_pion)(torch.tensor(2.0, dtype=torch.float64)) / slope - 1) < 1e-3


@pytest.mark.parametrize("coarsening", ["none", "direct", "auto"])
@pytest.mark.parametrize("fermion", [mg.staggered, mg.wilson])
def test_a_column_that_the_tolerance_leaves_at_zero_is_wholly_wrong(fermion, coarsening):
    D = fermion(mg.hot((8, 8), group="u1"), mass=0.5)
    f = mg.source(D, "point")[0]
    with pytest.warns(mg.FallbackWarning, match="not right at the times"):
        solution = mg.fit(D, steps=0, coarsening=coarsening).solve(torch.stack([f, 1e-9 * f, 0 * f]), atol=1e-6)
    assert not solution.x[1:].any()
    assert solution.errors.tolist() == pytest.approx([0, 1, 0], abs=1e-4)
