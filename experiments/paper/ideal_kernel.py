"""§4: the two-grid iteration with the ideal kernel, the tails of that kernel and of Γ, and the criterion E₁."""

from collections.abc import Sequence
from functools import reduce
from itertools import product
from typing import Any

import numpy as np
import torch

import torchmg as mg
from experiments import harness


def profile(field: torch.Tensor) -> np.ndarray:
    """The root mean square of a field at each taxicab distance from its peak, on the torus."""
    squares = field.abs().square().sum(dim=-1).numpy()
    peak = np.unravel_index(squares.argmax(), squares.shape)
    steps = [(np.arange(n) - at) % n for n, at in zip(squares.shape, peak, strict=True)]
    distance = reduce(np.add.outer, [np.minimum(step, len(step) - step) for step in steps]).ravel()
    return np.sqrt(np.bincount(distance, squares.ravel()) / np.bincount(distance) / squares.max())


def slowing_down(run: harness.Run) -> None:
    config, rows = run.config, []
    for shape, beta in product(config.lattices, config.betas):
        row: list[Any] = [harness.lattice_name(shape), harness.setting(beta)]
        for gap in config.delta_m2:
            network = mg.fit(run.laplacian(shape, beta=beta, delta_m2=gap), steps=0).network
            row.append(mg.convergence(mg.ideal_two_grid(network, block=3)).tau)
        rows.append(row)
        harness.note(str(row))
    run.table("paper-ideal", ["lattice", "β", *(f"τ at δm² = {harness.setting(gap)}" for gap in config.delta_m2)], rows)


def tails(run: harness.Run) -> None:
    figure, panels = harness.panels(len(run.config.tails))
    rows = []
    for axes, case in zip(panels, run.config.tails, strict=True):
        solver = mg.fit(run.laplacian(**case), steps=0)
        source = torch.zeros(solver.operator.field_shape, dtype=torch.complex128)
        source[(1,) * len(case["shape"]) + (0,)] = 1
        averaged, adjoint = (mg.ideal_two_grid(solver.network, restriction=name) for name in ("block", "adjoint"))
        fields = {
            "ideal kernel": averaged.kernel(1),
            "Γ, restriction A†": adjoint.gamma(source),
            "Γ, restriction C": averaged.gamma(source),
            "D⁻¹": solver.solve(source).x,
        }
        name = f"{harness.lattice_name(case['shape'])}, β = {case['beta']:g}"
        for label, field in fields.items():
            values = profile(field)
            axes.semilogy(values, label=label)
            rows.append([name, label, len(values) - 1, float(values[-1])])
        axes.set(xlabel="distance from the peak", ylabel="size / peak", title=f"{name}, δm² = 1e-6")
        axes.legend(fontsize="small")
    run.table("paper-tails", ["lattice", "field", "largest distance", "size there / peak"], rows)
    run.figure("paper-tails", figure)


def criterion(run: harness.Run) -> None:
    case, gaps = run.config.criterion, run.config.delta_m2
    trained = mg.fit(run.laplacian(**case, delta_m2=gaps[-1]), **run.config.fit)
    rows: dict[str, list[str]] = {}
    for gap in gaps:
        operator = run.laplacian(**case, delta_m2=gap)
        learned = trained.update(operator).network
        for name, iteration in {
            "ideal, restriction A†": mg.ideal_two_grid(learned, block=2, restriction="adjoint"),
            "ideal, restriction C": mg.ideal_two_grid(learned, block=2),
            "learned": mg.two_grid(learned),
            "minimum energy, untrained": mg.two_grid(mg.fit(operator, steps=0).network),
            "blind": mg.two_grid(mg.fit(operator, start="blind", steps=0).network),
        }.items():
            e1 = iteration.e1()
            rows.setdefault(name, []).append(harness.with_error(e1.value, e1.error))
    run.table(
        "paper-e1",
        ["kernel", *(f"E₁ at δm² = {harness.setting(gap)}" for gap in gaps)],
        [[name, *row] for name, row in rows.items()],
    )


def main(argv: Sequence[str] | None = None) -> None:
    run = harness.start("paper.ideal_kernel", argv)
    for part in (criterion, tails, slowing_down):
        part(run)


if __name__ == "__main__":
    main()
