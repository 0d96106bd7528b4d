import copy
from functools import cache
from unittest import mock

import numpy as np
import pytest
import scipy.sparse.linalg
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchmg as mg
from tests.helpers import dense, distance, noise, randn, residuals
from torchmg import sparse
from torchmg.krylov.gcr import gcr
from torchmg.krylov.problem import System
from torchmg.lattice import spin
from torchmg.nn import exact
from torchmg.setup.coarsening import fermions
from torchmg.solving.checked import plain_krylov

pytestmark = pytest.mark.slow


@cache
def links(side=48):
    return mg.heatbath((side, side), group="u1", beta=6.0, sweeps=20)


@cache
def critical_mass():
    matrix = mg.wilson(links(), mass=0.0).to_scipy().tocsc()
    return -scipy.sparse.linalg.eigs(matrix, 6, sigma=0.0, return_eigenvectors=False, v0=np.ones(4608)).real.min()


def light(kind, distance=1e-3):
    if kind == "staggered":
        return mg.staggered(links(), mass=distance)
    return mg.wilson(links(), mass=critical_mass() + distance)


@cache
def solver(kind, distance=1e-3, **options):
    """With three layers."""
    with mock.patch.object(fermions, "DENSE", 200):
        return mg.fit(light(kind, distance), steps=0, **options)


both = pytest.mark.parametrize("kind", ["wilson", "staggered"])


@both
def test_one_set_up_serves_all_masses_without_slowing_down(kind):
    counts, baseline = [], []
    for gap in (1e-1, 1e-3):
        operator = light(kind, gap)
        f, moved = noise(operator), solver(kind).update(operator)
        solution = moved.solve(f)
        assert residuals(operator, solution.x, f) <= 1e-8
        assert torch.equal(*(s.network.levels[0].interpolation.weight for s in (moved, solver(kind))))
        counts.append(solution.iterations)
        baseline.append(plain_krylov(operator, f).iterations)
    assert counts[1] <= 20 and counts[1] - counts[0] < 0.1 * (baseline[1] - baseline[0])
    assert len(solver(kind).network.levels) > 2


@pytest.mark.parametrize("single", [False, True])
def test_the_baseline_is_as_good_as_scipys_bicgstab(single):
    operator, steps = light("wilson", 0.02), []
    f, even_odd = noise(operator), operator.reduction(torch.complex128)
    rhs = even_odd.reduce(operator.layout.pack(f, f.dtype))
    schur = scipy.sparse.linalg.LinearOperator(
        (rhs.numel(),) * 2, lambda z: even_odd.schur(torch.from_numpy(z).view_as(rhs)).numpy().ravel(), dtype=complex
    )
    scipy.sparse.linalg.bicgstab(schur, rhs.numpy().ravel(), rtol=1e-8, callback=steps.append)
    assert plain_krylov(operator, f, single=single).iterations <= 1.2 * len(steps)
    point = mg.source(operator)
    assert residuals(operator, plain_krylov(operator, point, single=single).x, point).max() <= 1e-8


def test_gcr_passes_where_the_residual_is_orthogonal_to_its_image():
    turn = sparse.block_diagonal(torch.tensor([[[0.0, 1], [-1, 0]]], dtype=torch.float64), False)
    rhs = torch.tensor([1.0, 0], dtype=torch.float64).view(1, 2, 1)
    done = gcr(System.of(turn), rhs.clone(), torch.tensor([1e-12], dtype=torch.float64), 5)
    assert done.status == "converged" and distance(sparse.multiply(turn, done.x), rhs) < 1e-12


@settings(max_examples=10)
@given(
    st.sampled_from([(1, 1), (2, 2), (3, 2), (1, 30), (7, 10), (14, 6), (2, 1, 3, 2), (2, 2, 2, 6)]),
    st.sampled_from(["u1", "su2"]),
    st.sampled_from([0.0, 1.0, None]),
    st.integers(0, 50),
)
def test_random_lattices_against_a_dense_solve(shape, group, csw, seed):
    field = mg.hot(shape, group=group, seed=seed)
    staggered = csw is None and not any(extent % 2 for extent in shape)
    operator = mg.staggered(field, mass=-0.05) if staggered else mg.wilson(field, mass=-0.2, csw=csw or 0.0)
    f = noise(operator, seed=seed)
    x = mg.fit(operator, steps=0, test_vectors=4).solve(f, rtol=1e-11).x
    assert distance(x.flatten(), torch.linalg.solve(dense(operator), f.flatten())) < 1e-8


def test_coarse_operators_are_galerkin_and_keep_gamma5_hermiticity():
    operator = mg.wilson(mg.hot((26, 28), group="u1"), mass=-0.5, csw=0.7)
    network = mg.fit(operator, steps=0, box=2, precision="double").network
    finer = operator.action(torch.complex128).times
    with torch.no_grad():
        for layer, fine in zip(network.coarse_operators, (operator, *network.coarse_operators), strict=False):
            sites, weights = layer.interpolation.aggregates.coarse, layer.interpolation.matrix(torch.complex128)
            matrix, x = layer.matrix(torch.complex128), randn(sites.rows, sites.block, 1)
            image = finer(sparse.multiply(weights, x).view(-1, fine.layout.components, 1))
            expected = sparse.multiply(sparse.adjoint(weights), image.view(weights.pattern.height, -1, 1))
            assert distance(sparse.multiply(matrix, x), expected) < 1e-12
            hermitian = matrix.to_scipy() * np.tile(np.repeat([1, -1], sites.width), len(sites.sites))
            assert abs(hermitian - hermitian.conj().T).max() < 1e-12
            finer = layer.action(torch.complex128).times
    assert len(network.coarse_operators) == 2


@both
def test_starts_floors_and_sources_at_a_light_mass(kind):
    mine = solver(kind)
    operator, f = mine.operator, noise(mine.operator, 4)
    solution = mine.solve(f)
    assert mine.solve(f[0], x0=solution.x[0], rtol=1e-8).iterations == 0
    floor = mine.solve(f[0], rtol=1e-20, throw=False)
    assert floor.status == "stagnation" and floor.iterations < 200 and floor.residual < 1e-11
    assert residuals(operator, mine.solve(f[0], krylov="gcr").x, f[0]) <= 1e-8
    odd = mg.source(operator, site=(0, 1))
    assert residuals(operator, mine.solve(odd).x, odd).max() <= 1e-8


def test_single_precision_is_judged_after_rounding_in_the_users_basis():
    change = torch.linalg.qr(randn(2, 2)).Q
    gammas = change @ torch.from_numpy(spin.chiral_gammas(2)) @ change.mH
    field = links(16).to(torch.complex64)
    operator, exact = (mg.wilson(u, mass=0.0, gammas=gammas) for u in (field, field.to(torch.complex128)))
    f = noise(operator)
    solution = mg.fit(operator, steps=0).solve(f, rtol=1e-12, throw=False)
    assert solution.x.dtype == torch.complex64 and solution.status == "stagnation"
    assert solution.residual == pytest.approx(residuals(exact, solution.x, f)[0], rel=1e-5)


@both
@pytest.mark.parametrize("cycle", ["V", "W", "K"])
def test_the_bare_network_converges_at_its_rho(kind, cycle):
    mine = solver(kind, 0.1, cycle=cycle)
    history = mine.solve(noise(mine.operator), krylov=None, rtol=1e-10).history
    assert (history[-2] / history[-4]) ** 0.5 == pytest.approx(mg.convergence(mine.network).rho, abs=0.15)


@both
def test_the_torch_back_end_agrees(kind):
    f = noise(light(kind), 2)
    with torch.no_grad():
        expected = solver(kind).network(f)
        with sparse.torch_backend():
            assert distance(copy.deepcopy(solver(kind).network)(f), expected) < 1e-6


@both
def test_training_saves_iterations_and_is_saved(kind, tmp_path):
    options = {"test_vectors": 2 if kind == "wilson" else 6}
    operator, f = light(kind, 3e-2 if kind == "wilson" else 1e-2), noise(light(kind))
    start = mg.fit(operator, steps=0, **options)
    trained = mg.fit(operator, steps=40, pool=4, checkpoint=tmp_path / "c", log_dir=tmp_path, **options)
    assert trained.solve(f).iterations <= 0.9 * start.solve(f).iterations
    trained.save(tmp_path / "s")
    for name in "sc":
        loaded = mg.load(tmp_path / name)
        assert torch.equal(loaded.solve(f).x, trained.solve(f).x)
    other = loaded.update(mg.wilson(mg.hot((48, 48), group="u1"), mass=-0.6) if kind == "wilson" else light(kind, 1e-4))
    assert (
        other.network.interpolations[0].aggregates.coarse.width == options["test_vectors"]
        and other.solve(f, rtol=1e-6).converged
    )


@pytest.mark.parametrize("shape", [(2, 2), (16, 16), (40, 40), (4, 4, 4, 4)])
def test_the_free_massless_operator_is_refused_as_singular(shape):
    field = mg.cold(shape, group="u1")
    for operator in (mg.wilson(field, mass=0.0, boundary="periodic"), mg.staggered(field, mass=0.0)):
        with pytest.raises(mg.InputError, match="singular"):
            mg.fit(operator, steps=0)


def test_a_real_eigenvalue_is_refused_and_its_neighbourhood_solved():
    values = torch.linalg.eigvals(dense(mg.wilson(field := mg.heatbath((16, 16), group="u1", beta=1.5), mass=0.0)))
    mass = -float(values.real[values.imag.abs() < 1e-10].min())
    near = mg.fit(mg.wilson(field, mass=mass + 1e-7), steps=0)
    assert near.solve(noise(near.operator), rtol=1e-6).converged
    for call in (lambda operator: mg.fit(operator, steps=0), near.update):
        with pytest.raises(mg.InputError, match="singular at this mass"):
            call(mg.wilson(field, mass=mass))
    with pytest.raises(mg.InputError, match="site term"):
        mg.fit(mg.wilson(field, mass=-2.0))


@pytest.mark.parametrize("source", ["wall", "point", "noise"])
def test_the_free_pion(source):
    """In two dimensions a Wilson quark at rest has the energy ln(1 + m), and a wall projects on rest."""
    operator = mg.wilson(mg.cold((4, 32), group="u1"), mass=0.3)
    f = mg.source(operator, source, site=(0, 5))
    assert f.flatten(1).norm(dim=1).tolist() == pytest.approx([1, 1]) and f[:, :, 5].norm() == pytest.approx(2**0.5)
    correlator = mg.pion_correlator(operator, mg.fit(operator, steps=0).solve(f, rtol=1e-12).x, time=5)
    masses = mg.effective_mass(correlator)
    assert masses[0].isnan() and float(masses[14]) == pytest.approx(
        2 * np.log(1.3), rel=1e-6 if source == "wall" else 1e-3
    )


def test_a_heavy_quark_is_easy_for_a_deep_k_cycle():
    D = mg.wilson(mg.hot((8, 8, 8, 8), group="u1"), mass=0.2)
    solver = mg.fit(D, steps=0, max_coarse=100)
    assert len(solver.network.levels) > 2 and solver.solve(noise(D)).iterations <= 4


def test_the_last_layer_is_inverted_once_for_the_set_up_and_the_solves():
    D = mg.wilson(mg.hot((16, 16), group="u1"), mass=0.1)
    with mock.patch.object(exact, "_inverse_of", wraps=exact._inverse_of) as inverted:
        solver = mg.fit(D, steps=0)
        solver.solve(f := noise(D))
        assert inverted.call_count == 1
        with torch.no_grad():
            solver.network.interpolations[0].weight.mul_(2)
        assert solver.solve(f).iterations < 10 and inverted.call_count == 2
