"""What it takes to get the first solution of a covariant Laplacian, and what each solve costs beyond its iterations."""

import statistics
from functools import partial
from typing import Any

import torchmg as mg
from experiments import harness
from torchmg.api.solving import plain_krylov

FEW = 3


def main(run: harness.Run) -> None:
    rows = [_row(run, shape) for shape in run.config.overhead]
    header = [
        "lattice",
        "set-up + first solve, s",
        "plain CG, s",
        "CG / ours",
        "a later solve, s",
        "beyond its iterations",
    ]
    run.table("overhead", header, rows)


def _row(run: harness.Run, shape: list[int]) -> list[Any]:
    def operator(shape: list[int]) -> Any:
        made = run.laplacian(shape).to(run.config.device)
        made(harness.noise(made))  # Plain CG gets its matrix for free too.
        return made

    def first(D: Any) -> mg.Solver:
        solver = mg.fit(D, steps=0, learner=None)
        solver.solve(f)
        return solver

    f, totals = harness.noise(operator(shape)), list[float]()
    mg.fit(tiny := operator([8, 8]), steps=0).solve(harness.noise(tiny))  # compiles the kernels
    plain_krylov(tiny, harness.noise(tiny))
    while len(totals) < run.config.runs and sum(totals) < 5:
        solver = None  # A lattice's patterns live as long as an operator on it.
        solver, seconds = harness.timed(partial(first, operator(shape)))
        totals.append(seconds)
    assert solver is not None
    total, plain = (
        statistics.median(totals),
        harness.timed(partial(plain_krylov, solver.operator, f), runs=run.config.runs)[1],
    )
    whole, cut, count = list[float](), list[float](), solver.solve(f).iterations
    while len(whole) < 10 * run.config.runs and sum(whole) < 3:
        whole.append(harness.timed(partial(solver.solve, f))[1])
        cut.append(harness.timed(partial(solver.solve, f, max_iterations=FEW, throw=False))[1])
    solve = statistics.median(whole)
    iterations = (solve - statistics.median(cut)) * count / (count - FEW)
    return [harness.lattice_name(shape), total, plain, plain / total, solve, f"{1 - iterations / solve:.0%}"]
