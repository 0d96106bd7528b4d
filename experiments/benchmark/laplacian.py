"""The covariant Laplacian in two and four dimensions."""

from functools import partial
from typing import Any

import torchmg as mg
from experiments import harness
from experiments.benchmark import machine
from experiments.benchmark.race import HEADER, UNTRAINED, Race, plot
from torchmg import sparse

BATCH = 16


def main(run: harness.Run) -> None:
    config, races, ratios = run.config, [], {}
    for case in (config.small, *config.two_dimensions, *config.four_dimensions, config.heavy):
        races.append(race := race_of(run, case))
        solver = race.ours(**config.fit)
        race.strong_peers(direct=has_a_sparse_factor(case))
        race.python_peers(solver)
        if case in config.two_dimensions:
            ratios[harness.lattice_name(case["shape"])] = _ratios(run, race, solver)
        del solver
    run.table("laplacian", HEADER, [row for race in races for row in race.rows()])
    measures = next(iter(ratios.values()))
    run.table("laplacian-ratios", ["ratio", *ratios], [[key, *(r[key] for r in ratios.values())] for key in measures])
    run.figure("benchmark", plot([*races[1 : 1 + len(config.two_dimensions)], races[-2]]))


def race_of(run: harness.Run, case: dict[str, Any]) -> Race:
    problem = {"group": "su2", "beta": 1.0, "delta_m2": 1e-6, **case}
    # Compile on a small lattice: that is done once per installation, not per problem.
    tiny = run.laplacian(**{**problem, "shape": [4] * len(case["shape"])}).to(run.config.device)
    mg.fit(tiny, steps=2, pool=4).solve(harness.noise(tiny, 5), throw=False)
    mg.fit(tiny, steps=0, learner=mg.Learner())
    field = f"{harness.lattice_name(case['shape'])} {harness.group_name(problem['group'])}"
    name = f"{field} Laplacian, β = {problem['beta']:g}, δm² = {harness.setting(problem['delta_m2'])}"
    return Race(run, name, lambda: run.laplacian(**problem).to(run.config.device))


def has_a_sparse_factor(case: dict[str, Any]) -> bool:
    """In four dimensions a Cholesky factor is nearly dense."""
    return len(case["shape"]) < 4


def _ratios(run: harness.Run, race: Race, solver: mg.Solver) -> dict[str, float]:
    operator: Any = solver.operator
    runs, solve = run.config.runs, partial(solver.solve, race.f)

    def update_in_set_ups(shift: float) -> float:
        other = mg.covariant_laplacian(operator.links, mass2=operator.mass2 + shift)
        other(race.f)
        seconds = harness.timed(lambda: solver.update(other).solve(race.f, max_iterations=1, throw=False), runs=runs)[1]
        return seconds / race[UNTRAINED].set_up

    def without_kernels() -> None:
        with sparse.torch_backend():
            solve()

    batch = partial(solver.solve, harness.noise(operator, BATCH))
    return {
        f"one solve / a right-hand side in a batch of {BATCH}": BATCH * machine.ratio(solve, batch, min(runs, 3)),
        "a solve on one thread / on two": machine.thread_gain(solve, runs),
        "a solve in plain torch / with the compiled kernels": machine.ratio(without_kernels, solve, min(runs, 3)),
        "`update` to a heavier mass / a set-up": update_in_set_ups(1e-3),
        "`update` to a lighter mass / a set-up": update_in_set_ups(-5e-7),
        "the operator's bytes a second / the triad's": machine.bandwidth_share(operator, runs),
    }
