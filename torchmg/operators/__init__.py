"""Operators D, as modules that act on fields."""

from torchmg.operators.base import Operator
from torchmg.operators.laplacian import CovariantLaplacian

KINDS: dict[str, type[Operator]] = {kind.kind: kind for kind in (CovariantLaplacian,)}

__all__ = ["KINDS", "CovariantLaplacian", "Operator"]
