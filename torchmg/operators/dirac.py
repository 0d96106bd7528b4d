"""What the fermion operators share."""

from collections.abc import Sequence
from typing import Any

import torch
from numpy.typing import NDArray
from torch import Tensor

from torchmg import sparse
from torchmg.derived import entry_point
from torchmg.inputs import InputError
from torchmg.krylov.problem import Map
from torchmg.operators.even_odd import Reduction, Schur
from torchmg.operators.native import colour_of_rows
from torchmg.operators.stencil import GaugeOperator


class Dirac(GaugeOperator):
    """An operator with D† = γ₅ D γ₅, whose diagonal is shifted by the mass m."""

    fermion = True

    def __init__(self, links: Any, boundary: str | Sequence[str], reaches: tuple[int, ...] = (1,)) -> None:
        super().__init__(links, boundary, reaches)
        self.neighbours = 2 * len(self.grid.shape) * len(reaches)
        colours = self._stencil.pattern.colours or ()
        self.evens = self.grid.sites if any(extent % 2 for extent in self.grid.shape) else colours[1]
        """How many sites are even. They come first. On a lattice with an odd extent all count as even."""

    def _check_links(self, links: Tensor) -> None:
        if len(links) not in sparse.SIGMAS or links.shape[-1] > 4:
            raise InputError(
                f"fermions need 2 or 4 dimensions and at most 4 colours, not {len(links)} and {links.shape[-1]}"
            )

    @property
    def mass(self) -> float:
        return self.mass2

    def reduction(self, dtype: torch.dtype) -> Reduction:
        raise NotImplementedError

    def reduced(self) -> Schur:
        """The Schur complement on the even sites."""
        return Schur(self)

    def gamma5(self, field: Tensor) -> Tensor:
        raise NotImplementedError

    @entry_point
    def adjoint(self, field: Any) -> Tensor:
        field = self.as_field(field, "field")
        return self.gamma5(self(self.gamma5(field.to(torch.promote_types(field.dtype, self.dtype)))))

    def inverse_diagonal(self, dtype: torch.dtype) -> Map:
        return self.reduction(dtype).inverse_diagonal

    def colours(self) -> NDArray:
        return colour_of_rows(self._stencil.pattern.colours)

    def check_hermitian(self) -> None:
        raise InputError(f"a {self.kind} operator is not Hermitian, and this method needs one that is")

    def _mass_repr(self) -> str:
        return f"m={self.mass:.6g}"
