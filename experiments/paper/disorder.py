"""§3: ε₀ measures the disorder, and smooth functions exist only in the sense of D₀."""

from collections.abc import Sequence

import numpy as np

import torchmg as mg
from experiments import harness
from experiments.paper.common import lowest_mode
from torchmg.analysis import pictures


def main(argv: Sequence[str] | None = None) -> None:
    run, rows = harness.start("paper.disorder", argv), []
    config, shape = run.config, (run.config.side,) * 2
    for beta in config.betas:
        operators = [run.laplacian(shape, beta=beta, seed=seed) for seed in range(config.configurations)]
        levels = [float(mg.epsilon0(operator.links)) for operator in operators]
        density = lowest_mode(operators[0]).abs().square().sum(dim=-1)
        plaquette = np.mean([float(mg.plaquette(operator.links)) for operator in operators])
        spread = round(float(np.std(levels, ddof=1)), 8)
        rows.append(
            [float(beta), float(plaquette), round(float(np.mean(levels)), 3), spread, float(1 / density.square().sum())]
        )
    header = ["β", "plaquette", "ε₀", "its spread", "sites under the lowest mode"]
    run.table("paper-epsilon0", header, [[harness.setting(beta), *rest] for beta, *rest in rows])

    operator = run.laplacian(shape)
    network, mode = mg.fit(operator, method="unigrid").network, lowest_mode(operator)
    layers = range(1, len(network.layer_table()))
    smooth = [
        float(mg.smoothness(operator, field)) for field in (harness.noise(operator), *map(network.kernel, layers))
    ]
    run.table("paper-smoothness", ["", "noise", *(f"kernel of layer {j}" for j in layers)], [["‖D₀ξ‖²/‖ξ‖²", *smooth]])

    figure, panels = harness.panels(5, 2.8, 3)
    finite = np.array([row[:4] for row in rows if np.isfinite(row[0])])
    panels[0].errorbar(finite[:, 0], finite[:, 2], finite[:, 3], marker="o", markersize=3)
    panels[0].set(xlabel="β", ylabel="ε₀", ylim=(0, None))
    pictures.show(panels[1], pictures.plane(mode), "lowest mode, β = 1")
    for axes, layer in zip(panels[2:], layers[-4:-1], strict=True):
        pictures.show_kernel(axes, network, layer)
    run.figure("paper-disorder", figure)


if __name__ == "__main__":
    main()
