"""Even-odd reduction.

With A the part of D within sites, D A⁻¹ = 1 + F, where F joins even sites to odd ones. For z = A x, D x = b becomes
S z_e = b_e - F b_o on the even sites, with S = 1 - K and K = F F. Its residual is that of the whole system. A lattice
that is not bipartite counts as all even, with K = -F.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchmg import sparse
from torchmg.krylov.problem import Map
from torchmg.modules.derived import constants, derived
from torchmg.operators.equivalent import Equivalent, Gamma5, Unchanged
from torchmg.operators.layout import Layout
from torchmg.operators.native import Action, Dependent, LayerCounts, NativeOperator
from torchmg.runtime import inputs
from torchmg.sparse import BlockMatrix, parts

EVEN, ODD = 0, 1
Hop = Callable[[Tensor, int | None, Tensor | None, int], Tensor]
"""(z, the parity to go onto or None for all sites, base, sign) ↦ base + sign F z"""


class Similar(NamedTuple):
    """Wilson's K = B K' B⁻¹, where the kernel of each hop in K' applies the site term too. B is A, or 1."""

    into: Map
    """B⁻¹"""
    twice: Callable[[Tensor, Tensor | None, float, float, bool], Tensor]
    """(u, base, a, b, back) ↦ a base + b K' u, or if `back` a base + b B K' u"""
    for_a_series: Map
    """The form of u and of a base in which `twice` is quickest. Its result has the form of the base."""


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
    similar: "Similar | None" = None

    def hop_squared(self, z: Tensor, add: Tensor | None = None, sign: int = 1) -> Tensor:
        """add + sign K z"""
        if not self.bipartite:
            return self.hop(z, None, add, -sign)
        if self.similar is not None:
            return self.similar.twice(self.similar.into(z), add, 1.0, sign, True)
        return self.hop(self.hop(z, ODD, None, 1), EVEN, add, sign)

    def polynomial(self, coefficients: Sequence[float], z: Tensor, add: Tensor | None = None) -> Tensor:
        """add + Σ_i c_i K^i z by Horner's rule, for two or more constants, in one pass over memory for each hop."""
        similar = self.similar or Similar(lambda u: u, self._twice, lambda u: u)
        (constant, *middle, factor), start = coefficients, similar.for_a_series(similar.into(z))
        total = start
        for coefficient in reversed(middle):
            total, factor = similar.twice(total, start, coefficient, factor, False), 1.0
        base = (z, constant) if add is None else (sparse.combine(add, constant, z), 1.0)
        return similar.twice(total, *base, factor, True)

    def weighted_powers(self, coefficients: Tensor, z: Tensor, add: Tensor | None = None) -> Tensor:
        """`polynomial` for coefficients that may be differentiated."""
        constant, *middle, highest = coefficients
        total = sparse.scale(z, highest)
        for factor in reversed(middle):
            total = self.hop_squared(total, sparse.scale(z, factor))
        return self.hop_squared(total, sparse.scale(z, constant) if add is None else sparse.combine(add, constant, z))

    def _twice(self, u: Tensor, base: Tensor | None, a: float, b: float, _: bool) -> Tensor:
        return self.hop_squared(sparse.scale(u, b), None if base is None else sparse.scale(base, a))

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
        hop = hop_by(by_parity(sparse.product(hops, inverse, hops.pattern), evens))
        times, divide = (partial(sparse.multiply, a) for a in (diagonal, inverse))
        return cls(evens, evens < matrix.pattern.height, hop, times, divide)


def by_parity(matrix: BlockMatrix, evens: int) -> dict[int | None, BlockMatrix]:
    """The parts of F that lead onto each parity, or F itself under None if all sites are even."""
    even, odd = range(evens), range(evens, matrix.pattern.height)
    return (
        {EVEN: parts.submatrix(matrix, even, odd), ODD: parts.submatrix(matrix, odd, even)} if odd else {None: matrix}
    )


def hop_by(onto: dict[int | None, BlockMatrix]) -> Hop:
    return lambda z, parity, base, sign: sparse.multiply(onto[parity], z, add=base, sign=sign)


class Schur(Dependent):
    """S, on fields `(even sites, components)`. Its diagonal counts as 1, so Jacobi is red-black Gauss-Seidel on D."""

    parent: Any
    """A `Dirac` or a `CoarseDirac`. Their modules import this one, so it cannot name them."""
    has_entries = False
    fermion = True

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

    def adjoint_action(self, dtype: torch.dtype) -> Action:
        if self.is_hermitian():
            return self.action(dtype)
        if (symmetry := self.adjoint_equivalent()) is None:
            return Action.of(self.layout.on_vectors(self.H, dtype), dtype)
        assert isinstance(symmetry, EvenAdjoint)
        times = symmetry.inner.action(dtype).times
        return Action.of(lambda x: sparse.eagerly(lambda: symmetry.solution(times(symmetry.rhs(x)), None)), dtype)

    def mirrored(self) -> NativeOperator:
        mirrored = self.parent.mirrored()
        return self if mirrored is self.parent else mirrored.reduced()

    def adjoint_equivalent(self) -> Equivalent[NativeOperator] | None:
        if self.is_hermitian():
            return Unchanged(self)
        symmetry = self.parent.adjoint_equivalent()
        return EvenAdjoint(symmetry.inner.reduced(), symmetry.gamma5) if isinstance(symmetry, Gamma5) else None

    def has_own_pattern(self) -> bool:
        return self.parent.has_own_pattern()

    def has_pattern_of(self, other: NativeOperator) -> bool:
        return (
            isinstance(other, Schur) and self.parent.is_like(other.parent) and self.parent.has_pattern_of(other.parent)
        )

    def layer_counts(self, dtype: torch.dtype) -> LayerCounts:
        """A product with it takes the same work as one with the whole operator."""
        return self.parent.layer_counts(dtype)

    @derived
    def largest_diagonal(self) -> float:
        """Its elements are nearly equal, so noise gives their size without the matrix being formed."""
        with constants():
            noise = self.noise(1, inputs.generator(0), self.exact_dtype)
            image = self._action(noise.dtype).times(noise)
            return float(torch.div(*self.split.sums(sparse.dot(noise, image), sparse.dot(noise, noise))))

    def unreduced(self) -> NativeOperator:
        return self.parent

    def as_equivalent(self, dtype: torch.dtype, adjoint: bool) -> "EvenSites":
        return EvenSites(self, self.parent.reduction(dtype))

    def row_numbers(self) -> sparse.Table:
        sites = self.layout.sites
        return self.parent.row_numbers().then(lambda numbers: numbers[:sites])

    def has_diagonal(self) -> bool:
        return True

    def inverse_diagonal(self, dtype: torch.dtype) -> Map:
        return super().inverse_diagonal(dtype) if self.has_entries else partial(sparse.scale, factors=1.0)

    def colours(self) -> NDArray:
        return super().colours() if self.has_entries else np.zeros(self.layout.sites, int)


@dataclass(frozen=True)
class EvenAdjoint:
    """The `Equivalent` of S† x = f. With S' and A' those of γ₅ D† γ₅, S† is (A' γ₅)⁻¹ S' (A' γ₅)."""

    inner: Schur
    gamma5: Map
    """On all sites."""

    def rhs(self, f: Tensor) -> Tensor:
        whole = self.inner.parent
        return whole.reduction(f.dtype).diagonal(self.gamma5(whole.layout.padded(f))[: len(f)])

    def solution(self, y: Tensor, f: Tensor | None) -> Tensor:
        whole = self.inner.parent
        return self.gamma5(whole.inverse_diagonal(y.dtype)(whole.layout.padded(y)))[: len(y)]


@dataclass(frozen=True)
class EvenSites:
    """The `Equivalent` system on the even sites."""

    inner: Schur
    reduction: Reduction

    def rhs(self, f: Tensor) -> Tensor:
        return self.reduction.reduce(f)

    def solution(self, y: Tensor, f: Tensor | None) -> Tensor:
        return self.reduction.expand(y, f)
