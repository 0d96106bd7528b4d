"""Iterations and ρ, before and after training, across volumes, couplings, groups and masses."""

from collections.abc import Sequence

from matplotlib.figure import Figure

import torchmg as mg
from experiments import harness


def main(argv: Sequence[str] | None = None) -> None:
    run = harness.start("convergence", argv)
    rows: list[list] = []
    figure = Figure((6.4, 4), layout="tight")
    axes = figure.add_subplot(xlabel="CG iteration", ylabel="‖f − D x‖ / ‖f‖", yscale="log")
    for case in run.config.cases:
        problem = {"group": "su2", "beta": 1.0, "delta_m2": 1e-6, **case}
        method, shown = problem.pop("method", "vcycle"), case.keys() == {"shape"}
        operator, name = run.laplacian(**problem), harness.lattice_name(case["shape"])
        settings = (harness.setting(float(problem[key])) for key in ("beta", "delta_m2"))
        row: list = [name, harness.group_name(problem["group"]), *settings, method]
        for options, style in (({"steps": 0, "learner": None}, ":"), (run.config.fit, "-")):
            solver = mg.fit(operator, method=method, **options)
            solution = solver.solve(harness.noise(operator))
            row += [solution.iterations, mg.convergence(solver.network).rho]
            if shown:
                label = f"{name}, {'untrained' if style == ':' else 'trained'}"
                axes.plot(solution.history, style, color=f"C{len(rows)}", label=label)
        rows.append(row)
        harness.note(" ".join(map(harness.cell, row)))
    header = ["lattice", "group", "β", "δm²", "method", "untrained: iterations", "ρ", "trained: iterations", "ρ"]
    run.table("convergence", header, rows)
    axes.set(title="SU(2), β = 1, δm² = 1e-6", xticks=range(0, 19, 2))
    axes.legend(fontsize="small")
    run.figure("convergence", figure)


if __name__ == "__main__":
    main()
