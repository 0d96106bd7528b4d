import math
from dataclasses import dataclass, fields, replace
from functools import partial
from pathlib import Path
from typing import Any, Literal

from torch import Tensor

import torchmg as mg
from torchmg.api import masses
from torchmg.api.one_call import effort
from torchmg.cli import ensemble, outputs, report
from torchmg.cli.options import (
    MesonOptions,
    NetworkOptions,
    OperatorOptions,
    SourceOptions,
    SplitOptions,
    changed,
    check_output,
    pick,
)
from torchmg.cli.options.checks import holds_solver
from torchmg.cli.options.source import ASSUMED
from torchmg.io import matrix_file, records
from torchmg.lattice.geometry import parse_shape
from torchmg.operators import NativeOperator
from torchmg.runtime.inputs import InputError
from torchmg.solving.checked import SEVERITY
from torchmg.split.ranks import Ranks

NETWORK_OPTIONS = ("steps", *(field.name for field in fields(NetworkOptions)))


class _DefaultCount(int):
    """A default that can be told apart from the same number typed by the user."""


CHOSEN_BY_SOLVES = _DefaultCount(0)


@dataclass(frozen=True)
class Options(SplitOptions, SourceOptions, MesonOptions, NetworkOptions, OperatorOptions):
    """Solve with a saved solver, or straight from a gauge field or a matrix, or from many.

    A second file of right-hand sides, as in `torchmg solve A.mtx b.txt`, is the source. One of --mass, --kappa, --mu
    and --mass2 may be a list, such as 0.12,0.13.

    Args:
        steps: Training steps, unless the input is a saved solver. If it is not given, they are chosen by the number of
            right-hand sides.
        adjoint: Solve with D† instead.
        rtol: The relative residual to reach. By default 1e-8, or 1e-5 in single precision, or what rounding allows.
        atol: An absolute residual that is enough.
        max_iterations: The most passes of the network.
        krylov: none iterates the bare network, as the paper does.
        output: A .npy, .pt, .mtx, .txt or .csv file for the solution, or for a fermion's an .h5 or .scidac file. It is
            written only if the solve converged. For several files, or a folder of them, it is a folder; the same
            command then does only what is missing there.
        format: The format of the solutions in such a folder.
    """

    steps: int = CHOSEN_BY_SOLVES
    adjoint: bool = False
    rtol: float | None = None
    atol: float = 0.0
    max_iterations: int = 1000
    krylov: Literal["auto", "cg", "gcr", "none"] = "auto"
    output: str | None = None
    format: Literal["npy", "h5", "scidac"] = "npy"
    more_inputs: tuple[str, ...] = ()


def run(options: Options) -> dict[str, Any]:
    if len(options.more_inputs) == 1 and _are_operator_and_source(options.input or "", options.more_inputs[0]):
        if options.source is not ASSUMED:
            raise InputError(f"{options.more_inputs[0]} holds right-hand sides, and --source gives others")
        options = replace(options, source=options.more_inputs[0], more_inputs=())
    elif options.source_kind not in (None, options.source):
        options = replace(options, source=options.source_kind)
    if options.source is ASSUMED and options.site is None and Ranks.here().index == 0:
        report.note("No right-hand side was given, so a point source at the origin is assumed; --source gives another.")
    options.refuse("several masses", *["krylov"] * (options.several() is not None))
    if not ensemble.is_meant(options):
        options.refuse("one file, whose --output tells its format", "format")
        return _solve(options, [])
    options.refuse("an ensemble", "plot", "checkpoint", "long_links")
    names = {field.name for group in (OperatorOptions, SourceOptions, MesonOptions) for field in fields(group)}
    names = names - {"input", "device"} | {"rtol", "atol", "adjoint", "format"}
    settings = changed(options, *sorted(names))
    if options.source_kind is None:
        settings["source"] = records.fingerprint(Path(options.source))
    return ensemble.run(options, partial(_solve, previous=[]), report.plain(settings))


def _are_operator_and_source(first: str, second: str) -> bool:
    return Path(first).is_file() and Path(second).is_file() and matrix_file.holds_fields(Path(second))


def _solve(options: Options, previous: list[NativeOperator]) -> dict[str, Any]:
    """The `previous` operator is kept until the next exists, which then shares the index work of its lattice."""
    read = options.input, options.source, options.checkpoint, options.long_links
    outputs.check(options, *read)
    check_output(options.plot, *read, options.output)
    options.check_plot()
    given, several, solver = options.read_source(), options.several(), None
    if options.input is None and options.shape is not None:
        options.check_source(len(parse_shape(options.shape)))
    if holds_solver(options.input):
        options.refuse("a saved solver", *NETWORK_OPTIONS)
        solver = options.saved_solver(lightest=True)
    operator: Any = options.operator(lightest=True) if solver is None else solver.operator
    previous[:] = [operator]
    f, gaussian = options.right_hand_sides(operator, given, options.seed)
    columns = f.numel() // math.prod(operator.field_shape)
    options.check_mesons(operator, columns, options.source_kind)
    outputs.check_fields(options, operator, columns)
    operators = [operator] if several is None else masses.varied(operator, dict([several]))[1]
    chosen = options.steps is not CHOSEN_BY_SOLVES or changed(options, *NETWORK_OPTIONS)
    if solver is None and (several is None or chosen):
        solver = _fitted(options, operator, columns * len(operators))
    with report.stage("solve") as solving:
        solutions = _solutions(options, solver or operator, f)
    summary = _summary(options, solutions, solver, solving.seconds)
    if summary["converged"]:
        summary["output"] = outputs.write(options, operators, [solution.x for solution in solutions], f)
    if summary["converged"] and operator.fermion:
        names = [""] if several is None else map(repr, several[1])
        propagators = {name: solution.x for name, solution in zip(names, solutions, strict=True)}
        summary |= options.correlators(
            operator.dagger() if options.adjoint else operator, propagators, options.site, gaussian
        )
    return summary


def _fitted(options: Options, operator: NativeOperator, solves: int) -> mg.Solver:
    if options.solves is None and options.krylov == "auto":
        options = replace(options, solves=effort(solves, options.max_iterations).get("solves"))
    steps = None if options.steps is CHOSEN_BY_SOLVES and options.solves else int(options.steps)
    return options.fit(operator, steps, options.seed)[0]


def _solutions(options: Options, solver: Any, f: Tensor) -> list[mg.Solution]:
    """With several masses, the `solver` may be the operator itself."""
    settings: Any = {**pick(options, "rtol", "atol", "max_iterations", "adjoint"), "throw": False}
    if (several := options.several()) is not None:
        return mg.solve_masses(solver, f, seed=options.seed, **settings | dict([several]))
    return [solver.solve(f, krylov=None if options.krylov == "none" else options.krylov, **settings)]


def _summary(options: Options, solutions: list[mg.Solution], solver: Any, seconds: float) -> dict[str, Any]:
    """With several masses, the single figures are those of the worst."""
    worst, several = max(solutions, key=lambda one: (SEVERITY.index(one.status), one.iterations)), options.several()
    subject = [options.input] * bool(options.input)
    if several is not None and not worst.converged:
        subject.append(f"{several[0]} = {several[1][[one is worst for one in solutions].index(True)]}")
    summary = report.outcome(worst, seconds, ", ".join(map(str, subject)))
    summary |= {"residual": max(one.residual for one in solutions), **pick(worst, "rtol", "history")}
    fallbacks = [*(solver.fallbacks if solver else ()), *(text for one in solutions for text in one.fallbacks)]
    summary |= {
        "columns": worst.residuals.numel(),
        "source": options.source + " (assumed)" * (options.source is ASSUMED and options.site is None),
        "choice": worst.choice,
        "learner": solver and solver.network.written_by,
        "fallbacks": [*dict.fromkeys(fallbacks)] or None,
    }
    if several is not None:
        each = {name: [getattr(one, name) for one in solutions] for name in ("status", "iterations", "residual")}
        summary["masses"] = report.Table({several[0]: list(several[1]), **each})
    return summary
