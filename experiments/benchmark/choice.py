"""`fit(solves=N)` beside each fixed choice."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import torchmg as mg
from experiments import harness
from experiments.benchmark import problems
from experiments.benchmark.contest import Cost, contest
from torchmg.operators import NativeOperator

COUNTS = (1, 12, 100, 1000)
FIXED: dict[str, dict[str, Any]] = {
    "plain": {"coarsening": "none"},
    "quick": {"steps": 0, "start": "quick", "learner": None},
    "full": {"steps": 0, "learner": None},
    "trained": {},
    "direct": {"coarsening": "direct"},
}


def main(run: harness.Run) -> None:
    rows, drawn = [], []
    for case in run.config.choice:
        fixed = {name: way for name, way in FIXED.items() if name not in case.get("without", ())}
        fixed |= {name: {"steps": 0, "learner": name} for name in case.get("learners", ())}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", mg.FallbackWarning)  # Training that is discarded has been paid for.
            contest(_maker(run, case, case["small"])[1], fixed | {"trained": {"steps": 1}}, 1)  # compiles the kernels
            title, make = _maker(run, case, case["size"])
            costs, chosen = contest(make, fixed | {n: {"solves": n} for n in COUNTS}, run.config.runs)
        rows.append([title, *(_verdict(costs, chosen[count], fixed, count) for count in COUNTS)])
        drawn += [(title, costs)] * case.get("drawn", False)
        harness.note(f"{rows[-1]}\n{costs}")
    run.table("choice", ["operator", *(f"N = {count}" for count in COUNTS)], rows)
    run.figure("choice", _plot(drawn))


def _verdict(costs: dict[Any, Cost], chosen: str, fixed: dict[str, Any], count: int) -> str:
    best = min(fixed, key=lambda name: costs[name].total(count))
    return f"{costs[count].total(count) / costs[best].total(count):.1f} {chosen}" + f" ({best})" * (best != chosen)


def _maker(run: harness.Run, case: dict[str, Any], size: list[int]) -> tuple[str, Callable[[], NativeOperator]]:
    options, name = case.get("options", {}), harness.lattice_name(size)
    settings = ", ".join(f"{key} = {harness.setting(value)}" for key, value in options.items()).replace(
        "delta_m2", "δm²"
    )
    if case["kind"] == "laplacian":
        title, make = f"{name} SU(2), {settings}", partial(run.laplacian, size, **options)
    elif case["kind"] in ("wilson", "staggered"):
        links = run.links(size, **case["field"])
        title, make = f"{name} {case['kind']}, {settings}", partial(getattr(mg, case["kind"]), links, **options)
    else:
        problem = getattr(problems, case["kind"])(size)
        title, make = problem.title, problem.operator
    return title, lambda: make().to(run.config.device)


def _plot(cases: list[tuple[str, dict[Any, Cost]]]) -> Figure:
    (figure, panels), solves = harness.panels(len(cases)), np.logspace(0, 3)
    colours: dict[str, str] = {}
    for axes, (title, costs) in zip(panels, cases, strict=True):
        for name in (name for name in costs if isinstance(name, str)):
            axes.loglog(solves, costs[name].total(solves), colours.setdefault(name, f"C{len(colours)}"), label=name)
        axes.plot(COUNTS, [costs[count].total(count) for count in COUNTS], "ko", label="solves=N")
        axes.set(title=title, xlabel="solves N", ylabel="seconds in all")
        axes.legend(fontsize="small")
    return figure
