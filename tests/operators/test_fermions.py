"""The fermion operators against MILC's solutions, closed forms and symmetries."""

import itertools

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchmg as mg
from tests.helpers import dense, dense_map, distance, noise, randn, rotate
from torchmg.lattice import spin

LATTICES = [((6, 4), "u1"), ((4, 2), "su2"), ((2, 4, 2, 2), "su3")]
KINDS = {
    "wilson": lambda links, **more: mg.wilson(links, mass=-0.3, **more),
    "clover": lambda links, **more: mg.wilson(links, kappa=0.13, csw=1.3, **more),
    "staggered": lambda links, **more: mg.staggered(links, mass=0.1, **more),
}


def test_milc_clover_propagator(shared, backend):
    data = np.load(shared / "dirac" / "wilson_clover.npz")
    operator = mg.wilson(data["links"], **{key: data[key] for key in ("mass", "csw", "gammas")}, boundary="periodic")
    assert (operator(data["propagator"]) - mg.source(operator)).flatten(1).norm(dim=1).max() < 1e-6
    if backend == "numba":
        solution = mg.fit(operator, steps=0).solve(mg.source(operator))
        assert distance(solution.x, data["propagator"]) < 1e-6


def test_milc_asqtad_solution(shared, backend):
    data = np.load(shared / "dirac" / "asqtad.npz")
    links = {name: data[name].astype(complex) for name in ("fat", "long")}
    operator = mg.staggered(links["fat"], mass=data["mass"], long_links=links["long"], phases=False)
    assert distance(operator(data["solution"]), data["source"]) < 1e-6
    if backend == "numba":
        solution = mg.fit(operator, steps=0, test_vectors=8).solve(data["source"])
        assert distance(solution.x, data["solution"]) < 1e-6


@pytest.mark.parametrize("shape", [(6, 4), (3, 5), (1, 2), (2, 3, 2, 4)])
def test_the_free_wilson_spectrum(shape):
    momenta = _momenta(shape)
    real, imaginary = 0.2 + (1 - np.cos(momenta)).sum(axis=1), np.linalg.norm(np.sin(momenta), axis=1)
    expected = np.concatenate([real + 1j * imaginary, real - 1j * imaginary] * (len(shape) // 2))
    _same_spectrum(mg.wilson(mg.cold(shape, group="u1"), mass=0.2, csw=1.0), expected)


@pytest.mark.parametrize("naik", [0, -1 / 24])
@pytest.mark.parametrize("shape", [(8, 6), (2, 4, 2, 4)])
def test_the_free_staggered_spectrum(shape, naik):
    links, momenta = mg.cold(shape, group="u1"), _momenta(shape)
    sizes = np.sort(np.linalg.norm(np.sin(momenta) + naik * np.sin(3 * momenta), axis=1))[::2]
    operator = mg.staggered(links, mass=0.2, long_links=naik * links if naik else None)
    _same_spectrum(operator, 0.2 + 1j * np.concatenate([sizes, -sizes]))


def _momenta(shape):
    return 2 * np.pi * (np.array(list(itertools.product(*map(range, shape)))) + np.eye(len(shape))[-1] / 2) / shape


def _same_spectrum(operator, expected):
    found = np.linalg.eigvals(dense_map(operator, operator).numpy())
    key = lambda values: values[np.lexsort((values.imag.round(7), values.real.round(7)))]  # noqa: E731
    np.testing.assert_allclose(key(found), key(expected), atol=1e-10)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("shape", "group"), LATTICES)
def test_gamma5_hermiticity_covariance_and_the_matrix(backend, kind, shape, group):
    links, rotation = mg.hot(shape, group=group), mg.hot(shape, group=group, seed=1)[0]
    operator = KINDS[kind](links)
    matrix, gamma5 = dense_map(operator, operator), dense_map(operator.gamma5, operator)
    assert distance(gamma5 @ matrix @ gamma5, matrix.mH) < 1e-14 < distance(matrix, matrix.mH)
    assert distance(dense(operator), matrix) < 1e-14
    field, turn = noise(operator, 2), rotation if kind == "staggered" else rotation[..., None, :, :]
    moved = KINDS[kind](mg.gauge_transform(links, rotation))
    assert distance(moved(rotate(turn, field)), rotate(turn, operator(field))) < 1e-14


@given(st.sampled_from([(3, 4), (1, 5), (2, 2), (2, 1, 3, 2)]), st.integers(0, 100), st.integers(1, 5))
def test_the_definition_in_any_basis(shape, seed, batch):
    size = len(shape)
    change = torch.linalg.qr(randn(size, size, seed=seed)).Q
    gammas = change @ torch.from_numpy(spin.chiral_gammas(size)) @ change.mH
    links = randn(size, *shape, 2, 2, seed=seed)
    operator = mg.wilson(links, mass=0.4, gammas=gammas, boundary="periodic")
    field, one = noise(operator, batch, seed=seed), torch.eye(size)
    expected = (size + 0.4) * field
    for mu, (gamma, link) in enumerate(zip(gammas, links, strict=True)):
        expected -= (one - gamma) @ field.roll(-1, mu + 1) @ link.mT / 2
        expected -= ((one + gamma) @ field @ link.conj()).roll(1, mu + 1) / 2
    assert distance(operator(field), expected) < 1e-13


@pytest.mark.parametrize("kind", KINDS)
def test_a_dirichlet_boundary_cuts_the_hops(kind):
    matrix = dense(KINDS[kind](mg.hot((4, 6), group="u1"), boundary=["periodic", "dirichlet"]))
    blocks = matrix.view(4, 6, -1, 4, 6, len(matrix) // 24)
    assert not blocks[:, 0, :, :, -1].any() and blocks[0, :, :, -1].any() and blocks[:, 0, :, :, 1].any()


@pytest.mark.parametrize("kind", KINDS)
def test_gradients_through_a_solve(kind):
    links = mg.hot((2, 4), group="u1")
    solver = mg.fit(KINDS[kind](links), steps=0)
    f, weights = noise(solver.operator), noise(solver.operator, seed=1)

    def loss(links, f):
        return (solver.update(KINDS[kind](links)).solve(f, rtol=1e-12).x * weights).sum()

    assert torch.autograd.gradcheck(loss, (links.clone().requires_grad_(), f.requires_grad_()), fast_mode=True)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: mg.staggered(mg.cold((4, 5)), mass=0.1), "odd"),
        (lambda: mg.wilson(mg.cold((4, 4, 4)), mass=0.1), "2 or 4 dimensions"),
        (lambda: mg.wilson(mg.cold((4, 4)), mass=0.1, kappa=0.1), "exactly one"),
        (lambda: mg.wilson(mg.cold((4, 4)), mass=float("nan")), "mass must be a finite"),
        (lambda: mg.wilson(mg.cold((4, 4)), mass=0.1, gammas=np.ones((2, 2, 2))), "gammas must be Hermitian"),
        (lambda: mg.wilson(mg.cold((4, 4)), mass=0.1, gammas=np.ones((4, 4, 4))), "gammas must have shape"),
        (lambda: mg.staggered(mg.cold((4, 4)), mass=0.1, long_links=mg.cold((4, 6))), "long_links"),
        (lambda: mg.lowest_modes(mg.wilson(mg.cold((4, 4)), mass=0.1, mu=0.1), 1), "not Hermitian"),
        (lambda: mg.fit(mg.wilson(mg.cold((4, 4)), mass=0.1), method="unigrid"), "not Hermitian"),
        (lambda: mg.fit(mg.anderson((4, 4), mass2=3), box=2), "fermions only"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises(mg.InputError, match=words):
        call()


@pytest.mark.parametrize("kind", ["wilson", "clover"])
@pytest.mark.parametrize("own_gammas", [False, True])
def test_the_diagonal_of_a_wilson_operator(kind, own_gammas):
    rotation = torch.linalg.qr(randn(4, 4)).Q.numpy()
    gammas = rotation @ spin.chiral_gammas(4) @ rotation.conj().T if own_gammas else None
    operator = KINDS[kind](mg.hot((2, 3, 2, 4), group="su2"), mu=0.2, gammas=gammas)
    assert distance(operator.diagonal().flatten(), dense(operator).diagonal()) < 1e-14
