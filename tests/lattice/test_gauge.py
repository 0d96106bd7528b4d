import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import ive

import torchmg as mg
from tests.helpers import distance
from torchmg import sparse
from torchmg.lattice import geometry

GROUPS = ["u1", "su2", "su3"]
shapes = st.lists(st.integers(1, 5), min_size=1, max_size=4).map(tuple)


def mean_plaquette(shape, group, beta, samples, warm_up, **options):
    links, values = mg.heatbath(shape, group=group, beta=beta, sweeps=warm_up, **options), []
    for seed in range(1, samples + 1):
        links = mg.heatbath(shape, group=group, beta=beta, sweeps=1, start=links, seed=seed, **options)
        values.append(mg.plaquette(links))
    return np.mean(values)


@pytest.mark.parametrize("shape", [(48, 48), (37, 50)])
@pytest.mark.parametrize("beta", [0.5, 2.0, 10.0])
@pytest.mark.parametrize(("group", "order"), [("u1", 0), ("su2", 1)])
def test_two_dimensions_match_bessel_functions(group, order, beta, shape):
    error = min(0.7, 1 / beta) / math.sqrt(math.prod(shape) * 12)
    exact = ive(order + 1, beta) / ive(order, beta)
    assert mean_plaquette(shape, group, beta, 12, 12) == pytest.approx(exact, abs=4 * error)


@pytest.mark.parametrize(("group", "beta", "published"), [("su2", 2.2986, 0.6018), ("su3", 6.0, 0.5937)])
def test_four_dimensions_match_published_plaquettes(group, beta, published):
    assert mean_plaquette((8,) * 4, group, beta, 15, 15, overrelaxation=1) == pytest.approx(published, abs=0.0025)


def test_an_extent_of_one_matches_its_character_expansion():
    """On a long L×1 torus SU(2) has the plaquette of the infinite plane, although each one holds a link twice."""
    assert mean_plaquette((3000, 1), "su2", 2.0, 10, 25) == pytest.approx(ive(2, 2) / ive(1, 2), abs=0.01)


@given(shapes, st.sampled_from(GROUPS), st.integers(0, 99))
def test_links_stay_in_the_group_and_the_plaquette_is_gauge_invariant(shape, group, seed):
    links = mg.heatbath(shape, group=group, beta=3.0, seed=seed, sweeps=2, overrelaxation=1)
    assert distance(links @ links.mH, mg.cold(shape, group=group)) < 1e-13
    assert group == "u1" or (torch.linalg.det(links) - 1).abs().max() < 1e-13
    if len(shape) > 1:
        moved = mg.gauge_transform(links, mg.hot(shape, group=group, seed=seed)[0])
        assert mg.plaquette(moved) == pytest.approx(mg.plaquette(links), abs=1e-13)


@given(shapes, st.booleans())
def test_neighbours_never_share_a_colour(shape, diagonals):
    colours, sites = geometry.site_colours(shape, diagonals=diagonals), np.arange(math.prod(shape)).reshape(shape)
    for step in np.ndindex((3,) * len(shape)):
        if diagonals or sum(s != 1 for s in step) == 1:
            other = np.roll(sites, [s - 1 for s in step], range(len(shape)))
            assert ((colours.ravel()[other] != colours) | (other == sites)).all()


def test_limits_of_beta_and_seeds():
    state = torch.get_rng_state()
    assert mg.plaquette(mg.heatbath((4, 4), beta=math.inf)) == 1
    assert abs(mg.plaquette(mg.heatbath((64, 64), group="SU(3)", beta=0))) < 0.015
    first, again, other = (mg.heatbath("6x6", seed=seed, sweeps=2) for seed in (1, 1, 2))
    assert torch.equal(first, again) and not torch.equal(first, other)
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"shape": (4, 0)}, "extent"),
        ({"shape": (2,) * 5}, "dimensions"),
        ({"shape": "4by4"}, "64x64"),
        ({"group": "su4"}, "group"),
        ({"beta": -1}, "beta"),
        ({"beta": math.nan}, "beta"),
        ({"start": 2 * mg.cold((4, 4))}, "not elements of the group"),
    ],
)
def test_bad_arguments_are_named(options, cause):
    with pytest.raises(mg.InputError, match=cause):
        mg.heatbath(**{"shape": (4, 4), **options})


@pytest.mark.parametrize(
    ("group", "shape"), [("u1", (6, 5)), ("su2", (4, 3, 4)), ("su3", (4, 3, 2, 4)), ("su3", (4, 1, 4)), ("su3", (6, 4))]
)
@pytest.mark.parametrize("beta", [0.5, 6.0])
def test_the_compiled_sweeps_are_those_of_the_formulas(group, shape, beta):
    options = {"group": group, "beta": beta, "sweeps": 1, "overrelaxation": 1, "start": "hot"}
    with sparse.torch_backend():
        expected = mg.heatbath(shape, **options)
    torch.testing.assert_close(mg.heatbath(shape, **options), expected, rtol=0, atol=1e-8)


def test_the_plaquette_gives_the_gauge_force_and_stays_a_float_without_one():
    """In U(1) the action is a sum of cosines of the plaquettes' angles."""
    angles = mg.hot((4, 6), group="u1")[..., 0, 0].angle().requires_grad_()
    links = torch.exp(1j * angles)[..., None, None]
    by_cosines = (angles[0] + angles[1].roll(-1, 0) - angles[0].roll(-1, 1) - angles[1]).cos().mean()
    found, expected = (torch.autograd.grad(action, angles)[0] for action in (mg.plaquette(links), by_cosines))
    torch.testing.assert_close(found, expected)
    with torch.no_grad():
        assert type(mg.plaquette(links)) is float
    assert type(mg.plaquette(links.detach())) is float
