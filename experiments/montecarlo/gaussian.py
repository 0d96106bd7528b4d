"""Gaussian fields in a gauge background, and then a φ⁴ term, sampled with a trained solver's interpolation weights."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from torch import Tensor

import torchmg as mg
from experiments import harness


def main(argv: Sequence[str] | None = None) -> None:
    run = harness.start("montecarlo.gaussian", argv)
    config, (figure, (axes,)) = run.config, harness.panels(1, 5.6, 4.2)
    trained = mg.fit(run.laplacian(config.shape, delta_m2=min(config.gaps)), steps=config.steps, gradient="exact")
    observe = partial(_amplitude, mg.lowest_modes(trained, 1).vectors[0])
    rows: list[list[Any]] = []
    for gap in config.gaps:
        solver = trained.update(run.laplacian(config.shape, delta_m2=gap))
        smooth, local = (mg.sample(solver, observe=observe, kernels=k, **config.sampling) for k in ("smooth", "local"))
        square = smooth.averages["square"]
        variance = "run too short" if square.warning else harness.with_error(gap * square.mean, gap * square.error)
        rows.append([harness.setting(gap), variance, _tau(smooth), _tau(local)])
        for samples, style in ((smooth, "C0o"), (local, "C1s")):
            average, label = samples.averages["amplitude"], "smooth" if samples is smooth else "local"
            if not average.warning:
                axes.errorbar(gap, average.tau, average.tau_error, fmt=style, label=label if len(rows) == 1 else None)
    run.table("gaussian", ["δm²", "δm² × the lowest mode's variance (exactly 1)", "τ, smooth", "τ, local"], rows)
    axes.set(xscale="log", yscale="log", xlabel="δm²", ylabel="τ of the lowest mode's amplitude, in cycles")
    axes.legend()
    run.figure("gaussian", figure)

    rows = []
    for quartic in config.quartics:
        options = {"observe": observe, "quartic": quartic, **config.quartic_sampling}
        smooth, local = (mg.sample(trained, kernels=kernels, **options) for kernels in ("smooth", "local"))
        rows.append([harness.setting(quartic), smooth.averages["phi2"].mean, _tau(smooth), _tau(local)])
    run.table("quartic", ["λ", "mean φ†φ", "τ, smooth", "τ, local"], rows)


def _amplitude(mode: Tensor, fields: Tensor) -> dict[str, Tensor]:
    amplitude = fields.flatten(1) @ mode.flatten().conj()
    return {"amplitude": amplitude.real, "square": amplitude.abs().square()}


def _tau(samples: mg.Samples) -> str:
    average = samples.averages["amplitude"]
    return "run too short" if average.warning else harness.with_error(average.tau, average.tau_error)


if __name__ == "__main__":
    main()
