"""The O(3) model in two dimensions: smooth update profiles, piecewise constant ones, and local updates."""

import math
from collections.abc import Sequence

from experiments import harness
from experiments.montecarlo.scaling import scaling


def main(argv: Sequence[str] | None = None) -> None:
    run = harness.start("montecarlo.o3", argv)
    rates, side = scaling(run, "o3"), run.config.compare_at
    gain = "run too short"
    if {("smooth", side), ("local", side)} <= rates.keys():
        (smooth, smooth_error), (local, local_error) = rates["smooth", side], rates["local", side]
        gain = harness.with_error(smooth / local, smooth / local * math.hypot(smooth_error, local_error))
    run.table("o3-gain", ["L", "independent samples a second, smooth / local"], [[side, gain]])


if __name__ == "__main__":
    main()
