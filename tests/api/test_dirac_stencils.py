"""A user's own Dirac operator, as a stencil with `like=` and without."""

from functools import cache

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchmg as mg
from tests.chemical import blocks_of, wilson_at, written_out
from tests.helpers import dense, distance, noise, randn
from torchmg.lattice.spin import chiral_gammas
from torchmg.operators.chirality import spinors_of

BOTH_WAYS = pytest.mark.parametrize("like", [True, False], ids=["like", "recognised"])
slow = pytest.mark.slow


@cache
def links_on(shape=(8, 8), group="u1", seed=0):
    return mg.heatbath(shape, group=group, beta=6.0, sweeps=10, seed=seed)


def turned_gammas(dimensions, seed=0):
    rotation = torch.linalg.qr(randn(dimensions, dimensions, seed=seed)).Q.numpy()
    return rotation @ chiral_gammas(dimensions) @ rotation.conj().T


def exact(blocks, lattice, f, adjoint=False):
    matrix = written_out(blocks, lattice)
    return torch.linalg.solve(matrix.mH if adjoint else matrix, f.flatten()).view(f.shape)


@pytest.mark.parametrize(("shape", "group"), [((4, 6), "u1"), ((3, 4), "su2"), ((2, 2, 1, 4), "su3")])
@pytest.mark.parametrize("turned", [False, True])
def test_the_operator_is_its_definition(shape, group, turned):
    links, gammas = links_on(shape, group), turned_gammas(len(shape)) if turned else None
    W = mg.wilson(links, mass=0.1, gammas=gammas)
    assert distance(dense(wilson_at(links, 0.1, 0.0, gammas=gammas)), dense(W)) < 1e-13
    D, matrix = wilson_at(links, 0.1, 0.3, gammas=gammas), written_out(blocks_of(links, 0.1, 0.3, gammas), shape)
    f = noise(W)
    assert D.field_shape == W.field_shape and distance(D(f).flatten(), matrix @ f.flatten()) < 1e-13
    assert distance(D.H(f).flatten(), matrix.mH @ f.flatten()) < 1e-13
    assert distance(D.diagonal().flatten(), matrix.diagonal()) < 1e-13 and distance(D.gamma5(f), W.gamma5(f)) < 1e-13
    assert distance(dense(D.mirrored()), dense(wilson_at(links, 0.1, -0.3, gammas=gammas))) < 1e-13


@BOTH_WAYS
@pytest.mark.parametrize(
    ("shape", "group"), [((8, 8), "u1"), ((7, 8), "u1"), pytest.param((2, 2, 4, 4), "su3", marks=slow)]
)
def test_solution_and_gradients_are_those_of_a_direct_solve(shape, group, like):
    links = links_on(shape, group).clone().requires_grad_()
    mu = torch.tensor(0.2, dtype=torch.float64, requires_grad=True)
    blocks = blocks_of(links, 0.0, mu)
    D = mg.stencil(blocks, boundary="antiperiodic", like=mg.wilson(links, mass=1.0) if like else None)
    f, weights = noise(D).requires_grad_(), noise(D, seed=1)
    solver = mg.fit(D, steps=0)
    solution = solver.solve(f, rtol=1e-11)
    assert solver.network.extra_repr() == "K-cycle" and solution.iterations < 25
    results = solution.x, exact(blocks, shape, f)
    assert distance(*results) < 1e-9
    leaves = [mu, links, f, blocks[(1, *[0] * (len(shape) - 1))]]
    ours, theirs = (torch.autograd.grad((x * weights).sum().real, leaves, retain_graph=True) for x in results)
    assert max(map(distance, ours, theirs)) < 1e-8
    assert distance(solver.solve(f, rtol=1e-11, adjoint=True).x, exact(blocks, shape, f, adjoint=True)) < 1e-9


@BOTH_WAYS
def test_iterations_stay_near_those_of_the_built_in_operator(like):
    links, gammas = links_on((32, 32)), turned_gammas(2)
    W = mg.wilson(links, mass=-0.05, gammas=gammas)
    D = wilson_at(links, -0.05, 0.1, like, gammas)
    usual, solver = mg.fit(W, steps=0).solve(noise(W), rtol=1e-8).iterations, mg.fit(D, steps=0)
    for adjoint in (False, True):
        assert solver.solve(noise(D), rtol=1e-8, adjoint=adjoint).iterations <= 2 * usual


@BOTH_WAYS
def test_a_direct_solve_takes_over_where_the_boxes_cannot_hold_the_waves(like):
    links = links_on((16, 16))
    D = wilson_at(links, -0.6, 0.6, like)
    f = noise(D)
    solution = mg.fit(D, steps=0, max_coarse=16).solve(f, rtol=1e-10)
    assert any("direct solve" in text for text in solution.fallbacks)
    assert distance(solution.x, exact(blocks_of(links, -0.6, 0.6), (16, 16), f)) < 1e-8


def test_gauge_covariance():
    links = links_on((4, 8), "su2")
    rotation = links_on((4, 8), "su2", 1)[0]
    turned = torch.stack([rotation @ link @ rotation.roll(-1, axis).mH for axis, link in enumerate(links)])
    D, other = (wilson_at(field, 0.0, 0.2) for field in (links, turned))
    f = noise(D)
    x, y = (mg.fit(A, steps=0).solve(b, rtol=1e-10).x for A, b in ((D, f), (other, f @ rotation.mT)))
    assert distance(x @ rotation.mT, y) < 1e-8


@pytest.mark.parametrize("offsets", [[(1, 1), (-1, -1), (1, -1)], [(2, 0), (0, -2)], [(3, 0), (-3, 0)]])
def test_couplings_beyond_the_nearest_neighbours_reach_the_coarse_layers(offsets):
    links = links_on((16, 16))
    further = {offset: 0.02 * randn(16, 16, 2, 2, seed=seed) for seed, offset in enumerate(offsets)}
    blocks = blocks_of(links, 0.0, 0.1) | further
    D = mg.stencil(blocks, boundary="antiperiodic", like=mg.wilson(links, mass=0.0))
    solver, f = mg.fit(D, steps=0, max_coarse=50), noise(D)
    solution = solver.solve(f, rtol=1e-10)
    assert solution.iterations < 25 and distance(solution.x, exact(blocks, (16, 16), f)) < 1e-8
    coarse, weights = solver.network.coarse_operators[0], solver.network.interpolations[0].matrix(torch.complex128)
    expected = weights.to_scipy().conj().T @ D.tiled(torch.complex128).to_scipy() @ weights.to_scipy()
    assert abs(coarse.matrix(torch.complex128).to_scipy() - expected).max() < 1e-12


def test_an_improved_action_whose_doublers_lie_far_out():
    """Hamber and Wu's. Filters that are not damped would favour its doublers."""
    links = links_on((32, 32))
    W, unit = mg.wilson(links, mass=0.0), torch.eye(2, dtype=torch.complex128)
    blocks = {(0, 0): 2 * unit}
    for axis, (link, gamma) in enumerate(zip(links, torch.as_tensor(W.gammas), strict=True)):
        for far, path, wilson, drift in ((1, link, 2 / 3, 2 / 3), (2, link @ link.roll(-1, axis), -1 / 6, -1 / 12)):
            blocks[far * (1 - axis), far * axis] = (drift * gamma - wilson * unit) * path
            blocks[-far * (1 - axis), -far * axis] = -(drift * gamma + wilson * unit) * path.roll(far, axis).mH
    D = mg.stencil(blocks, boundary="antiperiodic", like=W).with_mass(-0.03)
    assert mg.fit(D, steps=0).solve(noise(D), rtol=1e-8).iterations < 25


def test_a_stencil_without_hops():
    D = mg.stencil({(0, 0): 2 * torch.eye(2, dtype=torch.float64)}, like=mg.wilson(links_on(), mass=0.0))
    assert distance(mg.fit(D, steps=0).solve(noise(D)).x, noise(D) / 2) < 1e-8


@BOTH_WAYS
def test_update_save_and_state_dict(like, tmp_path):
    gammas = turned_gammas(2)
    D, nearby = (wilson_at(links_on(), 0.0, mu, like, gammas) for mu in (0.1, 0.15))
    solver, f = mg.fit(D, steps=0), noise(D)
    solver.save(tmp_path / "solver")
    loaded, other = mg.load(tmp_path / "solver"), mg.fit(D, steps=0, seed=1, test_vectors=6)
    other.load_state_dict(solver.state_dict())
    assert torch.equal(loaded.network(f), solver.network(f)) and torch.equal(other.network(f), solver.network(f))
    updated = loaded.update(nearby)
    assert torch.equal(updated.network.interpolations[0].weight, solver.network.interpolations[0].weight)
    assert distance(updated.solve(f, rtol=1e-10).x, exact(blocks_of(links_on(), 0.0, 0.15, gammas), (8, 8), f)) < 1e-8


@BOTH_WAYS
@pytest.mark.parametrize("options", [{"coarsening": "none"}, {"coarsening": "direct"}, {"solves": 1}], ids=str)
def test_other_ways_to_solve(like, options):
    blocks, D = blocks_of(links_on(), 0.1, 0.2), wilson_at(links_on(), 0.1, 0.2, like)
    solver, f = mg.fit(D, **options), noise(D)
    for adjoint in (False, True):
        assert distance(solver.solve(f, rtol=1e-10, adjoint=adjoint).x, exact(blocks, (8, 8), f, adjoint)) < 1e-8


def test_the_adjoint_is_an_operator_with_a_network(tmp_path):
    D = wilson_at(links_on(), 0.0, 0.2)
    f = noise(D)
    mg.fit(D.H, steps=0).save(tmp_path / "solver")
    x = mg.load(tmp_path / "solver").solve(f, rtol=1e-10).x
    assert distance(x, exact(blocks_of(links_on(), 0.0, 0.2), (8, 8), f, adjoint=True)) < 1e-8


@BOTH_WAYS
def test_batches(like, tmp_path):
    mus = torch.tensor([0.05, 0.2], dtype=torch.float64, requires_grad=True)
    members = [blocks_of(links_on(seed=seed), 0.0, mu) for seed, mu in enumerate(mus)]
    stacked = {offset: torch.stack([m[offset].expand(8, 8, 2, 2) for m in members]) for offset in members[0]}
    options = {"boundary": "antiperiodic", "like": mg.wilson(links_on(), mass=0.0) if like else None}
    for D in (mg.stencil(stacked, batched=True, **options), mg.stack(mg.stencil(m, **options) for m in members)):
        solver, f = mg.fit(D, steps=0), noise(D)
        results = solver.solve(f, rtol=1e-11).x, torch.stack([*map(exact, members, [(8, 8)] * 2, f)])
        ours, theirs = (torch.autograd.grad(x.abs().square().sum(), mus, retain_graph=True)[0] for x in results)
        assert solver.network.extra_repr() == "K-cycle" and distance(*results) < 1e-9 and distance(ours, theirs) < 1e-8
    solver.save(tmp_path / "solver")
    assert torch.equal(mg.load(tmp_path / "solver").network(f), solver.network(f))


@slow
@BOTH_WAYS
def test_vmap_and_second_derivatives(like):
    f = randn(8, 8, 2, 1) if like else randn(8, 8, 2)
    mus = torch.tensor([0.05, 0.2], dtype=torch.float64)

    def ours(mu):
        return mg.solve(wilson_at(links_on(), 0.1, mu, like), f, rtol=1e-11).x.abs().square().sum()

    def theirs(mu):
        return exact(blocks_of(links_on(), 0.1, mu), (8, 8), f).abs().square().sum()

    assert distance(*(torch.vmap(torch.func.grad(loss))(mus) for loss in (ours, theirs))) < 1e-8
    assert distance(*(torch.func.hessian(loss)(mus[1]) for loss in (ours, theirs))) < 1e-8


@slow
@BOTH_WAYS
def test_training_saves_iterations(like):
    D = wilson_at(links_on((16, 16)), -0.03, 0.2, like)
    untrained, trained = (mg.fit(D, steps=steps, test_vectors=2) for steps in (0, 20))
    assert trained.solve(noise(D)).iterations < untrained.solve(noise(D)).iterations


def test_sources_masses_and_correlators_are_those_of_the_built_in_operator():
    gammas = turned_gammas(2)
    W, D = mg.wilson(links_on(), mass=0.3, gammas=gammas), wilson_at(links_on(), 0.1, 0.0, gammas=gammas)
    f = mg.source(D, "wall")
    assert torch.equal(f, mg.source(W, "wall"))
    ours, theirs = mg.solve_masses(mg.fit(D, steps=0), f, mass=[0.0, 0.2])[1], mg.solve(W, f)
    for gamma in ("5", "x"):
        assert distance(mg.meson_correlator(D, ours, gamma=gamma), mg.meson_correlator(W, theirs, gamma=gamma)) < 1e-6


@settings(max_examples=10, derandomize=True, deadline=None)
@given(st.sampled_from([(4, 2), (2, 1, 2, 2)]), st.sampled_from(["u1", "su3"]), st.floats(-1, 1), st.integers(0, 99))
def test_gamma5_is_found_in_any_basis(shape, group, mu, seed):
    links, gammas = links_on(shape, group), turned_gammas(len(shape), seed)
    basis = spinors_of(wilson_at(links, 0.1, mu, like=False, gammas=gammas)).basis
    found = basis.conj().T * np.repeat([1, -1], len(basis) // 2) @ basis
    expected = np.kron(mg.wilson(links, mass=0.1, gammas=gammas).gamma5_matrix, np.eye(links.shape[-1]))
    assert min(np.abs(found - sign * expected).max() for sign in (1, -1)) < 1e-10


def test_other_stencils_are_not_taken_for_fermions():
    blocks = blocks_of(links_on(), 0.1, 0.1)
    unit = torch.eye(2, dtype=torch.complex128)
    drift = {offset: unit * (1 + sum(offset) / 2) for offset in blocks}
    random = {offset: randn(8, 8, 2, 2, seed=seed) for seed, offset in enumerate(blocks)}
    for other in (drift, random, blocks | {(0, 0): 0 * unit}, blocks | {(1, 1): unit}):
        assert spinors_of(mg.stencil(other, shape=(8, 8))) is None


def test_hermitian_stencils_with_such_hops_keep_their_family():
    gamma5 = torch.tensor([1, -1])[:, None]
    hamiltonian = mg.stencil({offset: gamma5 * block for offset, block in blocks_of(links_on(), 0.1, 0.0).items()})
    assert spinors_of(hamiltonian) is not None
    assert mg.fit(hamiltonian.with_mass(5.0), steps=0).network.extra_repr() == "V-cycle"
    with pytest.raises(mg.IndefiniteError):
        mg.fit(hamiltonian.with_mass(3.0), steps=0)
    assert mg.fit(wilson_at(links_on(), 0.1, 0.0, like=False), steps=0).network.extra_repr() == "K-cycle"


def test_refusals():
    links = links_on()
    blocks, W = blocks_of(links, 0.1, 0.1), mg.wilson(links, mass=0.1)
    for options, cause in [
        ({"like": mg.staggered(links, mass=0.1)}, "staggered"),
        ({"like": mg.covariant_laplacian(links, mass2=0.1)}, "Wilson operator, not CovariantLaplacian"),
        ({"like": mg.wilson(links_on((4, 6)), mass=0.1)}, "lattice of shape"),
        ({"like": mg.wilson(links_on((8, 8), "su2"), mass=0.1)}, "4 components"),
        ({"like": mg.wilson(links_on((2, 2, 1, 4), "su3"), mass=0.1)}, "4 dimensions"),
        ({"like": W, "shape": (4, 4)}, "shape is"),
        ({"like": W, "near_null": torch.ones(1, 8, 8, 2)}, "near_null"),
    ]:
        with pytest.raises(mg.InputError, match=cause):
            mg.stencil(blocks, **options)
    with pytest.raises(mg.InputError, match="singular"):
        mg.fit(wilson_at(links, -2.0, 0.1), steps=0)
    with pytest.raises(mg.InputError, match="box of at least 3"):
        mg.fit(mg.stencil(blocks | {(3, 0): blocks[1, 0] / 24}, like=W), steps=0, box=2)
    with pytest.raises(mg.InputError, match="no links"):
        mg.source(mg.stencil(blocks, like=W), "gaussian", width=1.0)
    recognised = mg.fit(mg.stencil(blocks), steps=0).operator
    with pytest.raises(mg.InputError, match="like="):
        mg.meson_correlator(recognised, noise(recognised), gamma="x")
