"""Seeded runs against independent values, within four of their own error bars, which must be small enough to matter."""

import math
from functools import cache

import numpy as np
import pytest
import scipy.special
import torch

import torchmg as mg
from tests.helpers import dense, laplacian
from torchmg.montecarlo.model import Random

pytestmark = pytest.mark.slow

DOMINANT = {"sweeps": 0.1}
SCHEDULES = pytest.mark.parametrize("schedule", [{}, DOMINANT], ids=["usual", "coarse moves dominant"])


def deviation(samples, name, expected, error=0.0, *, within):
    average = samples.averages[name]
    assert average.error < within, average
    return abs(average.mean - expected) / math.hypot(average.error, error)


def chain(model="o3", beta=1.0, **options):
    return mg.sample(model, 32, beta=beta, cycles=300, warm_up=50, chains=32, **options)


def ring_energy():
    """coth β - 1/β at β = 1. The ring's correction is its 31st power."""
    return 1 / math.tanh(1) - 1


@pytest.mark.parametrize("options", [{}, DOMINANT, {"kernels": "constant", **DOMINANT}, {"kernels": "local"}])
def test_the_o3_chain(options):
    assert deviation(chain(**options), "energy", ring_energy(), within=0.004) < 4


@pytest.mark.parametrize("name", ["o2", "cp2", "su3"])
def test_other_chains_against_one_bond(name):
    """On a long ring the bonds are independent, so the energy is one integral over the group."""
    if name == "o2":
        expected = scipy.special.i1(1) / scipy.special.i0(1)
    else:
        links = mg.hot(200_000, group="su3")[0]
        products = (3 * links[:, 0, 0].abs() ** 2 - 1) / 2 if name == "cp2" else links.diagonal(0, 1, 2).real.mean(1)
        expected = float((products * products.exp()).sum() / products.exp().sum())
    assert deviation(chain(name, **DOMINANT), "energy", expected, 0.001, within=0.004) < 4


@SCHEDULES
def test_the_o3_plane_against_a_cluster_simulation(schedule):
    samples = mg.sample("o3", (64, 64), beta=1.4, cycles=2200 if schedule else 1000, warm_up=300, **schedule)
    assert deviation(samples, "energy", 0.5621, 0.0003, within=0.0015) < 4
    assert deviation(samples, "susceptibility", 77.7, 0.6, within=9) < 4


@SCHEDULES
@pytest.mark.parametrize(("name", "twin", "beta"), [("cp1", "o3", 1.1), ("su2", "o4", 1.5)])
def test_equivalent_models(name, twin, beta, schedule):
    both = [(name, schedule and {"sweeps": 0.25}), (twin, {"kernels": "local", "sweeps": 4})]
    mine, theirs = (
        mg.sample(model, (6, 7), beta=beta, cycles=500, warm_up=150, chains=16, seed=seed, **options)
        for seed, (model, options) in enumerate(both)
    )
    for observable, within in (("energy", 0.005), ("susceptibility", 0.3), ("structure_factor", 0.1)):
        expected = theirs.averages[observable]
        assert deviation(mine, observable, expected.mean, expected.error, within=within) < 4


def gaussian(solver, **options):
    """Deviations of the variances along the lowest mode and some random directions, and of one covariance."""
    matrix = dense(solver.operator)
    covariance = torch.linalg.inv(matrix) / (1 if matrix.is_complex() else 2)
    probes = torch.randn(len(matrix), 3, dtype=matrix.dtype, generator=torch.Generator().manual_seed(0))
    probes = torch.cat([torch.linalg.eigh(matrix)[1][:, :1], matrix @ probes[:, :1], probes[:, 1:]], dim=1)
    expected, pairs = (probes.mH @ covariance @ probes).real, [(0, 0), (1, 1), (2, 2), (2, 3)]

    def observe(fields):
        parts = fields.flatten(1) @ probes.conj()
        return {f"{i}{j}": (parts[:, i] * parts[:, j].conj()).real for i, j in pairs}

    samples = mg.sample(solver, **{"cycles": 250, "warm_up": 30, "chains": 8, "observe": observe, **options})
    scales = {(i, j): 0.15 * (expected[i, i] * expected[j, j]).sqrt() for i, j in pairs}
    deviations = [deviation(samples, f"{i}{j}", expected[i, j], within=scales[i, j]) for i, j in pairs]
    per_site = len(matrix) / solver.operator.layout.sites / (1 if matrix.is_complex() else 2)
    return max(*deviations, deviation(samples, "energy", per_site, within=0.02)), samples


@pytest.mark.parametrize(
    ("operator", "method", "options"),
    [
        (lambda: laplacian((8, 6)), "vcycle", {}),
        (lambda: laplacian((8, 6)), "vcycle", DOMINANT),
        (lambda: laplacian((8, 6)), "unigrid", {}),
        (lambda: laplacian((5, 6), "u1"), "feedforward", {}),
        (lambda: mg.conductance((7, 7), disorder=2, mass2=1e-4), "vcycle", DOMINANT),
        (lambda: mg.spin_glass((8, 8), delta_m2=1e-3), "vcycle", {}),
    ],
)
def test_gaussian_covariance_against_a_dense_inverse(operator, method, options):
    worst, samples = gaussian(mg.fit(operator(), method=method, steps=0), **options)
    assert worst < 4 and samples.averages["00"].tau < 2


def quartic(**options):
    """Schwinger-Dyson: ⟨φ·∂S/∂φ⟩ is the number of real components, so ⟨energy + λ φ⁴⟩ = N."""
    solver = mg.fit(laplacian((8, 8), delta_m2=1e-2), steps=0)

    def observe(fields):
        squares = fields.abs().square().sum(dim=-1)
        kinetic = (fields.conj() * solver.operator(fields)).real.sum(dim=-1)
        return {"virial": (kinetic - 0.5 * squares + 2 * 0.2 * squares**2).mean(dim=(1, 2))}

    samples = mg.sample(solver, cycles=400, warm_up=50, chains=8, quartic=0.2, mass2=-0.5, observe=observe, **options)
    return deviation(samples, "virial", 2, within=0.04)


@SCHEDULES
def test_the_quartic_term_obeys_schwinger_dyson(schedule):
    assert quartic(**({"sweeps": 0.5} if schedule else {})) < 4


def test_one_quartic_site_against_its_integral():
    x = np.linspace(-6, 6, 2001)
    weights = np.exp(-(2 - 3) * x**2 - 0.5 * x**4)
    samples = mg.sample(mg.as_operator(2 * np.eye(1)), cycles=1000, warm_up=50, chains=8, quartic=0.5, mass2=-3)
    assert deviation(samples, "phi2", (weights * x**2).sum() / weights.sum(), within=0.04) < 4


@cache
def heat_bath_plaquette():
    links, values = mg.heatbath((4,) * 4, beta=2.8, sweeps=10), []
    for seed in range(1, 61):
        links = mg.heatbath((4,) * 4, beta=2.8, sweeps=1, overrelaxation=0, start=links, seed=seed)
        values.append(mg.plaquette(links))
    bins = np.reshape(values, (-1, 6)).mean(axis=1)
    return bins.mean(), bins.std(ddof=1) / len(bins) ** 0.5


def plaquette(**options):
    """The Polyakov loop is slow, and would have the run called too short; so the plaquette's error is from bins."""
    samples = mg.sample("su2-gauge", (4,) * 4, beta=2.8, cycles=96, warm_up=40, **options)
    assert mg.plaquette(samples.fields) == pytest.approx(float(samples.energy[-1]), abs=1e-12)
    bins, (expected, error) = samples.energy.view(8, -1).mean(dim=1), heat_bath_plaquette()
    assert bins.std() < 0.02
    return abs(bins.mean() - expected) / math.hypot(bins.std() / 8**0.5, error)


@SCHEDULES
def test_the_plaquette_against_the_heat_bath(schedule):
    assert plaquette(**({"sweeps": 0.25} if schedule else {})) < 4


@pytest.mark.parametrize(
    "check",
    [
        lambda: deviation(chain(**DOMINANT), "energy", ring_energy(), within=0.004),
        lambda: quartic(sweeps=0.5),
        lambda: plaquette(sweeps=0.25),
    ],
    ids=["spins", "quartic", "gauge"],
)
def test_a_broken_acceptance_of_coarse_moves_is_caught(monkeypatch, check):
    right = Random.allowances

    def broken(self, rows, counts):
        allowances = right(self, rows, counts)
        allowances[:, counts[0] :] *= 2
        return allowances

    monkeypatch.setattr(Random, "allowances", broken)
    assert check() > 5
