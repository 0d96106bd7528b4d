"""The memory that a solver holds between solves."""

import scipy.sparse

import torchmg as mg
from experiments import harness
from experiments.benchmark import peers
from experiments.benchmark.memory import Gauge

STEPS = 10
"""Training leaves the same tensors behind however long it runs."""


def main(run: harness.Run) -> None:
    rows = []
    _held_by_ours(run, run.config.small)  # imports and compiled code are not the solver's
    for case in run.config.two_dimensions:
        ours, matrix = _held_by_ours(run, case), scipy.sparse.csr_matrix(run.laplacian(**case).to_scipy())
        gauge = Gauge()
        factor = peers.direct(matrix)
        name, theirs = harness.lattice_name(case["shape"]), max(gauge.held(), 1e-3)
        del factor
        rows.append([name, ours, theirs])
    run.table("footprint", ["lattice", "trained solver and operator, MB", f"{peers.DIRECT}'s factor, MB"], rows)


def _held_by_ours(run: harness.Run, case: dict) -> float:
    gauge = Gauge()
    solver = mg.fit(run.laplacian(**case), steps=STEPS, pool=4)
    solver.solve(harness.noise(solver.operator))
    return max(gauge.held(), 1e-3)
