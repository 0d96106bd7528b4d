"""Real matrices, against hypre's BoomerAMG: from the matrix to the first solution, and each solve after that."""

import math
import statistics
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

import torchmg as mg
from experiments import harness
from experiments.benchmark import peers, problems
from experiments.benchmark.hypre import BoomerAMG, Result
from experiments.benchmark.memory import Gauge
from experiments.benchmark.problems import Problem

HEADER = ["matrix", "unknowns", "in all, s", "one solve, s", "iterations", "complexity", "peak MB"]
THEIRS = ["hypre in all, s", "hypre's solve, s", "its iterations", "hypre / ours in all", "for one solve"]


def main(run: harness.Run) -> None:
    rows: list[list[Any]] = []
    with tempfile.TemporaryDirectory() as folder:
        if (hypre := BoomerAMG.compiled(Path(folder), run.config.threads)) is None:
            harness.note("hypre is not installed, so its columns stay empty")
        for small, problem in zip(_problems(run.config.hypre_warm_up), _problems(run.config.hypre), strict=True):
            tiny = small.operator().to(run.config.device)  # compiles the kernels
            mg.fit(tiny, steps=0).solve(harness.noise(tiny), throw=False)
            f = np.random.default_rng(1).standard_normal(problem.matrix.shape[0])
            ours = _ours(run, problem, f, run.config.hypre_runs)
            time.sleep(0.1)  # for our threads to stop spinning
            results = hypre.results(problem.matrix, f, problem.block_size, run.config.hypre_runs) if hypre else []
            rows.append([problem.title, len(f), *ours, *_compared(results, *ours[:2])])
            harness.note(" | ".join(map(harness.cell, rows[-1])))
    if hypre:
        means = (statistics.geometric_mean(row[column] for row in rows) for column in (-2, -1))
        rows.append(["geometric mean", *[None] * (len(rows[0]) - 3), *means])
    run.table("hypre", HEADER + THEIRS, rows)


def _problems(cases: list[dict[str, Any]]) -> Iterator[Problem]:
    for case in cases:
        ((name, size),) = case.items()
        yield getattr(problems, name)(size)


def _ours(run: harness.Run, problem: Problem, f: Any, runs: int) -> list[Any]:
    totals, solves, source = [], [], torch.from_numpy(f).to(run.config.device)

    def first(make: Callable[[], Any]) -> mg.Solver:
        solver = mg.fit(make().to(run.config.device), steps=0)
        solver.solve(source.view(solver.operator.field_shape), rtol=peers.RTOL, throw=False)
        return solver

    for _ in range(runs):
        solver, gauge = None, Gauge()
        solver, seconds = harness.timed(partial(first, problem.operator))
        totals.append(seconds)
        solve = partial(solver.solve, source.view(solver.operator.field_shape), rtol=peers.RTOL, throw=False)
        solution, seconds = harness.timed(solve)
        solves.append(seconds)
    peak, residual = gauge.peak(), f - problem.matrix @ solution.x.numpy(force=True).ravel()
    if np.linalg.norm(residual) > peers.RTOL * np.linalg.norm(f):
        raise RuntimeError(f"torchmg has missed the tolerance for {problem.title}")
    blocks = [layer["blocks"] for layer in solver.network.layer_table()]  # type: ignore[union-attr]
    return [*map(statistics.median, (totals, solves)), solution.iterations, sum(blocks) / blocks[0], peak]


def _compared(results: list[Result], total: float, solve: float) -> list[Any]:
    """hypre trusts its running residual, so the true one may be up to twice the tolerance."""
    if not results:
        return [None] * len(THEIRS)
    results = [result if result.residual <= 2 * peers.RTOL else replace(result, solve=math.inf) for result in results]
    in_all, quickest = min(result.total for result in results), min(results, key=lambda result: result.solve)
    return [in_all, quickest.solve, quickest.iterations, in_all / total, quickest.solve / solve]
