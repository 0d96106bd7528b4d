"""The pretrained learners, on fields that they have never seen."""

import gc
import math
import statistics
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torchmg as mg
from experiments import harness
from experiments.benchmark.race import Race, Targets
from torchmg.operators import NativeOperator

SOLVES = 12
MEDIA: dict[str, Callable[..., NativeOperator]] = {
    "±J glass": mg.spin_glass,
    "Anderson": mg.anderson,
    "conductances exp(normal)": mg.conductance,
}


class Cost(NamedTuple):
    set_up: float
    solves: float
    """Seconds for `SOLVES` right-hand sides, one after the other."""
    batch: float
    iterations: float
    written: float


def iterations(run: harness.Run) -> None:
    config, targets = run.config.learners, Targets()
    cases: list[tuple[str, str, Callable[[], NativeOperator]]] = [
        (
            entry["name"],
            f"{harness.lattice_name(shape)}, β = {beta}",
            partial(run.laplacian, shape, entry["group"], beta),
        )
        for entry in config["gauge"]
        for beta in entry["betas"]
        for shape in entry["shapes"]
    ]
    for title, model in MEDIA.items():
        medium = partial(model, config["scalar"], mass2=model(config["scalar"], delta_m2=1e-6).mass2)
        cases.append(("scalar", f"{harness.lattice_name(config['scalar'])} {title}", medium))
    rows: list[list[Any]] = []
    for name, title, make in cases:
        plain, learned = _costs(run, make, name, solves=4, batched=False)
        gain, extra = (plain.solves - learned.solves) / 4, learned.set_up - plain.set_up
        repaid = (
            str(math.ceil(max(extra, 0) / gain))
            if learned.written and learned.iterations < plain.iterations and gain > 0
            else "never"
        )
        saved = 1 - learned.iterations / plain.iterations
        rows.append([name, title, plain.iterations, learned.iterations, saved, plain.set_up, learned.set_up, repaid])
        harness.note(str(rows[-1]))
    header = [
        "learner",
        "operator",
        "iterations without",
        "with",
        "share saved",
        "set-up s without",
        "with",
        "solves to repay",
    ]
    run.table("learners", header, rows)
    for name in dict.fromkeys(row[0] for row in rows if row[0] != "su3-4d"):
        targets.at_least(f"{name}: share of iterations saved", 0.25, *(row[4] for row in rows if row[0] == name))
    targets.write(run, "learners-targets")


def race(run: harness.Run) -> None:
    def make() -> NativeOperator:
        return run.laplacian(run.config.learners["race"], seed=1).to(run.config.device)

    plain, learned = _costs(run, make, "su2-2d", solves=SOLVES, batched=True)
    peers, targets = Race("the peers", make, run.config.runs), Targets()
    peers.others(mg.fit(make(), steps=0), without=["SciPy CG"])
    rows: list[list[Any]] = [
        [name, cost.set_up, cost.iterations, cost.set_up + cost.solves, cost.set_up + cost.batch]
        for name, cost in (("torchmg without a learner", plain), ("torchmg with su2-2d", learned))
    ]
    rows += [[name, entry.set_up, entry.iterations, entry.total(SOLVES), None] for name, entry in peers.entries.items()]
    run.table("learner-race", ["solver", "set-up s", "iterations", f"set-up + {SOLVES} solves s", "as one batch"], rows)
    targets.at_most("what the learner adds to the set-up", 0.25, learned.set_up / plain.set_up - 1)
    gains = (rows[0][column] / rows[1][column] for column in (3, 4))
    targets.at_least("without / with the learner: in turn, as one batch", 1, *gains)
    targets.at_least("best PyAMG / ours, in turn", 10, peers.best_pyamg(lambda e: e.total(SOLVES)) / rows[1][3])
    targets.write(run, "learner-race-targets")


def _costs(
    run: harness.Run, make: Callable[[], NativeOperator], name: str, *, solves: int, batched: bool
) -> list[Cost]:
    """Medians without and with the learner, over alternating runs. The first compiles kernels, and is not counted."""
    f = harness.noise(make().to(run.config.device), solves)

    def cost(learner: str | None) -> Cost:
        gc.collect()  # so that no set-up finds the patterns of an earlier one
        operator = make().to(run.config.device)
        operator(f[0])
        solver, set_up = harness.timed(partial(harness.ready_solver, operator, f[0], steps=0, learner=learner))
        counts, seconds = harness.timed(lambda: [solver.solve(column).iterations for column in f])
        batch = harness.timed(partial(solver.solve, f))[1] if batched else math.nan
        return Cost(set_up, seconds, batch, statistics.fmean(counts), solver.network.written_by is not None)

    runs = 3 * run.config.runs if batched else run.config.runs if f[0].numel() < 10**5 else min(run.config.runs, 3)
    pairs = [(cost(None), cost(name)) for _ in range(runs + (not run.config.quick))][-runs:]
    return [Cost(*map(statistics.median, zip(*costs, strict=True))) for costs in zip(*pairs, strict=True)]
