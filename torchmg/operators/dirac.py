"""What the fermion operators share."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchmg import sparse
from torchmg.inputs import InputError
from torchmg.module import assembled
from torchmg.operators.base import Operator
from torchmg.operators.even_odd import EvenOdd
from torchmg.operators.stencil import GaugeOperator


class Dirac(GaugeOperator):
    """An operator with D† = γ₅ D γ₅. What the base class calls `mass2`, the shift of the diagonal, is the mass m."""

    def __init__(self, links: Tensor, boundary: str | Sequence[str], reaches: tuple[int, ...] = (1,)) -> None:
        if len(links) not in sparse.SIGMAS or links.shape[-1] > 4:
            raise InputError(
                f"fermions need 2 or 4 dimensions and at most 4 colours, not {len(links)} and {links.shape[-1]}"
            )
        super().__init__(tuple(links.shape[1:-2]), links.shape[-1], boundary, reaches)
        self._keep("link_parts", links)
        self.neighbours = 2 * len(links) * len(reaches)
        colours = self._stencil.pattern.colours or ()
        self.evens = self.order.height if any(extent % 2 for extent in self.grid.shape) else colours[1]
        """How many sites are even. They come first. On a lattice with an odd extent all count as even."""

    @property
    def mass(self) -> float:
        return self.mass2

    def even_odd(self, dtype: torch.dtype) -> EvenOdd:
        with assembled(self.assembly()):
            return self._even_odd(dtype)

    def _even_odd(self, dtype: torch.dtype) -> EvenOdd:
        raise NotImplementedError

    def has_pattern_of(self, other: Operator) -> bool:
        return isinstance(other, Dirac) and (self.grid, self.neighbours) == (other.grid, other.neighbours)

    def _null_space(self) -> None:
        return None

    def check_hermitian(self) -> None:
        raise InputError(f"a {self.kind} operator is not Hermitian, and this method needs one that is")

    def _mass_repr(self) -> str:
        return f"m={self.mass:.6g}"

    def _keep(self, name: str, links: Tensor) -> None:
        super()._keep(name, links.to(links.dtype.to_complex()))
