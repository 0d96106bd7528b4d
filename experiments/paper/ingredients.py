"""What learning needs: the literal rule of §5, and then each ingredient of ours in turn."""

from collections.abc import Sequence
from typing import Any

import torchmg as mg
from experiments import harness
from experiments.paper.common import lowest_mode
from experiments.paper.training import train

STAGES: dict[str, dict[str, Any]] = {
    "§5 literally: free A, R, ω; white noise": {
        "method": "feedforward",
        "tied": False,
        "start": "blind",
        "constrained": False,
        "loss": "white",
    },
    "+ tied weights": {"tied": True},
    "+ symmetric Gauss-Seidel cycle": {"method": "vcycle"},
    "+ minimum-energy start": {"start": "auto"},
    "+ constraint kept while training": {"constrained": True},
    "+ slow errors, energy norm: the default": {"loss": "slow"},
    "the default without the constraint": {"constrained": False},
}


def main(argv: Sequence[str] | None = None) -> None:
    run, rows = harness.start("paper.ingredients", argv), []
    config = run.config
    options: dict[str, Any] = {}
    operators = [run.laplacian(config.shape, delta_m2=gap) for gap in config.delta_m2]
    mode = lowest_mode(operators[-1])
    for name, change in STAGES.items():
        options |= change
        row: list[Any] = [name]
        for operator in operators:
            solver = mg.fit(operator, steps=0, precision="double", **options)
            train(solver.network, config.steps, loss=options["loss"], batch_size=8 if options["loss"] == "white" else 1)
            tau = max(mg.convergence(solver.network, start=start).tau for start in (None, mode))
            solution = solver.solve(harness.noise(operator), throw=False)
            row += [tau, solution.iterations if solution.converged else f"> {solution.iterations}"]
        rows.append(row)
        harness.note(str(row))
    header = [title for gap in config.delta_m2 for title in (f"τ at δm² = {harness.setting(gap)}", "CG iterations")]
    run.table("paper-ingredients", ["learning rule", *header], rows)
    figure, (axes,) = harness.panels(1, 8)
    for index, gap in enumerate(config.delta_m2):
        axes.semilogx([row[1 + 2 * index] for row in rows], list(STAGES), "o", label=f"δm² = {gap:g}")
    axes.invert_yaxis()
    axes.set(xlabel="τ")
    axes.legend()
    run.figure("paper-ingredients", figure)


if __name__ == "__main__":
    main()
