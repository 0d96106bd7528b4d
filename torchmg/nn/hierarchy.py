"""What every set-up arrives at: an interpolation and a coarse operator for each step down."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Literal

import torch
from torch import Tensor, nn

from torchmg import sparse
from torchmg.modules.state import Settings
from torchmg.nn.aggregates import Aggregates
from torchmg.nn.architecture import Architecture
from torchmg.nn.constraint import NearNull
from torchmg.nn.transfer import EvenInterpolation, Interpolation, SparseWeights
from torchmg.operators import NativeOperator
from torchmg.operators.coarse import Galerkin, coarse_operator
from torchmg.operators.layout import Layout
from torchmg.operators.native import Sorting
from torchmg.operators.rearranged import Resorted, Upwinded

Ending = Literal["sweep", "exact", "smoother", "plain"]
"""What the last layer gets: one sweep, which solves it because its sites are uncoupled; an `Exact` solve; the smoother,
if it is matrix-free; or nothing, which without other layers leaves plain CG or BiCGStab."""


@dataclass(frozen=True)
class StepDown:
    """One step down: the interpolation's weights, and the colours of the coarse sites."""

    weights: sparse.BlockMatrix
    colours: tuple[int, ...]
    near_null: NearNull | None = None
    aggregates: Aggregates | None = None
    omega: Tensor | None = None
    """The damping of Jacobi's smoother on the finer layer, if a learner has written one."""
    grown: bool = False
    restriction: sparse.BlockMatrix | None = None
    """R, if it is not A†. Without a `sparsity` it has the pattern of A†."""
    sparsity: sparse.Pattern | None = None
    sorting: Sorting | None = None
    upwinded: bool = False
    """These three are as in `Interpolation`."""

    def relaxed(self, operator: NativeOperator) -> NativeOperator:
        """The operator in the form and the order of unknowns that the weights assume."""
        operator = Upwinded(operator) if self.upwinded else operator
        return operator if self.sorting is None else Resorted(operator, *self.sorting)

    def interpolation(self, operator: NativeOperator, constrained: bool = True) -> Interpolation:
        """The layer with these weights, for the operator's fields."""
        two_chiralities = self.aggregates is not None and self.aggregates.fine.chiralities > 1
        even = two_chiralities and operator.unreduced() is not operator
        result = (EvenInterpolation if even else Interpolation)(self.weights)
        if even:
            result.link(schur=operator)
        result.fine, result.colours, result.aggregates = operator.layout, self.colours, self.aggregates
        if self.aggregates is not None and self.aggregates.gathering is not None:
            sites = self.aggregates.coarse
            result.coarse = Layout((sites.rows * sites.block,), sites.block)
        result.near_null, result.constrained = self.near_null, constrained
        result.grown = self.grown
        result.restriction = None if self.restriction is None else SparseWeights(self.restriction)
        result.sparsity = self.sparsity
        result.sorting = self.sorting
        result.upwinded = self.upwinded
        return result


@dataclass(frozen=True)
class FallbackSetUp:
    """The set-up that replaces a network if a solve needs more than `allowance` iterations to gain a factor of 1e-8."""

    allowance: int
    changes: Settings
    """How the options of that set-up differ from those of the present one."""
    guessing: bool = False
    """Whether a solve may also be given up early, when it seems that it will need more."""

    @property
    def grows(self) -> bool:
        """Whether the network is to grow, and not to be set up again."""
        return "grow" in self.changes

    def settled(self) -> "FallbackSetUp":
        """Once plain Krylov steps have won, only a right-hand side that is much harder calls for a set-up."""
        return FallbackSetUp(2 * self.allowance, self.changes) if self.guessing else self


@dataclass
class Hierarchy:
    """`interpolations[j]` leads from `coarse[j]` up to `relaxed[j]`, the operator that is smoothed there."""

    operator: NativeOperator
    architecture: Architecture
    dtype: torch.dtype
    steps: list[StepDown] = field(default_factory=list)
    relaxed: list[NativeOperator] = field(default_factory=list)
    interpolations: list[Interpolation] = field(default_factory=list)
    coarse: list[Galerkin] = field(default_factory=list)
    smoothers: Callable[[NativeOperator, int], nn.Module] | None = None
    """Makes the smoother for an operator and the index of its layer, where the set-up has chosen them."""
    ending: Ending = "sweep"
    jacobi: bool | None = None
    """Whether plain CG divides by the diagonal. By default it does if the rows differ in scale."""
    visit_steps: int = 2
    """Krylov steps in each of a K-cycle's visits."""
    written_by: str | None = None
    """The name of the learner that wrote the weights, if one did."""
    fallbacks: list[str] = field(default_factory=list)
    algebraic: bool = False
    fallback_set_up: FallbackSetUp | None = None
    """The set-up to fall back on, if no solve has tested this network yet."""

    @property
    def coarsest(self) -> NativeOperator:
        return self.coarse[-1] if self.coarse else self.operator

    def add(self, *steps: StepDown) -> "Hierarchy":
        for step in steps:
            self.steps.append(step)
            finer = self.operator if self.architecture.method == "unigrid" else self.coarsest
            self.relaxed.append(step.relaxed(finer.reduced()))
            self.interpolations.append(step.interpolation(self.relaxed[-1], self.architecture.constrained))
            self.coarse.append(coarse_operator(self.relaxed[-1], self.interpolations[-1]))
        return self

    def ended_at(self, unknowns: int | None) -> "Hierarchy":
        """The layers down to the first that has at most so many unknowns, which is then solved exactly."""
        if unknowns is None:
            return self
        count = 1 + sum(operator.layout.size > unknowns for operator in self.coarse)
        return replace(
            self,
            steps=self.steps[:count],
            relaxed=self.relaxed[:count],
            interpolations=self.interpolations[:count],
            coarse=self.coarse[:count],
            ending="exact",
        )
