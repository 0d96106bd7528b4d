"""What one layer of each network does with a residual."""

from typing import Any

from torch import Tensor, nn

from torchmg import sparse
from torchmg.module import Module
from torchmg.nn.smoothers import Smoother
from torchmg.nn.transfer import Interpolation, Restriction


class LastLevel(Module):
    """The last layer, whose smoother is exact: a dense inverse, or one relaxation of uncoupled points."""

    def __init__(self, smoother: Smoother) -> None:
        super().__init__()
        self.smoother = smoother

    def forward(self, residual: Tensor) -> Tensor:
        return self.smoother(residual)


class Level(Module):
    """A layer with a coarser one below it. `coarser` maps a coarse residual to a coarse correction."""

    coarser: Any
    smoother: Any

    def __init__(
        self, smoother: Smoother, restriction: Restriction, interpolation: Interpolation, coarser: nn.Module
    ) -> None:
        super().__init__()
        self.smoother, self.restriction, self.interpolation = smoother, restriction, interpolation
        self.refer(coarser=coarser)


class CycleLevel(Level):
    """Smooth, correct on the coarser layer, smooth in reverse."""

    def forward(self, residual: Tensor) -> Tensor:
        correction, remainder = self.smoother.with_remainder(residual)
        correction = self.interpolation(self.coarser(self.restriction(remainder)), add=correction)
        return self.smoother(residual, start=correction)


class FeedForwardLevel(Level):
    """One term of the paper's eq. 5.1: δξ = ω d⁻¹ r + A coarser(R r). Tied weights have R = A† (1 - D ω d⁻¹)."""

    def forward(self, residual: Tensor) -> Tensor:
        if self.restriction.free is None:
            correction, remainder = self.smoother.with_remainder(residual)
        else:
            correction, remainder = self.smoother(residual), residual
        return self.interpolation(self.coarser(self.restriction(remainder)), add=correction)


class Twice(Module):
    """Two visits to a layer, which make the W-cycle."""

    level: Any

    def __init__(self, level: Level) -> None:
        super().__init__()
        self.refer(level=level)

    def forward(self, residual: Tensor) -> Tensor:
        matrix = self.level.smoother.operator.matrix(residual.dtype)
        first = self.level(residual)
        second = self.level(sparse.residual(matrix, first, residual))
        return sparse.add(first, second)


class TwoKrylovSteps(Twice):
    """Two steps of flexible CG on a layer, which make the K-cycle."""

    def forward(self, residual: Tensor) -> Tensor:
        matrix = self.level.smoother.operator.matrix(residual.dtype)
        first = self.level(residual)
        image = sparse.multiply(matrix, first)
        energy = sparse.dot(first, image)
        slope = sparse.dot(first, residual)
        remainder = sparse.combine(residual, sparse.ratio(slope, energy, sign=-1), image)
        second = self.level(remainder)
        second = sparse.combine(second, sparse.ratio(sparse.dot(second, image), energy, sign=-1), first)
        further = sparse.ratio(sparse.dot(second, remainder), sparse.dot(second, sparse.multiply(matrix, second)))
        return sparse.combine(sparse.scale(first, sparse.ratio(slope, energy)), further, second)


def visit(level: Level, cycle: str) -> Module:
    """What the finer layer calls for its coarse correction."""
    return level if cycle == "V" else (Twice if cycle == "W" else TwoKrylovSteps)(level)
