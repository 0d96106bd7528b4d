"""The lowest eigenpairs, set-up included, each to an eigen-residual of 1e-8 |λ|."""

import warnings
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg as linalg

import torchmg as mg
from experiments import harness
from experiments.benchmark import peers


def main(run: harness.Run) -> None:
    shape, k, rows = (run.config.modes["side"],) * 2, run.config.modes["k"], []
    for title, operator in (("SU(2) Laplacian", run.laplacian(shape).with_mass(0.0)), ("Anderson", mg.anderson(shape))):
        matrix, name = scipy.sparse.csr_matrix(operator.to_scipy()), f"{harness.lattice_name(shape)} {title}"
        mg.lowest_modes(operator.to(run.config.device), k, max_iterations=2, throw=False)  # compiles the kernels
        ours, seconds = harness.timed(partial(mg.lowest_modes, operator, k), runs=run.config.runs)
        exact = ours.values.numpy(force=True)
        rows.append([name, "torchmg", seconds, float((ours.residuals / ours.values.abs()).max()), None])
        for peer, find in _peers(matrix, k, exact).items():
            (values, vectors), seconds = harness.timed(find)
            residual = np.linalg.norm(matrix @ vectors - vectors * values, axis=0) / np.abs(values)
            rows.append([name, peer, seconds, float(residual.max()), float(np.abs(np.sort(values) - exact).max())])
            harness.note(str(rows[-1]))
    run.table("modes", ["operator", "method", "seconds", "largest residual / λ", "largest difference from our λ"], rows)


def _peers(matrix: Any, k: int, values: np.ndarray) -> dict[str, Callable[[], Any]]:
    """Those that need a shift get a good one for free."""
    shift = values[0] - 0.1 * (values[-1] - values[0])
    shifted = (matrix - shift * scipy.sparse.identity(matrix.shape[0])).tocsr()
    start = np.random.default_rng(0).standard_normal((matrix.shape[0], k)).astype(matrix.dtype)
    tolerance = peers.RTOL * np.abs(values).min()

    def lobpcg() -> Any:
        import pyamg

        preconditioner = pyamg.smoothed_aggregation_solver(shifted).aspreconditioner()
        with warnings.catch_warnings(action="ignore"):  # the table shows the residual that it reached
            return linalg.lobpcg(matrix, start.copy(), M=preconditioner, tol=tolerance, maxiter=500, largest=False)

    def shift_invert() -> Any:
        solve = peers.direct(shifted)
        inverse = linalg.LinearOperator(matrix.shape, lambda f: solve(f)[0], dtype=matrix.dtype)
        return linalg.eigsh(matrix, k, sigma=shift, OPinv=inverse, tol=peers.RTOL / 100, v0=start[:, 0])

    return {
        "SciPy eigsh, which=SA": partial(linalg.eigsh, matrix, k, which="SA", tol=peers.RTOL, v0=start[:, 0]),
        **({"SciPy lobpcg + PyAMG": lobpcg} if find_spec("pyamg") else {}),
        f"SciPy eigsh, shift-invert by {peers.DIRECT}": shift_invert,
    }
