"""What a solve returns or raises."""

from copy import copy
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from torchmg.krylov.problem import Status
from torchmg.runtime.inputs import Array

REMEDIES = {
    "step_limit": "the step limit was reached. Raise max_iterations, go on from x0=solution.x, or use a better network",
    "stagnation": "the residual stagnates at the floor that rounding sets, or f is not in the range of a singular "
    "operator. Raise rtol, or if the operator or f is in single precision, give both in double",
    "breakdown": "the iteration broke down (it diverged, overflowed or made no step), as it does if f is not in the "
    "range of a singular operator. Otherwise keep the default krylov, rescale f, or fit again",
    "indefinite": "the operator is indefinite (a field has negative energy). Raise the mass, if it has one",
}
NAMED_MEMBERS = 8


class Doubt(str):
    """A fallback which says that x may be wrong, although it has converged."""


@dataclass(frozen=True)
class Solution:
    """The result of `Solver.solve`.

    Attributes:
        x: The solution, shaped like f; after a failure, the checked iterate with the smallest residual.
        iterations: Passes of the network and plain Krylov steps in all attempts, for the slowest right-hand side.
        residual: The largest of `residuals`.
        converged: Whether every one of `residuals` is within the tolerance.
        history: The largest relative residual before the first step and after each. The last is recomputed from x.
        residuals: ‖f - D x‖ / ‖f‖, recomputed from x, for each right-hand side: shape `batch`.
        status: "converged", "step_limit", "stagnation", "breakdown" or "indefinite".
        fallbacks: What was done instead of something that failed, such as a second attempt in double precision.
        rtol: The relative tolerance that was given; or else the default, raised to what rounding x allows.
        choice: Where the method was chosen for the number of solves, which it is and why.
        error: The largest of `errors`, or None if one is unknown.
        errors: An estimate of ‖x - x*‖ / ‖x*‖ for each right-hand side, or NaN where it is unknown: shape `batch`.
        untrusted_times: For a fermion, the time slices on which x is too small for the tolerance to make it right.
        statuses: For a batch of operators, a NumPy array with the status of each member, shaped like `residuals`,
            whose last axis then counts the members. `status` is the worst of them.
    """

    x: Tensor = field(repr=False)
    iterations: int
    residual: float
    converged: bool
    history: list[float] = field(repr=False)
    residuals: Tensor = field(repr=False)
    status: Status
    fallbacks: tuple[str, ...] = ()
    rtol: float | None = None
    choice: str | None = field(default=None, repr=False)
    error: float | None = None
    errors: Tensor | None = field(default=None, repr=False)
    untrusted_times: tuple[int, ...] = field(default=(), repr=False)
    statuses: NDArray[np.str_] | None = field(default=None, repr=False)

    def __deepcopy__(self, memo: dict) -> "Solution":
        """A copy cannot share x's derivatives, which torch would take as a reason to refuse."""
        x, residuals, errors = (
            a.detach().clone() if isinstance(a, Tensor) else copy(a) for a in (self.x, self.residuals, self.errors)
        )
        return replace(self, x=x, history=[*self.history], residuals=residuals, errors=errors)  # type: ignore[arg-type]

    def explain(self) -> str:
        reached = f"residual {self.residual:.2g} after {self.iterations} iterations"
        if self.converged:
            return f"converged: {reached}"
        if self.residual <= (self.rtol or 0):
            reached += ", which rows of much larger scale make look small"
        return f"not converged{self._failed_members()}, {reached}: {REMEDIES[self.status]}"

    def _failed_members(self) -> str:
        if self.statuses is None:
            return ""
        has_failed = (self.statuses != "converged").reshape(-1, self.statuses.shape[-1]).any(axis=0)
        failed = [str(member) for member in np.flatnonzero(has_failed)]
        more = f" and {len(failed) - NAMED_MEMBERS} more" if len(failed) > NAMED_MEMBERS else ""
        return f" for {'members' if len(failed) > 1 else 'member'} {', '.join(failed[:NAMED_MEMBERS])}{more}"


def field_of(given: Array | Solution) -> Array:
    """For functions that take a solution in place of its x."""
    return given.x if isinstance(given, Solution) else given


def doubts_in(solution: Solution) -> list[Doubt]:
    return [text for text in solution.fallbacks if isinstance(text, Doubt)]


def joined(first: Solution, rest: Solution) -> Solution:
    """Two attempts as one solve. The second has gone on where the first ended."""
    return replace(rest, iterations=first.iterations + rest.iterations, history=first.history + rest.history[1:])


class Explained(Protocol):
    """A `Solution` or `Modes`."""

    def explain(self) -> str: ...


class ConvergenceError(RuntimeError):
    """A tolerance was missed. `solution` is the best `Solution` or `Modes` found, and its `status` the cause."""

    solution: Any

    def __init__(self, solution: Explained, context: str = "") -> None:
        super().__init__(solution)
        self.solution, self.context = solution, context

    def __str__(self) -> str:
        return self.context + self.solution.explain()
