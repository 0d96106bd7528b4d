"""How the threads of the hop and of the kernels on rows divide a form's work."""

from functools import cache

import numpy as np
import torch
import triton.language as tl
from triton.language import constexpr

from torchmg.sparse.forms import Form, depth, padded
from torchmg.sparse.gpu import hop_kernel, row_kernels
from torchmg.sparse.hopping import SIGMAS

MOST_HELD = 4
"""For one column, two threads share the rows of a block that has more than these. There is little to reuse, and more
threads have more loads under way."""
MOST_IN_A_TURN = 256
"""The bytes of the products in one pass of a thread's loop. Twice as many make the assembler spill registers."""
_CLOVER = {"": "", "then clover": "hop", "plus clover": "base"}


def real_type(*dtypes: torch.dtype) -> tl.dtype:
    return tl.float64 if any(dtype.to_real() == torch.float64 for dtype in dtypes) else tl.float32


def held_rows(form: Form) -> int:
    rows = form.block[0]
    halved = form.primitive == "multiply" and form.one_column and rows > MOST_HELD and rows % 2 == 0
    return rows // 2 if halved else rows


def hop_lanes(form: Form) -> int:
    return padded(form.block[1]) if form.one_column else 1


@cache
def of_rows(form: Form, size: int) -> row_kernels.Shape:
    rows, columns = form.block
    values = {
        "rows": rows,
        "columns": columns,
        "quaternion": form.quaternion,
        "complex": form.dtypes[0].is_complex,
        "real": real_type(*form.dtypes),
        "one_column": form.one_column,
        "held": held_rows(form),
        "depth": _depth_of_a_turn(form),
        "width": form.width,
        "lanes": form.lanes,
        "size": size,
    }
    return row_kernels.Shape(**{name: constexpr(value) for name, value in values.items()})


@cache
def of_hop(form: Form, size: int) -> hop_kernel.Shape:
    dimensions, colours = form.block
    sigmas = -SIGMAS[dimensions]
    phases = sigmas.sum(axis=2)
    values = {
        "dimensions": dimensions,
        "colours": colours,
        "spins": dimensions // 2,
        "swaps": _as_bits(sigmas[:, 0, 0] == 0),
        "turns": _as_bits(phases[:, 0].real == 0),
        "negative": _as_bits(phases.real + phases.imag < 0),
        "clover": _CLOVER[form.variant],
        "packed": form.compact,
        "real": real_type(*form.dtypes),
        "one_column": form.one_column,
        "held": 1 if form.one_column else colours,
        "lanes": hop_lanes(form),
        "size": size,
    }
    return hop_kernel.Shape(**{name: constexpr(value) for name, value in values.items()})


def _depth_of_a_turn(form: Form) -> int:
    """A thread without other lanes takes a whole block at once, if that fits its registers."""
    products = held_rows(form) * form.block[1] * form.width
    return form.block[1] if form.lanes == 1 and products * form.dtypes[0].itemsize <= MOST_IN_A_TURN else depth(form)


def _as_bits(flags: np.ndarray) -> int:
    return sum(1 << int(bit) for bit in np.flatnonzero(flags))
