"""The memory that a solver holds between solves."""

import scipy.sparse

import torchmg as mg
from experiments import harness
from experiments.benchmark import peers
from experiments.benchmark.memory import Gauge
from experiments.benchmark.race import Targets

STEPS = 10
"""Training leaves the same tensors behind however long it runs."""


def main(run: harness.Run) -> None:
    rows, per_site, targets = [], [], Targets()
    _held_by_ours(run, run.config.small)  # imports and compiled code are not the solver's
    for case in run.config.two_dimensions:
        ours, matrix = _held_by_ours(run, case), scipy.sparse.csr_matrix(run.laplacian(**case).to_scipy())
        gauge = Gauge()
        factor = peers.direct(matrix)
        name, theirs = harness.lattice_name(case["shape"]), max(gauge.held(), 1e-3)
        del factor
        rows.append([name, ours, theirs])
        per_site.append(ours / matrix.shape[0])
    run.table("footprint", ["lattice", "trained solver and operator, MB", f"{peers.DIRECT}'s factor, MB"], rows)
    targets.at_most(f"ours / {peers.DIRECT} ({name})", 0.25, ours / theirs)
    targets.at_most(f"growth per site, {rows[0][0]} to {name}", 1.5, per_site[-1] / per_site[0])
    targets.write(run, "footprint-targets")


def _held_by_ours(run: harness.Run, case: dict) -> float:
    gauge = Gauge()
    solver = mg.fit(run.laplacian(**case), steps=STEPS, pool=4)
    solver.solve(harness.noise(solver.operator))
    return max(gauge.held(), 1e-3)
