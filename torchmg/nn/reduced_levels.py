"""What a layer of the Wilson network does with a residual. Each works on the even sites of its layer."""

from typing import Any

import torch
from torch import Tensor, nn

from torchmg import sparse
from torchmg.krylov.gcr import gcr_steps
from torchmg.module import Module, derived
from torchmg.nn.transfer import Interpolation, Restriction
from torchmg.operators.even_odd import EvenOdd


class Polynomial(Module):
    """δz = Σ_i c_i K^i r, with S = 1 - K and learned real `coefficients`. All ones is red-black Gauss-Seidel."""

    def __init__(self, coefficients: Tensor) -> None:
        super().__init__()
        self.coefficients = nn.Parameter(coefficients)

    @derived
    def factors(self, batch: int) -> tuple[Tensor, ...]:
        return self.coefficients.double()[:, None].repeat(1, batch).unbind()

    def forward(self, even_odd: EvenOdd, residual: Tensor, add: Tensor) -> Tensor:
        constant, *middle, highest = self.factors(residual.shape[2])
        total = sparse.scale(residual, highest)
        for factor in reversed(middle):
            total = even_odd.jump(total, sparse.scale(residual, factor))
        return even_odd.jump(total, sparse.combine(add, constant, residual))


class ReducedLevel(Module):
    """Correct on the coarser layer, then smooth. S⁻¹ is the even part of A D⁻¹, so the coarser layer is that of D."""

    operator: Any
    coarser: Any

    def __init__(
        self, operator: nn.Module, smoother: Polynomial, interpolation: Interpolation, coarser: nn.Module
    ) -> None:
        super().__init__()
        self.smoother, self.restriction, self.interpolation = smoother, Restriction(interpolation), interpolation
        self.refer(operator=operator, coarser=coarser)

    @derived
    def even_odd(self, dtype: torch.dtype) -> EvenOdd:
        return self.operator.even_odd(dtype)

    def coarse_correction(self, residual: Tensor) -> Tensor:
        rows = residual.reshape(-1, self.interpolation.weight.shape[1], residual.shape[2])
        correction = self.interpolation(self.coarser(self.restriction(rows)), rows=len(rows))
        return self.even_odd(residual.dtype).weigh(correction.view_as(residual))

    def forward(self, residual: Tensor) -> Tensor:
        even_odd, correction = self.even_odd(residual.dtype), self.coarse_correction(residual)
        return self.smoother(even_odd, even_odd.residual(correction, residual), add=correction)


class Visit(Module):
    """From a residual on all sites of a layer to a correction: by GCR steps (the K-cycle), or by plain passes."""

    level: Any

    def __init__(self, level: ReducedLevel, cycle: str, steps: int) -> None:
        super().__init__()
        self.refer(level=level)
        self.cycle, self.steps = cycle, steps

    def forward(self, residual: Tensor) -> Tensor:
        even_odd = self.level.even_odd(residual.dtype)
        rhs = even_odd.reduce(residual)
        if self.cycle == "K":
            return even_odd.expand(gcr_steps(even_odd.schur, self.level, rhs, self.steps), residual)
        z = self.level(rhs)
        if self.cycle == "W":
            z = sparse.add(z, self.level(even_odd.residual(z, rhs)))
        return even_odd.expand(z, residual)
