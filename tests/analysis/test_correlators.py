"""Meson correlators against Wick's contraction of dense inverses, and against the free field."""

import math
from functools import cache, reduce

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchmg as mg
from tests.helpers import dense, distance, randn
from torchmg.analysis import pictures

SHAPE, SITE = (3, 2, 2, 4), (1, 0, 1, 2)
NAMES = ["unit", "5", "x", "y", "t", "t5", "z5", "xy", "xt"]


@cache
def inverse(mass, mu=0.0):
    """With the axes (x, y, z, t, spin, colour) of the sink, and then those of the source."""
    operator = mg.wilson(mg.hot(SHAPE), mass=mass, mu=mu, csw=0.5)
    return operator, torch.linalg.inv(dense(operator)).view(2 * operator.field_shape)


def propagator(mass, mu=0.0):
    return inverse(mass, mu)[1][(..., *SITE, slice(None), slice(None))].flatten(-2).movedim(-1, 0)


def matrix_of(name, gammas):
    by_letter = dict(zip("xyzt5", [*gammas, reduce(np.matmul, gammas)], strict=True))
    return torch.from_numpy(reduce(np.matmul, [by_letter[g] for g in name.removeprefix("unit")], np.eye(4) + 0j))


@given(st.sampled_from(NAMES), st.sampled_from(NAMES), st.integers(-1, 2), st.sampled_from([0.0, 0.2]))
def test_wicks_contraction(sink, source, n, mu):
    operator, forward = inverse(0.1, mu)
    backward, (a, b, time) = inverse(0.4, -mu)[1][SITE], (matrix_of(g, operator.gammas) for g in (sink, source, "t"))
    forward = forward[(..., *SITE, slice(None), slice(None))]
    density = -torch.einsum("ps,xyztsaub,uv,vbxyztpa->xt", a, forward, time @ b.mH @ time, backward)
    expected = (torch.exp(-2j * math.pi * n / 3 * (torch.arange(3).double() - SITE[0])) @ density).roll(-SITE[-1])
    options = {"momentum": (n, 0, 0), "site": SITE}
    for gammas in ({"gamma": sink, "source_gamma": source}, {"gamma": a, "source_gamma": b.numpy()}):
        found = mg.meson_correlator(operator, propagator(0.1, mu), propagator(0.4, mu), **gammas, **options)
        assert distance(found, expected) < 1e-12


def test_the_pion_and_other_real_correlators():
    operator, x = inverse(0.1)[0], propagator(0.1)
    assert torch.equal(mg.meson_correlator(operator, x, site=SITE), mg.pion_correlator(operator, x, time=SITE[-1]))
    for name in NAMES:
        real, general = mg.meson_correlator(operator, x, gamma=name), mg.meson_correlator(operator, x, x, gamma=name)
        assert not real.is_complex() and distance(real, general) < 1e-13
    twice = mg.meson_correlator(operator, torch.stack([x, x]).numpy(), gamma="γ_x γ₅")
    assert distance(twice, 2 * mg.meson_correlator(operator, x, gamma="x5")) < 1e-14


def test_the_basis_and_the_gauge_do_not_matter():
    links, change = mg.hot((4, 6)), torch.linalg.qr(randn(2, 2)).Q
    usual = mg.wilson(links, mass=0.3)
    gammas = change @ torch.from_numpy(usual.gammas) @ change.mH
    other = mg.wilson(mg.gauge_transform(links, mg.hot((4, 6), seed=1)[0]), mass=0.3, gammas=gammas)
    results = [
        mg.meson_correlator(D, mg.solve(D, mg.source(D), rtol=1e-12).x, gamma="t5", source_gamma="5", momentum=[1])
        for D in (usual, other)
    ]
    assert distance(*results) < 1e-10


def test_free_quarks_give_their_energies():
    """At large t a meson of momentum p is a pair of quarks, of which one is at rest."""
    operator = mg.wilson(mg.cold((4, 64), group="u1"), mass=0.3)
    x = torch.linalg.solve(dense(operator), mg.source(operator).flatten(1).T).T.reshape(2, 4, 64, 2, 1)
    for n, cosh in ((0, 1 + 0.3**2 / 2.6), (1, 1 + (1 + 1.3**2) / 4.6)):
        correlator = mg.meson_correlator(operator, x, gamma="x", momentum=[n]).real
        assert (correlator[1:20] > 0).all()
        energy = math.log(1.3) + math.acosh(cosh)
        assert float((correlator[10] / correlator[11]).log()) == pytest.approx(energy, rel=1e-3)


@pytest.mark.parametrize("name", NAMES)
def test_the_local_staggered_mesons(name):
    """The sign at z is that of Ω† γ₅Γ Ω (γ₅Γ)†, where Ω is the product of the gammas to the powers of z."""
    operator, gammas = mg.staggered(mg.hot((2, 2, 2, 4)), mass=0.3), inverse(0.1)[0].gammas
    x, both = mg.solve(operator, mg.source(operator, site=SITE)).x, matrix_of("5" + name.removeprefix("unit"), gammas)
    expected = torch.zeros(4, dtype=torch.float64)
    for z in np.ndindex(2, 2, 2, 4):
        omega = matrix_of("".join(g * ((a - b) % 2) for g, a, b in zip("xyzt", z, SITE, strict=True)), gammas)
        expected[z[3] - SITE[3]] += (omega.mH @ both @ omega @ both.mH)[0, 0].real * x[(slice(None), *z)].norm() ** 2
    assert distance(mg.meson_correlator(operator, x, gamma=name, site=SITE), expected) < 1e-13


def test_derivatives():
    operator = mg.wilson(mg.hot((2, 3)), mass=0.1)
    a, b = (randn(4, *operator.field_shape, seed=seed).requires_grad_() for seed in (0, 1))
    assert torch.autograd.gradcheck(
        lambda a, b: mg.meson_correlator(operator, a, b, gamma="x", momentum=[1]), (a, b), fast_mode=True
    )


def test_the_plot_leaves_out_masses_that_do_not_exist():
    correlator = torch.tensor([1.0, 0.3, 0.25, 0.1, 0.25, 0.3])
    (line,) = pictures.of_pions({"": (correlator, mg.effective_mass(correlator))}).axes[1].lines
    assert line.get_xdata().tolist() == [1, 3, 5] and np.isfinite(line.get_ydata()).all()


def test_bad_input_is_named():
    wilson, x, staggered = inverse(0.1)[0], propagator(0.1), mg.staggered(mg.cold((2, 2)), mass=0.1)
    for operator, fields, options, words in [
        (wilson, [x], {"gamma": "1"}, "they are named"),
        (wilson, [x], {"gamma": np.eye(2)}, "4×4 matrix"),
        (wilson, [x[:3]], {"gamma": "x"}, "8 columns"),
        (wilson, [x, x[:3]], {}, "shape of first"),
        (wilson, [x], {"momentum": (1, 0)}, "3 spatial axes"),
        (staggered, [mg.source(staggered)], {"gamma": "y"}, "product of x, t and 5"),
        (staggered, [mg.source(staggered)], {"source_gamma": "x"}, "same gamma at both ends"),
        (mg.anderson((4, 4)), [x], {}, "fermion operator"),
    ]:
        with pytest.raises(mg.InputError, match=words):
            mg.meson_correlator(operator, *fields, **options)
