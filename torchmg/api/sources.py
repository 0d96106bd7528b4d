"""Right-hand sides."""

import math
import re

import torch
from torch import Tensor

from torchmg import inputs
from torchmg.inputs import InputError
from torchmg.operators import Operator

KINDS = ("point", "noise")


def make(operator: Operator, kind: str, given: tuple[Tensor, bool] | None, site: str | None, seed: int) -> Tensor:
    """The fields that `read_fields` has `given`, or else a source of one of the `KINDS`."""
    if site is not None and kind != "point":
        raise InputError("site applies to a point source only")
    if given is not None:
        fields, flat = given
        inputs.check_finite(fields, kind)
        if flat and fields.shape[1] != math.prod(operator.field_shape):
            raise InputError(
                f"{kind} must have {math.prod(operator.field_shape)} rows, one per unknown, not {fields.shape[1]}"
            )
        fields = fields.reshape(-1, *operator.field_shape).squeeze(0) if flat else fields
        return operator.as_field(fields.to(operator.device), kind)
    if kind == "noise":
        return torch.randn(operator.field_shape, dtype=operator.dtype, generator=inputs.generator(seed)).to(
            operator.device
        )
    lattice = operator.field_shape if operator.grid is None else operator.grid.shape
    words = ["0"] * len(lattice) if site is None else re.split(r"[,\s]+", site.strip(" []()"))
    if len(words) != len(lattice) or not all(w.isdecimal() and int(w) < n for w, n in zip(words, lattice, strict=True)):
        raise InputError(f"site must be {len(lattice)} coordinates within {lattice}, not {site!r}")
    inner = operator.field_shape[len(lattice) :]
    columns = math.prod(inner)
    source = torch.zeros((columns, *operator.field_shape), dtype=operator.dtype, device=operator.device)
    source.movedim(0, len(lattice))[tuple(map(int, words))][:] = torch.eye(columns).view(columns, *inner)
    return source
