"""The pion's correlator, from a propagator."""

import math
from typing import Any

import torch
from torch import Tensor

from torchmg import inputs
from torchmg.inputs import InputError
from torchmg.operators import Dirac


def pion_correlator(operator: Dirac, propagator: Any, *, time: int = 0) -> Tensor:
    """C(t) = Σ |S|² over space, spin, colour and all columns, with t counted from the source's `time`.

    For staggered fermions this is the Goldstone pion.
    """
    if not getattr(operator, "fermion", False) or operator.grid is None:
        raise InputError(f"a pion needs a fermion operator, not {type(operator).__name__}")
    field, (*space, extent) = operator.as_field(propagator, "propagator"), operator.grid.shape
    inner = math.prod(operator.field_shape[len(space) + 1 :])
    parts = inputs.reals(field).reshape(-1, extent, inner * (1 + field.is_complex()))
    return parts.square().sum(dim=(0, 2), dtype=torch.float64).roll(-inputs.integer(time, "time"))


def effective_mass(correlator: Any) -> Tensor:
    """acosh((C(t - 1) + C(t + 1)) / 2 C(t)), which is exact for one state on a periodic time axis.

    It is NaN at t = 0, and wherever C is not convex.
    """
    values = inputs.as_tensor(correlator, "correlator")
    if values.ndim != 1 or values.is_complex() or not len(values):
        raise InputError(f"a correlator is one real number for each time, not {values.dtype} {tuple(values.shape)}")
    masses = torch.acosh((values.roll(1) + values.roll(-1)) / (2 * values))
    return masses.index_fill(0, masses.new_zeros(1, dtype=torch.int64), math.nan)
