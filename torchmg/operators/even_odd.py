"""Even-odd preconditioning.

With A the part of D within sites, D A⁻¹ = 1 + F, where F joins even sites to odd ones. For z = A x, D x = b becomes
S z_e = b_e - F b_o on the even sites, with S = 1 - K and K = F F. Its residual is that of the whole system. A lattice
that is not bipartite counts as all even, with K = -F.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchmg import sparse
from torchmg.sparse import BlockMatrix, parts

EVEN, ODD = 0, 1
Couple = Callable[[Tensor, int | None, Tensor | None, int], Tensor]
"""(z, the parity to go onto or None for all sites, base, sign) ↦ base + sign F z"""


@dataclass(frozen=True)
class EvenOdd:
    evens: int
    bipartite: bool
    couple: Couple
    weigh: Callable[[Tensor], Tensor]
    """A, on the even sites."""
    unweigh: Callable[[Tensor], Tensor]
    """A⁻¹, on all sites."""

    def jump(self, z: Tensor, add: Tensor | None = None, sign: int = 1) -> Tensor:
        """add + sign K z"""
        if not self.bipartite:
            return self.couple(z, None, add, -sign)
        return self.couple(self.couple(z, ODD, None, 1), EVEN, add, sign)

    def schur(self, z: Tensor) -> Tensor:
        return self.jump(z, z, -1)

    def residual(self, z: Tensor, rhs: Tensor) -> Tensor:
        """rhs - S z"""
        return self.jump(z, sparse.subtract(rhs, z))

    def reduce(self, rhs: Tensor) -> Tensor:
        """The right-hand side for S."""
        return self.couple(rhs[self.evens :], EVEN, rhs[: self.evens], -1) if self.bipartite else rhs

    def expand(self, z: Tensor, rhs: Tensor | None = None) -> Tensor:
        """x on all sites. Without `rhs`, that is zero on the odd ones."""
        if self.bipartite:
            z = sparse.concatenate(z, self.couple(z, ODD, None if rhs is None else rhs[self.evens :], -1))
        return self.unweigh(z)

    @classmethod
    def of(cls, matrix: BlockMatrix, size: int, evens: int) -> "EvenOdd":
        """For a matrix whose sites are groups of `size` rows, of which the first `evens` rows are even."""
        rows, block = matrix.pattern.height, matrix.block_shape[0]
        within, hops = parts.within_groups(matrix, size), parts.outside_groups(matrix, size)
        inverse = parts.from_groups(torch.linalg.inv_ex(within).inverse, block)
        weight = parts.from_groups(within[: evens // size], block)
        couplings = sparse.product(hops, inverse, hops.pattern)
        couple = coupling_by(couplings, evens)
        return cls(
            evens, evens < rows, couple, lambda z: sparse.multiply(weight, z), lambda z: sparse.multiply(inverse, z)
        )


def coupling_by(matrix: BlockMatrix, evens: int) -> Couple:
    """F from its matrix."""
    even, odd = range(evens), range(evens, matrix.pattern.height)
    onto: dict[int | None, BlockMatrix] = {None: matrix}
    if odd:
        onto = {EVEN: parts.submatrix(matrix, even, odd), ODD: parts.submatrix(matrix, odd, even)}
    return lambda z, parity, base, sign: sparse.multiply(onto[parity], z, add=base, sign=sign)
