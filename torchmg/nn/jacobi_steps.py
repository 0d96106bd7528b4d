"""Several steps of damped Jacobi, each with a damping of its own."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from torchmg import sparse
from torchmg.modules.derived import derived, weight_of
from torchmg.nn.smoothers import JACOBI_DAMPING, MAX_DEGREE, Smoother
from torchmg.operators import Operator
from torchmg.runtime import inputs


class JacobiSteps(Smoother):
    """x ← x + ω s d⁻¹ (rhs - D x) for each ω of the parameter `dampings`. The `scales` s slow single sites down.

    The error is multiplied by the polynomial in s d⁻¹ D whose roots are the 1 / ω. Unlike `Chebyshev` it needs no
    recurrence, which halves the passes over the vectors.
    """

    weight_names = ("dampings", "scales")
    dampings: Tensor
    scales: Tensor

    def __init__(self, operator: Operator, degree: int) -> None:
        super().__init__(operator)
        self._require_diagonal()
        degree = inputs.integer(degree, "degree", 1, MAX_DEGREE)
        self.dampings = nn.Parameter(self._weight(np.full(degree, JACOBI_DAMPING)))
        self.register_buffer("scales", self._weight(np.ones(self.operator.layout.sites)))

    @classmethod
    def of(cls, operator: Operator, dampings: NDArray, scales: Tensor) -> "JacobiSteps":
        smoother = cls(operator, len(dampings))
        smoother.dampings = nn.Parameter(smoother._weight(dampings))
        smoother.scales.copy_(scales.flatten())
        return smoother

    def options(self) -> dict[str, int | bool]:
        return {"degree": len(self.dampings)}

    @derived
    def _steps(self, dtype: torch.dtype) -> list[sparse.BlockMatrix]:
        """ω s d⁻¹ for each ω."""
        matrix = self.operator.matrix(dtype)
        inverses = matrix.inverse_diagonal() * weight_of(self, "scales").to(dtype.to_real())[:, None, None]
        dampings = weight_of(self, "dampings").to(dtype.to_real())
        return [sparse.block_diagonal(damping * inverses, matrix.quaternion) for damping in dampings]

    def bind(self, dtype: torch.dtype) -> Callable[..., Tensor]:
        return partial(_relaxed, self.operator.grounded().action(dtype).residual, self._steps(dtype))

    def bind_adjoint(self, dtype: torch.dtype) -> Callable[..., Tensor]:
        """The same steps for D†, without derivatives."""
        residual = partial(sparse.residual, sparse.constant_adjoint(self.operator.matrix(dtype)))
        return partial(_relaxed, residual, [*map(sparse.constant_adjoint, self._steps(dtype))])


def _relaxed(
    residual: Callable[[Tensor, Tensor], Tensor],
    steps: list[sparse.BlockMatrix],
    rhs: Tensor,
    start: Tensor | None = None,
    reverse: bool = False,
) -> Tensor:
    """The steps commute, so their reverse is the same."""
    x = start
    for step in steps:
        x = sparse.multiply(step, rhs if x is None else residual(x, rhs), add=x)
    assert x is not None
    return x


def chebyshev_dampings(low: float, high: float, degree: int) -> NDArray:
    """Those whose polynomial is smallest between two eigenvalues.

    They are in Leja's order, in which each root is as far as can be from the earlier ones. In their natural order the
    first steps would raise the rounding errors by many powers of ten.
    """
    degree = min(max(degree, 1), MAX_DEGREE)
    roots = (high + low) / 2 + (high - low) / 2 * np.cos(np.pi * (np.arange(degree) + 0.5) / degree)
    ordered = roots[:1]
    for _ in range(degree - 1):
        distances = np.abs(roots[:, None] - ordered).prod(axis=1)
        ordered = np.append(ordered, roots[distances.argmax()])
    return 1 / ordered
