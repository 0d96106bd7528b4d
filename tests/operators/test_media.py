import numpy as np
import pytest
import scipy.sparse
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchmg as mg
from tests.helpers import dense, distance, noise, randn, residuals

REAL = torch.float64


@given(st.lists(st.integers(1, 4), min_size=1, max_size=3), st.sampled_from(["periodic", "antiperiodic", "dirichlet"]))
def test_a_medium_is_the_sum_over_its_bonds(shape, boundary):
    bonds, potential = randn(len(shape), *shape, dtype=REAL), randn(*shape, dtype=REAL, seed=1)
    expected, index = np.diag(potential.flatten() + 0.5), np.arange(np.prod(shape)).reshape(shape)
    for mu, *site in np.ndindex(bonds.shape):
        i, j, bond = index[*site], np.roll(index, -1, mu)[*site], float(bonds[mu, *site])
        leaves = site[mu] == shape[mu] - 1
        sign = (
            0
            if leaves and boundary == "dirichlet"
            else -1
            if leaves and boundary == "antiperiodic" and mu == len(shape) - 1
            else 1
        )
        np.add.at(expected, ([i, j, i, j], [i, j, j, i]), [abs(bond), abs(bond), -sign * bond, -sign * bond])
    np.testing.assert_allclose(
        dense(mg.medium(bonds, potential=potential, boundary=boundary, mass2=0.5)), expected, atol=1e-13
    )


def test_resistors_in_series_between_fixed_potentials():
    bonds, fixed = randn(1, 40, dtype=REAL).mul(2).exp(), torch.zeros(40, dtype=torch.bool)
    fixed[0] = fixed[-1] = True
    operator, values = mg.medium(bonds, fixed=fixed), torch.linspace(1, 3, 40, dtype=REAL)[:, None]
    resistance = torch.cat([torch.zeros(1), (1 / bonds[0, :-1]).cumsum(0)])
    x = mg.fit(operator, steps=0).solve(operator.source(values), rtol=1e-12).x
    assert distance(x[:, 0], 1 + 2 * resistance / resistance[-1]) < 1e-7


def test_fixed_sites_stay_out_of_the_low_spectrum():
    fixed = torch.ones(12, dtype=torch.bool)
    fixed[2:9] = False
    values = mg.lowest_modes(mg.anderson(12, disorder=0, fixed=fixed), 7).values
    assert distance(values, 2 - 2 * torch.cos(torch.pi * torch.arange(1, 8, dtype=REAL) / 8)) < 1e-12


def test_the_models_draw_what_they_say():
    shape = (60, 60)
    assert mg.anderson(shape, disorder=2).potential.var() == pytest.approx(4 / 3, rel=0.05)
    assert mg.conductance(shape, disorder=3).bonds.log().std() == pytest.approx(3, rel=0.03)
    assert mg.spin_glass(shape).bonds.unique().tolist() == [-1, 1]
    assert mg.spin_glass(shape, couplings="gaussian").bonds.abs().mean() == pytest.approx((2 / np.pi) ** 0.5, rel=0.03)
    cluster = mg.percolation(shape, p=0.5)
    assert cluster.bonds.mean() == pytest.approx(0.5, abs=0.02)
    assert len(cluster.null_space().pins) == 1 < len(mg.percolation(shape, largest=False).null_space().pins)


@pytest.mark.parametrize(
    ("model", "options", "limit"),
    [
        (mg.percolation, {"mass2": 1e-8}, 20),
        (mg.percolation, {"mass2": 1e-6, "largest": False}, 20),
        (mg.conductance, {"disorder": 3, "mass2": 1e-5}, 25),
        (mg.spin_glass, {"delta_m2": 1e-6}, 22),
        (mg.spin_glass, {"delta_m2": 1e-6, "couplings": "gaussian"}, 25),
        (mg.anderson, {"delta_m2": 1e-6}, 12),
    ],
)
@pytest.mark.parametrize("shape", [(200,), (48, 48), (12, 12, 12)])
def test_every_medium_is_solved_quickly_and_saved(tmp_path, model, options, limit, shape):
    operator = model(shape, **options)
    mg.fit(operator, steps=0).save(tmp_path / "s")
    f = noise(operator)
    solution = mg.load(tmp_path / "s").solve(f, rtol=1e-6)
    assert residuals(operator, solution.x, f) <= 1e-6 and solution.iterations <= limit


def test_algebraic_coarsening_is_chosen_where_geometry_fails():
    operator = mg.conductance((48, 48), disorder=3, mass2=1e-4)
    steps = {
        name: mg.fit(operator, steps=0, coarsening=name).solve(noise(operator)).iterations
        for name in ("auto", "algebraic", "geometric")
    }
    assert steps["auto"] == steps["algebraic"] < steps["geometric"] / 2
    assert mg.fit(mg.anderson((48, 48), mass2=1), steps=0).network.layer_table()[1]["sites"] == 24**2
    with pytest.raises(mg.InputError, match="lattice"):
        mg.fit(mg.as_operator(scipy.sparse.eye(3)), coarsening="geometric")
