from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, Literal

import torchmg as mg
from torchmg.api import sources
from torchmg.api.operators import with_mass
from torchmg.cli import report
from torchmg.cli.options import GaugeOptions, NetworkOptions, OperatorOptions, check_output, checked_device, pick
from torchmg.inputs import InputError
from torchmg.io import files, solver_file


@dataclass(frozen=True)
class Options(NetworkOptions, OperatorOptions):
    """Solve with a saved solver, or straight from a gauge field.

    Args:
        steps: Training steps, if the input is a gauge field. Training pays only for hundreds of solves.
        source: point (a column for each colour: the propagator), noise, or a .npy or .pt file of fields.
        site: Where the point source is, such as 0,0,0,4. By default the origin.
        rtol: The relative residual to reach. By default 1e-8, or 1e-5 in single precision.
        max_iterations: The most passes of the network.
        krylov: none iterates the bare network, as the paper does.
        output: A .npy or .pt file for the solution. It is written only if the solve converged.
    """

    steps: int = 0
    source: str = "point"
    site: str | None = None
    rtol: float | None = None
    max_iterations: int = 1000
    krylov: Literal["auto", "cg", "none"] = "auto"
    output: str | None = None


def run(options: Options) -> dict[str, Any]:
    check_output(options.output, options.input, options.source, options.checkpoint)
    given = None if options.source in sources.KINDS else files.read_tensor(options.source)
    if options.input is not None and solver_file.holds_solver(Path(options.input)):
        solver = _loaded(options, options.input)
        f = sources.make(solver.operator, options.source, given, options.site, options.seed)
    else:
        operator = options.operator()
        f = sources.make(operator, options.source, given, options.site, options.seed)
        solver, _ = options.fit(operator, options.steps, options.seed)
    krylov = None if options.krylov == "none" else options.krylov
    with report.stage("solve") as solving:
        solution = solver.solve(f, **pick(options, "rtol", "max_iterations"), krylov=krylov, throw=False)
    if not solution.converged:
        report.complain(solution.explain())
    elif options.output is not None:
        files.write_tensor(solution.x, options.output)
    return {
        **pick(solution, "converged", "status", "iterations", "residual", "history"),
        "columns": solution.residuals.numel(),
        "seconds": solving.seconds,
        "output": options.output if solution.converged else None,
    }


def _loaded(options: Options, path: str) -> mg.Solver:
    """The saved solver, moved to another mass if one is given."""
    fixed = {field.name for group in (NetworkOptions, GaugeOptions) for field in fields(group)} - {"seed"}
    for name in sorted(fixed | {"steps", "boundary"}):
        if getattr(options, name) != getattr(Options, name):
            raise InputError(f"--{name} does not apply to a saved solver")
    with report.stage("load"):
        solver = mg.load(path, device=checked_device(options.device))
    if options.mass2 is None and options.delta_m2 is None:
        return solver
    with report.stage("update"):
        return solver.update(with_mass(solver.operator, options.mass2, options.delta_m2))
