"""Anderson localisation: the share of the lattice that the lowest states occupy, against the disorder."""

from collections.abc import Sequence
from typing import Any

import torchmg as mg
from experiments import harness
from torchmg.analysis import pictures


def main(argv: Sequence[str] | None = None) -> list[float]:
    """Returns the participation ratio of the lowest state at each disorder."""
    run = harness.start("applications.localisation", argv)
    config, rows = run.config, list[list[Any]]()
    figure, panels = harness.panels(1 + len(config.shown), 3.2, 3.2)
    for disorder in config.disorders:
        modes = mg.lowest_modes(mg.anderson((config.side,) * 2, disorder=disorder), config.modes)
        ratios = 1 / modes.vectors.flatten(1).pow(4).sum(dim=1) / config.side**2
        rows.append(
            [
                harness.setting(disorder),
                round(float(modes.values[0]), 6),
                float(ratios[0]),
                float(ratios.mean()),
                modes.iterations,
            ]
        )
        if disorder in config.shown:
            pictures.show(panels[1 + config.shown.index(disorder)], pictures.plane(modes.vectors[0]), f"W = {disorder}")
    header = ["disorder W", "λ₀", "participation ratio, lowest state", f"mean of {config.modes} states", "iterations"]
    run.table("localisation", header, rows)
    panels[0].semilogy(config.disorders, [row[3] for row in rows], "o-")
    panels[0].set(xlabel="W", ylabel="participation ratio")
    run.figure("localisation", figure)
    return [row[2] for row in rows]


if __name__ == "__main__":
    main()
