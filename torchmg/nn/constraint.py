"""The condition that an interpolation reproduces the near-null vectors exactly."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchmg import sparse
from torchmg.modules.base import Module, restored, stored
from torchmg.modules.derived import derived
from torchmg.sparse.derivatives import differentiable


@dataclass(frozen=True)
class Constraint:
    """Σ_x A_zx c_x = v_z for all sites z, where `fine` v and `coarse` c have a column for each vector.

    If the weights are quaternions, each column stands for a quaternion too.
    """

    pattern: sparse.Pattern
    quaternion: bool
    fine: Tensor
    coarse: Tensor
    inverse_gram: Tensor
    """(Σ_x c_x† c_x)⁻¹ over the coarse sites x of each row. For k quaternion vectors it has k rows for each site."""

    @classmethod
    def of(cls, pattern: sparse.Pattern, quaternion: bool, fine: Tensor, coarse: Tensor) -> "Constraint":
        if quaternion and coarse.shape[2] > 1:
            return cls(pattern, quaternion, fine, coarse, _inverse_quaternion_gram(pattern, coarse))
        gram = _gram(pattern, quaternion, coarse, coarse)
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
        multipliers = sparse.multiply(self._by_sites(miss), self.inverse_gram)
        return sparse.sampled_product(self.pattern, multipliers, self.coarse, self.quaternion, add=blocks, sign=sign)

    def _by_sites(self, vectors: Tensor) -> sparse.BlockMatrix:
        """The matrix whose row z holds what the vectors have on the site z."""
        sites, _, count = vectors.shape
        if not self.quaternion or count == 1:
            return sparse.block_diagonal(vectors, self.quaternion)

        def side_by_side() -> sparse.Pattern:
            return sparse.Pattern(np.arange(sites + 1) * count, np.arange(sites * count), sites * count)

        pattern = self.pattern.derived(("side by side", count), side_by_side)
        return sparse.BlockMatrix(pattern, vectors.mT.reshape(-1, 2, 1), quaternion=True)


def written_out(vectors: Tensor) -> Tensor:
    """k quaternion vectors `(sites, 2, k)` as the 2k complex vectors that they stand for."""
    return torch.cat([sparse.blocks.full(vector, True) for vector in vectors.split(1, dim=2)], dim=2)


def _gram(pattern: sparse.Pattern, quaternion: bool, left: Tensor, right: Tensor) -> Tensor:
    """Σ_x left_x† right_x over the coarse sites x of each row."""
    columns = pattern.indices("columns", right.device)
    daggers = sparse.selected(sparse.blocks.adjoint(left, quaternion), columns)
    return sparse.multiply(sparse.BlockMatrix(pattern, daggers, quaternion), right)


def _inverse_quaternion_gram(pattern: sparse.Pattern, coarse: Tensor) -> Tensor:
    """Each site's k × k matrix of quaternions is inverted as a complex one, of which every second column is kept."""
    rows = [written_out(_gram(pattern, True, vector, coarse)) for vector in coarse.split(1, dim=2)]
    inverse = sparse.blocks.inverse(sparse.blocks.with_diagonal_shift(torch.cat(rows, dim=1)))
    return inverse[:, :, ::2].reshape(-1, 2, coarse.shape[2]).contiguous()


class NearNull(Module):
    """The near-null vectors v on a layer, and the coarse ones c that they are interpolated from, as columns."""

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
