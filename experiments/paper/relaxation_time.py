"""Fig. 2: the relaxation time τ against δm², and against β."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

import torchmg as mg
from experiments import harness
from experiments.paper.common import lowest_mode, relaxation

METHODS = ("relaxation", "blind kernels", "unigrid, paper's rule", "unigrid", "feed-forward", "V-cycle")


def relaxation_times(run: harness.Run, side: int, beta: float, seed: int, gaps: list[float]) -> dict[str, list[float]]:
    """The networks that Lightning trains are trained at the smallest δm² and carried to the others by `update`."""
    operators = [run.laplacian((side, side), beta=beta, delta_m2=gap, seed=seed) for gap in gaps]
    mode, taus = lowest_mode(operators[-1]), defaultdict(list)
    trained = [mg.fit(operators[-1], method=method, **run.config.fit) for method in ("feedforward", "vcycle")]
    for operator in operators:
        solvers = [mg.fit(operator, method="unigrid", start="paper"), mg.fit(operator, method="unigrid")]
        solvers += [solver.update(operator) for solver in trained]
        ignorant = relaxation(operator), mg.fit(operator, start="blind", steps=0).network
        rates = [mg.convergence(network, start=mode) for network in ignorant]
        for name, rate in zip(METHODS, rates + [mg.convergence(solver.network) for solver in solvers], strict=True):
            taus[name].append(rate.tau)
    harness.note(
        f"{side}² at β = {beta}, seed {seed}: " + ", ".join(f"{name} {max(t):.3g}" for name, t in taus.items())
    )
    return taus


def main(argv: Sequence[str] | None = None) -> None:
    run = harness.start("paper.relaxation_time", argv)
    config, gaps, rows = run.config, run.config.delta_m2, []
    figure, (left, middle, right) = harness.panels(3)
    for index, side in enumerate(config.sides):
        samples = [relaxation_times(run, side, 1.0, seed, gaps) for seed in range(config.configurations)]
        for colour, name in enumerate(METHODS):
            taus = np.array([sample[name] for sample in samples])
            z = -2 * harness.exponent(gaps[1:], taus.mean(axis=0)[1:]) if np.isfinite(taus).all() else None
            rows.append([name, f"{side}²", *taus.mean(axis=0).tolist(), float(taus.max()), z and f"{z:z.2f}"])
            style: dict[str, Any] = {
                "color": f"C{colour}",
                "marker": "os^D"[index % 4],
                "markersize": 3,
                "linewidth": 0.8,
            }
            left.loglog(gaps, taus.mean(axis=0), label=None if index else name, **style)
            if colour > 2:
                middle.semilogx(gaps, taus.mean(axis=0), **style)
    rows.sort(key=lambda row: METHODS.index(str(row[0])))
    run.table(
        "paper-tau",
        ["method", "lattice", *(f"δm² = {harness.setting(gap)}" for gap in gaps), "largest of all", "z"],
        rows,
    )

    by_beta = [relaxation_times(run, config.beta_side, beta, 0, gaps[-1:]) for beta in config.betas]
    table = [[name, *(taus[name][0] for taus in by_beta)] for name in METHODS]
    run.table("paper-tau-beta", ["method", *(f"β = {beta:g}" for beta in config.betas)], table)
    for colour, row in enumerate(table):
        right.semilogy(config.betas, row[1:], "o-", color=f"C{colour}", markersize=3)
    left.set(xlabel="δm²", ylabel="τ", title="β = 1, all lattices")
    left.legend(fontsize="small")
    middle.set(xlabel="δm²", ylabel="τ", title="the learned networks", ylim=(0, None))
    right.set(xlabel="β", ylabel="τ", title=f"{config.beta_side}², δm² = {gaps[-1]:g}")
    run.figure("paper-tau", figure)


if __name__ == "__main__":
    main()
