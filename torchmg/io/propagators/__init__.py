"""Propagator files, which say what was solved. Readers are chosen by content, writers by name."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchmg import inputs
from torchmg.derived import constants
from torchmg.inputs import InputError
from torchmg.io import lime
from torchmg.io.propagators import hdf5, usqcd
from torchmg.operators import Dirac
from torchmg.operators.dirac import as_fermion
from torchmg.storage import files

SUFFIXES = {".h5": hdf5, ".hdf5": hdf5, ".scidac": usqcd, ".lime": usqcd}


@constants()
def save_propagator(
    operator: Dirac, propagator: Any, source: Any, path: files.PathLike, *, attributes: Mapping[str, Any] | None = None
) -> None:
    """Write solutions with their sources, their action and their residual, which is recomputed here.

    Args:
        operator: The fermion D.
        propagator: x, `(*batch, *field_shape)`.
        source: f, shaped like x.
        path: An HDF5 file, `.h5` or `.hdf5`, which needs h5py. Or a SciDAC file, `.scidac` or `.lime`, which holds a
            column for each spin and colour in four dimensions, as USQCD's pairs of source and solution.
        attributes: Further text and numbers to record, such as the ensemble. "source" replaces its description.
    """
    operator, path = as_fermion(operator), Path(path)
    if not isinstance(operator, Dirac):
        raise InputError(f"a propagator file needs a fermion operator, not {type(operator).__name__}")
    x, f = operator.as_field(propagator, "propagator").detach(), operator.as_field(source, "source").detach()
    if x.shape != f.shape or not x.numel():
        raise InputError(f"source must have the shape of propagator, {tuple(x.shape)}, and at least one column")
    writer = writer_for(path, operator, x.numel() // operator.layout.size)
    inputs.check_finite(x, "propagator")
    inputs.check_finite(f, "source")
    columns = [field.reshape(-1, *operator.field_shape) for field in (x, f)]
    residuals = [*map(_residual, [operator] * len(columns[0]), *columns)]
    own = {**operator.action_parameters(), "residual": max(residuals)}
    for name, value in (attributes := dict(attributes or {})).items():
        if name in own or name in hdf5.RESERVED:
            raise InputError(f"the attribute {name!r} is the file's own; give yours another name")
        if not (isinstance(name, str) and name and isinstance(value, str | int | float)):
            raise InputError(f"attributes must be names with text or numbers, not {name!r}: {value!r}")
    about = {**own, "source": _support(columns[1], len(operator.grid.shape)), **attributes}
    with files.atomic(path) as file:
        writer.write(file, operator, x, f, about, residuals)


def load_propagator(path: files.PathLike, *, device: torch.device | str = "cpu") -> Tensor:
    """The solutions in a file of `save_propagator`, or in another program's SciDAC file in USQCD's vector formats."""
    path, device = Path(path), inputs.device(device)
    with files.reading(path):
        if not holds_propagator(path):
            raise InputError("this is neither an HDF5 nor a SciDAC file")
        propagator = (usqcd if files.head(path).startswith(lime.MAGIC) else hdf5).read(path)
        inputs.check_finite(propagator, "the propagator")
    return propagator.to(device)


def holds_propagator(path: Path) -> bool:
    """Whether the file starts like one of the formats, as a SciDAC gauge field does too."""
    return files.head(path).startswith((hdf5.MAGIC, lime.MAGIC))


def writer_for(path: Path, operator: Dirac | None = None, columns: int = 0) -> Any:
    """The module of the format that the suffix names, if that can be written here and holds such fields."""
    writer = SUFFIXES[inputs.choice(path.suffix.lower(), SUFFIXES, "the suffix of a propagator file")]
    if writer is hdf5:
        hdf5.library()
    elif operator is not None:
        usqcd.check(operator, columns)
    return writer


def _residual(operator: Dirac, x: Tensor, f: Tensor) -> float:
    scale = float(inputs.reals(f).abs().max()) or 1.0  # Squares of very large or small numbers are out of range.
    x, f = (field.to(torch.complex128) / scale for field in (x, f))
    left, whole = (float(torch.linalg.vector_norm(inputs.reals(field))) for field in (f - operator(x), f))
    return left / whole if whole else math.inf if left else 0.0


def _support(columns: Tensor, dimensions: int) -> str:
    """Where the source is not zero."""
    covered = columns.any(dim=0).flatten(dimensions).any(dim=-1).nonzero().cpu()
    if len(covered) == 1:
        return "point at " + ",".join(map(str, covered[0].tolist()))
    times = covered[:, -1].unique().tolist()
    return f"{len(covered)} sites " + (f"at time {times[0]}" if len(times) == 1 else f"on {len(times)} time slices")
