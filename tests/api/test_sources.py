"""Smeared sources, momenta and diluted noise, against closed forms and gauge covariance."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchmg as mg
from tests.helpers import dense, distance, noise, rotate

MAKERS = {
    "wilson": lambda u, **more: mg.wilson(u, mass=0.5, **more),
    "staggered": lambda u, **more: mg.staggered(u, mass=0.5, **more),
    "laplacian": lambda u, **more: mg.covariant_laplacian(u, mass2=0.5, **more),
}


@pytest.mark.parametrize("kind", MAKERS)
def test_the_free_profile(backend, kind):
    operator, reach = MAKERS[kind](mg.cold((32, 2), group="u1")), 2 if kind == "staggered" else 1
    f = mg.source(operator, "gaussian", site=(3, 1), width=4.0, steps=40, momentum=[1.5])[0].flatten(2)[..., 0]
    waves = 2 * np.pi * (np.arange(32) - 1.5) / 32
    expected = np.fft.ifft((1 - 16 / 160 * (2 * np.sin(reach * waves / 2) / reach) ** 2) ** 40)
    assert distance(f[:, 1], np.roll(expected, 3)) < 1e-14 and not f[:, 0].any()
    assert float(f[7, 1].abs() / f[3, 1].abs()) == pytest.approx(1 / math.e, rel=0.1 * reach)
    assert float(f[5, 1].angle()) == pytest.approx(2 * 1.5 * 2 * np.pi / 32, abs=1e-6)


@pytest.mark.parametrize("kind", MAKERS)
def test_covariance_hermiticity_and_the_sink(kind):
    shape, options = (4, 2, 6, 2), {"width": 1.5, "momentum": (1, 0, -0.5)}
    links, rotation = mg.hot(shape, group="su3"), mg.hot(shape, group="su3", seed=1)[0]
    operator, moved = (MAKERS[kind](u, boundary=[1j, 1, -1, -1]) for u in (links, mg.gauge_transform(links, rotation)))
    a, b = noise(operator, 2)
    turn, smeared = rotation[..., None, :, :] if kind == "wilson" else rotation, mg.smear_field(operator, a, **options)
    assert distance(mg.smear_field(moved, rotate(turn, a), **options), rotate(turn, smeared)) < 1e-14
    assert distance((b.conj() * smeared).sum(), (mg.smear_field(operator, b, **options).conj() * a).sum()) < 1e-13
    site, options["links"] = (1, 0, 5, 1), mg.smear(links, "ape", spatial=True)
    expected = mg.smear_field(operator, mg.source(operator, site=site), **options)
    assert distance(mg.source(operator, "gaussian", site=site, **options), expected) < 1e-14


def test_a_step_of_smearing_is_the_spatial_laplacian():
    links = mg.hot((3, 4, 2))
    operator, on_slice = (mg.covariant_laplacian(u, mass2=0.0) for u in (links, links[:2, :, :, 1]))
    f = noise(operator)
    assert (
        distance(mg.smear_field(operator, f, width=0.5, steps=1)[:, :, 1], f[:, :, 1] - on_slice(f[:, :, 1]) / 16)
        < 1e-15
    )


@pytest.mark.parametrize("kind", ["wilson", "staggered"])
def test_derivatives_with_respect_to_the_links(kind):
    def smeared(links):
        operator = MAKERS[kind](links)
        return mg.smear_field(operator, mg.source(operator, "gaussian", site=(1, 1), width=2.0, momentum=[1]), width=1)

    assert torch.autograd.gradcheck(smeared, (mg.hot((4, 2)).requires_grad_(),), fast_mode=True, check_forward_ad=True)


@pytest.mark.parametrize("kind", ["wall", "noise"])
def test_a_momentum_is_a_phase(kind):
    operator, options = mg.wilson(mg.hot((4, 2, 6, 2)), mass=0.1), {"site": (1, 0, 2, 1), "seed": 3}
    x, _, z = np.indices((4, 2, 6))
    phases = torch.from_numpy(np.exp(2j * np.pi * ((x - 1) / 4 - 2 * (z - 2) / 6)))[..., None, None, None]
    expected = phases * mg.source(operator, kind, **options)
    assert distance(mg.source(operator, kind, momentum=torch.tensor([1, 0, -2]), **options), expected) < 1e-15


def test_a_momentum_makes_a_real_operators_source_complex():
    operator = mg.covariant_laplacian(torch.ones(2, 4, 2, 1, 1, dtype=torch.float64), mass2=0.1)
    assert mg.source(operator, "wall", momentum="1").imag.any() and not mg.source(operator, "wall").is_complex()
    assert mg.source(operator, "gaussian", width=1, momentum=[1]).imag.any()


@given(st.sampled_from(list(MAKERS)), st.sets(st.sampled_from(["time", "parity", "spin", "colour"])), st.integers(0, 9))
def test_diluted_columns_share_out_one_noise(kind, dilution, seed):
    operator = MAKERS[kind](mg.hot((2, 4)))
    f, whole = (mg.source(operator, "volume", dilution=d, seed=seed) for d in (sorted(dilution), ()))
    sizes = {"time": 4, "parity": 2, "spin": 2 if kind == "wilson" else 1, "colour": 2}
    assert len(f) == math.prod(sizes[name] for name in dilution) and torch.equal(f.sum(dim=0), whole[0])
    assert ((f != 0).sum(dim=0) == 1).all() and ((whole**4 - 1).abs() < 1e-15).all() and f.flatten(1).any(dim=1).all()
    assert "time" not in dilution or not f[: len(f) // 4, :, 1:].any()


def test_noise_estimates_a_trace_and_dilution_lowers_its_variance():
    operator = mg.wilson(mg.hot((4, 4)), mass=0.0)
    inverse, errors = torch.linalg.inv(dense(operator)), []
    for dilution in ("none", None, "time, parity, spin, color"):
        fields = [mg.source(operator, "volume", dilution=dilution, seed=seed).flatten(1) for seed in range(200)]
        estimates = torch.stack([(f.conj() * (f @ inverse.T)).sum() for f in fields])
        errors.append(float(estimates.std()) / 200**0.5)
        assert abs(estimates.mean() - inverse.trace()) < 3 * errors[-1]
    assert errors[0] > errors[1] > errors[2]


@pytest.mark.parametrize(
    ("kind", "options", "words"),
    [
        ("point", {"momentum": [1]}, "momentum does not apply to a point source"),
        ("wall", {"width": 2}, "width does not apply"),
        ("volume", {"site": (0, 0)}, "site does not apply"),
        ("gaussian", {}, "needs a width"),
        ("gaussian", {"width": 4, "steps": 3}, "at least 8 steps"),
        ("gaussian", {"width": 1e9}, "would take"),
        ("gaussian", {"width": 1, "links": mg.cold((4, 2))}, "links must have the shape"),
        ("wall", {"momentum": (1, 0)}, "each of the 1 spatial axes"),
        ("wall", {"momentum": "one"}, "each of the 1 spatial axes"),
        ("volume", {"dilution": ["spim"]}, "did you mean 'spin'"),
    ],
)
def test_bad_input_is_named(kind, options, words):
    with pytest.raises(mg.InputError, match=words):
        mg.source(mg.wilson(mg.cold((4, 4)), mass=0.1), kind, **options)


def test_smearing_needs_a_gauge_field_without_phases():
    for operator, words in [
        (mg.anderson((4, 4)), "in a gauge field"),
        (mg.staggered(mg.cold((4, 4)), mass=0.1, phases=False), "links of its own"),
    ]:
        with pytest.raises(mg.InputError, match=words):
            mg.source(operator, "gaussian", width=1)
