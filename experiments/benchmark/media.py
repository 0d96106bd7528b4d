"""Scalar disordered media."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torchmg as mg
from experiments import harness
from experiments.benchmark.race import HEADER, SCIPY, TRAINED, UNTRAINED, Entry, Race, Targets
from torchmg.operators import Operator


def main(run: harness.Run) -> None:
    sides, targets, rows = run.config.media, Targets(), []
    flat, small, cube = (sides["flat"],) * 2, (sides["small"],) * 2, (sides["cube"],) * 3
    shift = sides["conductance_shift"]
    cases: list[tuple[str, Callable[..., Any], tuple[int, ...], int | None]] = [
        ("percolation cluster + 1e-8", _cluster, flat, 20),
        (f"conductances exp(3 normal) + {shift:g}", partial(_conductances, shift), flat, 25),
        ("±J glass, λ₀ = 1e-6", partial(_shifted, mg.spin_glass), small, 12),
        ("Anderson, λ₀ = 1e-6", partial(_shifted, mg.anderson), small, 12),
    ]
    cases += [(title, build, cube, None) for title, build, _, _ in cases[1:]]
    for title, build, shape, limit in cases:
        tiny = build((8,) * len(shape))().to(run.config.device)  # compiles the kernels
        mg.fit(tiny, steps=2, pool=4).solve(harness.noise(tiny), throw=False)
        make, name = build(shape), f"{harness.lattice_name(shape)} {title}"
        race = Race(name, partial(_moved, make, run.config.device), run.config.runs, converts=tiny.grid is None)
        solver = race.ours(steps=sides["steps"])
        # Without a preconditioner the high-contrast problems take hours.
        race.others(solver, without=[SCIPY] * race.converts)
        del solver
        rows += race.rows()
        if limit is not None:
            targets.at_most(f"{name}: iterations", limit, race[TRAINED].iterations or 0)
        targets.at_least(f"{name}: best PyAMG / ours, one solve", 5, race.best_pyamg() / race[TRAINED].solve)
        targets.at_least("the same, set-up + solve", 1, race.best_pyamg(Entry.total) / race[UNTRAINED].total())
    run.table("media", HEADER, rows)
    targets.write(run, "media-targets")


def _moved(make: Callable[[], Operator], device: str) -> Operator:
    return make().to(device)


def _cluster(shape: tuple[int, ...]) -> Callable[[], Operator]:
    lattice = mg.percolation(shape, p=0.5, mass2=1e-8)
    inside = ~lattice.fixed.flatten().numpy()
    return partial(mg.as_operator, lattice.to_scipy()[inside][:, inside])


def _conductances(shift: float, shape: tuple[int, ...]) -> Callable[[], Operator]:
    return partial(mg.as_operator, mg.conductance(shape, disorder=3, mass2=shift).to_scipy())


def _shifted(model: Callable[..., Operator], shape: tuple[int, ...]) -> Callable[[], Operator]:
    return partial(model, shape, mass2=model(shape, delta_m2=1e-6).mass2)
