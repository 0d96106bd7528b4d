"""Scaling a matrix before it is factored. Pivoting compares entries, which in different units tells nothing."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from scipy.sparse import csc_array
    from scipy.sparse.linalg import SuperLU

ROUNDS = 12
"""Each of Ruiz's rounds halves the exponent of a row's or column's largest entry, so these cover any double."""
HARMLESS_SPREAD = 2**10
"""A matrix whose scales would lie within this factor of each other is left as it is."""


@dataclass(frozen=True)
class Scales:
    """Powers of two on the rows and on the columns, after which the largest entry of each is about one."""

    rows: NDArray
    columns: NDArray

    @classmethod
    def of(cls, matrix: csc_array) -> Scales | None:
        """None if the matrix needs none, or is singular for an empty row or column."""
        sizes, scales = abs(matrix), cls(*np.ones((2, matrix.shape[0])))
        for _ in range(ROUNDS):
            scaled = scales.applied(sizes)
            largest = np.stack([scaled.max(axis=axis).toarray().ravel() for axis in (1, 0)])
            if not largest.all():
                return None
            rows, columns = factors = np.exp2(-np.trunc(np.log2(largest) / 2))
            if (factors == 1).all():
                break
            scales = cls(scales.rows * rows, scales.columns * columns)
        spread = max(factors.max() / factors.min() for factors in (scales.rows, scales.columns))
        return scales if spread > HARMLESS_SPREAD else None

    def applied(self, matrix: csc_array) -> csc_array:
        result = matrix.copy()
        result.data *= self.rows[matrix.indices] * self.columns.repeat(np.diff(matrix.indptr))
        return result


@dataclass(frozen=True)
class ScaledFactor:
    """The factor of a scaled matrix, which solves with the matrix itself."""

    lu: SuperLU
    scales: Scales

    @property
    def nnz(self) -> int:
        return self.lu.nnz

    def solve(self, rhs: NDArray, trans: str) -> NDArray:
        before, after = (self.scales.rows, self.scales.columns)[:: 1 if trans == "N" else -1]
        return after[:, None] * self.lu.solve(before[:, None] * rhs, trans)
