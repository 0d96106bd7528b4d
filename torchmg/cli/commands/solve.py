import math
from dataclasses import dataclass, fields, replace
from functools import partial
from pathlib import Path
from typing import Any, Literal

from torch import Tensor

import torchmg as mg
from torchmg import inputs
from torchmg.api import sources
from torchmg.api.one_call import effort
from torchmg.cli import ensemble, report
from torchmg.cli.options import NetworkOptions, OperatorOptions, check_output, check_result, pick
from torchmg.inputs import InputError
from torchmg.io import matrix_file, records, solver_file
from torchmg.operators import Dirac, NativeOperator
from torchmg.ranks import Ranks
from torchmg.storage import files


class _Default(str):
    """It is told from the same word as the user typed it."""


class _DefaultCount(int):
    """The same for a number."""


ASSUMED, UNLESS_REPAID = _Default("point"), _DefaultCount(0)


@dataclass(frozen=True)
class Options(NetworkOptions, OperatorOptions):
    """Solve with a saved solver, or straight from a gauge field or a matrix, or from many.

    A second file of right-hand sides, as in `torchmg solve A.mtx b.txt`, is the source.

    Args:
        steps: Training steps, unless the input is a saved solver. Unless it is given, as many as the solves repay.
        source: point or wall (a column for each spin and colour: the propagator), noise, a .npy or .pt file of fields,
            or a text, CSV or Matrix Market file with a column for each.
        site: Where the source is, such as 0,0,0,4. A wall, or a fermion's noise, covers its time slice.
        rtol: The relative residual to reach. By default 1e-8, or 1e-5 in single precision, or what rounding allows.
        atol: An absolute residual that is enough.
        max_iterations: The most passes of the network.
        krylov: none iterates the bare network, as the paper does.
        output: A .npy, .pt, .mtx, .txt or .csv file for the solution. It is written only if the solve converged. For
            several files, or a folder of them, it is a folder; the same command then does only what is missing there.
        plot: For fermions, a picture file for the pion correlator and its effective mass.
    """

    steps: int = UNLESS_REPAID
    source: str = ASSUMED
    site: str | None = None
    rtol: float | None = None
    atol: float = 0.0
    max_iterations: int = 1000
    krylov: Literal["auto", "cg", "gcr", "none"] = "auto"
    output: str | None = None
    plot: str | None = None
    more_inputs: tuple[str, ...] = ()


def run(options: Options) -> dict[str, Any]:
    if len(options.more_inputs) == 1 and _are_operator_and_source(options.input or "", options.more_inputs[0]):
        if options.source is not ASSUMED:
            raise InputError(f"{options.more_inputs[0]} holds right-hand sides, and --source gives others")
        options = replace(options, source=options.more_inputs[0], more_inputs=())
    elif (
        (kind := options.source.strip().lower()) in sources.KINDS
        and kind != options.source
        and not Path(options.source).exists()
    ):
        options = replace(options, source=kind)
    if options.source is ASSUMED and options.site is None and Ranks.here().index == 0:
        report.note("No right-hand side was given, so a point source at the origin is assumed; --source gives another.")
    if not ensemble.is_meant(options):
        return _solve(options, [])
    options.refuse("an ensemble", "plot", "checkpoint", "long_links")
    names = {field.name for field in fields(OperatorOptions)} - {"input", "device"} | {"source", "site", "rtol", "atol"}
    settings = {name: value for name, value in pick(options, *sorted(names)).items() if value != getattr(Options, name)}
    if options.source not in sources.KINDS:
        settings["source"] = records.fingerprint(Path(options.source))
    return ensemble.run(options, partial(_solve, previous=[]), settings)


def _are_operator_and_source(first: str, second: str) -> bool:
    return Path(first).is_file() and Path(second).is_file() and matrix_file.holds_fields(Path(second))


def _solve(options: Options, previous: list[NativeOperator]) -> dict[str, Any]:
    """The `previous` operator is kept until the next exists, which then shares the index work of its lattice."""
    check_result(options.output, options.input, options.source, options.checkpoint, options.long_links)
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
        if options.solves is None and options.krylov == "auto":
            columns = f.numel() // math.prod(operator.field_shape)
            options = replace(options, solves=effort(columns, options.max_iterations).get("solves"))
        steps = None if options.steps is UNLESS_REPAID and options.solves else int(options.steps)
        solver, _ = options.fit(operator, steps, options.seed)
    krylov = None if options.krylov == "none" else options.krylov
    with report.stage("solve") as solving:
        solution = solver.solve(f, **pick(options, "rtol", "atol", "max_iterations"), krylov=krylov, throw=False)
    summary = report.outcome(
        solution, solution.x, math.prod(solver.operator.field_shape), options.output, solving.seconds, options.input
    )
    summary |= {**pick(solution, "residual", "rtol", "history"), "columns": solution.residuals.numel()}
    summary["source"] = options.source + " (assumed)" * (options.source is ASSUMED and options.site is None)
    summary |= {
        "choice": solver.choice,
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
