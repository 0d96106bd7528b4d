"""The covariant Laplacian."""

from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor

from torchmg import inputs, sparse
from torchmg.lattice import gauge, geometry
from torchmg.module import outside_inference, restored, stored
from torchmg.operators.base import Operator
from torchmg.operators.stencil import stencil_of, with_boundary


class CovariantLaplacian(Operator):
    """(-Δ + m²) ψ(z) = (2d + m²) ψ(z) - Σ_μ [U_μ(z) ψ(z + μ) + U_μ(z - μ)† ψ(z - μ)].

    `epsilon0` is the lowest eigenvalue of -Δ if the mass was set from it, and otherwise None.
    """

    kind = "covariant_laplacian"
    link_parts: Tensor

    def __init__(
        self, links: Any, mass2: float, boundary: str | Sequence[str] = "periodic", epsilon0: float | None = None
    ) -> None:
        super().__init__()
        with outside_inference():
            links = gauge.as_links(links)
            self.register_buffer("link_parts", stored(links).clone(memory_format=torch.contiguous_format))
        self.mass2 = inputs.number(mass2, "mass2")
        self.epsilon0 = None if epsilon0 is None else inputs.number(epsilon0, "epsilon0")
        self.boundary = geometry.parse_boundary(boundary, len(links))
        self.field_shape = tuple(links.shape[1:-1])
        self.grid = geometry.Grid(self.field_shape[:-1], tuple(name != "dirichlet" for name in self.boundary))
        self._stencil = stencil_of(self.grid.shape)
        self.order = self._stencil.order
        # A gradient with respect to the links has parts outside the quaternions.
        self._quaternion = not links.requires_grad and sparse.blocks.are_quaternions(links)

    @property
    def links(self) -> Tensor:
        return restored(self.link_parts)

    @property
    def dtype(self) -> torch.dtype:
        return self.links.dtype

    def assemble(self) -> sparse.BlockMatrix:
        links = self.links[..., :1] if self._quaternion else self.links
        forward = with_boundary(-links, self.boundary)
        backward = [sparse.blocks.adjoint(hop.roll(1, mu), self._quaternion) for mu, hop in enumerate(forward)]
        on_site = torch.eye(*links.shape[-2:], dtype=links.dtype, device=links.device) * (2 * len(links) + self.mass2)
        blocks = self._stencil.blocks([on_site.expand_as(links[0]), *forward, *backward])
        return sparse.BlockMatrix(self._stencil.pattern, blocks, self._quaternion, hermitian=True)

    def mass_above(self, other: Operator) -> float | None:
        if isinstance(other, CovariantLaplacian) and self.boundary == other.boundary:
            return self.mass2 - other.mass2 if torch.equal(self.link_parts, other.link_parts) else None
        return None

    def describe(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        settings = {"mass2": self.mass2, "boundary": list(self.boundary), "epsilon0": self.epsilon0}
        return {**settings, "quaternion": self._quaternion}, {"links": self.link_parts.detach()}

    @classmethod
    def restore(cls, settings: dict[str, Any], tensors: dict[str, Tensor]) -> Self:
        operator = cls(restored(tensors["links"]), settings["mass2"], settings["boundary"], settings["epsilon0"])
        operator._quaternion = bool(settings["quaternion"])  # a cast changes what counts as rounding
        return operator

    def extra_repr(self) -> str:
        lattice = "×".join(map(str, self.grid.shape))
        mass = f"m²={self.mass2:.6g}" if self.epsilon0 is None else f"δm²={self.mass2 + self.epsilon0:.3g}"
        return f"{lattice}, N={self.field_shape[-1]}, {mass}, {'/'.join(dict.fromkeys(self.boundary))}"
