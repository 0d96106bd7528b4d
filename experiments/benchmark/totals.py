"""The whole time for 1, 12 and 1000 solves, as `fit(D, solves=N)` spends it, beside the quickest other solver."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import torchmg as mg
from experiments import harness
from experiments.benchmark import fermions, laplacian, media
from experiments.benchmark.contest import contest
from experiments.benchmark.race import OWN_CG, Entry, Race
from torchmg.operators import NativeOperator
from torchmg.solving.checked import plain_krylov

COUNTS = (1, 12, 1000)
WAYS = {count: {"solves": count} for count in COUNTS}
NOISE = 1.3
"""Two times within this factor count as equal, since repeated runs differ by about that much."""


def main(run: harness.Run) -> None:
    rows = []
    for case in run.config.totals:
        with warnings.catch_warnings(action="ignore", category=mg.FallbackWarning):  # The time was spent all the same.
            rows.append(_fermion(run, **case) if "fermion" in case else _hermitian(run, case))
        harness.note(str(rows[-1]))
    run.table("totals", ["system", *(f"{count} solve{'s' * (count > 1)}" for count in COUNTS)], rows)


def _hermitian(run: harness.Run, case: dict[str, Any]) -> list[str]:
    race: Race = (media if "problem" in case else laplacian).race_of(run, case)
    race.strong_peers(direct=laplacian.has_a_sparse_factor(case))
    others = {name: entry for name, entry in race.entries.items() if not name.startswith("torchmg")}
    return _row(run, race.name, race.make, others, race.converts)


def _fermion(run: harness.Run, title: str, fermion: str, options: dict[str, float]) -> list[str]:
    links, build = run.links(**run.config.qcd).to(run.config.device), getattr(mg, fermion)
    fermions.compile_for(run, partial(build, **{"csw": 1.0} if "csw" in options else {}), links)
    operator = build(links, **options)
    operator(f := harness.noise(operator))
    name, precisions = ("plain BiCGStab", (True, False)) if fermion == "wilson" else (OWN_CG, (False,))
    plain = min(
        fermions.timed_solve(partial(plain_krylov, operator, single=single), f, run.config.runs)
        for single in precisions
    )
    return _row(run, title, partial(build, links, **options), {name: Entry(0.0, *plain)})


def _row(
    run: harness.Run, title: str, make: Callable[[], NativeOperator], others: dict[str, Entry], converts: bool = False
) -> list[str]:
    costs, chosen = contest(make, WAYS, run.config.runs, budget=10, converts=converts)
    harness.note(f"  {costs} {chosen}")
    cells = []
    for count in COUNTS:
        name = min(others, key=lambda name: others[name].total(count))
        ours, theirs = costs[count].total(count), others[name].total(count)
        peer = name.partition(",")[0].removeprefix("plain ")
        cells.append(f"{_marked(ours, theirs)} / {_marked(theirs, ours)} {peer}")
    return [title, *cells]


def _marked(seconds: float, other: float) -> str:
    """A time is bold if it is clearly the shorter of the two."""
    return f"**{harness.cell(seconds)}**" if NOISE * seconds < other else harness.cell(seconds)
