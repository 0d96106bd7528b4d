"""Scalar disordered media."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torchmg as mg
from experiments import harness
from experiments.benchmark.race import HEADER, SCIPY, TRAINED, UNTRAINED, Entry, Race, Targets
from torchmg.operators import NativeOperator

Case = tuple[str, Callable[..., Any], tuple[int, ...], int | None]
"""A title, what builds the operator, its lattice, and the most iterations that it should take."""


def lattices(run: harness.Run) -> None:
    small, cube = (run.config.media["small"],) * 2, (run.config.media["cube"],) * 3
    models = {"±J glass, λ₀ = 1e-6": mg.spin_glass, "Anderson, λ₀ = 1e-6": mg.anderson}
    cases = [(title, partial(_shifted, model)) for title, model in models.items()]
    _race(run, "media", [(*case, shape, limit) for shape, limit in ((small, 12), (cube, None)) for case in cases])


def networks(run: harness.Run) -> None:
    flat, cube, shift = (
        (run.config.media["flat"],) * 2,
        (run.config.media["cube"],) * 3,
        run.config.media["conductance_shift"],
    )
    resistors = f"conductances exp(3 normal) + {shift:g}", partial(_conductances, shift)
    _race(
        run,
        "networks",
        [("percolation cluster + 1e-8", _cluster, flat, 20), (*resistors, flat, 25), (*resistors, cube, None)],
    )


def _race(run: harness.Run, table: str, cases: list[Case]) -> None:
    targets, rows = Targets(), []
    for title, build, shape, limit in cases:
        tiny = build((8,) * len(shape))().to(run.config.device)  # compiles the kernels
        mg.fit(tiny, steps=2, pool=4).solve(harness.noise(tiny), throw=False)
        make, name = build(shape), f"{harness.lattice_name(shape)} {title}"
        race = Race(name, partial(_moved, make, run.config.device), run.config.runs, converts=tiny.grid is None)
        solver = race.ours(steps=run.config.media["steps"])
        # Without a preconditioner the high-contrast problems take hours.
        race.others(solver, without=[SCIPY] * race.converts)
        del solver
        rows += race.rows()
        if limit is not None:
            targets.at_most(f"{name}: iterations", limit, race[TRAINED].iterations or 0)
        targets.at_least(f"{name}: best PyAMG / ours, one solve", 5, race.best_pyamg() / race[TRAINED].solve)
        targets.at_least("the same, set-up + solve", 1, race.best_pyamg(Entry.total) / race[UNTRAINED].total())
    run.table(table, HEADER, rows)
    targets.write(run, f"{table}-targets")


def _moved(make: Callable[[], NativeOperator], device: str) -> NativeOperator:
    return make().to(device)


def _cluster(shape: tuple[int, ...]) -> Callable[[], NativeOperator]:
    lattice = mg.percolation(shape, p=0.5, mass2=1e-8)
    inside = ~lattice.fixed.flatten().numpy()
    return partial(mg.as_operator, lattice.to_scipy()[inside][:, inside])


def _conductances(shift: float, shape: tuple[int, ...]) -> Callable[[], NativeOperator]:
    return partial(mg.as_operator, mg.conductance(shape, disorder=3, mass2=shift).to_scipy())


def _shifted(model: Callable[..., NativeOperator], shape: tuple[int, ...]) -> Callable[[], NativeOperator]:
    return partial(model, shape, mass2=model(shape, delta_m2=1e-6).mass2)
