"""What crosses between the host and the device for growth, batches and general matrices."""

from collections import Counter
from contextlib import contextmanager, suppress
from unittest import mock

import torch

import torchmg as mg
from experiments.benchmark.flows import convection
from tests import batches, incompressible, matrices, waves
from tests.device import simulated
from tests.device.operations import counts, crossed
from tests.helpers import noise, randn
from torchmg import sparse
from torchmg.krylov.problem import Watch
from torchmg.setup.growth.algebraic import ByAggregates

SIDE = 32


def wide_stencil(side):
    unit = torch.eye(12, dtype=torch.float64)
    hops = 0.03 * randn(side, side, 12, 12, dtype=torch.float64) - unit
    return mg.stencil({(0, 0): 4.5 * unit, (1, 0): hops, (-1, 0): hops.roll(1, 0).mT, (0, 1): -unit, (0, -1): -unit})


def batch_of_media(side):
    return mg.medium(batches.positive(8, 2, side // 2, side // 2), boundary="dirichlet", batched=True)


CASES = {
    "springs, grown": (lambda side: mg.as_operator(matrices.springs(side, 0.7)), {"grow": True}),
    "a batch of media": (batch_of_media, {}),
    "convection": (lambda side: mg.as_operator(convection((side, side), 5)), {}),
    "a charge with a drift": (lambda side: matrices.charged_with_drift((side, side)), {}),
    "waves": (lambda side: waves.sponge(torch.from_numpy(waves.wave_numbers((side, side))), width=4), {}),
    "12×12 blocks": (lambda side: wide_stencil(side // 4), {}),
    "curl-curl on patches": (
        lambda side: mg.as_operator(incompressible.curl_curl(side // 4, 2, mass=1.0)[0]),
        {"smoother": mg.Patches},
    ),
}
"""An operator for each side of a lattice, and the options of its `fit`."""


class _Counted(BaseException):
    """Ends a solve."""


def _so_far():
    return Counter({**counts, **crossed})


@contextmanager
def counting():
    """The device's counts within the block, with the bytes that went "up" and "down"."""
    before, result = _so_far(), Counter()
    yield result
    result.update(_so_far() - before)


def of_an_iteration(solver, **options):
    """The one after the first in which a graph has run."""
    marks = []

    def mark(*_):
        marks.append(_so_far())
        if len(marks) > 2 and marks[-2]["graphs"] > marks[-3]["graphs"]:
            raise _Counted

    solver = solver.to(simulated.DEVICE)
    with mock.patch.object(Watch, "report", mark), suppress(_Counted):
        solver.solve(noise(solver.operator).to(simulated.DEVICE), **options)
        raise AssertionError("the solve ended before a graph was replayed")
    return marks[-1] - marks[-2]


@sparse.torch_backend()
def of_a_set_up(operator, **options):
    """The solver, and the bytes that come down in its set-up and in each round of growth, over those of the matrix.

    What comes down is the same on each back end, and torch's is quicker to simulate.
    """
    size, rounds, grown = operator.matrix(operator.exact_dtype).blocks.nbytes, [], ByAggregates.grown

    def counted_round(*arguments):
        with counting() as counted:
            result = grown(*arguments)
        rounds.append(counted["down"] / size)
        return result

    operator = operator.to(simulated.DEVICE)
    with mock.patch.object(ByAggregates, "grown", counted_round), counting() as counted:
        solver = mg.fit(operator, steps=0, **options)
    return solver, counted["down"] / size - sum(rounds), rounds


def table(side):
    """The header and the rows of the manual's table."""
    rows = []
    for name, (make, options) in CASES.items():
        solver, set_up, rounds = of_a_set_up(make(side), **options)
        iteration = of_an_iteration(solver)
        counted = [iteration[kind] for kind in ("kernels", "graphs", "waits", "up", "down")]
        rows.append([name, solver.operator.layout.size, *counted, set_up, max(rounds, default=None)])
    of_iteration = ["kernels", "graph launches", "waits", "bytes up", "bytes down"]
    return ["problem", "unknowns", *of_iteration, "matrices down: set-up", "a round of growth"], rows


def crossings(run):
    """A part of `experiments.device`."""
    run.table("device-crossings", *table(SIDE))
