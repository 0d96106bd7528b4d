"""Batches of operators as operators: each is the block-diagonal matrix of its members, however it was made."""

import copy
import pickle

import numpy as np
import pytest
import scipy.linalg
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchmg as mg
from tests.batches import KINDS, batch_and_members, positive, ring
from tests.helpers import dense, distance, noise, randn
from torchmg import sparse


@pytest.mark.parametrize("kind", KINDS)
def test_a_batch_is_the_block_diagonal_matrix_of_its_members(kind):
    batch, members = batch_and_members(kind)
    expected = torch.from_numpy(scipy.linalg.block_diag(*map(dense, members)))
    for D in (batch, mg.stack(members), copy.deepcopy(batch), pickle.loads(pickle.dumps(batch)), mg.stack(batch)):
        assert len(D) == 3 and D.field_shape == (3, *members[0].field_shape)
        f = noise(D, 2)
        assert distance(dense(D), expected) < 1e-14
        assert distance(D(f).flatten(1), f.flatten(1) @ expected.T) < 1e-14
        assert distance(D.H(f).flatten(1), f.flatten(1) @ expected.conj()) < 1e-14
        assert distance(D.diagonal().flatten(), expected.diagonal()) < 1e-14
        assert distance(dense(D[-1]), dense(members[2])) < 1e-14


@given(
    st.lists(st.integers(1, 5), min_size=1, max_size=3), st.integers(1, 11), st.sampled_from(["periodic", "dirichlet"])
)
def test_any_lattice_and_any_number_of_members(shape, count, boundary):
    bonds, masses = positive(count, len(shape), *shape), positive(count, seed=1)
    D = mg.medium(bonds, mass2=masses, boundary=boundary, batched=True)
    f = noise(D)
    for bond, mass, rhs, x in zip(bonds, masses, f, mg.solve(D, f).x, strict=True):
        matrix = dense(mg.medium(bond, mass2=mass, boundary=boundary))
        assert distance(x.flatten(), torch.linalg.solve(matrix, rhs.flatten())) < 1e-6


@pytest.mark.parametrize("width", [9, 16, 22, 40])
def test_sums_over_a_batch_that_is_wider_than_a_register(width):
    a, b, factors = randn(700, 3, width), randn(700, 3, width, seed=1), randn(width, seed=2)
    assert distance(sparse.inner(a, b), (a.conj() * b).sum(dim=(0, 1))) < 1e-13
    assert distance(sparse.dot(a, b), (a.conj() * b).real.sum(dim=(0, 1))) < 1e-13
    assert distance(sparse.combine(a, factors.real.contiguous(), b), a + factors.real * b) < 1e-15
    out = torch.empty_like(a)
    sparse.combine(a, factors, b, out=out)
    assert distance(out, a + factors * b) < 1e-15


def test_couplings_with_a_gradient_are_followed_and_others_are_copied():
    followed, copied = positive(2, 2, 4, 4).requires_grad_(), positive(2, 2, 4, 4)
    own = [bond.clone().requires_grad_() for bond in copied]
    batches = [mg.medium(followed, batched=True), mg.stack(map(mg.medium, own)), mg.medium(copied, batched=True)]
    f = noise(batches[0])
    before = batches[2](f)
    assert all(distance(D(f), before) < 1e-15 for D in batches)
    for tensor in (followed, copied, *own):
        tensor.data.mul_(2)
    for D, factor in zip(batches, (2, 2, 1), strict=True):
        assert distance(D(f), factor * before) < 1e-15
        with torch.no_grad():
            assert distance(D(f), factor * before) < 1e-15


def test_each_member_has_its_own_lowest_eigenvalue():
    links = torch.stack([mg.hot((4, 4), seed=seed) for seed in range(2)])
    D = mg.covariant_laplacian(links, delta_m2=[0.1, 0.01], batched=True)
    lowest = [float(torch.linalg.eigvalsh(dense(member))[0]) for member in D]
    assert lowest == pytest.approx([0.1, 0.01], rel=0.01)
    assert [member.mass2 for member in D.with_mass(2.0)] == [2.0, 2.0]


def test_sources_serve_each_member():
    fixed = torch.zeros(2, 4, 4, dtype=torch.bool)
    fixed[0, 0], fixed[1, :, 1] = True, True
    D = mg.medium(positive(2, 2, 4, 4), fixed=fixed, batched=True)
    values = noise(D, 3)
    assert distance(mg.solve(D, D.source(values)).x[:, fixed], values[:, fixed]) < 1e-7
    quarks, members = batch_and_members("wilson")
    for kind, options in [("point", {"site": (1, 2)}), ("gaussian", {"width": 1.0})]:
        assert distance(mg.source(quarks, kind, **options)[:, 1], mg.source(members[1], kind, **options)) < 1e-15


def test_values_on_a_pattern_are_added_where_they_coincide():
    D = mg.as_operator([1.0, 2.0, -1.0, -1.0, 4.0], indices=([0, 0, 0, 1, 1], [0, 0, 1, 0, 1]), size=(2, 2))
    assert dense(D).tolist() == [[3, -1], [-1, 4]]


MEDIUM = mg.medium(torch.ones(2, 4, 4))
INDICES, VALUES = ring(6, 2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mg.stack([]), "at least one"),
        (lambda: mg.stack(MEDIUM), "list of operators"),
        (lambda: mg.stack([MEDIUM, "a matrix"]), "member 1 is a str"),
        (lambda: mg.stack([mg.stack([MEDIUM])]), "batch itself"),
        (lambda: mg.stack([MEDIUM, mg.medium(torch.ones(2, 4, 5))]), "member 1 has field_shape"),
        (lambda: mg.stack([MEDIUM, mg.medium(torch.ones(2, 4, 4).double())]), "member 1 has dtype"),
        (lambda: mg.stack([MEDIUM, mg.medium(torch.ones(2, 4, 4), boundary="dirichlet")]), "member 1 has boundary"),
        (lambda: mg.stack([mg.wilson(mg.cold((2, 2)), mass=1, mu=mu) for mu in (0, 1)]), "member 1 has mu"),
        (lambda: mg.stack([mg.as_operator(a) for a in (np.eye(2), np.ones((2, 2)))]), "one pattern"),
        (lambda: mg.medium(torch.ones(2, 4, 4), batched=True), "for each member bonds must have shape"),
        (lambda: mg.medium(torch.ones(0, 2, 4, 4), batched=True), "at least one member"),
        (lambda: mg.medium(torch.ones(3, 2, 4, 4), potential=torch.ones(2, 4, 4), batched=True), "the 3 members"),
        (lambda: mg.medium(torch.ones(3, 2, 4, 4), mass2=torch.ones(2), batched=True), "each of the 3 members"),
        (lambda: mg.medium(torch.tensor([[[1.0]], [[np.nan]]]), batched=True), "bonds contains NaN"),
        (lambda: mg.stencil({0: torch.ones(4, 1, 1)}, batched=True), "at some offset"),
        (lambda: mg.as_operator(VALUES, indices=INDICES), "both indices and size"),
        (lambda: mg.as_operator(VALUES, indices=INDICES.double(), size=6), "must be integers"),
        (lambda: mg.as_operator(VALUES, indices=INDICES, size=5), "outside 0 to 4"),
        (lambda: mg.as_operator(VALUES[:, 1:], indices=INDICES, size=6), "the values must have shape"),
        (lambda: mg.stack([MEDIUM])[1], "index of a member"),
        (lambda: mg.lowest_modes(mg.stack([MEDIUM]), 1), "not a batch"),
        (lambda: mg.solve_masses(mg.stack([MEDIUM]), torch.ones(1, 4, 4, 1), mass2=[1]), "not a batch"),
        (lambda: mg.sample(mg.stack([MEDIUM]), cycles=1), "not a batch"),
        (lambda: mg.pion_correlator(batch_and_members("wilson")[0], torch.ones(1)), "not a batch"),
        (lambda: mg.smear_field(batch_and_members("wilson")[0], torch.ones(1), width=1), "not a batch"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(mg.InputError, match=message):
        call()
