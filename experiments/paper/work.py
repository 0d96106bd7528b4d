"""The table of §3: work and storage against L, learning included, at δm² = 1/L²."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any
from unittest import mock

import torchmg as mg
from experiments import harness
from experiments.paper.common import lowest_mode, relaxation
from torchmg.nn import Network
from torchmg.operators import NativeOperator
from torchmg.sparse.compiled import backend
from torchmg.sparse.compiler import launch

ORDERED, FIRST, SECOND = "MG, ordered", "MG, disordered (i)", "MG, disordered (ii)"


def counted(function: Callable[[], Any]) -> tuple[Any, float]:
    """The result, and the multiply-adds that the compiled kernels were launched with."""
    counts, run = [], launch.run

    def counting(program: Any, threads: int) -> None:
        counts.append(program[launch.WORK :: launch.WORDS].sum())
        run(program, threads)

    with mock.patch.object(launch, "run", counting), mock.patch.object(backend, "run", counting):
        return function(), float(sum(counts))


def storage(network: Network) -> float:
    """Reals in the weights and in the operators of all layers, whose blocks are quaternions."""
    return float(sum(layer["weights"] + 4 * layer["blocks"] for layer in network.layer_table()))


def costs(operator: NativeOperator, **options: Any) -> tuple[float, float, float, mg.Solver]:
    solver, learning = counted(partial(mg.fit, operator, **options))
    solving = counted(partial(solver.solve, harness.noise(operator), krylov=None))[1]
    return learning, solving, storage(solver.network), solver


def main(argv: Sequence[str] | None = None) -> None:
    run = harness.start("paper.work", argv)
    config, curves = run.config, []
    results: dict[str, list] = {"local relaxation": [], ORDERED: [], FIRST: [], SECOND: []}
    for side in config.sides:
        operator, free = (run.laplacian((side, side), beta=beta, delta_m2=side**-2) for beta in (1.0, math.inf))
        local = relaxation(operator)
        sweeps = math.log(1e8) * mg.convergence(local, start=lowest_mode(operator)).tau
        ten = counted(
            partial(mg.Solver(local).solve, harness.noise(operator), krylov=None, max_iterations=10, throw=False)
        )[1]
        results["local relaxation"].append((0.0, sweeps * ten / 10, 4.0 * operator.block_count))
        results[ORDERED].append(costs(free, start="blind", steps=0)[:3])
        results[SECOND].append(costs(operator, method="unigrid")[:3])
        trials = [costs(operator, steps=steps, pool=4, learner=None, gradient="exact") for steps in config.steps]
        rhos = [mg.convergence(trial[3].network).rho for trial in trials]
        enough = next((index for index, rho in enumerate(rhos) if rho <= config.good_rho), None)
        results[FIRST].append(trials[config.steps.index(config.counted_steps)][:3])
        curves.append([f"{side}²", *rhos, "more" if enough is None else config.steps[enough]])

    figure, (left, right) = harness.panels(2)
    rows, sites = [], [side**2 for side in config.sides]
    for name, values in results.items():
        totals, stored = [v[0] + v[1] for v in values], [v[2] for v in values]
        for label, series in (("work", totals), ("of which learning", [v[0] for v in values]), ("storage", stored)):
            if all(series):
                per_site = [value / count for value, count in zip(series, sites, strict=True)]
                rows.append([name, label, *per_site, round(harness.exponent(config.sides, series), 2)])
        left.loglog(config.sides, [total / count for total, count in zip(totals, sites, strict=True)], "o-", label=name)
    run.table("paper-work", ["algorithm", "per site", *(f"L = {side}" for side in config.sides), "total ∝ L^"], rows)
    header = ["lattice", *(f"ρ after {steps}" for steps in config.steps), f"steps to ρ ≤ {config.good_rho}"]
    run.table("paper-steps", header, curves)
    for row in curves:
        right.plot(config.steps, row[1:-1], "o-", label=row[0])
    left.set(xlabel="L", ylabel="multiply-adds per site", title="learning and one solve")
    right.set(xlabel="training steps", ylabel="ρ", title="method (i)")
    left.legend(fontsize="small"), right.legend(fontsize="small")
    run.figure("paper-work", figure)


if __name__ == "__main__":
    main()
