"""The layers that join others into a cycle."""

from functools import partial
from typing import Any, Literal, get_args

import torch
from torch import Tensor, nn

from torchmg import sparse
from torchmg.krylov.gcr import few_steps
from torchmg.krylov.problem import Map, Residual
from torchmg.modules.derived import entry_point
from torchmg.nn import fusion
from torchmg.nn.layer import Layer, checked_part, is_hermitian
from torchmg.nn.transfer import Interpolation, Restriction, check_size
from torchmg.operators import OperatorLike
from torchmg.operators.even_odd import Schur
from torchmg.runtime import inputs
from torchmg.runtime.inputs import Array, InputError
from torchmg.sparse.compaction import unrounded
from torchmg.split import keeps_split

Smoothing = Literal["both", "before", "after", "beside"]
MAX_STEPS = 64


class Level(Layer):
    """One layer of a cycle: smooth, correct on the coarser layer, smooth in reverse.

    Args:
        operator: D on this layer.
        smoother: Any module that is called as `smoother(rhs, start=, reverse=)`, or None for the correction alone.
        interpolation: From coarse fields to this layer's.
        coarser: Any module from a coarse residual to a coarse correction, such as the next `Level`.
        restriction: By default `Restriction(interpolation)`.
        sweeps: Calls of the smoother on each side.
        smoothing: Whether to smooth on "both" sides of the correction, only "before" or "after" it, or "beside" it,
            from the same residual. The paper's feed-forward network has "before" with tied weights, else "beside".
    """

    def __init__(
        self,
        operator: OperatorLike,
        smoother: nn.Module | None,
        interpolation: nn.Module,
        coarser: nn.Module,
        *,
        restriction: nn.Module | None = None,
        sweeps: int = 1,
        smoothing: Smoothing = "both",
    ) -> None:
        super().__init__(operator)
        self.link(operator=self.operator.grounded())
        self.sweeps = inputs.integer(sweeps, "sweeps", 1, MAX_STEPS)
        self.smoothing = inputs.choice(smoothing, get_args(Smoothing), "smoothing")
        coarse = interpolation.coarse.field_shape if isinstance(interpolation, Interpolation) else None
        checked_part(interpolation, "interpolation")
        if restriction is None and coarse is None:
            raise InputError("an interpolation that is not an Interpolation needs restriction= too")
        self.smoother = None if smoother is None else self._part(smoother, "smoother")
        self.restriction = checked_part(
            Restriction(interpolation) if restriction is None else restriction, "restriction"
        )
        self.interpolation, self.coarser = interpolation, checked_part(coarser, "coarser", coarse)
        for part in (self.interpolation, self.restriction):
            if isinstance(part, Interpolation | Restriction):
                check_size(part, self.operator)

    @keeps_split
    @entry_point
    def forward(self, residual: Array) -> Tensor:
        if fusion.is_whole(self):
            return super().forward(residual)
        residual, correction, (before, after) = self._as_field(residual, "residual"), None, self.sweep_counts()
        for _ in range(before):
            correction = self.smoother(residual, start=correction, reverse=False)  # type: ignore[misc]
        remaining = (
            residual if correction is None or self.smoothing == "beside" else residual - self.operator(correction)
        )
        change = self.interpolation(self.coarser(self.restriction(remaining.to(residual.dtype)))).reshape(
            residual.shape
        )
        correction = change if correction is None else correction + change
        for _ in range(after):
            correction = self.smoother(residual, start=correction, reverse=True)  # type: ignore[misc]
        return correction

    def sweep_counts(self) -> tuple[int, int]:
        """The number of smoother calls before the coarse correction, and the number after it."""
        count = 0 if self.smoother is None else self.sweeps
        return count * (self.smoothing != "after"), count * (self.smoothing in ("both", "after"))

    @property
    def hermitian(self) -> bool:
        tied = getattr(self.restriction, "interpolation", None) is self.interpolation
        tied = tied and getattr(self.restriction, "weights", None) is None
        return tied and len(set(self.sweep_counts())) == 1 and is_hermitian(self.coarser)

    def bind(self, dtype: torch.dtype) -> Map:
        return fusion.cycle(self, dtype)

    def extra_repr(self) -> str:
        return f"sweeps={self.sweeps}, smoothing={self.smoothing!r}"


class Sequence(Layer):
    """Each stage corrects the residual that the earlier ones leave. `Sequence(D, level, level)` makes the W-cycle.

    Args:
        operator: D.
        stages: Modules from a residual to a correction.
    """

    def __init__(self, operator: OperatorLike, *stages: nn.Module) -> None:
        super().__init__(operator)
        self.length = inputs.integer(len(stages), "the number of stages", 1)
        for index, stage in enumerate(stages):
            self.register_module(f"stage_{index}", self._part(stage, "each stage"))

    @property
    def stages(self) -> list[nn.Module]:
        return [getattr(self, f"stage_{index}") for index in range(self.length)]

    @property
    def hermitian(self) -> bool:
        return self.stages == self.stages[::-1] and all(map(is_hermitian, self.stages))

    def bind(self, dtype: torch.dtype) -> Map:
        bound = {stage: fusion.on_vectors(stage, self.operator.layout, dtype) for stage in dict.fromkeys(self.stages)}
        stages = [bound[stage] for stage in self.stages]
        return partial(in_turn, self.operator.grounded().action(dtype).residual, stages)


def in_turn(residual_of: Residual, stages: list[Map], residual: Tensor) -> Tensor:
    correction = stages[0](residual)
    for stage in stages[1:]:
        correction = sparse.add(correction, stage(residual_of(correction, residual)))
    return correction


class KrylovSteps(Layer):
    """A few steps of flexible CG, or of GCR if D is not Hermitian. Around a level they make the non-linear K-cycle.

    Args:
        operator: D.
        preconditioner: A module from a residual to a correction.
        steps: How many.
    """

    def __init__(self, operator: OperatorLike, preconditioner: nn.Module, steps: int = 2) -> None:
        super().__init__(operator)
        self.preconditioner = self._part(preconditioner, "preconditioner")
        self.steps = inputs.integer(steps, "steps", 1, MAX_STEPS)

    def bind(self, dtype: torch.dtype) -> Map:
        operator, precondition = (
            self.operator.grounded(),
            fusion.on_vectors(self.preconditioner, self.operator.layout, dtype),
        )
        times, hermitian = operator.action(dtype).times, operator.is_hermitian()
        if hermitian:  # CG divides by the energy of a slow mode, which is less than what 16 bits would add to it.
            times = unrounded()(times)
        return partial(few_steps, times, precondition, self.steps, hermitian, operator.split)

    def extra_repr(self) -> str:
        return f"steps={self.steps}"


class Unpreconditioned(Layer):
    """Stands in the network's place in plain CG or BiCGStab. With `jacobi` it divides by the diagonal."""

    def __init__(self, operator: OperatorLike, jacobi: bool) -> None:
        super().__init__(operator)
        self.jacobi = jacobi

    @property
    def hermitian(self) -> bool:
        return True

    def bind(self, dtype: torch.dtype) -> Map:
        return self.operator.inverse_diagonal(dtype) if self.jacobi else partial(sparse.scale, factors=1.0)

    def extra_repr(self) -> str:
        return f"jacobi={self.jacobi}"


class EvenOdd(Layer):
    """Reduces a fermion's residual to the even sites, corrects it there, and completes the odd sites exactly.

    A solver whose network is an `EvenOdd` iterates on the even sites alone.

    Args:
        operator: A Wilson or staggered operator, or a coarse Wilson operator.
        inner: A module from a residual to a correction of `operator.reduced()`, the Schur complement.
    """

    operator: Any
    schur: Schur

    def __init__(self, operator: OperatorLike, inner: nn.Module) -> None:
        super().__init__(operator)
        if self.operator.reduced() is self.operator:
            raise InputError(f"EvenOdd needs a fermion operator, not {type(self.operator.public).__name__}")
        self.link(schur=self.operator.reduced())
        self.inner = checked_part(inner, "inner", self.schur.field_shape)

    def bind(self, dtype: torch.dtype) -> Map:
        reduction, inner = self.operator.reduction(dtype), fusion.on_vectors(self.inner, self.schur.layout, dtype)
        return lambda residual: reduction.expand(inner(reduction.reduce(residual)), residual)
