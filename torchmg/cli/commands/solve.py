from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, Literal

from torchmg.api import sources
from torchmg.cli import report
from torchmg.cli.options import NetworkOptions, OperatorOptions, check_output, pick
from torchmg.io import matrix_file, solver_file


@dataclass(frozen=True)
class Options(NetworkOptions, OperatorOptions):
    """Solve with a saved solver, or straight from a gauge field or a matrix.

    Args:
        steps: Training steps, unless the input is a saved solver. Training pays only for hundreds of solves.
        source: point (a column for each colour: the propagator), noise, a .npy or .pt file of fields, or a text or
            Matrix Market file with a column for each.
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
    given = None if options.source in sources.KINDS else matrix_file.read_fields(options.source)
    if options.input is not None and solver_file.holds_solver(Path(options.input)):
        options.refuse("a saved solver", "steps", *(field.name for field in fields(NetworkOptions)))
        solver = options.saved_solver()
        f = sources.make(solver.operator, options.source, given, options.site, options.seed)
    else:
        operator = options.operator()
        f = sources.make(operator, options.source, given, options.site, options.seed)
        solver, _ = options.fit(operator, options.steps, options.seed)
    krylov = None if options.krylov == "none" else options.krylov
    with report.stage("solve") as solving:
        solution = solver.solve(f, **pick(options, "rtol", "max_iterations"), krylov=krylov, throw=False)
    summary = report.outcome(solution, solution.x, options.output, solving.seconds)
    return {**summary, **pick(solution, "residual", "history"), "columns": solution.residuals.numel()}
