"""A singular system has a solution only if f has no part along the zero modes."""

import torch
from torch import Tensor

from torchmg import sparse
from torchmg.operators.null_space import NullSpace
from torchmg.runtime.inputs import InputError
from torchmg.solving.accuracy import DEFAULT_RTOL
from torchmg.solving.request import Request

NEGLIGIBLE = 1e-13
"""A smaller share of f in the null space may be the rounding of the zero modes themselves."""
ROUNDED_AWAY = (
    "f holds numbers of single precision, whose rounding has left a part in the operator's null space. x solves the "
    "rest, and solution.rtol is what was reached; with project set to true there is no warning"
)


def shares_outside(null_space: NullSpace, rhs: Tensor) -> Tensor:
    """The share of each column that is not in the operator's range, on the host."""
    outside = null_space.part(rhs)
    return (sparse.dot(outside, outside) / sparse.dot(rhs, rhs)).cpu().nan_to_num().sqrt()


def is_off_by_rounding(
    null_space: NullSpace, rhs: Tensor, rtol: Tensor | float, request: Request, has_members: bool = False
) -> bool:
    """False if f is consistent to the tolerance. True if the user gave none, and it is consistent to the precision
    that its values have. Any other f is refused. If the operator `has_members`, each column is that of one."""
    shares = shares_outside(null_space, rhs)
    is_off = (shares > rtol) & (shares > NEGLIGIBLE)
    if not is_off.any():
        return False
    single = torch.complex64 if rhs.is_complex() else torch.float32
    is_single = (rhs.to(single) == rhs).flatten(0, 1).all(dim=0).cpu()
    is_rounding = is_single & (shares <= DEFAULT_RTOL[torch.float32])
    if request.tolerance.is_default and (is_rounding | ~is_off).all():
        return True
    member = f" for member {int(shares.argmax())}" if has_members else ""
    raise InputError(
        f"f is inconsistent{member}: the operator is singular, and {float(shares.max()):.1e} of f lies in its null "
        "space. Set project to true to drop that part, which gives the least-squares solution. Or make f orthogonal "
        "to the zero modes (for a graph Laplacian, make it sum to zero on each connected component), or fix some "
        "unknowns"
    )


def projected(null_space: NullSpace, rhs: Tensor) -> Tensor:
    """If nearly all of it is null, one projection leaves rounding noise of any direction. So there are two."""
    return null_space.remove(null_space.remove(rhs))
