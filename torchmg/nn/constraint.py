"""The condition that an interpolation reproduces the near-null vectors exactly."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchmg import sparse
from torchmg.modules.base import Module, restored, stored
from torchmg.modules.derived import derived
from torchmg.sparse.derivatives import differentiable


@dataclass(frozen=True)
class Constraint:
    """Σ_x A_zx c_x = v_z for all sites z, where `fine` v and `coarse` c hold one block per site."""

    pattern: sparse.Pattern
    quaternion: bool
    fine: Tensor
    coarse: Tensor
    inverse_gram: Tensor
    """(Σ_x c_x† c_x)⁻¹ over the coarse sites x of each row."""

    @classmethod
    def of(cls, pattern: sparse.Pattern, quaternion: bool, fine: Tensor, coarse: Tensor) -> "Constraint":
        columns = sparse.uploaded(pattern, "columns", pattern.columns, coarse)
        daggers = sparse.selected(sparse.blocks.adjoint(coarse, quaternion), columns)
        gram = sparse.multiply(sparse.BlockMatrix(pattern, daggers, quaternion), coarse)
        return cls(pattern, quaternion, fine, coarse, sparse.blocks.inverse(sparse.blocks.with_diagonal_shift(gram)))

    def project(self, blocks: Tensor) -> Tensor:
        """The nearest weights that obey the constraint."""
        return differentiable(
            self.nearest, lambda _, gradient: (self.nearest(gradient, homogeneous=True),), (), (blocks,)
        )

    def nearest(self, blocks: Tensor, *, homogeneous: bool = False) -> Tensor:
        """`project` without gradients; if `homogeneous`, onto the changes that keep the constraint."""
        weights = sparse.BlockMatrix(self.pattern, blocks, self.quaternion)
        if homogeneous:
            miss, sign = sparse.multiply(weights, self.coarse), -1
        else:
            miss, sign = sparse.residual(weights, self.coarse, self.fine), 1
        multipliers = sparse.blockwise(miss, self.inverse_gram, self.quaternion)
        return sparse.sampled_product(self.pattern, multipliers, self.coarse, self.quaternion, add=blocks, sign=sign)


class NearNull(Module):
    """The near-null vectors v on a layer, and the coarse ones c that they are interpolated from: a block per site."""

    weight_names = ("fine", "coarse")
    fine: Tensor
    coarse: Tensor

    def __init__(self, weights: sparse.BlockMatrix, fine: Tensor, coarse: Tensor) -> None:
        super().__init__()
        self.pattern, self.quaternion = weights.pattern, weights.quaternion
        self.register_buffer("fine", stored(fine))
        self.register_buffer("coarse", stored(coarse))

    def vectors(self, dtype: torch.dtype | None = None) -> tuple[Tensor, Tensor]:
        return restored(self.fine, dtype), restored(self.coarse, dtype)

    @derived
    def constraint(self, dtype: torch.dtype) -> Constraint:
        return Constraint.of(self.pattern, self.quaternion, *self.vectors(dtype))
