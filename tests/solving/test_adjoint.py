"""Solves with D†, against dense ones."""

import pytest
import torch

import torchmg as mg
from tests import matrices
from tests.helpers import dense, distance, laplacian, noise
from tests.release.fixtures import NEAREST


def links(seed=0):
    return mg.heatbath((8, 8), group="u1", beta=4.0, sweeps=5, seed=seed)


FERMIONS = {
    "wilson": lambda u: mg.wilson(u, mass=0.0),
    "twisted": lambda u: mg.wilson(u, mass=-0.1, mu=0.05, csw=1.0, gammas=[[[1, 0], [0, -1]], [[0, 1], [1, 0]]]),
    "staggered": lambda u: mg.staggered(u, mass=0.05, long_links=u / 24),
}
OTHERS = {
    "laplacian": lambda _: laplacian((8, 8), delta_m2=1e-2),
    "rows": lambda _: mg.as_operator(matrices.dirichlet(6, "rows")),
    "stencil": lambda _: mg.stencil(NEAREST, shape=(6, 5)),
}


def exact(operator, f):
    return torch.linalg.solve(dense(operator).mH, f.flatten(1).T).T.reshape(f.shape)


@pytest.mark.parametrize("kind", FERMIONS | OTHERS)
def test_the_same_network_solves_the_adjoint(kind):
    operator = (FERMIONS | OTHERS)[kind](links())
    solver, f, seen = mg.fit(operator, steps=0), noise(operator, 2), []
    solution = solver.solve(f, adjoint=True, rtol=1e-11, callback=seen.append)
    assert distance(solution.x, exact(operator, f)) < 1e-8 and distance(seen[-1], solution.x) < 1e-12
    assert solution.iterations <= solver.solve(f, rtol=1e-11).iterations + 2
    assert solver.solve(f, adjoint=True, x0=solution.x, rtol=1e-8).iterations == 0


def test_a_network_of_ones_own_solves_the_adjoint():
    operator = mg.stencil({(0,): 3.0, (1,): -1.0, (-1,): -0.5}, shape=(12,))
    solver, f = mg.Solver(mg.DampedJacobi(operator), operator=operator), noise(operator, 1)
    assert distance(solver(f, adjoint=True), exact(operator, f)) < 1e-7


@pytest.mark.parametrize("kind", FERMIONS)
def test_the_adjoint_is_an_operator_like_any_other(kind, tmp_path):
    operator, other = (FERMIONS[kind](links(seed)) for seed in (0, 1))
    f, solver = noise(operator, 2), mg.fit(operator.H, steps=0)
    assert not solver.fallbacks and distance(mg.solve(operator.H, f).x, exact(operator, f)) < 1e-6
    solver.save(tmp_path / "solver")
    assert distance(mg.load(tmp_path / "solver")(f), exact(operator, f)) < 1e-6
    assert distance(solver.update(other.H)(f), exact(other, f)) < 1e-6
    assert torch.equal(mg.source(operator.H, "wall"), mg.source(operator, "wall"))


def test_the_adjoint_of_a_twisted_operator_follows_a_change_in_place():
    given = links().requires_grad_()
    operator = FERMIONS["twisted"](given)
    solver, f = mg.fit(operator, steps=0), noise(operator, 1)
    with torch.no_grad():
        solver(f, adjoint=True)
        given.data.mul_(0.97)
        assert distance(solver(f, adjoint=True), exact(operator, f)) < 1e-6
