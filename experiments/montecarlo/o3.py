"""The O(3) model in two dimensions: smooth kernels, piecewise constant ones, and local updates."""

import math
from collections.abc import Sequence

from experiments import harness
from experiments.montecarlo.scaling import scaling


def main(argv: Sequence[str] | None = None) -> None:
    run = harness.start("montecarlo.o3", argv)
    rates, side = scaling(run, "o3"), run.config.compare_at
    gain = rates.get(("smooth", side), math.nan) / rates.get(("local", side), math.nan)
    run.table("o3-gain", ["L", "independent samples a second, smooth / local"], [[side, gain]])


if __name__ == "__main__":
    main()
