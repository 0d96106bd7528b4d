"""Couplings in single precision mean the operator that the same numbers give in double precision."""

import warnings

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchmg as mg
from tests.helpers import distance, noise, randn
from tests.matrices import grid


def cold():
    return mg.gauge_transform(mg.cold((6, 6), group="u1"), mg.hot((6, 6), group="u1")[0])


def stencil(cast):
    hop = cast(torch.full((36, 1, 1), -1.0, dtype=torch.float64))
    return mg.stencil({0: 2.0, 1: hop, -1: hop})


OPERATORS = {
    "laplacian": lambda cast, m: mg.covariant_laplacian(cast(mg.cold((6, 6), group="su2")), mass2=m),
    "phases": lambda cast, m: mg.covariant_laplacian(cast(cold()), mass2=m + 1e-5, boundary=[np.exp(0.01j), 1]),
    "medium": lambda cast, m: mg.medium(cast(1 + randn(2, 6, 6, dtype=torch.float64).abs()), mass2=m),
    "potential": lambda cast, m: mg.medium(cast(torch.ones(2, 6, 6)), potential=cast(torch.full((6, 6), m))),
    "stencil": lambda cast, m: stencil(cast).with_mass(m),
    "matrix": lambda cast, m: mg.as_operator(cast(torch.from_numpy(grid(6).toarray()))).with_mass(m),
    "wilson": lambda cast, m: mg.wilson(cast(cold()), mass=m + 1e-5, csw=1.0, boundary="periodic"),
    "staggered": lambda cast, m: mg.staggered(cast(cold()), mass=m + 1e-3, boundary=[np.exp(0.01j), 1]),
    "hisq": lambda cast, m: mg.hisq(cast(mg.hot((2, 2, 2, 4), group="su3")), mass=m + 1e-2),
}


def single(tensor):
    return tensor.to(torch.complex64 if tensor.is_complex() else torch.float32)


def widened(tensor):
    return single(tensor).to(torch.complex128 if tensor.is_complex() else torch.float64)


@pytest.mark.filterwarnings("ignore::torchmg.FallbackWarning")
@pytest.mark.parametrize("kind", OPERATORS)
@given(st.floats(-8, -3))
def test_a_small_mass_is_not_rounded(kind, log_mass):
    operator, double = (OPERATORS[kind](cast, 10**log_mass) for cast in (single, widened))
    f = noise(double) + 1
    right = np.linalg.solve(double.to_scipy().toarray(), f.flatten().numpy())
    assert distance(operator(f), double(f)) < 1e-14
    assert distance(mg.solve(operator, f).x.flatten(), right) < 1e-5


def test_a_number_that_a_stencil_cannot_hold_gets_a_warning():
    hop = torch.full((36, 1, 1), -1.0)
    with pytest.warns(mg.FallbackWarning, match="with_mass"):
        mg.stencil({0: 2 + 3e-7, 1: hop, -1: hop})
    with warnings.catch_warnings(action="error"):
        mg.stencil({0: 2.1, 1: hop, -1: hop})


def test_a_gap_below_single_precision():
    operator = mg.covariant_laplacian(single(mg.hot((6, 6), group="su2")), delta_m2=1e-8)
    double = mg.covariant_laplacian(operator.links.to(torch.complex128), mass2=operator.mass2)
    assert np.linalg.eigvalsh(double.to_scipy().toarray())[0] == pytest.approx(1e-8, rel=0.02)
    f = noise(double)
    with warnings.catch_warnings(action="ignore"):
        assert (
            distance(mg.solve(operator, f).x.flatten(), np.linalg.solve(double.to_scipy().toarray(), f.flatten()))
            < 1e-5
        )
