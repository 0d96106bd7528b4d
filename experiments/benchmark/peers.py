"""The other solvers. Each maps a matrix to a function that solves one system and counts its iterations."""

from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np
import scipy.sparse.linalg
from numpy.typing import NDArray

from torchmg.sparse.factor import PANEL

RTOL = 1e-8
MAX_ITERATIONS = 50_000
PATIENCE = 60
"""Seconds after which plain CG, or a setting of hypre, is given up."""

Solve = Callable[[NDArray], tuple[NDArray, int | None]]
Peer = Callable[[Any], Solve]
DIRECT = "CHOLMOD" if find_spec("sksparse") else "SuperLU"


def scipy_cg(matrix: Any, preconditioner: Any = None, limit: int = MAX_ITERATIONS) -> Solve:
    def solve(f: NDArray) -> tuple[NDArray, int]:
        steps: list[None] = []
        options = {"M": preconditioner, "maxiter": limit, "callback": lambda _: steps.append(None)}
        x, unfinished = scipy.sparse.linalg.cg(matrix, f, rtol=RTOL, **options)
        # SciPy trusts its running residual; where that has drifted from the true one, it gets a restart.
        if not unfinished and np.linalg.norm(f - matrix @ x) > RTOL * np.linalg.norm(f):
            x, _ = scipy.sparse.linalg.cg(matrix, f, x, rtol=RTOL / 2, **options)
        return x, len(steps)

    return solve


def direct(matrix: Any) -> Solve:
    if DIRECT != "CHOLMOD":
        return superlu(matrix)
    from sksparse.cholmod import cholesky

    factor = cholesky(matrix.tocsc())
    return lambda f: (factor(f), None)


def superlu(matrix: Any) -> Solve:
    """With the quickest settings known for a definite matrix, which torchmg uses too. It checks no residual."""
    settings = {"diag_pivot_thresh": 0, "relax": PANEL, "panel_size": PANEL, "options": {"SymmetricMode": True}}
    factor = scipy.sparse.linalg.splu(matrix.tocsc(), "MMD_AT_PLUS_A", **settings)
    return lambda f: (factor.solve(f), None)


def pyamg_builders(null_vectors: NDArray, block: int) -> dict[str, Callable[[Any], Any]]:
    """PyAMG as it comes, and its two adaptive-quality methods given the lowest modes for free."""
    if not find_spec("pyamg"):
        return {}
    import pyamg

    def root_node(matrix: Any) -> Any:
        return pyamg.rootnode_solver(matrix.tobsr((block, block)) if block > 1 else matrix, B=null_vectors)

    return {
        "PyAMG, default": pyamg.smoothed_aggregation_solver,
        "PyAMG, aggregation": partial(pyamg.smoothed_aggregation_solver, B=null_vectors),
        "PyAMG, root-node": root_node,
    }


def with_cg(build: Callable[[Any], Any]) -> Peer:
    return lambda matrix: scipy_cg(matrix, build(matrix).aspreconditioner(), limit=2000)
