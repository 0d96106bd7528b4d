"""Scalar disordered media."""

from typing import Any

import torchmg as mg
from experiments import harness
from experiments.benchmark import problems
from experiments.benchmark.race import HEADER, Race


def lattices(run: harness.Run) -> None:
    _table(run, "media", run.config.media)


def networks(run: harness.Run) -> None:
    _table(run, "networks", run.config.networks)


def race_of(run: harness.Run, case: dict[str, Any]) -> Race:
    build = getattr(problems, case["problem"])
    tiny = build(case["small"]).operator().to(run.config.device)  # compiles the kernels
    mg.fit(tiny, steps=2, pool=4).solve(harness.noise(tiny), throw=False)
    problem = build(case["shape"])
    return Race(run, problem.title, lambda: problem.operator().to(run.config.device), problem.on_lattice is None)


def _table(run: harness.Run, name: str, cases: list[dict[str, Any]]) -> None:
    rows = []
    for case in cases:
        race = race_of(run, case)
        solver = race.ours(**run.config.fit)
        race.strong_peers()
        race.python_peers(solver)
        rows += race.rows()
        del solver
    run.table(name, HEADER, rows)
