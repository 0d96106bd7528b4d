"""Waves on the critical percolation cluster: the number of modes below ω² = λ grows as λ^(d_s / 2)."""

from collections.abc import Sequence

import numpy as np

import torchmg as mg
from experiments import harness


def main(argv: Sequence[str] | None = None) -> float:
    """Returns the spectral dimension d_s."""
    run = harness.start("applications.percolation", argv)
    config, rows, logs = run.config, [], []
    figure, (left, right) = harness.panels(2)
    counts = np.arange(config.skip, config.modes) + 0.5  # the lowest few feel the box; mode 0 is the constant
    for seed in range(config.clusters):
        operator = mg.percolation((config.side,) * 2, p=0.5, seed=seed)
        modes = mg.lowest_modes(operator, config.modes, rtol=1e-4)
        values = modes.values[config.skip :].numpy()
        logs.append(np.log(values))
        rows.append([seed, int((~operator.fixed).sum()), 2 / harness.exponent(counts, values), modes.iterations])
        left.loglog(values, counts, ".")
    dimension = 2 / harness.exponent(counts, np.exp(np.mean(logs, axis=0)))
    error = np.std([row[2] for row in rows], ddof=1) / len(rows) ** 0.5
    run.table(
        "percolation",
        ["seed", "sites", "spectral dimension", "iterations"],
        [*rows, ["all", None, f"{dimension:.2f} ± {error:.2f}", None]],
    )
    wave = np.where(operator.fixed, np.nan, modes.vectors[-1, ..., 0])
    right.imshow(wave, cmap="coolwarm", vmin=-np.nanmax(abs(wave)), vmax=np.nanmax(abs(wave)), interpolation="none")
    left.set(xlabel="λ", ylabel="modes below λ")
    right.set(title=f"mode {config.modes - 1}", xticks=[], yticks=[])
    run.figure("percolation", figure)
    return dimension


if __name__ == "__main__":
    main()
