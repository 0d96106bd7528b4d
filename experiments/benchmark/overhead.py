"""What each solve of a covariant Laplacian costs beyond its iterations."""

import statistics
from functools import partial

import torchmg as mg
from experiments import harness

FEW = 3
"""A solve that stops after so many iterations, beside a whole one, gives the time of an iteration."""


def main(run: harness.Run) -> None:
    shapes = run.config.overhead
    shares = [f"{_share(run, shape):.1f}" for shape in shapes]
    run.table("overhead", ["lattice", *map(harness.lattice_name, shapes)], [["share of a solve", *shares]])


def _share(run: harness.Run, shape: list[int]) -> float:
    solver = mg.fit(run.laplacian(shape).to(run.config.device), steps=0, learner=None)
    f = harness.noise(solver.operator)
    whole, cut, count = list[float](), list[float](), solver.solve(f).iterations
    while len(whole) < 10 * run.config.runs and sum(whole) < 5:
        whole.append(harness.timed(partial(solver.solve, f))[1])
        cut.append(harness.timed(partial(solver.solve, f, max_iterations=FEW, throw=False))[1])
    solve = statistics.median(whole)
    return 1 - (solve - statistics.median(cut)) * count / (count - FEW) / solve
