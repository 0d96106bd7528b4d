"""Operators that give the products of another, so that they can be solved in their own right."""

import torch
from torch import Tensor

from torchmg import sparse
from torchmg.operators.even_odd import Schur
from torchmg.operators.native import Action, Dependent, NativeOperator
from torchmg.runtime.inputs import Array


class AsItStands(Dependent):
    """A grounded operator or a definite approximation. A solve would otherwise take it for the one it was made from."""

    def __init__(self, parent: NativeOperator) -> None:
        super().__init__(parent, parent.layout)
        self.grid = parent.grid
        self.geometric = parent.geometric

    def matrix(self, dtype: torch.dtype, *, grounded: bool = True) -> sparse.BlockMatrix:
        return self.parent.matrix(dtype, grounded=False)


class AppliedAdjoint(Dependent):
    """D† of an operator whose adjoint can be applied, but not coarsened."""

    has_entries = False

    def __init__(self, parent: NativeOperator) -> None:
        super().__init__(parent, parent.layout)

    def _action(self, dtype: torch.dtype) -> Action:
        if self.parent.has_entries or isinstance(self.parent, Schur):
            return self.parent.adjoint_action(dtype)
        return Action.of(self.layout.on_vectors(self.parent.H, dtype), dtype)

    def adjoint(self, field: Array) -> Tensor:
        return self.parent(field)

    def adjoint_action(self, dtype: torch.dtype) -> Action:
        return self.parent.action(dtype)
