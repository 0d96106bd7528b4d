"""Operators D, as modules that act on fields."""

from torchmg.operators.base import Operator
from torchmg.operators.dirac import Dirac
from torchmg.operators.laplacian import CovariantLaplacian
from torchmg.operators.matrix import MatrixOperator
from torchmg.operators.medium import Medium
from torchmg.operators.staggered import Staggered
from torchmg.operators.wilson import Wilson

KINDS: dict[str, type[Operator]] = {
    kind.kind: kind for kind in (CovariantLaplacian, Medium, MatrixOperator, Wilson, Staggered)
}

__all__ = ["KINDS", "CovariantLaplacian", "Dirac", "MatrixOperator", "Medium", "Operator", "Staggered", "Wilson"]
