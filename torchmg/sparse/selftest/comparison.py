"""Compares one form of a primitive, on some device, with the reference on the CPU."""

import math
from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchmg.sparse import health, reference
from torchmg.sparse.forms import Form
from torchmg.sparse.selftest.samples import SampleArguments

TOLERANCE = 500
"""In units of the precision's ε, against the largest value. Sums in another order differ by a few."""
LARGE_TOLERANCE = 5000
"""The same on a large lattice. Over 16 MB, the reference's own sums in single precision are off by up to 430."""


class Outcome(NamedTuple):
    error: float
    """The largest difference, relative to the largest value."""
    flaw: str | None
    """What is wrong, to follow the kernel's name in a sentence."""


def run(
    form: Form, primitive: Callable, device: torch.device, expected: Callable | None = None, sites: int | None = None
) -> Outcome:
    """Results are compared, and all arguments too, whether or not the primitive is meant to change them.

    With `sites` there is one call on a lattice of that size, in place of several on small and irregular arguments.
    """
    expected = expected or getattr(reference, form.primitive)
    error = 0.0
    with torch.device("cpu"):
        calls = [SampleArguments(form, place, sites).calls() for place in (device, torch.device("cpu"))]
        for ours, theirs in islice(zip(*calls, strict=True), 1 if sites else None):
            wanted = list(_values((expected(*theirs), theirs)))
            try:
                found = list(_values((primitive(*ours), ours)))
            except torch.OutOfMemoryError:
                raise
            except Exception as failure:
                return Outcome(math.inf, f"failed to compile or run ({health.summary(failure)})")
            error = max(error, *map(_difference, found, wanted)) if len(found) == len(wanted) else math.inf
    epsilon = max(torch.finfo(dtype).eps for dtype in (torch.float64, *form.dtypes))
    allowed = (LARGE_TOLERANCE if sites else TOLERANCE) * epsilon
    return Outcome(error, None if error <= allowed else f"differs from the reference by {error:.1e}")


def _values(thing: object) -> Iterator[Tensor | int]:
    if isinstance(thing, tuple):
        for part in thing:
            yield from _values(part)
    elif isinstance(thing, Tensor | int):
        yield thing.cpu() if isinstance(thing, Tensor) else thing


def _difference(found: Any, wanted: Tensor | int) -> float:
    if not isinstance(wanted, Tensor):
        return 0.0 if found == wanted else math.inf
    if (found.shape, found.dtype) != (wanted.shape, wanted.dtype):
        return math.inf
    if not wanted.numel():
        return 0.0
    error = float((found - wanted).abs().max() / wanted.abs().max().clamp(min=1e-30))
    return math.inf if math.isnan(error) else error
