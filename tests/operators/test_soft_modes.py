"""What the entries tell about the lowest modes, against dense eigenvalues."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchmg as mg
from tests.matrices import dirichlet, grid, regions, truss, wells


def scaled_spectrum(matrix):
    return scipy.linalg.eigvalsh(matrix.toarray(), np.diag(matrix.diagonal()))


@given(st.floats(0, 12), st.integers(0, 100), st.booleans(), st.floats(-50, 50))
def test_regions_are_loose_where_a_second_eigenvalue_is_tiny(digits, seed, smooth, log_scale):
    matrix = 10**log_scale * (wells(16, 10**-digits) if smooth else regions(16, 10**-digits, seed))
    second = scaled_spectrum(matrix)[1]
    assert second < 1e-4 if mg.as_operator(matrix).has_loose_regions(1e5) else second > 1e-8


def test_what_is_held_firmly_is_not_loose():
    rng = np.random.default_rng(0)
    scales = sp.diags_array(10 ** rng.uniform(-6, 6, 256))
    held = [regions(16, 1e-10, 0) + sp.eye_array(256), dirichlet(16, "penalty", size=1e20), grid(16, rng), truss(6)[0]]
    held.append(scales @ (grid(16) + sp.eye_array(256)) @ scales)
    assert not any(mg.as_operator(sp.csr_array(matrix)).has_loose_regions(1e3) for matrix in held)


@pytest.mark.parametrize("group", ["u1", "su2", "su3"])
def test_loose_regions_are_seen_in_any_gauge(group):
    links = mg.hot((8, 8), group=group)
    weights = torch.ones(2, 8, 8, 1, 1, dtype=torch.float64)
    weights[0, [1, 5]] = 1e-8
    hops = weights * links
    degree = sum(weights[mu] + weights[mu].roll(1, mu) for mu in range(2)) * torch.eye(links.shape[-1])
    blocks = {(0, 0): degree, (1, 0): -hops[0], (0, 1): -hops[1]}
    operator = mg.stencil(blocks | {(-1, 0): -hops[0].roll(1, 0).mH, (0, -1): -hops[1].roll(1, 1).mH})
    assert operator.has_loose_regions(1e6) and not operator.has_loose_regions(1e10)


@given(st.floats(-10, 1))
def test_the_bound_is_that_of_the_softest_component(log_mass):
    matrix = sp.block_diag([grid(6) + 10**log_mass * sp.eye_array(36), grid(5) + 20 * sp.eye_array(25)], "csr")
    assert 0.4 < float(torch.as_tensor(mg.as_operator(matrix).inverse_bound()).max()) * 10**log_mass < 2.5
