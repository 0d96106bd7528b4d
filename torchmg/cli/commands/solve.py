import math
from dataclasses import dataclass, fields, replace
from functools import partial
from pathlib import Path
from typing import Any, Literal

from torch import Tensor

import torchmg as mg
from torchmg import inputs
from torchmg.api import sources
from torchmg.cli import ensemble, report
from torchmg.cli.options import NetworkOptions, OperatorOptions, check_output, pick
from torchmg.coarsening.learned import FEWEST_SOLVES
from torchmg.io import matrix_file, records, solver_file
from torchmg.operators import Dirac, NativeOperator
from torchmg.storage import files


@dataclass(frozen=True)
class Options(NetworkOptions, OperatorOptions):
    """Solve with a saved solver, or straight from a gauge field or a matrix, or from many.

    Args:
        steps: Training steps, unless the input is a saved solver. Training pays only for hundreds of solves.
        source: point or wall (a column for each spin and colour: the propagator), noise, a .npy or .pt file of fields,
            or a text or Matrix Market file with a column for each.
        site: Where the source is, such as 0,0,0,4. A wall, or a fermion's noise, covers its time slice.
        rtol: The relative residual to reach. By default 1e-8, or 1e-5 in single precision.
        max_iterations: The most passes of the network.
        krylov: none iterates the bare network, as the paper does.
        output: A .npy or .pt file for the solution. It is written only if the solve converged. For several
            files, or a folder of them, it is a folder; the same command then does only what is missing there.
        plot: For fermions, a picture file for the pion correlator and its effective mass.
    """

    steps: int = 0
    source: str = "point"
    site: str | None = None
    rtol: float | None = None
    max_iterations: int = 1000
    krylov: Literal["auto", "cg", "gcr", "none"] = "auto"
    output: str | None = None
    plot: str | None = None
    more_inputs: tuple[str, ...] = ()


def run(options: Options) -> dict[str, Any]:
    if not ensemble.is_meant(options):
        return _solve(options, [])
    options.refuse("an ensemble", "plot", "checkpoint", "long_links")
    names = {field.name for field in fields(OperatorOptions)} - {"input", "device"} | {"source", "site", "rtol"}
    settings = {name: value for name, value in pick(options, *sorted(names)).items() if value != getattr(Options, name)}
    if options.source not in sources.KINDS:
        settings["source"] = records.fingerprint(Path(options.source))
    return ensemble.run(options, partial(_solve, previous=[]), settings)


def _solve(options: Options, previous: list[NativeOperator]) -> dict[str, Any]:
    """The `previous` operator is kept until the next exists, which then shares the index work of its lattice."""
    check_output(options.output, options.input, options.source, options.checkpoint, options.long_links)
    check_output(options.plot, options.input, options.source, options.checkpoint, options.long_links, options.output)
    if options.plot is not None:
        inputs.choice(Path(options.plot).suffix.lower(), (".png", ".pdf", ".svg"), "the suffix of --plot")
    given = None if options.source in sources.KINDS else matrix_file.read_fields(options.source)
    if options.input is not None and solver_file.holds_archive(Path(options.input)):
        options.refuse("a saved solver", "steps", *(field.name for field in fields(NetworkOptions)))
        solver = options.saved_solver()
        f = _source(options, solver.operator, given)
    else:
        previous[:] = [operator := options.operator()]
        f = _source(options, operator, given)
        if options.learner.lower() == "auto" and f.numel() < FEWEST_SOLVES * math.prod(operator.field_shape):
            options = replace(options, learner="none")
        solver, _ = options.fit(operator, options.steps, options.seed)
    krylov = None if options.krylov == "none" else options.krylov
    with report.stage("solve") as solving:
        solution = solver.solve(f, **pick(options, "rtol", "max_iterations"), krylov=krylov, throw=False)
    summary = report.outcome(solution, solution.x, options.output, solving.seconds, options.input)
    summary |= {**pick(solution, "residual", "history"), "columns": solution.residuals.numel()}
    summary |= {
        "learner": solver.network.written_by,
        "fallbacks": [*dict.fromkeys(solver.fallbacks + solution.fallbacks)] or None,
    }
    if solution.converged and solver.operator.fermion:
        summary |= _pion(options, solver.operator, solution.x)
    return summary


def _source(options: Options, operator: NativeOperator, given: Any) -> Tensor:
    if not operator.fermion:
        options.refuse("anything but fermions", "plot")
    return sources.make(operator, options.source, given, options.site, options.seed)


def _pion(options: Options, operator: Dirac, propagator: Tensor) -> dict[str, Any]:
    correlator = mg.pion_correlator(operator, propagator, time=sources.coordinates(operator, options.site)[-1])
    masses = mg.effective_mass(correlator)
    if options.plot is not None:
        from torchmg.analysis import pictures

        with files.atomic(options.plot) as file:
            pictures.of_pion(correlator, masses).savefig(file, format=Path(options.plot).suffix[1:].lower())
    columns = {"t": list(range(len(masses))), "correlator": correlator.tolist(), "effective_mass": masses.tolist()}
    return {"plot": options.plot, "pion": report.Table(columns)}
