"""The lowest eigenvalue ε₀, above which a mass δm² is counted."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar, overload

import torch
from torch import Tensor

from torchmg import sparse
from torchmg.krylov.lanczos import lowest_eigenvalue, lowest_eigenvector
from torchmg.krylov.problem import Map
from torchmg.modules.derived import constants
from torchmg.operators.native import NativeOperator
from torchmg.runtime import inputs, transforms
from torchmg.runtime.inputs import InputError
from torchmg.split import Split

LANCZOS_LIMIT = 100_000
FOLLOWED_GAP = 1e-10
"""Where ε₀ follows the couplings, it is found as if for this δm², so that it is smooth enough to differentiate."""
SECOND_ORDER = "second derivatives with respect to the couplings of an operator given by delta_m2; give mass2 instead"

Found = TypeVar("Found", bound=float | Tensor)
Lanczos = Callable[[Map, Tensor, float, int, Split], tuple[Found, float]]
"""It finds the lowest eigenvalue or its vector, and a bound on the error."""


@overload
def lowest_level(operator: NativeOperator, tolerance: float, limit: int) -> tuple[float, float]: ...
@overload
def lowest_level(
    operator: NativeOperator, tolerance: float, limit: int, method: Lanczos[Found]
) -> tuple[Found, float]: ...
def lowest_level(
    operator: NativeOperator, tolerance: float, limit: int, method: Lanczos[float | Tensor] = lowest_eigenvalue
) -> tuple[float | Tensor, float]:
    """The lowest eigenvalue, from above, and a bound on its error."""
    with constants():
        operator.check_hermitian()
        start = operator.noise(1, inputs.generator(0), operator.exact_dtype)
        return method(
            partial(sparse.multiply, operator.matrix(start.dtype, grounded=False)),
            start,
            tolerance,
            limit,
            operator.split,
        )


@overload
def settled_lowest(massless: NativeOperator, gap: float) -> float: ...
@overload
def settled_lowest(massless: NativeOperator, gap: float, method: Lanczos[Found]) -> Found: ...
def settled_lowest(
    massless: NativeOperator, gap: float, method: Lanczos[float | Tensor] = lowest_eigenvalue
) -> float | Tensor:
    """ε₀ to a hundredth of δm²."""
    with constants():
        tolerance = max(min(gap / 100, 1e-7), 1e-14 * massless.norm_bound())
    lowest, error = lowest_level(massless, tolerance, LANCZOS_LIMIT, method)
    if error > tolerance:
        raise InputError(f"the lowest eigenvalue did not settle in {LANCZOS_LIMIT} Lanczos steps; give mass2 instead")
    return lowest


def differentiable_lowest(massless: NativeOperator, refused: str = SECOND_ORDER) -> Tensor:
    """ε₀ = (v, D v) for the lowest mode v, which by Hellmann and Feynman need not be differentiated."""
    mode = settled_lowest(massless, FOLLOWED_GAP, lowest_eigenvector)
    with constants():
        # SU(2) levels come in pairs, which a general change of the links splits. Their mean has a derivative.
        mode = sparse.blocks.full(mode, massless.matrix(mode.dtype, grounded=False).quaternion)
    image = sparse.multiply(massless.matrix(mode.dtype, grounded=False), mode)
    energy = torch.div(*massless.split.sums(sparse.dot(mode, image).sum(), sparse.dot(mode, mode).sum()))
    return transforms.first_order_only(energy, refused)
