"""Low states of a spin glass: the lowest modes of its signed Laplacian, whose signs are spins of low energy."""

import math
from collections.abc import Sequence

import torch

import torchmg as mg
from experiments import harness
from torchmg.analysis import pictures


def main(argv: Sequence[str] | None = None) -> dict[str, float]:
    """Returns λ₀ of each system."""
    run = harness.start("applications.spin_glass", argv)
    shape, rows, lowest = (run.config.side,) * 2, [], {}
    glass = mg.spin_glass(shape)
    hidden, frustrated = glass.bonds[0], torch.ones_like(glass.bonds)
    frustrated[1, ::2] = -1
    systems = {
        "unfrustrated (Mattis)": (mg.medium(torch.stack([hidden * hidden.roll(-1, mu) for mu in (0, 1)])), 0.0),
        "fully frustrated (Villain)": (mg.medium(frustrated), 4 - 2 * math.sqrt(2)),
        "±J": (glass, None),
        "Gaussian": (mg.spin_glass(shape, couplings="gaussian"), None),
    }
    figure, panels = harness.panels(len(systems), 3, 3.2)
    for axes, (name, (operator, exact)) in zip(panels, systems.items(), strict=True):
        modes = mg.lowest_modes(operator, run.config.modes)
        spins, lowest[name] = modes.vectors[0, ..., 0].sign(), float(modes.values[0])
        energy = -sum((bond * spins * spins.roll(-1, mu)).mean() for mu, bond in enumerate(operator.bonds))
        rows.append(
            [
                name,
                f"{lowest[name]:z.10f}",
                exact if exact is None else f"{exact:z.10f}",
                float(energy),
                modes.iterations,
            ]
        )
        pictures.show(axes, pictures.plane(modes.vectors[0]), name)
    run.table("spin-glass", ["couplings", "λ₀", "exact", "energy per spin of the mode's signs", "iterations"], rows)
    run.figure("spin-glass", figure)
    return lowest


if __name__ == "__main__":
    main()
