"""What an iteration is given, and how it can end."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Literal, TypeVar

import torch
from torch import Tensor

from torchmg import sparse
from torchmg.split import WHOLE, Split

T = TypeVar("T")
Map = Callable[[Tensor], Tensor]
GivesUp = Callable[[list[list[float]], list[float]], bool]
"""Takes the norms of the residuals so far and their targets, and says whether a Krylov method should stop."""
Status = Literal["converged", "step_limit", "stagnation", "breakdown", "indefinite"]


@dataclass(frozen=True)
class System:
    """D in double precision, and an approximate inverse that takes and returns vectors of `preconditioner_dtype`.

    Steps are `sparse.replayed`, so a map that is not made of sparse primitives must run `sparse.eagerly`.
    """

    operator: Map
    residual: Callable[[Tensor, Tensor], Tensor]
    """(x, rhs) ↦ rhs - D x"""
    preconditioner: Map | None = None
    preconditioner_dtype: torch.dtype | None = None
    memory: int = 1
    """How many directions CG keeps. One is enough if the preconditioner is (nearly) Hermitian."""
    consistent: Map = lambda vectors: vectors
    """Brings a residual into the range of a singular D."""
    solution: Map = lambda vectors: vectors
    """Chooses among the solutions of a singular D."""
    rough_operator: Map | None = None
    """D in the preconditioner's precision."""
    delegate: Callable[["System", "Iteration", Tensor, Tensor, int], "Pass"] | None = None
    """Runs an iteration on an equivalent system instead."""
    shortfall: Map | None = None
    """Maps residuals to the factors by which they miss the tolerance in a second norm. CG checks that before it
    stops."""
    observe: Callable[[Tensor], object] | None = None
    gives_up: GivesUp | None = None
    spare: dict | None = None
    """If the system outlives a solve, an iteration may leave its vectors and recorded steps here for the next."""
    split: Split = WHOLE
    """The operator's split. If its vectors are divided among ranks, their products are summed over those."""
    noise: Callable[[int, torch.dtype], Tensor] | None = None
    """(batch, dtype) ↦ the operator's Gaussian vectors of a fixed seed"""

    def dot(self, a: Tensor, b: Tensor) -> Tensor:
        return self.split.sum(sparse.dot(a, b))

    def replayed(self, step: Callable[[], T], like: Tensor) -> Callable[[], T]:
        """As `sparse.replayed`, which cannot record messages between ranks."""
        return step if self.split else sparse.replayed(step, like)

    def report(self, x: Tensor) -> None:
        """Shows x to the observer, if there is one. An iteration calls this after each step."""
        if self.observe is not None:
            self.observe(x)

    def rough(self, exact: torch.dtype) -> tuple[Map, torch.dtype]:
        """The operator in the lowest precision at hand, and that precision."""
        return (
            (self.rough_operator, self.preconditioner_dtype or exact) if self.rough_operator else (self.operator, exact)
        )

    def iterate(self, iteration: "Iteration", residual: Tensor, targets: Tensor, limit: int) -> "Pass":
        if self.delegate is None:
            return iteration(self, residual, targets, limit)
        return self.delegate(self, iteration, residual, targets, limit)

    def precondition(self, residual: Tensor) -> Tensor:
        return residual if self.preconditioner is None else self.preconditioner(residual)

    @classmethod
    def of(
        cls,
        matrix: sparse.BlockMatrix,
        preconditioner: Map | None = None,
        dtype: torch.dtype | None = None,
        memory: int = 1,
    ) -> "System":
        return cls(partial(sparse.multiply, matrix), partial(sparse.residual, matrix), preconditioner, dtype, memory)


@dataclass(frozen=True)
class Pass:
    """The result of an iteration from zero. `norms` are those of its running residuals, a row for each step."""

    x: Tensor
    status: Status
    norms: list[list[float]]


Iteration = Callable[[System, Tensor, Tensor, int], Pass]
"""(system, residual to overwrite, norm to reach for each column, step limit)"""


def rounded_copy(system: System, residual: Tensor) -> Tensor:
    """The residual as the preconditioner takes it: the same tensor if the precision is."""
    dtype = system.preconditioner_dtype or residual.dtype
    return residual if dtype == residual.dtype else sparse.copy(residual, dtype)
