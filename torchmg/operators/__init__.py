"""Operators D, as modules that act on fields."""

from torchmg.operators.base import Operator
from torchmg.operators.laplacian import CovariantLaplacian
from torchmg.operators.matrix import MatrixOperator
from torchmg.operators.medium import Medium

KINDS: dict[str, type[Operator]] = {
    CovariantLaplacian.kind: CovariantLaplacian,
    Medium.kind: Medium,
    MatrixOperator.kind: MatrixOperator,
}

__all__ = ["KINDS", "CovariantLaplacian", "MatrixOperator", "Medium", "Operator"]
