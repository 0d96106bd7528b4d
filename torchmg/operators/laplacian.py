"""The covariant Laplacian."""

from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor

from torchmg import sparse
from torchmg.inputs import InputError
from torchmg.lattice import gauge
from torchmg.module import outside_inference, restored
from torchmg.operators.stencil import GaugeOperator


class CovariantLaplacian(GaugeOperator):
    """(-Δ + m²) ψ(z) = (2d + m²) ψ(z) - Σ_μ [U_μ(z) ψ(z + μ) + U_μ(z - μ)† ψ(z - μ)]."""

    kind = "covariant_laplacian"

    @outside_inference()
    def __init__(self, links: Any, boundary: str | Sequence[str]) -> None:
        links = gauge.as_links(links)
        if links.shape[-1] > sparse.MAX_BLOCK:
            raise InputError(f"links may have at most {sparse.MAX_BLOCK} colours, not {links.shape[-1]}")
        super().__init__(tuple(links.shape[1:-2]), links.shape[-1], boundary)
        self._keep("link_parts", links)
        self._quaternion = sparse.blocks.are_quaternions(links.detach())

    def assemble(self) -> sparse.BlockMatrix:
        # A gradient with respect to the links has parts outside the quaternions.
        quaternion = self._quaternion and not sparse.needs_gradient(self.link_parts)
        links = self.links[..., :1] if quaternion else self.links
        on_site = 2 * len(links) * torch.eye(*links.shape[-2:], dtype=links.dtype, device=links.device)
        return self._matrix_of(on_site.expand_as(links[0]), -links, quaternion)

    def contrast(self) -> float:
        return self._contrast(torch.linalg.vector_norm(self.link_parts.flatten(-3), dim=-1))

    def describe_couplings(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        return {"boundary": list(self.boundary), "quaternion": self._quaternion}, {"links": self.link_parts}

    @classmethod
    def restore_couplings(cls, settings: dict[str, Any], tensors: dict[str, Tensor]) -> Self:
        operator = cls(restored(tensors["links"]), settings["boundary"])
        operator._quaternion = bool(settings["quaternion"])  # a cast changes what counts as rounding
        if operator._quaternion and not (operator.dtype.is_complex and operator.field_shape[-1] == 2):
            raise InputError("only SU(2) links are quaternions")
        return operator
