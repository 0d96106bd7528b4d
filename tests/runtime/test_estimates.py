"""The memory that media announce, against the peak that Linux counts."""

import sys
from functools import partial

import pytest

import torchmg as mg
from experiments.benchmark.estimates import _measured
from torchmg.operators.stencil import Stencil
from torchmg.runtime import limits

pytestmark = [pytest.mark.slow, pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")]


def check(estimate, peak):
    """A peak varies by tens of MB with whether the allocator uses freed arrays again, mostly downward."""
    assert (1 - limits.DOUBT / 100) * (peak - 40) <= estimate <= 1.4 * peak + 100


@pytest.mark.parametrize("shape", [(2**21,), (1500, 1500), (128,) * 3, (38,) * 4], ids=str)
@pytest.mark.parametrize("model", [mg.conductance, mg.anderson, mg.spin_glass, mg.percolation])
def test_the_peak_of_a_medium_is_not_underestimated(model, shape):
    model((4,) * len(shape))
    estimate, peak = _measured(partial(model, shape))
    check(estimate, peak)


@pytest.mark.parametrize("shape", [(2**21,), (1500, 1500), (128,) * 3, (38,) * 4], ids=str)
def test_the_indices_of_a_lattice_are_announced_when_they_are_made(shape):
    estimate, peak = _measured(lambda: Stencil(shape, (1,)).pattern.columns)
    check(estimate, peak)
