"""τ ∝ ξ^z for the susceptibility of a spin model, at fixed L / ξ."""

import math
from functools import partial
from typing import Any

import numpy as np

import torchmg as mg
from experiments import harness

HEADER = ["run", "L", "β", "L / ξ", "measured cycles", "τ in cycles", "ms a cycle"]


def scaling(run: harness.Run, name: str) -> dict[tuple[str, int], tuple[float, float]]:
    """Writes the tables and the figure of the config's `series`, and returns the independent samples a second.

    Each comes with its relative error, which is that of τ.
    """
    figure, (axes,) = harness.panels(1, 5.6, 4.2)
    rows: list[list[Any]] = []
    exponents, rates = [], {}
    for series in run.config.series:
        points, title = [], series["title"]
        for side, beta, chains, cycles, warm_up in series["runs"]:
            settings = {"beta": beta, "chains": chains, "cycles": cycles, "warm_up": warm_up, **series["options"]}
            mg.sample(series["model"], (2, 2), beta=beta, cycles=1, warm_up=0)  # compiles the kernels
            samples, seconds = harness.timed(partial(mg.sample, series["model"], (side, side), **settings))
            chi, each = samples.averages["susceptibility"], seconds / (chains * (cycles + warm_up))
            ratio = max(chi.mean / samples.averages["structure_factor"].mean - 1, 1e-9)
            length = math.sqrt(ratio) / (2 * math.sin(math.pi / side))
            tau, rate = f"run too short (at least {chi.tau:.2g})", 1 / (2 * chi.tau * each)
            if not chi.warning:
                tau, rates[title, side] = harness.with_error(chi.tau, chi.tau_error), (rate, chi.tau_error / chi.tau)
            rows.append([title, side, f"{beta:g}", side / length, chains * cycles, tau, 1e3 * each])
            harness.note(str(rows[-1]))
            points += [] if chi.warning else [(length, chi.tau, chi.tau_error)]
        if len(points) > 1:
            lengths, taus, errors = np.array(points).T
            (z, _), covariance = np.polyfit(np.log(lengths), np.log(taus), 1, w=taus / errors, cov="unscaled")
            exponents.append([title, harness.with_error(z, covariance[0, 0] ** 0.5)])
            axes.errorbar(lengths, taus, errors, fmt="o-", label=f"{title}: z = {exponents[-1][1]}")
    axes.set(xscale="log", yscale="log", xlabel="ξ", ylabel="τ of the susceptibility, in cycles")
    axes.legend(fontsize="small")
    run.table(name, HEADER, rows)
    run.table(f"{name}-exponents", ["run", "z"], exponents)
    run.figure(name, figure)
    return rates
