"""Networks that grow, on matrices that the set-up and hypre find hard."""

import math
import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from matplotlib.figure import Figure

import torchmg as mg
from experiments import harness
from experiments.benchmark import hypre, peers, solids
from experiments.benchmark.problems import Problem
from experiments.benchmark.race import Entry
from torchmg.training.run import quiet

SOLVES = 100


@dataclass(frozen=True)
class Outcome:
    problem: Problem
    untrained: Entry
    grown: Entry
    complexity: float
    at_a_tenth: int
    """The grown network's iterations on a matrix of the same kind with a tenth of the unknowns."""
    hypre: hypre.Result | None
    curve: list[tuple[float, float]]
    """The seconds of growth, and the iterations on noise at its start and after each round."""


def main(run: harness.Run) -> None:
    outcomes = [_outcome(run, **case) for case in run.config.growth]
    header = ["matrix", "unknowns", "untrained", "grown", "grown, at a tenth of the size", "hypre", "complexity"]
    run.table("growth-iterations", header, map(_iterations, outcomes))
    header = ["matrix", "set-up, s", "training, s", "one solve, s: untrained", "grown", "hypre", "solves that repay it"]
    header += [f"all for {SOLVES} solves, s: untrained", "grown", "hypre"]
    run.table("growth-times", header, map(_times, outcomes))
    run.figure("growth", _plot(outcomes))


def patches(run: harness.Run) -> None:
    rows = []
    for case in map(dict, run.config.growth_patches):
        problem = getattr(solids, case.pop("problem"))(case.pop("size"), **case)
        untrained = _entry(run, problem, steps=0)[0]
        grown, solver = _entry(run, problem, steps=0, grow=True)
        theirs = _hypre(run, problem, solver)
        counts = [_count(entry.iterations, entry.solve) if entry else None for entry in (untrained, grown, theirs)]
        patched = sum(isinstance(module, mg.Patches) for module in solver.modules())
        seconds = [grown.set_up, grown.solve, theirs and theirs.solve]
        rows.append([problem.title, f"{problem.matrix.shape[0]:,}", *counts, *seconds, patched])
        harness.note(" | ".join(map(harness.cell, rows[-1])))
    header = ["matrix", "unknowns", "iterations: untrained", "grown", "hypre", "set-up and growth, s"]
    run.table("growth-patches", [*header, "one solve, s", "hypre's", "layers with patches"], rows)


def _hypre(run: harness.Run, problem: Problem, solver: mg.Solver) -> hypre.Result | None:
    """Its quickest setting for all the solves, with or without the block size."""
    f = harness.noise(solver.operator).numpy(force=True)
    sizes = {1, problem.block_size}
    results = [result for size in sizes for result in hypre.results(problem.matrix, f, size, run.config.threads, 1)]
    return min(results, key=lambda result: result.set_up + SOLVES * result.solve, default=None)


def _outcome(run: harness.Run, problem: str, size: Any, tenth: Any, **options: Any) -> Outcome:
    large, small = (getattr(solids, problem)(given, **options) for given in (size, tenth))
    _entry(run, small, steps=0)  # This and the next compile the kernels.
    at_a_tenth = _entry(run, small)[0].iterations or 0
    untrained, start = _entry(run, large, steps=0)
    curve = _curve(start)
    grown, solver = _entry(run, large)
    grown = replace(grown, set_up=untrained.set_up, training=grown.set_up - untrained.set_up)
    best = _hypre(run, large, solver)
    harness.note(f"{large.title}: {untrained}, {grown}, {best}, {solver.fallbacks}")
    return Outcome(large, untrained, grown, solver.network.complexity(), at_a_tenth, best, curve)


def _entry(run: harness.Run, problem: Problem, **options: int) -> tuple[Entry, mg.Solver]:
    """The solver gets the bare matrix. Its set-up includes the first pass, which derives the last matrices."""

    def ready() -> mg.Solver:
        operator = mg.as_operator(problem.matrix).to(run.config.device)
        return harness.ready_solver(operator, harness.noise(operator), **options)

    solver, set_up = harness.timed(ready)
    solve = partial(solver.solve, harness.noise(solver.operator), rtol=peers.RTOL, throw=False)
    solution, seconds = harness.timed(solve, runs=run.config.runs)
    return Entry(set_up, seconds if solution.converged else math.inf, solution.iterations), solver


class _Clock(pl.loggers.Logger):
    name, version = "clock", 0

    def __init__(self) -> None:
        super().__init__()
        self.start = time.perf_counter()
        self.curve: list[tuple[float, float]] = []

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        if "growth/iterations" in metrics:
            self.curve.append((time.perf_counter() - self.start, metrics["growth/iterations"]))

    def log_hyperparams(self, *_: object, **__: object) -> None:
        pass


def _curve(solver: mg.Solver) -> list[tuple[float, float]]:
    """It grows this solver."""
    clock = _Clock()
    with quiet(), torch.enable_grad():
        trainer = pl.Trainer(
            accelerator=solver.operator.device.type,
            devices=1,
            max_steps=1,
            logger=clock,
            callbacks=[mg.Grow()],
            limit_val_batches=0,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        )
        trainer.fit(mg.MultigridModule(solver, gradient="layers", measure_every=0), mg.NoiseDataModule(solver.operator))
    return clock.curve


def _count(iterations: int | None, seconds: float) -> str:
    return str(iterations) if seconds < math.inf else "fails"


def _iterations(outcome: Outcome) -> list[Any]:
    ours = [_count(entry.iterations, entry.solve) for entry in (outcome.untrained, outcome.grown)]
    theirs = outcome.hypre and _count(outcome.hypre.iterations, outcome.hypre.solve)
    size = f"{outcome.problem.matrix.shape[0]:,}"
    return [outcome.problem.title, size, *ours, outcome.at_a_tenth, theirs, outcome.complexity]


def _times(outcome: Outcome) -> list[Any]:
    untrained, grown, theirs = outcome.untrained, outcome.grown, outcome.hypre
    saved = untrained.solve - grown.solve
    repaid = max(math.ceil(grown.training / saved), 1) if saved > 0 else "never"
    solves = [untrained.solve, grown.solve, theirs and theirs.solve]
    totals = [untrained.total(SOLVES), grown.total(SOLVES), theirs and theirs.set_up + SOLVES * theirs.solve]
    return [outcome.problem.title, grown.set_up, grown.training, *solves, repaid, *totals]


def _plot(outcomes: list[Outcome]) -> Figure:
    figure, (axes,) = harness.panels(1, width=7.6, height=4)
    for outcome in outcomes:
        seconds, counts = zip((0.0, outcome.untrained.iterations), *outcome.curve[1:], strict=True)
        label = outcome.problem.title
        (line,) = axes.plot(seconds, np.minimum.accumulate(counts), "o-", label=label)
        if outcome.hypre is not None:
            count = (
                outcome.hypre.iterations if outcome.hypre.solve < math.inf else outcome.hypre.setting.most_iterations
            )
            axes.axhline(count, color=line.get_color(), linestyle="--", linewidth=1)
    axes.plot([], [], "k--", linewidth=1, label="hypre")
    axes.set(xlabel="seconds of training", ylabel="iterations (1000 is a failure)", yscale="log")
    ticks = [10, 20, 50, 100, 200, 500, 1000]
    axes.set_yticks(ticks, list(map(str, ticks)))
    figure.legend(loc="outside right center", frameon=False)
    return figure
