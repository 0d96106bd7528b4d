"""Staggered fermions."""

from collections.abc import Sequence
from functools import partial
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchmg import inputs, sparse
from torchmg.derived import derived
from torchmg.inputs import InputError
from torchmg.lattice import gauge
from torchmg.module import restored
from torchmg.operators.dirac import Dirac
from torchmg.operators.even_odd import ODD, Reduction, Schur, by_parity, hop_by
from torchmg.sparse.blocks import adjoint

LIGHTEST = 1e-7
"""S has the condition number 1 / m², which double precision resolves down to this mass."""


class Staggered(Dirac):
    """m + ½ Σ_μ η_μ(z) [U_μ(z) ψ(z + μ) - U_μ(z - μ)† ψ(z - μ)], and the same with long links over three steps.

    η_μ(z) is -1 to the sum of the coordinates before μ.
    """

    kind = "staggered"

    phases: bool

    def __init__(self, links: Any, long_links: Any, phases: bool, boundary: str | Sequence[str]) -> None:
        self.__dict__["_names"] = {1: "link_parts"} | ({} if long_links is None else {3: "long_link_parts"})
        super().__init__(links, boundary, tuple(self._names))
        self.__dict__["phases"] = phases
        if long_links is not None:
            checked = gauge.as_links(long_links)
            if checked.shape != self.links.shape or (isinstance(long_links, Tensor) and checked.device != self.device):
                raise InputError(f"long_links must have the shape and device of links, not {tuple(checked.shape)}")
            self._hold("long_link_parts", long_links, partial(inputs.as_tensor, name="long_links"))

    _names: dict[int, str]

    def _check_links(self, links: Tensor) -> None:
        if any(extent % 2 for extent in links.shape[1:-2]):
            raise InputError(f"staggered fermions need even extents, and {tuple(links.shape[1:-2])} has an odd one")
        super()._check_links(links)

    def assemble(self) -> sparse.BlockMatrix:
        couplings = [torch.zeros_like(self.links[0])]
        for reach, name in self._names.items():
            hops = [link / 2 * self._signs(mu * self.phases)[..., None] for mu, link in enumerate(self._held(name))]
            forward = self._with_boundary(hops, reach)
            couplings += [*forward, *(-adjoint(hop.roll(reach, mu), False) for mu, hop in enumerate(forward))]
        return sparse.BlockMatrix(self._stencil.pattern, self._stencil.blocks(couplings))

    def reduced(self) -> Schur:
        return StaggeredSchur(self)

    @derived
    def schur_matrix(self, dtype: torch.dtype) -> sparse.BlockMatrix:
        """S = 1 - H² / m² on the even sites, with H = D - m."""
        if dtype != self.exact_dtype:
            exact = self.schur_matrix(self.exact_dtype)
            return exact.with_blocks(exact.blocks.to(dtype))
        onto_odd = self.hops(dtype)[ODD]
        back = sparse.adjoint(onto_odd.uncached())
        pattern = back.pattern.derived("normal", lambda: back.pattern.times(onto_odd.pattern))
        return sparse.BlockMatrix(pattern, sparse.product(back, onto_odd, pattern).blocks, hermitian=True).shifted(1.0)

    def gamma5(self, field: Tensor) -> Tensor:
        return field * self._signs(len(self.grid.shape))

    @derived
    def hops(self, dtype: torch.dtype) -> dict[int, sparse.BlockMatrix]:
        """F = H / m, onto the even and onto the odd sites."""
        if dtype != self.exact_dtype:
            return {key: part.with_blocks(part.blocks.to(dtype)) for key, part in self.hops(self.exact_dtype).items()}
        if abs(self.mass) < LIGHTEST:
            raise InputError(
                f"at mass {self.mass:g} the staggered even-odd reduction is singular; give |m| ≥ {LIGHTEST:g}"
            )
        hops = self.assemble()
        return by_parity(hops.with_blocks(hops.blocks.to(dtype) / self.shift()), self.evens)

    @derived
    def reduction(self, dtype: torch.dtype) -> Reduction:
        hop = hop_by(self.hops(dtype))
        times, divide = (partial(sparse.scale, factors=self.shift() ** power) for power in (1, -1))
        return Reduction(self.evens, True, hop, times, divide)

    def _structure(self) -> dict[str, Any]:
        return {**super()._structure(), "phases": self.phases}

    def describe_couplings(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        tensors = dict(zip(("links", "long_links"), self._couplings().values(), strict=False))
        return {"boundary": list(self.boundary), "phases": self.phases}, tensors

    @classmethod
    def restore_couplings(cls, settings: dict[str, Any], tensors: dict[str, Tensor]) -> Self:
        long_links = restored(tensors["long_links"]) if "long_links" in tensors else None
        return cls(restored(tensors["links"]), long_links, bool(settings["phases"]), settings["boundary"])

    def _signs(self, axes: int) -> Tensor:
        """-1 to the sum of the first coordinates, `(*lattice, 1)`."""
        odd = np.indices(self.grid.shape)[:axes].sum(axis=0) % 2
        return torch.as_tensor(1 - 2 * odd[..., None], dtype=torch.int8, device=self.device)


class StaggeredSchur(Schur):
    """S = D† D / m², which is Hermitian and positive. Two hops read fewer blocks than its matrix has."""

    has_entries = True

    def matrix(self, dtype: torch.dtype, *, grounded: bool = True) -> sparse.BlockMatrix:
        return self.parent.schur_matrix(dtype)

    def is_hermitian(self) -> bool:
        return True

    def mass_dependence(self) -> tuple[Tensor | float, float]:
        return self.parent.shift() ** -2, 1.0
