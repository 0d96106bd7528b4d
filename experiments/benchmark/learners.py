"""What learning costs and saves: training on the operator itself, and the pretrained learners on unseen fields."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any
from unittest.mock import patch

import torchmg as mg
from experiments import harness
from experiments.benchmark.contest import Cost, contest
from torchmg.operators import NativeOperator
from torchmg.setup.families.wilson import FACTS

COUNTS = (1, 12, 1000)
UNTRAINED = {"steps": 0, "learner": None}
MEDIA: dict[str, Callable[..., NativeOperator]] = {"±J spin glass": mg.spin_glass, "Anderson model": mg.anderson}


def training(run: harness.Run) -> None:
    rows = []
    for case in run.config.training:
        make: Any = partial(run.laplacian, **case)
        if "mass" in case:
            field = {name: value for name, value in case.items() if name != "mass"}
            make = partial(mg.wilson, run.links(**field), mass=case["mass"])
        ways = {"layers": {}, "exact": {"gradient": "exact"}} if len(case["shape"]) == 2 else {"auto": {}}
        ways = {name: way | run.config.fit for name, way in ways.items()}
        _on_device(run, make, {name: way | {"steps": 1} for name, way in ways.items()}, 1)  # compiles the kernels
        costs = _on_device(run, make, {None: UNTRAINED} | ways, run.config.runs)
        title = f"{harness.lattice_name(case['shape'])} {'Wilson' if 'mass' in case else 'SU(2)'}"
        for name in ways:
            before, after = costs[None], costs[name]
            gradient = name if name != "auto" else "exact" if "mass" in case else "layers"
            seconds = after.total(0) - before.total(0)
            rows.append([title, gradient, before.iterations, after.iterations, seconds / before.later])
            harness.note(str(rows[-1]))
    header = ["operator", "gradient", "iterations before", "after", "training, in untrained solves"]
    run.table("training", header, rows)


def iterations(run: harness.Run) -> None:
    config, rows = run.config.learners, []
    cases: list[tuple[list[str], str, Callable[[], NativeOperator]]] = [
        (
            entry["names"],
            f"{harness.lattice_name(shape)}, β = {entry['beta']}",
            partial(run.laplacian, shape, entry["group"], entry["beta"]),
        )
        for entry in config["gauge"]
        for shape in entry["shapes"]
    ]
    for title, model in MEDIA.items():
        medium = partial(model, config["scalar"], mass2=model(config["scalar"], delta_m2=1e-6).mass2)
        cases.append((["scalar"], f"{harness.lattice_name(config['scalar'])} {title}", medium))
    compiled: set[str] = set()
    for names, title, make in cases:
        ways = {None: UNTRAINED} | {name: {"steps": 0, "learner": name} for name in names}
        if not compiled.issuperset(names) or "scalar" in names:
            compiled.update(_on_device(run, make, ways, 1))
        plain, *learned = _on_device(run, make, ways, run.config.runs).values()
        for name, cost in zip(names, learned, strict=True):
            times = (f"{cost.total(count) / plain.total(count):.1f}" for count in COUNTS)
            rows.append([name, title, plain.iterations, cost.iterations, *times])
            harness.note(str(rows[-1]))
    header = [
        "learner",
        "operator",
        "iterations without",
        "with",
        "time for 1 solve",
        *(f"for {n}" for n in COUNTS[1:]),
    ]
    run.table("learners", header, sorted(rows, key=lambda row: str(row[0])))


def wilson(run: harness.Run) -> None:
    """The learned filter beside hand-set ones of several lengths."""
    links, config, rows = run.links(**run.config.qcd).to(run.config.device), run.config.wilson_learner, []
    heavy: dict[str, Any] = dict.fromkeys(config["options"], 0.1)
    small = mg.wilson(links[:, :8, :8, :8, :8], **heavy)
    mg.fit(small, steps=0).solve(mg.source(small))  # compiles the kernels
    ways = {f"hand-set, degree {degree}": (None, degree) for degree in config["degrees"]} | {
        "wilson-4d": ("wilson-4d", 0)
    }
    runs: dict[str, list] = {name: [] for name in ways}
    for _ in range(config["runs"]):
        for name, (learner, degree) in ways.items():
            recipe = replace(FACTS[4].recipe, degree=degree, powers=min(FACTS[4].recipe.powers, 6 + degree))
            with patch.dict(FACTS, {4: replace(FACTS[4], recipe=recipe)}):
                runs[name].append(_propagator(mg.wilson(links, **config["options"]), learner))
    best = {name: min(found, key=lambda row: row[-1]) for name, found in runs.items()}
    usual_set_up, _, usual_total = best[f"hand-set, degree {config['degrees'][-1]}"]
    for name, (set_up, count, total) in best.items():
        rows.append([name, count, f"{set_up / usual_set_up:.1f}", f"{total / usual_total:.1f}"])
    run.table("wilson-learner", ["filter", "iterations", "time of the set-up", "with the 12 columns"], rows)


def _propagator(operator: NativeOperator, learner: str | None) -> list[float]:
    solver, set_up = harness.timed(partial(mg.fit, operator, steps=0, learner=learner))
    solution, solve = harness.timed(partial(solver.solve, mg.source(operator)))
    return [set_up, solution.iterations, set_up + solve]


def _on_device(run: harness.Run, make: Callable[[], NativeOperator], ways: dict, runs: int) -> dict[Any, Cost]:
    return contest(lambda: make().to(run.config.device), ways, runs)[0]
