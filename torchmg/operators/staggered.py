"""Staggered fermions."""

from collections.abc import Sequence
from functools import partial
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchmg import sparse
from torchmg.inputs import InputError
from torchmg.lattice import gauge
from torchmg.module import assembled, derived, outside_inference, restored
from torchmg.operators.dirac import Dirac
from torchmg.operators.even_odd import EvenOdd, coupling_by
from torchmg.sparse.blocks import adjoint


class Staggered(Dirac):
    """m + ½ Σ_μ η_μ(z) [U_μ(z) ψ(z + μ) - U_μ(z - μ)† ψ(z - μ)], and the same with long links over three steps.

    η_μ(z) is -1 to the sum of the coordinates before μ.
    """

    kind = "staggered"

    @outside_inference()
    def __init__(self, links: Any, long_links: Any, phases: bool, boundary: str | Sequence[str]) -> None:
        links = gauge.as_links(links)
        if any(extent % 2 for extent in links.shape[1:-2]):
            raise InputError(f"staggered fermions need even extents, and {tuple(links.shape[1:-2])} has an odd one")
        super().__init__(links, boundary, (1,) if long_links is None else (1, 3))
        self.phases = phases
        if long_links is not None:
            long_links = gauge.as_links(long_links)
            if long_links.shape != links.shape or long_links.device != links.device:
                raise InputError(f"long_links must have the shape and device of links, not {tuple(long_links.shape)}")
            self._keep("long_link_parts", long_links.to(self.dtype))

    def assemble(self) -> sparse.BlockMatrix:
        couplings = [torch.zeros_like(self.links[0])]
        for reach, parts in zip((1, 3), self.buffers(), strict=False):
            hops = [link / 2 * self._signs(mu * self.phases)[..., None] for mu, link in enumerate(restored(parts))]
            forward = self._with_boundary(hops, reach)
            couplings += [*forward, *(-adjoint(hop.roll(reach, mu), False) for mu, hop in enumerate(forward))]
        return sparse.BlockMatrix(self._stencil.pattern, self._stencil.blocks(couplings))

    def normal(self, dtype: torch.dtype) -> sparse.BlockMatrix:
        """D† D = m² - H² on the even sites, with H = D - m."""
        with assembled(self.assembly()):
            return self._normal(dtype)

    @derived
    def _normal(self, dtype: torch.dtype) -> sparse.BlockMatrix:
        if dtype != self.exact_dtype:
            exact = self._normal(self.exact_dtype)
            return exact.with_blocks(exact.blocks.to(dtype))
        whole, even, odd = self.assemble(), range(self.evens), range(self.evens, self.order.height)
        onto_odd = sparse.parts.submatrix(whole.with_blocks(whole.blocks.to(dtype)), odd, even)
        back = sparse.adjoint(onto_odd)
        pattern = back.pattern.derived("normal", lambda: back.pattern.times(onto_odd.pattern))
        blocks = sparse.product(back, onto_odd, pattern).blocks
        unit = torch.eye(blocks.shape[1], dtype=dtype, device=self.device)
        blocks[sparse.uploaded(pattern, "diagonal", pattern.diagonal, blocks)] += self.mass**2 * unit
        return sparse.BlockMatrix(pattern, blocks, hermitian=True)

    def gamma5(self, field: Tensor) -> Tensor:
        return field * self._signs(len(self.grid.shape))

    @derived
    def _even_odd(self, dtype: torch.dtype) -> EvenOdd:
        """Here S = (m² - H²) / m², with H = D - m, is Hermitian and positive."""
        if abs(self.mass) < 1e-7:
            raise InputError(
                f"at mass {self.mass:g} the even-odd reduction of staggered fermions is singular; give |m| ≥ 1e-7"
            )
        hops = self.assemble()
        couple = coupling_by(hops.with_blocks((hops.blocks.to(self.exact_dtype) / self.mass).to(dtype)), self.evens)
        weigh, unweigh = (partial(sparse.scale, factors=factor) for factor in (self.mass, 1 / self.mass))
        return EvenOdd(self.evens, True, couple, weigh, unweigh)

    def describe_couplings(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        tensors = dict(zip(("links", "long_links"), self.buffers(), strict=False))
        return {"boundary": list(self.boundary), "phases": self.phases}, tensors

    @classmethod
    def restore_couplings(cls, settings: dict[str, Any], tensors: dict[str, Tensor]) -> Self:
        long_links = restored(tensors["long_links"]) if "long_links" in tensors else None
        return cls(restored(tensors["links"]), long_links, bool(settings["phases"]), settings["boundary"])

    def _signs(self, axes: int) -> Tensor:
        """-1 to the sum of the first coordinates, `(*lattice, 1)`."""
        odd = np.indices(self.grid.shape)[:axes].sum(axis=0) % 2
        return torch.as_tensor(1 - 2 * odd[..., None], dtype=torch.int8, device=self.device)
