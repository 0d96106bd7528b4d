"""The files that a solve writes: one array, or a propagator file for each mass."""

from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import torchmg as mg
from torchmg.cli.options import LinkOptions, SourceOptions, changed, check_output, check_result
from torchmg.io import propagators, results
from torchmg.runtime.inputs import InputError


def is_propagator(output: str | Path | None) -> bool:
    return output is not None and Path(output).suffix.lower() in propagators.SUFFIXES


def paths(options: Any, output: Path) -> list[Path]:
    """A propagator file is for one mass, so with several each gets that in its name."""
    if (several := options.several()) is None or not is_propagator(output):
        return [output]
    return [output.with_name(f"{output.stem}.{several[0]}{value!r}{output.suffix}") for value in several[1]]


def check(options: Any, *inputs: str | None) -> None:
    """Checks, before any work, that the output can be written."""
    if not is_propagator(options.output):
        return check_result(options.output, *inputs, also=tuple(propagators.SUFFIXES))
    for path in paths(options, Path(options.output)):
        check_output(str(path), *inputs)
    propagators.writer_for(Path(options.output))
    return None


def check_fields(options: Any, operator: Any, columns: int) -> None:
    """Checks, before the set-up and the solve, that the format can hold these solutions."""
    if is_propagator(options.output):
        if not operator.fermion:
            raise InputError(f"{options.output} would be a propagator file, which is for fermions; use .npy")
        propagators.writer_for(Path(options.output), operator.dagger() if options.adjoint else operator, columns)


def write(options: Any, operators: Sequence[Any], solutions: Sequence[Tensor], f: Tensor) -> Any:
    """The name of the file, or a list of them. An array has an axis for several masses first."""
    if options.output is None:
        return None
    if not is_propagator(options.output):
        array = solutions[0] if options.several() is None else torch.stack([*solutions])
        results.write(array, options.output, operators[0].layout.size)
        return options.output
    recorded = (one.name for group in (SourceOptions, LinkOptions) for one in fields(group))
    attributes = {"source": options.source, **changed(options, *recorded)}
    attributes |= {"seed": options.seed} | ({"input": Path(options.input).name} if options.input else {})
    attributes = {name: str(value) if isinstance(value, str | tuple) else value for name, value in attributes.items()}
    names = [*map(str, paths(options, Path(options.output)))]
    for name, operator, x in zip(names, operators, solutions, strict=True):
        mg.save_propagator(operator.H if options.adjoint else operator, x, f, name, attributes=attributes)
    return options.output if len(names) == 1 else names
