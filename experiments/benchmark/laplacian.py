"""The covariant Laplacian in two and four dimensions."""

from functools import partial
from typing import Any

import torchmg as mg
from experiments import harness
from experiments.benchmark import machine, peers
from experiments.benchmark.race import HEADER, OWN_CG, SCIPY, TRAINED, UNTRAINED, Entry, Race, Targets, plot
from torchmg import sparse

BATCH = 16
REFERENCE = "torchmg, trained, torch back end"


def main(run: harness.Run) -> None:
    config, targets = run.config, Targets()
    small, solver = _race(run, config.small)
    flat, extras = [], []
    for case in config.two_dimensions:
        del solver
        race, solver = _race(run, case)
        flat.append(race)
        extras.append(_extras(run, race, solver))
    share, triad = machine.bandwidth_share(solver.operator, config.runs)
    gain = machine.thread_gain(partial(solver.solve, flat[-1].f), config.runs)
    del solver
    four = [_race(run, case)[0] for case in config.four_dimensions]
    heavy = _race(run, config.heavy)[0]

    first, last = flat[0], flat[-1]
    growth = first.f.numel() / last.f.numel()
    sizes = [harness.lattice_name(case["shape"]) for case in config.two_dimensions]
    at, large = f" ({', '.join(sizes)})", sizes[-1]
    targets.at_least(
        f"one solve, trained: best PyAMG / ours{at}", 15, *(r.best_pyamg() / r[TRAINED].solve for r in flat)
    )
    targets.at_least("the same: SciPy CG / ours", 20, *(r[SCIPY].solve / r[TRAINED].solve for r in flat))
    targets.at_least("the same: our plain CG / ours", 6, *(r[OWN_CG].solve / r[TRAINED].solve for r in flat))
    batched = (r.best_pyamg() / extra["batched"] for r, extra in zip(flat, extras, strict=True))
    targets.at_least(f"per right-hand side in a batch of {BATCH}: best PyAMG / ours", 30, *batched)
    targets.at_least(
        "set-up + solve: best PyAMG / ours", 2, *(r.best_pyamg(Entry.total) / r[UNTRAINED].total() for r in flat)
    )
    targets.at_least("the same: SciPy CG / ours", 1.5, *(r[SCIPY].solve / r[UNTRAINED].total() for r in flat))
    targets.at_least(
        f"the same: {peers.DIRECT} / ours ({large})", 3, last[peers.DIRECT].total() / last[UNTRAINED].total()
    )
    targets.at_most("default training, in solves", 300, *(r[TRAINED].training / r[TRAINED].solve for r in flat))
    updates = (extra["update"] / r[UNTRAINED].set_up for r, extra in zip(flat, extras, strict=True))
    targets.at_most("update to a heavier mass, in set-ups", 0.25, *updates)
    lighter = (extra["lighter"] / r[UNTRAINED].set_up for r, extra in zip(flat, extras, strict=True))
    targets.at_most("update to a lighter mass, in set-ups", 0.25, *lighter)
    targets.at_least(f"operator's share of the triad bandwidth, {triad:.0f} GB/s ({large})", 0.6, share)
    per_site = (growth * getattr(last[name], key) / getattr(first[name], key) for name, key in GROWING)
    targets.at_most(f"growth per site, {sizes[0]} to {large}: solve, set-up", 1.5, *per_site)
    targets.at_least(
        "4D, one solve: best PyAMG / ours (SU(2), SU(3))", 8, *(r.best_pyamg() / r[TRAINED].solve for r in four)
    )
    targets.at_least("the same: our plain CG / ours", 2, *(r[OWN_CG].solve / r[TRAINED].solve for r in four))
    targets.at_most("4D set-up, in solves", 20, *(r[UNTRAINED].set_up / r[TRAINED].solve for r in four))
    targets.at_least(f"{config.threads} threads against one ({large})", 1.6, gain)
    targets.at_least(f"torch back end: SciPy CG / ours{at}", 1, *(r[SCIPY].solve / r[REFERENCE].solve for r in flat))

    run.table("laplacian", HEADER, [row for race in (small, *flat, *four, heavy) for row in race.rows()])
    targets.write(run, "laplacian-targets")
    run.figure("benchmark", plot([*flat, four[-1]]))


GROWING = ((TRAINED, "solve"), (UNTRAINED, "set_up"))


def _race(run: harness.Run, case: dict[str, Any]) -> tuple[Race, mg.Solver]:
    problem = {"group": "su2", "beta": 1.0, "delta_m2": 1e-6, **case}
    name = f"{harness.lattice_name(case['shape'])} {harness.group_name(problem['group'])}"
    # Compile on a small lattice: that is done once per installation, not per problem.
    tiny = run.laplacian(**{**problem, "shape": [4] * len(case["shape"])}).to(run.config.device)
    mg.fit(tiny, steps=2, pool=4).solve(harness.noise(tiny, 5), throw=False)
    mg.fit(tiny, steps=0, learner=mg.Learner())
    race = Race(
        f"{name}, β = {problem['beta']:g}, δm² = {problem['delta_m2']:g}",
        lambda: run.laplacian(**problem).to(run.config.device),
        run.config.runs,
    )
    solver = race.ours(**run.config.fit)
    race.own_cg(solver.operator)
    race.others(solver, without=["direct"] if len(case["shape"]) == 4 else [])
    return race, solver


def _extras(run: harness.Run, race: Race, solver: mg.Solver) -> dict[str, float]:
    """Seconds per right-hand side of a batch and per update; also enters the torch back end."""
    operator: Any = solver.operator
    batch = harness.noise(operator, BATCH)
    times = {"batched": harness.timed(partial(solver.solve, batch), runs=run.config.runs)[1] / BATCH}
    for name, shift in (("update", 1e-3), ("lighter", -5e-7)):
        other = mg.covariant_laplacian(operator.links, mass2=operator.mass2 + shift)
        other(race.f)

        def update(other: Any = other) -> None:
            solver.update(other).solve(race.f, max_iterations=1, throw=False)

        times[name] = harness.timed(update, runs=run.config.runs)[1]
    with sparse.torch_backend():
        solver.solve(race.f, max_iterations=1, throw=False)
        trained = race[TRAINED]
        race.entries[REFERENCE] = Entry(trained.set_up, *race.time_solve(solver.solve), training=trained.training)
    return times
