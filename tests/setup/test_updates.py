"""When `update` keeps weights without a test of its own, and what happens if that was a mistake."""

from functools import partial

import numpy as np
import pytest
import scipy.sparse.linalg as sla
import torch

import torchmg as mg
from experiments.benchmark.problems import poisson
from tests.helpers import dense, distance, noise, randn, residuals, same_weights
from torchmg.setup.policy import paces, updates
from torchmg.solving.preconditioned import PreconditionedOperator


@pytest.fixture
def probes(monkeypatch):
    """The tests on noise that have been made."""
    made, on_noise = [], PreconditionedOperator.on_noise
    monkeypatch.setattr(PreconditionedOperator, "on_noise", lambda *given: made.append(1) or on_noise(*given))
    return made


def turned(links, angle, seed=0):
    return links * torch.exp(1j * angle * randn(*links.shape, dtype=torch.float64, seed=seed))


def field(side=32):
    return mg.heatbath((side, side), group="u1", beta=6.0, sweeps=10)


KINDS = {
    "laplacian": lambda links: mg.covariant_laplacian(links, delta_m2=1e-4),
    "wilson": lambda links: mg.wilson(links, mass=-0.02),
    "staggered": lambda links: mg.staggered(links, mass=0.02),
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_small_change_needs_no_test_if_a_solve_has_seen_the_weights(kind, probes):
    make, links = KINDS[kind], field(16)
    solver = mg.fit(make(links), steps=0, learner=None)
    operator = make(turned(links, 0.01))
    probes.clear()
    updated = solver.update(operator)
    assert not probes and same_weights(updated.network, solver.network)
    updated.update(make(links))
    assert probes  # No solve has seen the weights on the second operator.
    f = noise(operator)
    assert distance(updated(f).flatten(), torch.linalg.solve(torch.as_tensor(dense(operator)), f.flatten())) < 1e-6
    probes.clear()
    updated.update(make(turned(links, 0.011)))
    assert not probes


def test_a_slow_drift_never_leaves_solves_slow():
    links, counts = field(), []
    first = solver = mg.fit(KINDS["laplacian"](links), steps=0, learner=None)
    for _ in range(12):
        operator = KINDS["laplacian"](links := turned(links, 0.08))
        solver = solver.update(operator)
        counts.append(solver.solve(noise(operator)).iterations)
    never = mg.Solver(first.network, operator=operator)
    assert max(counts) < 30 < never.solve(noise(operator), refresh=False).iterations


def test_a_solve_replaces_weights_that_were_trusted_in_vain(monkeypatch):
    monkeypatch.setattr(paces, "SMALL_CHANGE", 2)
    monkeypatch.setattr(updates, "UNTESTED_ALLOWANCE", 0.5)
    links = field(48)
    solver = mg.fit(mg.staggered(links, mass=0.002), steps=0)
    phases = torch.exp(3j * randn(48, 48, 1, 1, dtype=torch.float64))  # The same field in another gauge.
    operator = mg.staggered(torch.stack([phases * links[mu] / phases.roll(-1, mu) for mu in range(2)]), mass=0.002)
    updated, f = solver.update(operator), noise(operator)
    solution = updated.solve(f)
    assert residuals(operator, solution.x, f) <= 1e-8 and "the weights of an earlier operator" in solution.choice
    assert updated.solve(f).iterations <= solver.solve(f).iterations + 3


def test_matrices_share_their_sorting_only_if_their_entries_lie_alike():
    A, f = poisson([12, 14]), np.random.default_rng(0).normal(size=168)
    first = mg.fit(A, steps=0)
    for B in (2 * A, poisson([14, 12]), A.tocsc()):
        assert np.allclose(mg.fit(B, steps=0).solve(f).x.numpy(), sla.spsolve(B.tocsc(), f), atol=1e-6)
    A.indices[:] = A.indices[::-1]  # The operator has its own copy.
    assert np.allclose(first.solve(f).x.numpy(), sla.spsolve(poisson([12, 14]).tocsc(), f), atol=1e-6)


@pytest.mark.parametrize("kind", ["wilson", "staggered"])
def test_links_that_were_changed_in_place_are_not_taken_for_the_old_ones(kind):
    links, make = torch.nn.Parameter(field(64)), partial(getattr(mg, kind), mass=0.002)
    solver = mg.fit(make(links), steps=0)
    fresh = solver.solve(f := noise(solver.operator)).iterations
    with torch.no_grad():
        links.copy_(mg.heatbath((64, 64), group="u1", beta=6.0, sweeps=10, seed=5))
        assert solver.update(make(links)).solve(f).iterations <= fresh + 5


@pytest.mark.parametrize(("weak", "diagonal", "is_tested"), [(1.1, 1, False), (1e-4, 1, True), (1, 0.5, True)])
def test_each_entry_of_a_matrix_counts_however_weak(weak, diagonal, is_tested, probes):
    def matrix(weak, diagonal):
        bonds = torch.ones(2, 20, 20, dtype=torch.float64)
        bonds[:, 5, 5] = 1e-3 * weak
        return mg.medium(bonds, mass2=1e-3 * diagonal**2).to_scipy()

    solver = mg.fit(matrix(1, 1), steps=0)
    probes.clear()
    solver.update(matrix(weak, diagonal))
    assert bool(probes) == is_tested


def test_weights_that_stay_slow_are_replaced_unless_the_caller_forbids_it(monkeypatch):
    monkeypatch.setattr(paces, "SMALL_CHANGE", 2)
    monkeypatch.setattr(updates, "UNTESTED_ALLOWANCE", 30)
    operator = KINDS["wilson"](mg.heatbath((32, 32), group="u1", beta=6.0, sweeps=10, seed=5))
    solver, f = mg.fit(KINDS["wilson"](field()), steps=0).update(operator), noise(operator)
    counts = [solver.solve(f, refresh=refresh).iterations for refresh in (True, True, True, False, True)]
    assert min(counts[:4]) > 30 > counts[4] and "stayed slow" in solver.choice
