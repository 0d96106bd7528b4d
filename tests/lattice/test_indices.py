"""A lattice's tables and noise, against the same written out site by site."""

import cmath
import math
import pickle
from collections import Counter
from itertools import product

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchmg.lattice import geometry, noise
from torchmg.nn.aggregates import Sites
from torchmg.operators.stencil import Stencil
from torchmg.runtime import inputs
from torchmg.sparse import Table

shapes = st.lists(st.integers(1, 5), min_size=1, max_size=4).map(tuple)


@given(shapes, st.booleans())
def test_the_bounds_of_the_colours_follow_from_the_axes(shape, diagonals):
    colours = geometry.site_colours(shape, diagonals=diagonals).ravel().tolist()
    order, bounds = geometry.colour_order(shape, diagonals=diagonals)
    assert order.host.tolist() == sorted(range(len(colours)), key=colours.__getitem__)
    assert np.diff(bounds).tolist() == [count for _, count in sorted(Counter(colours).items())]


@given(shapes, st.sampled_from([(1,), (1, 3)]))
def test_a_stencil_couples_each_site_to_its_neighbours(shape, reaches):
    stencil = Stencil(shape, reaches)
    sites = np.transpose(np.unravel_index(stencil.order.columns, shape))
    row_at = {tuple(site): row for row, site in enumerate(sites)}
    steps = [way * far * unit for far in reaches for way in (1, -1) for unit in np.eye(len(shape), dtype=int)]
    neighbours = [[row_at[tuple((site + step) % shape)] for step in steps] for site in sites]
    assert stencil.neighbours.host.tolist() == neighbours
    rows = np.split(stencil.pattern.columns, stencil.pattern.offsets[1:-1])
    assert [row.tolist() for row in rows] == [sorted({row, *others}) for row, others in enumerate(neighbours)]


@given(st.lists(st.tuples(st.integers(1, 7), st.integers(1, 14)), min_size=1, max_size=3), st.booleans())
def test_the_smallest_box_is_found_without_looking_at_the_sites(axes, even):
    shape, counts = tuple(2 * half for half, _ in axes), tuple(min(count, 2 * half) for half, count in axes)
    chosen = [site for site in product(*map(range, shape)) if not (even and sum(site) % 2)]
    sizes = Counter(tuple(np.multiply(site, counts) // shape) for site in chosen)
    sites = Sites(shape, Table(lambda _: pytest.fail("the sites were listed")), len(chosen), 1, 3)
    assert sites.smallest_box(counts) == 3 * min(sizes[box] for box in product(*map(range, counts)))


def test_a_table_is_computed_once_and_pickled_by_its_values():
    asked = []
    table = Table(lambda device: asked.append(device) or torch.arange(3, device=device))
    with torch.inference_mode():
        assert table.on(torch.device("meta")).is_meta and not table.on(torch.device("cpu")).is_inference()
    assert pickle.loads(pickle.dumps(table)).host.tolist() == [0, 1, 2] and asked == [torch.device("cpu")]


def split_mix(state):
    """Steele, Lea and Flood's generator, in Python's own integers."""
    state %= 2**64
    state = (state ^ state >> 30) * 0xBF58476D1CE4E5B9 % 2**64
    state = (state ^ state >> 27) * 0x94D049BB133111EB % 2**64
    return state ^ state >> 31


@given(st.lists(st.integers(0, 2**40), min_size=1, max_size=4), st.integers(0, 5), st.integers(0, 100))
def test_a_seed_keeps_its_noise(sites, each, seed):
    key = int(torch.randint(2**62, (), generator=inputs.generator(seed)))
    words = [split_mix((site * each + n) * 0x9E3779B97F4A7C15 + key) for site in sites for n in range(each)]
    squares = [-math.log((word % 2**32 + 1) / 2**32) for word in words]
    phases = [cmath.exp(2j * math.pi * (word >> 32) / 2**32) for word in words]
    values = noise.normal_at(torch.tensor(sites), each, inputs.generator(seed))
    assert values.shape == (len(sites), each)
    np.testing.assert_allclose((values * values.abs()).flatten(), np.multiply(squares, phases), rtol=2e-6, atol=3e-7)
