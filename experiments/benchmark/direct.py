"""Systems that suit a direct solver: the whole time of `fit(A, solves=N)` and its solves, beside SuperLU's."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import torchmg as mg
from experiments import harness
from experiments.benchmark import peers, problems
from experiments.benchmark.contest import Cost, contest
from experiments.benchmark.totals import COUNTS, WAYS
from torchmg.io import matrix_file
from torchmg.operators import NativeOperator


def main(run: harness.Run) -> None:
    rows = []
    for case in run.config.direct:
        if (problem := problem_of(run, case)) is None:
            continue
        make = partial(_on_device, problem.operator, run.config.device)
        converts = problem.on_lattice is None
        with warnings.catch_warnings(action="ignore", category=mg.FallbackWarning):  # The time was spent all the same.
            contest(make, WAYS, 1, converts=converts)  # compiles the kernels
            costs, chosen = contest(make, WAYS, run.config.runs, converts=converts)
        theirs = _superlu(problem, harness.noise(make()).flatten().numpy(force=True), run.config.runs)
        cells = [f"{harness.cell(costs[n].total(n) / theirs.total(n))} {chosen[n]}" for n in COUNTS]
        rows.append([problem.title, f"{problem.matrix.shape[0]:,}", 1e3 * theirs.first, 1e3 * theirs.later, *cells])
        harness.note(f"{rows[-1]}\n  {costs}")
    header = ["system", "unknowns", "SuperLU's first solution, ms", "each later one, ms"]
    run.table("direct", [*header, *(f"N = {count}" for count in COUNTS)], rows)


def problem_of(run: harness.Run, case: dict[str, Any]) -> problems.Problem | None:
    """None if its file is absent."""
    if "file" not in case:
        return getattr(problems, case["problem"])(case["shape"])
    path = harness.ROOT / run.config.matrix_folder / case["file"]
    return problems.Problem(path.name.split(".")[0], matrix_file.read(path).tocsr()) if path.exists() else None


def _on_device(make: Callable[[], NativeOperator], device: str) -> NativeOperator:
    return make().to(device)


def _superlu(problem: problems.Problem, f: Any, runs: int) -> Cost:
    solve, factor = harness.timed(partial(peers.superlu, problem.matrix), runs=runs)
    later = harness.timed(partial(solve, f), runs=4 * runs)[1]
    return Cost(factor + later, later, 0)
