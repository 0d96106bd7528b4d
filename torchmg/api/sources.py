"""Right-hand sides."""

import math
import re

import torch
from torch import Tensor

from torchmg import inputs
from torchmg.inputs import InputError
from torchmg.operators import Operator

KINDS = ("point", "noise")


def make(operator: Operator, kind: str, given: Tensor | None, site: str | None, seed: int) -> Tensor:
    """The fields that were `given`, or else a source of one of the `KINDS`."""
    if site is not None and kind != "point":
        raise InputError("site applies to a point source only")
    if given is not None:
        inputs.check_finite(given, kind)
        return operator.as_field(given.to(operator.device), kind)
    if kind == "noise":
        return torch.randn(operator.field_shape, dtype=operator.dtype, generator=inputs.generator(seed)).to(
            operator.device
        )
    lattice = operator.grid.shape
    words = ["0"] * len(lattice) if site is None else re.split(r"[,\s]+", site.strip(" []()"))
    if len(words) != len(lattice) or not all(w.isdecimal() and int(w) < n for w, n in zip(words, lattice, strict=True)):
        raise InputError(f"site must be {len(lattice)} coordinates within {lattice}, not {site!r}")
    inner = operator.field_shape[len(lattice) :]
    columns = math.prod(inner)
    source = torch.zeros((columns, *operator.field_shape), dtype=operator.dtype, device=operator.device)
    source.movedim(0, len(lattice))[tuple(map(int, words))][:] = torch.eye(columns).view(columns, *inner)
    return source
