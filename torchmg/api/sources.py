"""Right-hand sides."""

import math
import re
from collections.abc import Sequence
from typing import Literal

import torch
from torch import Tensor

from torchmg import inputs
from torchmg.inputs import InputError
from torchmg.operators import NativeOperator, Operator, as_native

KINDS = ("point", "wall", "noise")


def source(
    operator: Operator,
    kind: Literal["point", "wall", "noise"] = "point",
    *,
    site: Sequence[int] | str | None = None,
    seed: int = 0,
) -> Tensor:
    """A source of unit norm for each spin and colour, `(columns, *field_shape)`, with spin s and colour c at N s + c.

    Args:
        operator: Gives the shape, number type and device.
        kind: "point"; "wall", constant on the site's time slice; or "noise", random fourth roots of unity there.
        site: Coordinates, by default the origin.
        seed: Fixes the noise.
    """
    operator = as_native(operator, "source")
    where = coordinates(operator, site)
    lattice, inner = operator.field_shape[: len(where)], operator.field_shape[len(where) :]
    profile = torch.zeros(lattice, dtype=operator.dtype, device="cpu")
    if inputs.choice(kind, KINDS, "kind") == "point":
        profile[where] = 1
    elif operator.grid is None:
        raise InputError(f"a {kind} source needs an operator on a lattice")
    else:
        roots = torch.tensor(
            [1, -1, 1j, -1j] if operator.dtype.is_complex else [1, -1], dtype=operator.dtype, device="cpu"
        )
        picks = torch.randint(
            len(roots) if kind == "noise" else 1, lattice[:-1], generator=inputs.generator(seed), device="cpu"
        )
        profile[..., where[-1]] = roots[picks] / math.prod(lattice[:-1]) ** 0.5
    units = torch.eye(math.prod(inner), device=operator.device).view(-1, *[1] * len(lattice), *inner)
    return units * profile.to(operator.device).view(*lattice, *[1] * len(inner))


def coordinates(operator: NativeOperator, site: Sequence[int] | str | None) -> tuple[int, ...]:
    lattice = operator.field_shape if operator.grid is None else operator.grid.shape
    words = ["0"] * len(lattice) if site is None else re.split(r"[,\s]+", str(site).strip(" [](),"))
    if len(words) != len(lattice) or not all(w.isdecimal() and int(w) < n for w, n in zip(words, lattice, strict=True)):
        raise InputError(f"site must be {len(lattice)} coordinates within {lattice}, not {site!r}")
    return tuple(map(int, words))


def make(operator: NativeOperator, kind: str, given: tuple[Tensor, bool] | None, site: str | None, seed: int) -> Tensor:
    """The fields that `read_fields` has `given`, or a `source`. Except for fermions, "noise" is one Gaussian field."""
    if given is None and (kind != "noise" or operator.fermion):
        return source(operator, kind, site=site, seed=seed)  # type: ignore[arg-type]
    if site is not None:
        raise InputError("site applies to point and wall sources, and to the noise of fermions")
    if given is None:
        noise = torch.randn(operator.field_shape, dtype=operator.dtype, generator=inputs.generator(seed), device="cpu")
        return noise.to(operator.device)
    (fields, flat), unknowns = given, math.prod(operator.field_shape)
    inputs.check_finite(fields, kind)
    if flat and fields.shape[1] == unknowns + 1 and fields[:, 0].tolist() == list(range(len(fields))):
        fields = fields[:, 1:]  # pandas numbers the columns in a first line.
    as_columns = fields.ndim == 2 and (flat or len(operator.field_shape) == 1)
    if as_columns and fields.shape[1] != unknowns == len(fields):  # Only the other orientation fits.
        fields = fields.T
    if flat and fields.shape[1] != unknowns:
        raise InputError(f"{kind} must have {unknowns} rows, one per unknown, not {fields.shape[1]}")
    fields = fields.reshape(-1, *operator.field_shape).squeeze(0) if flat else fields
    return operator.as_field(fields.to(operator.device), kind)
