"""What is asked of a solution, and what the rows' scales and the precision mean for that."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from torchmg import sparse
from torchmg.krylov.problem import Map
from torchmg.krylov.refine import PROGRESS, Equilibration, Refined, Refinement
from torchmg.operators import NativeOperator
from torchmg.runtime import inputs
from torchmg.runtime.inputs import InputError
from torchmg.split import Split

DEFAULT_RTOL = {torch.float32: 1e-5, torch.float64: 1e-8}
ROUNDINGS = 4
"""A residual within so many ε of |D| |x| is all that rounding x and the product allows."""
LOOSEST = 1e-5
"""If the user gives no tolerance, a solve in double precision may stop at the residual that rounding leaves, but not
above this one. A larger one would show only that x is huge, as it becomes for a singular system without a solution."""
USEFUL_ERROR = 1e-3
"""It may stop above that too, if its error is known to be below this."""
LOOSEST_SCALED = 1e-3
"""As `LOOSEST`, for the equilibrated system, which must meet the tolerance in addition to the user's own system."""
DEFAULT_ERROR = {torch.float32: 1e-4, torch.float64: 1e-6}
"""Without a tolerance from the user, a solve goes on until its estimated error is below this."""
SLICE_ERROR, SLICE_MARGIN = 1e-4, 0.3
"""The same for each time slice of a propagator, where it aims at this share, since an estimate may be too low."""
UNCERTAINTY = 10
"""An estimate can be off by this factor, so one that misses its goal by less gets no warning."""
FAR_ABOVE, USELESS = 1000, 0.01
"""An error gets a warning if it is so many times the user's tolerance, or this large beyond what that asked for."""
CHANGE_OF_A_START = 1e-4
"""Without a tolerance from the user, the residual of x0 falls at least by this factor. x - x0 is then about so
accurate, however small it is."""
SAFE_NORMS = 1e-125, 1e125
"""The sum of squares behind a norm in this range has lost nothing to overflow or underflow."""


@dataclass(frozen=True)
class ErrorLimits:
    """Relative errors of a whole solution and of each time slice. A solve may go on until the goals are met, and warns
    above the limits."""

    goal: float
    limit: Tensor | float
    slice_goal: float
    slice_limit: Tensor | float


@dataclass(frozen=True)
class Tolerance:
    """‖f - D x‖ ≤ max(rtol ‖f‖, atol)"""

    rtol: float | None = None
    atol: float = 0.0

    @classmethod
    def checked(cls, rtol: float | None, atol: float) -> "Tolerance":
        if (atol := inputs.number(atol, "atol")) < 0:
            raise InputError(f"atol must not be negative, and it is {atol}")
        if rtol is not None and (rtol := inputs.number(rtol, "rtol", positive=not atol)) < 0:
            raise InputError(f"rtol must not be negative, and it is {rtol}")
        return cls(rtol, atol)

    @property
    def is_default(self) -> bool:
        return self.rtol is None and not self.atol

    def error_limits(self, dtype: torch.dtype, rtol: Tensor | float) -> ErrorLimits:
        """For solutions of this type, whose `rtol` is that of `for_columns`."""
        goal = DEFAULT_ERROR[dtype.to_real()]
        if self.is_default:
            return ErrorLimits(goal, UNCERTAINTY * goal, SLICE_MARGIN * SLICE_ERROR, SLICE_ERROR)
        limit: Tensor | float
        if isinstance(rtol, Tensor):
            limit = (FAR_ABOVE * rtol).minimum(USELESS + UNCERTAINTY * rtol)
            return ErrorLimits(goal, limit, SLICE_ERROR, limit.clamp(min=SLICE_ERROR))
        limit = min(FAR_ABOVE * rtol, USELESS + UNCERTAINTY * rtol)
        return ErrorLimits(goal, limit, SLICE_ERROR, max(limit, SLICE_ERROR))

    def relative(self, dtype: torch.dtype) -> float:
        return DEFAULT_RTOL[dtype.to_real()] if self.rtol is None else self.rtol

    def for_columns(self, dtype: torch.dtype, rhs: Tensor, sizes: Tensor, split: Split) -> Tensor | float:
        """Relative tolerances for vectors that were divided by their `sizes`."""
        if not self.atol:
            return self.relative(dtype)
        return (self.atol / sizes / sparse.norms(rhs, split)).clamp(min=self.relative(dtype))

    def for_derivatives(self) -> "Tolerance":
        """The tolerance of the solves for derivatives. It drops atol, since their right-hand sides have other units."""
        return Tolerance(self.rtol or None)


def equilibration_for(operator: NativeOperator, rhs: Tensor, dtype: torch.dtype, adjoint: bool) -> Equilibration | None:
    """None where the rows are so alike that the plain residual says as much."""
    if (weights := operator.row_weights()) is None:
        return None
    norms = partial(norms_of, operator.split)
    whole = norms(rhs * weights)
    whole = whole.where(whole > 0, 1)

    def floor(x: Tensor) -> Tensor:
        return (norms(_rounding(operator, x, dtype, adjoint) * weights) / whole).clamp(max=LOOSEST_SCALED)

    return Equilibration(lambda residual: norms(residual * weights) / whole, floor)


def at_the_floor(
    operator: NativeOperator, result: Refined, rhs: Tensor, rtol: Tensor | float, adjoint: bool, errors: Sequence[float]
) -> bool:
    """Whether every column that misses its tolerance has all that double precision can give, and that is of use.

    The `errors` may show that, if they have been estimated.
    """
    if result.status not in ("stagnation", "step_limit") or not operator.has_entries:
        return False
    if result.status == "step_limit" and len(result.history) > 1 and result.history[-1] < PROGRESS * result.history[-2]:
        return False  # The last step has still reduced the true residual.
    is_met, is_useful = result.judged <= rtol, result.judged <= LOOSEST
    if errors:
        is_useful |= result.judged.new_tensor(errors) <= USEFUL_ERROR
    if not (is_met | is_useful).all():
        return False
    # Zero modes that hold only to the rounding of the entries leave a residual of that size.
    null_space = operator.null_space()
    precision = rhs.dtype if null_space is None or null_space.exact else torch.float32
    floor = norms_of(operator.split, _rounding(operator, result.x, precision, adjoint)) / norms_of(operator.split, rhs)
    return bool((is_met | (result.residuals <= floor.clamp(min=rtol))).all())


def rounded(result: Refined, system: Refinement, rhs: Tensor, rounding: Map, dtype: torch.dtype) -> Refined:
    """With x as it will be returned, and the residual of that. It is no solution if it overflows or underflows."""
    norms = partial(norms_of, system.split)
    x, sizes = rounding(result.x), norms(rhs)
    residuals = norms(system.residual(x, rhs)) / sizes.where(sizes > 0, 1)
    faithful = (norms(x - result.x) <= ROUNDINGS * torch.finfo(dtype).eps * norms(result.x)).all()
    status = result.status if faithful or result.status != "converged" else "stagnation"
    return replace(
        result, x=x, residuals=residuals, status=status, history=[*result.history[:-1], float(residuals.max())]
    )


def _rounding(operator: NativeOperator, x: Tensor, dtype: torch.dtype, adjoint: bool) -> Tensor:
    return operator.magnitudes_times(x.abs(), adjoint) * (ROUNDINGS * torch.finfo(dtype).eps)


def normalised(split: Split, vectors: Tensor) -> tuple[Tensor, Tensor]:
    """Columns of length one or zero, and the lengths that they had. A network in single precision could not take a
    tiny residual as it is."""
    lengths = norms_of(split, vectors)
    return sparse.scale(vectors, (1 / lengths.where(lengths > 0, 1)).to(vectors.device)), lengths


def norms_of(split: Split, vectors: Tensor) -> Tensor:
    """The norm of each column, on the host, found so that the squares neither overflow nor underflow."""
    norms = sparse.norms(vectors, split)
    if all(SAFE_NORMS[0] < norm < SAFE_NORMS[1] for norm in norms.tolist()):
        return norms
    largest = split.max(inputs.reals(vectors).abs().transpose(0, 2).flatten(1).amax(dim=1)).clamp(min=1e-300)
    scaled = sparse.scale(vectors, 1 / largest)
    return sparse.norms(scaled, split) * largest.cpu()
