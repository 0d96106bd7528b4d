"""Propagators in USQCD's SciDAC format: for each spin and colour a record of the source, then one of the solution."""

from __future__ import annotations

import math
import re
from pathlib import Path
from typing import IO, TYPE_CHECKING
from xml.sax.saxutils import escape

import numpy as np
import torch
from torch import Tensor

from torchmg.io import lime
from torchmg.io.parts import LatticeFile
from torchmg.io.propagators import conventions
from torchmg.io.propagators.conventions import Convention
from torchmg.operators import Dirac
from torchmg.operators.coupled import Settings
from torchmg.runtime.inputs import InputError
from torchmg.split import Split
from torchmg.storage import blocks

if TYPE_CHECKING:
    from torch.distributed.device_mesh import DeviceMesh

LONGEST_INFO = 1000
"""Older versions of QIO keep only 1024 characters of a tag."""
RECORDED = re.compile(rf"{conventions.KEY} = (\w{{1,20}});")
UNTRUSTED = re.compile(rf"; {conventions.UNTRUSTED} = ([\d, to]+);")
FIRST_VERSION = re.compile(r"action = [\w ]+; mass = [^;]+; boundary = ")
"""How the attributes start in our files. Those that record no convention are from before there was a choice."""


def check(operator: Dirac, columns: int) -> None:
    if not conventions.is_whole_in_four_dimensions(operator, columns):
        raise InputError(
            f"a SciDAC propagator has four dimensions and a column for each spin and colour, not {columns} columns in "
            f"{len(operator.grid.shape)} dimensions; an .h5 file holds any"
        )
    if not conventions.has_usual_gammas(operator):
        raise InputError("a SciDAC propagator is of D in the DeGrand-Rossi basis; an .h5 file records other gammas")


def write(
    file: IO[bytes],
    operator: Dirac,
    x: Tensor,
    f: Tensor,
    about: Settings,
    residuals: list[float],
    convention: Convention,
) -> None:
    extents = operator.grid.shape
    colours = operator.field_shape[-1]
    has_spin = operator.spins > 1
    vector, prefix = ("DiracFermion", "usqcdProp") if has_spin else ("ColorVector", "usqcdKSProp")
    if len(info := escape("; ".join(f"{name} = {value}" for name, value in about.items())).encode()) > LONGEST_INFO:
        raise InputError(f"a SciDAC file has room for {LONGEST_INFO} bytes of attributes, and these take {len(info)}")
    header = lime.xml(f"{prefix}File", version="1.0", type=f"USQCD_{vector}_Source_Sink_Pairs", info=info.decode())
    lime.write(file, lime.opening(operator.split.whole(extents), header))
    spins = operator.spins if has_spin else 0  # The format gives a colour vector no spins, not one.
    site = {"colors": colours, "spins": spins, "typesize": 16 * operator.layout.components, "datacount": 1}
    for column, pair in enumerate(
        zip(*(field.reshape(-1, *extents, operator.layout.components) for field in (f, x)), strict=True)
    ):
        label = {"version": "1.0", **({"spin": column // colours} if has_spin else {}), "color": column % colours}
        descriptions = (
            lime.xml("usqcdSourceInfo", **label, info=escape(str(about["source"]))),
            lime.xml(
                f"{prefix}Info", **label, info=f"{conventions.KEY} = {convention}; residual = {residuals[column]}"
            ),
        )
        for field, description in zip(pair, descriptions, strict=True):
            stored = field.permute(3, 2, 1, 0, 4).numpy(force=True).astype(">c16", order="C")
            binary, datatype = blocks.in_file_order(stored, operator.split), f"USQCD_D{colours}_{vector}"
            sums = lime.checksums(stored, operator.split)
            lime.write(file, lime.around([(lime.BINARY, binary)], sums, description, datatype, **site))


def read(path: Path, mesh: DeviceMesh | None) -> tuple[Tensor, int, Convention | None, str]:
    """The solutions as they are stored, their number of spins, their convention if recorded, and their untrusted times.

    The solutions' records say which spin and colour they are for. Those of sources, in any form, are passed over.
    """
    file = LatticeFile(path, Split.on(mesh, 4))
    fields = lime.fields(memoryview(file.data), [lime.BINARY])[lime.BINARY]
    solutions = [field for field in fields if "PropInfo" in lime.root(field, lime.USER_RECORD)]
    if not solutions:
        raise InputError("this SciDAC file holds no solutions in one of USQCD's propagator formats")
    extents = lime.extents_in(lime.tag(solutions[0], lime.LATTICE, "dims").split())
    colours = lime.tag(solutions[0], lime.SITE_RECORD, "colors")
    has_spin = "KSProp" not in lime.root(solutions[0], lime.USER_RECORD)
    if colours not in ("1", "2", "3", "4"):
        raise InputError(f"the file states {colours!r} colours")
    inner = (4, int(colours)) if has_spin else (int(colours),)
    names = ("spin", "color")[-len(inner) :]
    by_label = {tuple(lime.tag(field, lime.USER_RECORD, name) for name in names): field for field in solutions}
    wanted = [tuple(map(str, label)) for label in np.ndindex(inner)]
    if len(solutions) != len(wanted) or by_label.keys() != set(wanted):
        raise InputError(f"the file does not hold one solution for each of {len(wanted)} columns; it may be truncated")
    if lime.CHECKSUM in solutions[0] and lime.CHECKSUM not in solutions[-1]:
        raise InputError("the file is truncated before its last checksum")
    columns = torch.stack([_vector(file, by_label[label], extents, inner) for label in wanted])
    propagator = file.split.distributed(columns.to(file.split.device), 1)
    untrusted = UNTRUSTED.search(lime.tag(solutions[0], lime.USER_FILE, "info"))
    return propagator, 4 if has_spin else 1, _convention(solutions), untrusted[1] if untrusted else ""


def _convention(solutions: list[lime.Records]) -> Convention | None:
    """Each solution's record states it, so damage shows although the descriptions have no checksums."""
    found = (RECORDED.match(lime.tag(field, lime.USER_RECORD, "info")) for field in solutions)
    names = {match[1] if match else None for match in found}
    if len(names) > 1:
        raise InputError("the file is damaged: its solutions do not record one convention")
    if (name := names.pop()) is not None:
        return conventions.checked(name, "the recorded convention")
    return conventions.OURS if FIRST_VERSION.match(lime.tag(solutions[0], lime.USER_FILE, "info")) else None


def _vector(file: LatticeFile, field: lime.Records, extents: tuple[int, ...], inner: tuple[int, ...]) -> Tensor:
    size = 8 if lime.tag(field, lime.SITE_RECORD, "precision") == "F" else 16
    stored = file.sites(field["binary"].data, f">c{size}", extents, math.prod(inner))
    lime.verify(field, stored, file.split)
    return torch.from_numpy(stored.astype(complex)).permute(3, 2, 1, 0, 4).unflatten(-1, inner)
