"""Positive definite matrices from other fields. They are small, so iterations say more than times do."""

from functools import partial

import numpy as np
import scipy.sparse

import torchmg as mg
from experiments import harness
from experiments.benchmark import peers


def main(run: harness.Run) -> None:
    folder, rows = harness.ROOT / run.config.matrix_folder, []
    if not folder.is_dir():
        harness.note(f"no matrices in {folder}")
        return
    for name in run.config.matrices:
        operator = mg.load_matrix(folder / name)
        matrix = scipy.sparse.csr_matrix(operator.to_scipy())
        # For f = noise, x is so large that rounding it leaves a residual above 1e-8 on the worst of these.
        f = operator(harness.noise(operator))
        lowest = np.linalg.eigh(matrix.toarray())[1][:, :1].copy()
        theirs = []
        for build in peers.pyamg_builders(lowest, 1).values():
            x, iterations = peers.with_cg(build)(matrix)(f.numpy())
            solved = np.linalg.norm(f.numpy() - matrix @ x) <= peers.RTOL * np.linalg.norm(f.numpy())
            theirs += [iterations or 0] * bool(solved)
        solvers = [mg.fit(operator.to(run.config.device), **options) for options in ({"steps": 0}, run.config.fit)]
        ours = [solver.solve(f.to(run.config.device), max_iterations=5000).iterations for solver in solvers]
        seconds = harness.timed(
            partial(solvers[1].solve, f.to(run.config.device), max_iterations=5000), runs=run.config.runs
        )[1]
        direct = harness.timed(lambda matrix=matrix, f=f: peers.direct(matrix)(f.numpy()), runs=run.config.runs)[1]  # type: ignore[misc]
        best, layers = min(theirs, default=None), len(solvers[1].network.layer_table())
        rows.append([name.split(".")[0], matrix.shape[0], layers, *ours, best, seconds, direct])
    header = ["matrix", "n", "layers", "iterations, untrained", "trained", "best PyAMG", "our solve, s"]
    run.table("matrices", [*header, f"{peers.DIRECT} factor and solve, s"], rows)
