import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchmg as mg
from tests.helpers import dense, distance, laplacian, noise, randn, rotate

SIGNS = {"periodic": 1, "antiperiodic": -1, "dirichlet": 0}


@st.composite
def lattices(draw):
    shape = tuple(draw(st.lists(st.integers(1, 4), min_size=1, max_size=4)))
    return shape, draw(st.sampled_from(["u1", "su2", "su3"])), [draw(st.sampled_from(list(SIGNS))) for _ in shape]


@given(lattices())
def test_the_operator_is_the_written_formula(backend, lattice):
    shape, group, boundary = lattice
    links = mg.hot(shape, group=group)
    operator = mg.covariant_laplacian(links, mass2=0.3, boundary=boundary)
    field = noise(operator, 2)
    expected = (2 * len(shape) + 0.3) * field
    for mu, link in enumerate(links.clone()):
        link.select(mu, -1).mul_(SIGNS[boundary[mu]])
        expected -= rotate(link, field.roll(-1, mu + 1)) + rotate(link.mH, field).roll(1, mu + 1)
    assert distance(operator(field), expected) < 1e-13
    assert distance(dense(operator) @ field.flatten(1).T, expected.flatten(1).T) < 1e-13


def test_gauge_covariance():
    links, rotation = mg.hot((5, 4, 3), group="su3"), mg.hot((5, 4, 3), group="su3", seed=1)[0]
    operator, moved = (mg.covariant_laplacian(u, mass2=0.1) for u in (links, mg.gauge_transform(links, rotation)))
    field = noise(operator)
    assert distance(moved(rotate(rotation, field)), rotate(rotation, operator(field))) < 1e-13


@pytest.mark.parametrize("group", ["u1", "su2", "su3"])
@pytest.mark.parametrize("gap", [1e-1, 1e-8])
def test_the_lowest_eigenvalue_is_delta_m2(group, gap):
    assert torch.linalg.eigvalsh(dense(laplacian((12, 10), group, gap)))[0] == pytest.approx(gap, rel=1e-3)


@pytest.mark.parametrize(
    ("boundary", "exact"),
    [("periodic", 0), ("antiperiodic", 2 - 2 * math.cos(math.pi / 30)), ("dirichlet", 4 - 4 * math.cos(math.pi / 31))],
)
def test_epsilon0_of_the_free_field(boundary, exact):
    operator = mg.covariant_laplacian(mg.cold((30, 30)), delta_m2=1e-6, boundary=boundary)
    assert operator.epsilon0 == pytest.approx(exact, abs=1e-9)


def test_links_are_copied_and_need_not_be_special_unitary():
    links = randn(2, 3, 4, 2, 2)
    operator = mg.covariant_laplacian(links.numpy(), mass2=1.0)
    before = dense(operator)
    assert torch.equal(before[0:2, 8:10], -links[0, 0, 0])
    links.zero_()
    assert torch.equal(dense(operator), before)


def test_gradient_with_respect_to_links():
    links, field = mg.hot((2, 3)).requires_grad_(), randn(2, 3, 2).requires_grad_()
    assert torch.autograd.gradcheck(lambda u, f: mg.covariant_laplacian(u, mass2=0.5)(f), (links, field))


@pytest.mark.parametrize(
    ("links", "options", "cause"),
    [
        (np.full((1, 4, 1, 1), np.nan), {"mass2": 1}, "NaN"),
        (np.ones((3, 4, 4, 2, 2)), {"mass2": 1}, "shape"),
        (np.ones((1, 4, 1, 1)), {}, "exactly one"),
        (np.ones((1, 4, 1, 1)), {"delta_m2": 0}, "positive"),
        (np.ones((1, 4, 1, 1), np.float32), {"delta_m2": 1e-14}, "double precision"),
        (np.ones((1, 4, 1, 1)), {"mass2": 1, "boundary": "dirichelt"}, "did you mean 'dirichlet'"),
    ],
)
def test_bad_input_is_named(links, options, cause):
    with pytest.raises(mg.InputError, match=cause):
        mg.covariant_laplacian(links, **options)
