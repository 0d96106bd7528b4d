import math
import os
import shlex
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from torch import Tensor

import torchmg as mg
from torchmg.cli.options import GaugeOptions, OperatorOptions, SourceOptions, checked_device
from torchmg.cli.report import Lines, Summary, Table, stage
from torchmg.setup.families import Family
from torchmg.solving.checked import plain_krylov
from torchmg.storage import files


@dataclass(frozen=True)
class Options(GaugeOptions):
    """Generate the paper's field, train, save, reload, and race plain CG at several masses.

    Args:
        delta_m2: The lowest eigenvalue of the operator.
        steps: Training steps.
        output: The folder for the solver, the plots and TensorBoard's logs.
    """

    shape: str | None = "64x64"
    delta_m2: float = 1e-6
    steps: int = Family.training_steps
    output: str = "runs/demo"


def run(options: Options) -> Summary:
    from torchmg.analysis import pictures

    device = checked_device(options.device)
    OperatorOptions(shape=options.shape, group=options.group).require_memory(device)
    folder = Path(options.output)
    saved, plot, scan = (folder / name for name in ("solver.safetensors", "convergence.png", "slowing-down.png"))
    logs = folder / "tensorboard"
    if folder.exists():
        for path in (saved, plot, scan):
            files.check_writable(path)
    links = options.generate().to(device)
    with stage("operator"):
        operator = mg.covariant_laplacian(links, delta_m2=options.delta_m2)
    with stage("set-up"):
        untrained = mg.fit(operator, steps=0, seed=options.seed)
    folder.mkdir(parents=True, exist_ok=True)
    with stage("training") as progress:
        mg.fit(operator, steps=options.steps, seed=options.seed, log_dir=logs, progress=progress).save(saved)
    solver = mg.load(saved, device=device)
    f = SourceOptions("noise").right_hand_sides(operator, None, options.seed)[0]
    with stage("solve"):
        runs = {
            "plain_CG": _timed(partial(plain_krylov, operator, f)),
            "untrained": _timed(partial(untrained.solve, f, throw=False)),
            "trained": _timed(partial(solver.solve, f, throw=False)),
        }
    histories = {name.replace("_", " "): solution.history for name, (solution, _) in runs.items()}
    with files.atomic(plot) as file:
        pictures.of_histories(histories, operator.extra_repr()).savefig(file, format="png", dpi=130)
    with stage("other masses"):
        masses, counts = _slowing_down(solver, f, options.delta_m2)
    with files.atomic(scan) as file:
        title = f"{'×'.join(map(str, links.shape[1:-2]))} sites, β = {options.beta:g}"
        pictures.of_slowing_down(masses, counts, title).savefig(file, format="png", dpi=130)
    beside_python = Path(os.path.abspath(sys.executable)).with_name("tensorboard")
    return {
        "solver": Lines(solver),
        **{
            name: {
                "iterations": solution.iterations,
                "milliseconds": round(1e3 * seconds, 1),
                "residual": solution.residual,
            }
            for name, (solution, seconds) in runs.items()
        },
        "seconds_of_training": round(progress.seconds, 1),
        "speed_up_of_a_solve": round(runs["plain_CG"][1] / runs["trained"][1], 1),
        "rho": {"untrained": mg.convergence(untrained.network).rho, "trained": mg.convergence(solver.network).rho},
        "converged": all(solution.converged for solution, _ in runs.values()),
        "saved": str(saved),
        "plot": str(plot),
        "plot_of_masses": str(scan),
        "TensorBoard": shlex.join(
            [str(beside_python) if beside_python.exists() else "tensorboard", "--logdir", str(logs)]
        ),
        "masses": Table({"delta_m2": masses, **counts}),
    }


def _slowing_down(solver: mg.Solver, f: Tensor, lightest: float) -> tuple[list[float], dict[str, list[int]]]:
    """The iterations at each power of ten above the lightest δm², with the weights that were trained at that."""
    masses = [10.0**power for power in range(0, math.floor(math.log10(lightest)), -1)] + [lightest]
    operators = [solver.operator.with_mass(solver.operator.mass2 + (mass - lightest)) for mass in masses]
    return masses, {
        "plain_CG": [plain_krylov(operator, f).iterations for operator in operators],
        "trained": [solver.update(operator).solve(f, throw=False).iterations for operator in operators],
    }


def _timed(solve: Callable[[], mg.Solution]) -> tuple[mg.Solution, float]:
    """The fastest of three runs, since the first compiles kernels."""
    times = []
    for _ in range(3):
        start = time.perf_counter()
        solution = solve()
        times.append(time.perf_counter() - start)
    return solution, min(times)
