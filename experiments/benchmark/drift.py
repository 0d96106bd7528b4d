"""Convection and diffusion, against hypre and PyAMG: from the matrix to the first solution, and each later solve."""

import math
import multiprocessing
import statistics
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np
import scipy.sparse.linalg
import torch
from numpy.typing import NDArray

import torchmg as mg
from experiments import harness
from experiments.benchmark import hypre, peers
from experiments.benchmark.contest import Cost
from experiments.benchmark.flows import convection

FAILED = Cost(math.inf, math.inf, 0)
MOST_ITERATIONS = 100
PATIENCE = 15
"""Seconds after which a method of PyAMG is given up."""


def main(run: harness.Run) -> None:
    for disorder in (1, 5):  # This compiles the kernels of both precisions.
        _ours(run, convection((24, 24), 10, disorder=disorder), np.ones(24**2), 1)
    rows = []
    for case in run.config.drift:
        matrix = convection(**case)
        f = np.random.default_rng(1).standard_normal(matrix.shape[0])
        ours, solver = _ours(run, matrix, f, run.config.hypre_runs)
        found = hypre.results(matrix, f, 1, run.config.threads, run.config.hypre_runs, hypre.WITH_GMRES)
        theirs = _best([Cost(result.total, result.solve, result.iterations) for result in found]), _pyamg(matrix, f)
        ratios = min(cost.first for cost in theirs) / ours.first, min(cost.later for cost in theirs) / ours.later
        figures = ours.iterations, solver.network.complexity(), _error(solver, matrix, f, len(case["shape"]))
        rows.append([_title(**case), *figures, *map(_times, (ours, *theirs)), *ratios])
        harness.note(" | ".join(map(harness.cell, rows[-1])))
    header = ["grid, Péclet number, flow, disorder", "iterations", "complexity", "error"]
    times = ["first solution; later solve, s", "hypre, s (iterations)", "PyAMG, s (iterations)"]
    run.table("drift", [*header, *times, "best peer / ours: first", "later"], rows)


def training(run: harness.Run) -> None:
    mg.fit(convection((24, 24), 10), steps=1)  # This imports Lightning, and compiles the kernels.
    rows = []
    for case in run.config.drift_training:
        operator = mg.as_operator(convection(**case)).to(run.config.device)
        f = harness.noise(operator)
        row: list[str | float] = [_title(**case)]
        for steps in (0, run.config.drift_steps):
            solver, seconds = harness.timed(partial(mg.fit, operator, steps=steps))
            solution, later = harness.timed(partial(solver.solve, f, rtol=peers.RTOL), runs=run.config.runs)
            row += [seconds, later, solution.iterations]
        rows.append(row)
    header = ["grid, Péclet number, flow, disorder", "set-up, s", "solve, s", "iterations"]
    run.table("drift-training", [*header, "with training, s", "solve, s", "iterations"], rows)


def _title(shape: list[int], peclet: float, flow: str = "vortex", disorder: float = 1) -> str:
    return f"{harness.lattice_name(shape)}, {peclet:g}, {flow}, {disorder:g}"


def _times(cost: Cost) -> str:
    if cost.later == math.inf:
        return "none"
    return f"{harness.cell(cost.first)}; {harness.cell(cost.later)} ({cost.iterations})"


def _ours(run: harness.Run, matrix: Any, f: NDArray, runs: int) -> tuple[Cost, mg.Solver]:
    source = torch.from_numpy(f).to(run.config.device)

    def first() -> mg.Solver:
        solver = mg.fit(mg.as_operator(matrix).to(run.config.device), steps=0)
        solver.solve(source, rtol=peers.RTOL)
        return solver

    totals, solves = [], []
    for _ in range(runs):
        solver, total = harness.timed(first)
        solution, later = harness.timed(partial(solver.solve, source, rtol=peers.RTOL))
        totals.append(total)
        solves.append(later)
    return Cost(statistics.median(totals), statistics.median(solves), solution.iterations), solver


def _error(solver: mg.Solver, matrix: Any, f: NDArray, dimensions: int) -> float:
    """The larger of those with D and with D†, which gradients need. In a volume a direct solve would take too long, so
    the solution is chosen first."""
    if dimensions == 2:
        factor = scipy.sparse.linalg.splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0.0)
        systems = [(f, factor.solve(f)), (f, factor.solve(f, "T"))]
    else:
        systems = [(matrix @ (1 + f), 1 + f), (matrix.T @ (1 + f), 1 + f)]
    errors = []
    for adjoint, (rhs, exact) in enumerate(systems):
        x = solver.solve(rhs, adjoint=bool(adjoint)).x.numpy(force=True)
        errors.append(float(np.linalg.norm(x - exact) / np.linalg.norm(exact)))
    return max(errors)


def _best(costs: list[Cost]) -> Cost:
    """The quickest first solution and the quickest solve, which may come from different settings."""
    quickest = min(costs, key=lambda cost: cost.later, default=FAILED)
    return quickest._replace(first=min((cost.first for cost in costs), default=math.inf))


def _pyamg(matrix: Any, f: NDArray) -> Cost:
    if not find_spec("pyamg"):
        return FAILED
    import pyamg

    # Without the second pass and a filter, AIR's coarse operators in a volume take minutes.
    air = partial(pyamg.air_solver, CF=("RS", {"second_pass": False}), filter_operator=(True, 1e-3))
    return _best([_within_patience(build, matrix, f) for build in (air, pyamg.ruge_stuben_solver)])


def _within_patience(build: Callable[[Any], Any], matrix: Any, f: NDArray) -> Cost:
    """It runs in a process of its own, since nothing else could stop it."""
    with multiprocessing.get_context("fork").Pool(1) as pool:
        try:
            return pool.apply_async(_with_gmres, (build, matrix, f)).get(PATIENCE)
        except multiprocessing.TimeoutError:
            return FAILED


def _with_gmres(build: Callable[[Any], Any], matrix: Any, f: NDArray) -> Cost:
    layers, set_up = harness.timed(partial(build, scipy.sparse.csr_matrix(matrix)))
    norms: list[float] = []
    options = {"tol": peers.RTOL, "accel": "fgmres", "maxiter": MOST_ITERATIONS, "residuals": norms}
    x, solve = harness.timed(partial(layers.solve, f, **options))
    has_converged = np.linalg.norm(f - matrix @ x) <= 2 * peers.RTOL * np.linalg.norm(f)
    return Cost(set_up + solve, solve, len(norms) - 1) if has_converged else FAILED
