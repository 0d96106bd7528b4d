"""The weak-coupling scheme for four-dimensional SU(2): does the mass term of Δ^⊥ spoil large moves?"""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy.special
import torch

import torchmg as mg
from experiments import harness
from torchmg import sparse
from torchmg.krylov.lanczos import lowest_eigenvalue
from torchmg.montecarlo.gauge import WeakCoupling
from torchmg.montecarlo.model import Random
from torchmg.runtime import inputs

CPU = torch.device("cpu")


def main(argv: Sequence[str] | None = None) -> None:
    run = harness.start("montecarlo.gauge", argv)
    config, (figure, (axes,)) = run.config, harness.panels(1, 5.6, 4.2)
    rows: list[list[Any]] = []
    for index, beta in enumerate(config.betas):
        links = run.links(config.shape, "su2", beta, config.sweeps)
        model = WeakCoupling(tuple(config.shape), beta, "smooth", CPU)
        state, sides, table = model.state_of(links), [2 ** (j + 1) - 1 for j in range(1, model.layers)], []
        hops, steps = model.hops(state[0], 3), torch.full((model.layers,), config.step)
        start = torch.randn((len(model.sites), 4, 1), dtype=torch.float64, generator=inputs.generator(0))
        mass2 = 6 + lowest_eigenvalue(partial(sparse.multiply, hops, sign=-1), start, 1e-4, 2000)[0]
        rates = torch.stack([model.cycle(state, steps, 0, Random(0, n, CPU))[1] for n in range(config.cycles)]).mean(0)
        stiffness, random = beta * mg.plaquette(links) * config.step**2, Random(1, 0, CPU)
        for layer, side in enumerate(sides, 1):
            kernel = model.kernel(hops, model.supports(3, layer, random), 2**layer, random)
            volume, free = float(kernel.square().sum(dim=(1, 2)).mean()), 8.0**layer
            lowest = 6 * (1 - math.cos(math.pi / (side + 1)))
            predicted = _acceptance(stiffness * volume * (lowest + mass2)), _acceptance(stiffness * free * lowest)
            table.append([float(rates[layer]), *predicted])
            rows.append([f"{beta:g}", mass2, side, volume / free, *table[-1]])
        for values, style, name in zip(
            np.array(table).T, ("o", "-", ":"), ("measured", "with m²", "free"), strict=True
        ):
            axes.loglog(sides, values, style, color=f"C{index}", label=f"β = {beta:g}, {name}")
    run.table("gauge-acceptance", ["β", "m²", "side", "Σ A² / free", "acceptance", "predicted with m²", "free"], rows)
    axes.set(xlabel="side of the support", ylabel="acceptance")
    axes.legend(fontsize="small")
    run.figure("gauge-acceptance", figure)

    rows = []
    for kernels in ("local", "smooth"):
        samples, seconds = harness.timed(partial(mg.sample, "su2-gauge", kernels=kernels, **config.race))
        taus = [
            "run too short" if a.warning else harness.with_error(a.tau, a.tau_error) for a in samples.averages.values()
        ]
        rows.append(
            [kernels, float(samples.energy.mean()), *taus, 1e3 * seconds / (len(samples.energy) + samples.warm_up)]
        )
    run.table("gauge-race", ["updates", "plaquette", "τ, plaquette", "τ, Polyakov loop²", "ms a cycle"], rows)


def _acceptance(energy: float) -> float:
    """erfc(½ √⟨ΔS⟩) over uniform amplitudes up to λ, where ⟨ΔS⟩ is half the `energy` β P λ² A·(-Δ + m²) A."""
    return float(scipy.special.erfc(np.linspace(0, 1, 2001) * math.sqrt(energy / 8)).mean())


if __name__ == "__main__":
    main()
