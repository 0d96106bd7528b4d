"""What CG's coefficients tell about the operator: they are its tridiagonal matrix T in the Krylov space."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

FALL = 10
"""The error is judged by the change of x since the residual was so many times its last value."""


@dataclass(frozen=True)
class Tridiagonal:
    steps: NDArray
    """CG's α in each step."""
    norms: NDArray
    """Those of the residual, before the first step and after each."""

    def first(self, count: int) -> "Tridiagonal":
        return Tridiagonal(self.steps[:count], self.norms[: count + 1])

    def extremes(self) -> tuple[float, float]:
        """The lowest and the highest eigenvalue of T, which lie within the operator's spectrum."""
        from scipy.linalg import eigvalsh_tridiagonal

        diagonal, beside = self._elements()
        lowest, highest = (
            float(eigvalsh_tridiagonal(diagonal, beside, "i", (index, index))[0]) for index in (0, len(diagonal) - 1)
        )
        return lowest, highest

    def logarithm(self) -> float:
        """(b, log(A) b) by Gauss's quadrature, from above. log x is the integral of 1 / (1 + t) - 1 / (x + t), and
        the corner element of each (T + t)⁻¹ is a continued fraction, so T need not be diagonalised."""
        diagonal, beside = self._elements()
        scale = diagonal[0]
        # The trapezoid rule in log t converges exponentially, and these nodes reach far beyond any spectrum.
        spacing = 0.5
        nodes = np.exp(np.arange(-70, 40, spacing))
        pivots = diagonal[-1] / scale + nodes
        for element, coupling in zip(diagonal[-2::-1] / scale, beside[::-1] / scale, strict=True):
            pivots = element + nodes - coupling**2 / pivots
        integral = spacing * (nodes / (1 + nodes) - nodes / pivots).sum()
        return float(self.norms[0] ** 2 * (integral + np.log(scale)))

    def gain(self) -> float:
        """The error of x over its residual, if both have fallen alike during the last steps."""
        if not len(self.steps):
            return 0.0
        squares = self._squares()
        earlier = max(np.flatnonzero(squares[:-1] >= FALL**2 * squares[-1]), default=0)
        return float(np.sqrt(self._squared_change(int(earlier)) / squares[earlier]))

    def condition(self) -> float:
        """The largest pivot of T over the eigenvalue (x, b) / (x, x) of the modes that make up most of x."""
        if not len(self.steps):
            return 0.0
        overlap = self.steps @ self._squares()[:-1]
        return float(self._squared_change(0) / overlap / self.steps.min())

    def _squares(self) -> NDArray:
        return (self.norms / self.norms[0]) ** 2

    def _squared_change(self, since: int) -> float:
        """That of x since this step, for a b of norm 1. It is a sum of the residuals, which are orthogonal."""
        squares = self._squares()[:-1]
        terms = np.where(np.arange(len(self.steps)) >= since, self.steps * squares, 0)
        tails = terms[::-1].cumsum()[::-1]
        return float((tails**2 / squares).sum())

    def _elements(self) -> tuple[NDArray, NDArray]:
        falls = self.norms[1:-1] / self.norms[:-2]
        diagonal = 1 / self.steps
        diagonal[1:] += falls**2 / self.steps[:-1]
        return diagonal, falls / self.steps[:-1]
