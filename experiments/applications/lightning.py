"""The shape of a lightning, by dielectric breakdown: the discharge grows where the field to the power η is strong."""

from collections.abc import Sequence

import numpy as np
import torch

import torchmg as mg
from experiments import harness


def discharge(side: int, eta: float, seed: int) -> tuple[torch.Tensor, float]:
    """The sites in the order in which they broke down, from the centre towards a ring, and the mean iterations."""
    generator, axis = torch.Generator().manual_seed(seed), torch.arange(side) - side // 2
    radius = torch.hypot(axis[:, None].double(), axis.double())
    ring, channel, bonds = radius >= side // 2, radius == 0, torch.ones(2, side, side, dtype=torch.float64)
    sites, iterations, solver, potential = [channel.nonzero()], [], None, None
    while radius[channel].max() < 0.35 * side:
        operator = mg.medium(bonds, fixed=ring | channel, boundary="dirichlet")
        solver = mg.fit(operator, steps=0) if solver is None else solver.update(operator)
        solution = solver.solve(operator.source(ring[..., None]), x0=potential, rtol=1e-7)
        potential = solution.x
        touching = sum(channel.roll(step, mu).double() for step in (1, -1) for mu in (0, 1)) * ~channel
        odds = (touching * potential[..., 0].clamp(min=0) ** eta).flatten()
        # A large discharge has many tips, so a few sites at a time hardly screen each other.
        chosen = torch.multinomial(odds, 1 + int(channel.sum()) // 400, generator=generator)
        channel.view(-1)[chosen] = True
        sites.append(torch.stack(torch.unravel_index(chosen, channel.shape), dim=1))
        iterations.append(solution.iterations)
    return torch.cat(sites), float(np.mean(iterations))


def fractal_dimension(sites: torch.Tensor) -> float:
    """From the growth of the mass with the radius of gyration."""
    masses = np.unique(np.geomspace(20, len(sites), 30).astype(int))
    return 1 / harness.exponent(masses, [float(sites[:mass].double().var(dim=0).sum().sqrt()) for mass in masses])


def main(argv: Sequence[str] | None = None) -> float:
    """Returns the mean fractal dimension."""
    run = harness.start("applications.lightning", argv)
    config, rows = run.config, []
    figure, panels = harness.panels(config.discharges, 3, 3)
    for seed, axes in enumerate(panels):
        sites, iterations = discharge(config.side, config.eta, seed)
        rows.append([seed, len(sites), fractal_dimension(sites), iterations])
        age = np.full((config.side,) * 2, np.nan)
        age[tuple(sites.T.numpy())] = np.arange(len(sites))
        axes.imshow(age, cmap="plasma", interpolation="none")
        axes.set_axis_off()
    mean = float(np.mean([row[2] for row in rows]))
    run.table(
        "lightning", ["seed", "sites", "fractal dimension", "iterations per solve"], [*rows, ["mean", None, mean, None]]
    )
    run.figure("lightning", figure)
    return mean


if __name__ == "__main__":
    main()
