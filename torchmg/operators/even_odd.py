"""Even-odd reduction.

With A the part of D within sites, D A⁻¹ = 1 + F, where F joins even sites to odd ones. For z = A x, D x = b becomes
S z_e = b_e - F b_o on the even sites, with S = 1 - K and K = F F. Its residual is that of the whole system. A lattice
that is not bipartite counts as all even, with K = -F.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchmg import sparse
from torchmg.krylov.problem import Map
from torchmg.operators.layout import Layout
from torchmg.operators.native import Action, Dependent
from torchmg.sparse import BlockMatrix, parts

EVEN, ODD = 0, 1
Hop = Callable[[Tensor, int | None, Tensor | None, int], Tensor]
"""(z, the parity to go onto or None for all sites, base, sign) ↦ base + sign F z"""


@dataclass(frozen=True)
class Reduction:
    """The pieces of the reduction, for an operator as it is now."""

    evens: int
    bipartite: bool
    hop: Hop
    diagonal: Map
    """A, on the even sites."""
    inverse_diagonal: Map
    """A⁻¹, on all sites."""
    both_hops: Callable[[Tensor, Tensor | None, int], Tensor] | None = None
    """`hop_squared` on a bipartite lattice, where there is a quicker way than one `hop` after the other."""

    def hop_squared(self, z: Tensor, add: Tensor | None = None, sign: int = 1) -> Tensor:
        """add + sign K z"""
        if not self.bipartite:
            return self.hop(z, None, add, -sign)
        if self.both_hops is not None:
            return self.both_hops(z, add, sign)
        return self.hop(self.hop(z, ODD, None, 1), EVEN, add, sign)

    def schur(self, z: Tensor) -> Tensor:
        return self.hop_squared(z, z, -1)

    def residual(self, z: Tensor, rhs: Tensor) -> Tensor:
        """rhs - S z"""
        return self.hop_squared(z, sparse.subtract(rhs, z))

    def reduce(self, rhs: Tensor) -> Tensor:
        """The right-hand side for S."""
        return self.hop(rhs[self.evens :], EVEN, rhs[: self.evens], -1) if self.bipartite else rhs

    def expand(self, z: Tensor, rhs: Tensor | None = None) -> Tensor:
        """x on all sites. Without `rhs`, that is zero on the odd ones."""
        if self.bipartite:
            z = sparse.concatenate(z, self.hop(z, ODD, None if rhs is None else rhs[self.evens :], -1))
        return self.inverse_diagonal(z)

    @classmethod
    def of(cls, matrix: BlockMatrix, size: int, evens: int) -> "Reduction":
        """For a matrix whose sites are groups of `size` rows, of which the first `evens` rows are even."""
        within, hops = parts.within_groups(matrix, size), parts.outside_groups(matrix, size)
        inverse = parts.from_groups(torch.linalg.inv_ex(within).inverse, matrix.block_shape[0])
        diagonal = parts.from_groups(within[: evens // size], matrix.block_shape[0])
        hop = hop_by(sparse.product(hops, inverse, hops.pattern), evens)
        return cls(
            evens, evens < matrix.pattern.height, hop, *(partial(sparse.multiply, a) for a in (diagonal, inverse))
        )


def hop_by(matrix: BlockMatrix, evens: int) -> Hop:
    """F from its matrix."""
    even, odd = range(evens), range(evens, matrix.pattern.height)
    onto: dict[int | None, BlockMatrix] = {None: matrix}
    if odd:
        onto = {EVEN: parts.submatrix(matrix, even, odd), ODD: parts.submatrix(matrix, odd, even)}
    return lambda z, parity, base, sign: sparse.multiply(onto[parity], z, add=base, sign=sign)


class Schur(Dependent):
    """S, on fields `(even sites, components)`. Its diagonal counts as 1, so Jacobi is red-black Gauss-Seidel on D."""

    parent: Any
    has_entries = False

    def __init__(self, parent: Any) -> None:
        super().__init__(parent, Layout((parent.evens, parent.layout.components), parent.layout.components))

    def _action(self, dtype: torch.dtype) -> Action:
        reduction = self.parent.reduction(dtype)
        return Action.of(reduction.schur, dtype, reduction.residual)

    def diagonal(self) -> Tensor:
        return (
            super().diagonal()
            if self.has_entries
            else torch.ones(self.field_shape, dtype=self.dtype, device=self.device)
        )

    def has_diagonal(self) -> bool:
        return True

    def inverse_diagonal(self, dtype: torch.dtype) -> Map:
        return super().inverse_diagonal(dtype) if self.has_entries else partial(sparse.scale, factors=1.0)

    def colours(self) -> NDArray:
        return super().colours() if self.has_entries else np.zeros(self.layout.sites, int)
