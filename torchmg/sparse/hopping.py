"""Wilson's hopping term, the one matrix that is not stored as blocks: its spin structure saves most of the work.

Spinors are in the chiral basis γ_μ = [[0, σ_μ], [σ_μ†, 0]], with a site's components in the order (chirality, colour,
spin). Then (1 ∓ γ_μ) ψ = (h, ∓σ_μ† h) with h = ψ₊ ∓ σ_μ ψ₋, and the link multiplies h alone.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from torchmg.sparse.matrix import BlockMatrix, may_be_rounded
from torchmg.sparse.packing import packed_links
from torchmg.sparse.pattern import Indices
from torchmg.sparse.tables import Table

SIGMAS: dict[int, NDArray] = {
    2: np.array([[[1]], [[-1j]]]),
    4: np.array([[[0, 1j], [1j, 0]], [[0, -1], [1, 0]], [[1j, 0], [0, -1j]], [[1, 0], [0, 1]]]),
}
"""In four dimensions these give the DeGrand-Rossi basis, and in two the first two Pauli matrices."""


@dataclass(frozen=True, eq=False)
class Hopping:
    """H ψ(z) = Σ_μ (1 - γ_μ) links[z, μ] ψ(neighbours[z, μ]) + (1 + γ_μ) links[z, d + μ] ψ(neighbours[z, d + μ]).

    The second d links are the adjoints of the neighbours' first. If the lattice is bipartite its `evens` sites come
    first; otherwise that is all of them.
    """

    neighbours: Indices | Table
    links: Tensor
    evens: int
    prepared: dict[Hashable, Any] = field(default_factory=dict, repr=False)
    compact: bool = False
    """Whether a hop may read a 16-bit copy of the links."""

    @property
    def dimensions(self) -> int:
        return self.links.shape[1] // 2

    @property
    def components(self) -> int:
        return self.dimensions * self.links.shape[-1]

    @property
    def packable_bytes(self) -> int:
        return self.links.nbytes if self.links.shape[-1] == 3 else 0

    def compacted(self) -> Self:
        """The same term, `compact` if its links are constants in single precision that can be packed. The two share
        what is `prepared`."""
        if self.compact or not may_be_rounded(self.links) or packed_links(self) is None:
            return self
        return replace(self, compact=True)

    def all_links(self, step: int) -> Tensor:
        """The links of the hops in one direction."""
        return self.links[:, step]

    def spans(self, parity: int | None) -> tuple[range, range]:
        """The rows and columns of the part that leads onto the even (0) or odd (1) sites, or of the whole."""
        sites = len(self.links)
        if parity is None:
            return range(sites), range(sites)
        if self.evens == sites:
            raise ValueError("the lattice has no even and odd sites")
        halves = range(self.evens), range(self.evens, sites)
        return halves[parity], halves[1 - parity]


@dataclass(frozen=True, eq=False)
class Clover:
    """A block for each chirality of each site that a hop leads to. It multiplies what the hop is added to, or if
    `of_hop` the hop itself."""

    matrix: BlockMatrix
    of_hop: bool = False

    def around(
        self,
        hop: Callable[[Tensor | None], Tensor],
        multiply: Callable[[BlockMatrix, Tensor], Tensor],
        base: Any,
        factor: float,
    ) -> Tensor:
        """Applies the hop and this term in separate passes. `hop` is the plain hop as a function of its base, which it
        multiplies by `factor`."""
        if not self.of_hop:
            return hop(on_halves(multiply, self.matrix, base))
        result = on_halves(multiply, self.matrix, hop(None))
        return result if base is None else result + factor * base


def gamma5(vectors: Tensor) -> Tensor:
    """Multiplies by γ₅ in place."""
    vectors[:, vectors.shape[1] // 2 :].neg_()
    return vectors


def on_halves(multiply: Callable[[BlockMatrix, Tensor], Tensor], matrix: BlockMatrix, x: Tensor) -> Tensor:
    """The product with a matrix that has a row for each chirality."""
    return multiply(matrix, x.reshape(2 * len(x), -1, x.shape[2])).view(x.shape)
