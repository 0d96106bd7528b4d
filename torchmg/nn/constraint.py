"""The condition that an interpolation reproduces one smooth field exactly."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchmg import sparse


@dataclass(frozen=True)
class Constraint:
    """Σ_x A_zx c_x = v_z for all sites z, where `smooth` v and `coarse` c hold one block per site."""

    pattern: sparse.Pattern
    quaternion: bool
    smooth: Tensor
    coarse: Tensor
    inverse_gram: Tensor
    """(Σ_x c_x† c_x)⁻¹ over the coarse sites x of each row."""

    @classmethod
    def of(cls, pattern: sparse.Pattern, quaternion: bool, smooth: Tensor, coarse: Tensor) -> "Constraint":
        columns = sparse.uploaded(pattern, "columns", pattern.columns, coarse)
        daggers = sparse.blocks.adjoint(coarse, quaternion).index_select(0, columns)
        gram = sparse.multiply(sparse.BlockMatrix(pattern, daggers, quaternion), coarse)
        return cls(pattern, quaternion, smooth, coarse, sparse.blocks.inverse(sparse.blocks.lifted(gram)))

    def project(self, blocks: Tensor) -> Tensor:
        """The nearest kernels that obey the constraint."""
        return _Projection.apply(blocks, self)

    def nearest(self, blocks: Tensor, *, homogeneous: bool = False) -> Tensor:
        """`project` without gradients; if `homogeneous`, onto the changes that keep the constraint."""
        kernel = sparse.BlockMatrix(self.pattern, blocks, self.quaternion)
        if homogeneous:
            miss, sign = sparse.multiply(kernel, self.coarse), -1
        else:
            miss, sign = sparse.residual(kernel, self.coarse, self.smooth), 1
        shares = sparse.blockwise(miss, self.inverse_gram, self.quaternion)
        return sparse.sample(self.pattern, shares, self.coarse, self.quaternion, add=blocks, sign=sign)


class _Projection(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, blocks: Tensor, constraint: Constraint) -> Tensor:
        ctx.constraint = constraint
        return constraint.nearest(blocks)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple:
        return ctx.constraint.nearest(gradient, homogeneous=True), None
