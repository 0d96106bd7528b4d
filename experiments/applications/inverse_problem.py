"""Fit a conductance field to the potentials that it produces, by gradient descent through `solve`."""

from collections.abc import Sequence

import torch

import torchmg as mg
from experiments import harness
from torchmg.operators import Medium


def network_of(logarithm: torch.Tensor) -> Medium:
    return mg.medium(
        torch.stack([(logarithm + logarithm.roll(-1, mu)) / 2 for mu in (0, 1)]).exp(), boundary="dirichlet"
    )


def main(argv: Sequence[str] | None = None) -> float:
    """Returns the fitted field's relative error."""
    run = harness.start("applications.inverse_problem", argv)
    axis = torch.linspace(-1, 1, run.config.side, dtype=torch.float64)
    truth = 1.5 * torch.exp(-12 * ((axis[:, None] - 0.3) ** 2 + axis**2)) - torch.exp(-20 * (axis[:, None] + 0.4) ** 2)
    solver = mg.fit(network_of(truth), steps=0)
    currents = harness.noise(solver.operator, 4)
    measured = solver.solve(currents).x

    guess, rows = torch.zeros_like(truth, requires_grad=True), []
    optimiser = torch.optim.Adam([guess], lr=0.05)
    for step in range(run.config.steps + 1):
        solver = solver.update(network_of(guess))
        misfit = solver.solve(currents).x - measured
        loss = misfit.diff(dim=1).square().mean() + misfit.diff(dim=2).square().mean()
        error = float((guess.detach() - truth).norm() / truth.norm())
        if step % (run.config.steps // 3) == 0:
            rows.append([step, loss.item(), error])
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()

    run.table("inverse-problem", ["step", "misfit", "relative error of the field"], rows)
    figure, panels = harness.panels(2, 3.2, 3.2)
    for axes, title, field in zip(panels, ("log conductance", "fitted"), (truth, guess.detach()), strict=True):
        axes.imshow(field.numpy(), vmin=-1.5, vmax=1.5, cmap="coolwarm")
        axes.set(title=title, xticks=[], yticks=[])
    run.figure("inverse-problem", figure)
    return error


if __name__ == "__main__":
    main()
