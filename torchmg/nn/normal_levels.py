"""The fundamental layer of the staggered network, which works on D† D on the even sites."""

from typing import Any

import torch
from torch import Tensor, nn

from torchmg import sparse
from torchmg.module import Module, derived
from torchmg.operators import Staggered
from torchmg.operators.even_odd import EvenOdd


class Normal(Module):
    """N = D† D on the even sites. Products go through two hops, which read half as many blocks as its matrix has."""

    operator: Any

    def __init__(self, operator: Staggered) -> None:
        super().__init__()
        self.refer(operator=operator)

    def matrix(self, dtype: torch.dtype) -> sparse.BlockMatrix:
        return self.operator.normal(dtype)

    @derived
    def even_odd(self, dtype: torch.dtype) -> EvenOdd:
        return self.operator.even_odd(dtype)

    def forward(self, x: Tensor) -> Tensor:
        return sparse.scale(self.even_odd(x.dtype).schur(x), self.operator.mass**2)


class Chebyshev(Module):
    """A polynomial in N, by a two-term recurrence with learned `steps` and `momenta`.

    They start from Lottes' fourth-kind Chebyshev smoother, which needs only `top`, a bound on the spectrum of N - m².
    """

    operator: Any

    def __init__(self, operator: Normal, degree: int, top: float, like: Tensor) -> None:
        super().__init__()
        self.refer(operator=operator)
        index = torch.arange(degree, dtype=like.dtype.to_real(), device=like.device)
        self.steps = nn.Parameter((8 * index + 4) / (2 * index + 3))
        self.momenta = nn.Parameter(((2 * index - 1) / (2 * index + 3))[1:].clone())
        self.top = top

    @derived
    def factors(self, batch: int) -> tuple[tuple[Tensor, ...], ...]:
        steps = self.steps.double() / (self.top + self.operator.operator.mass**2)
        return tuple(values[:, None].repeat(1, batch).unbind() for values in (steps, self.momenta.double()))

    def forward(self, residual: Tensor, start: Tensor | None = None) -> Tensor:
        residual = residual if start is None else self._less(residual, start)
        correction = self._run(residual)[0]
        return correction if start is None else sparse.add(start, correction)

    def with_remainder(self, residual: Tensor) -> tuple[Tensor, Tensor]:
        correction, before_last, last = self._run(residual)
        return correction, self._less(before_last, last)

    def _run(self, residual: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        steps, momenta = self.factors(residual.shape[2])
        correction = move = sparse.scale(residual, steps[0])
        for step, momentum in zip(steps[1:], momenta, strict=True):
            residual = self._less(residual, move)
            move = sparse.combine(sparse.scale(residual, step), momentum, move)
            correction = sparse.add(correction, move)
        return correction, residual, move

    def _less(self, residual: Tensor, x: Tensor) -> Tensor:
        factors = residual.new_full(residual.shape[2:], -(self.operator.operator.mass**2), dtype=torch.float64)
        return sparse.combine(residual, factors, self.operator.even_odd(x.dtype).schur(x))
