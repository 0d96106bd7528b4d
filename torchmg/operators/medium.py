"""Scalar fields in a disordered medium."""

import math
from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor

from torchmg import inputs, sparse
from torchmg.inputs import InputError
from torchmg.lattice.geometry import MAX_DIMENSIONS
from torchmg.module import outside_inference
from torchmg.operators.stencil import LatticeOperator


class Medium(LatticeOperator):
    """(D ψ)(z) = (V(z) + m²) ψ(z) + Σ_y |J_zy| ψ(z) - J_zy ψ(y), over the neighbours y, on fields `(*lattice, 1)`.

    `bonds[mu][z]` is J between z and z + mu, and `potential` is V. A `fixed` site is a Dirichlet boundary to its
    neighbours; its own row holds only a diagonal element, above the rest of the spectrum.
    """

    kind = "medium"
    bonds: Tensor
    potential: Tensor
    fixed: Tensor

    @outside_inference()
    def __init__(self, bonds: Any, potential: Any, fixed: Any, boundary: str | Sequence[str]) -> None:
        bonds = inputs.as_tensor(bonds, "bonds")
        if not 1 <= bonds.ndim - 1 <= MAX_DIMENSIONS or len(bonds) != bonds.ndim - 1 or not bonds.numel():
            raise InputError(f"bonds must have shape (d, *lattice) with d from 1 to 4, not {tuple(bonds.shape)}")
        super().__init__(tuple(bonds.shape[1:]), 1, boundary)
        for name, values in {"bonds": bonds, "potential": potential, "fixed": 0 if fixed is None else fixed}.items():
            tensor = inputs.as_tensor(values, name)
            if tensor.is_complex() or (name != "bonds" and tensor.shape not in ((), bonds.shape[1:])):
                raise InputError(f"{name} must be real and fit the lattice {self.grid.shape}")
            inputs.check_finite(tensor, name)
            tensor = tensor.to(bonds.device, torch.bool if name == "fixed" else bonds.dtype)
            self.register_buffer(
                name,
                tensor.expand_as(bonds if name == "bonds" else bonds[0]).clone(memory_format=torch.contiguous_format),
            )

    @property
    def dtype(self) -> torch.dtype:
        return self.bonds.dtype

    def assemble(self) -> sparse.BlockMatrix:
        free = ~self.fixed
        hops = [-bond * (free & free.roll(-1, mu)) for mu, bond in enumerate(self.bonds)]
        return self._matrix_of(self._on_site()[..., None, None], torch.stack(hops)[..., None, None], quaternion=False)

    def source(self, values: Any) -> Tensor:
        """The right-hand side whose solution takes these values, a field, on the fixed sites. Add charges to it."""
        given = self.as_field(values, "values")[..., 0] * self.fixed
        result = (self._on_site() + self.mass2) * given
        for mu, bond in enumerate(self._with_boundary(self.bonds)):
            axis = mu - len(self.bonds)
            result = result + ~self.fixed * (bond * given.roll(-1, axis) + (bond * given).roll(1, axis))
        return result[..., None]

    def contrast(self) -> float:
        return math.inf if self.fixed.any() else self._contrast(self.bonds.abs())

    def _on_site(self) -> Tensor:
        degree = torch.stack([bond + bond.roll(1, mu) for mu, bond in enumerate(self.bonds.abs())]).sum(dim=0)
        ceiling = (2 * degree + self.potential.abs()).max().detach() + 1
        return torch.where(self.fixed, ceiling, degree + self.potential)

    def describe_couplings(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        return {"boundary": list(self.boundary)}, dict(self.named_buffers())

    @classmethod
    def restore_couplings(cls, settings: dict[str, Any], tensors: dict[str, Tensor]) -> Self:
        return cls(tensors["bonds"], tensors["potential"], tensors["fixed"], settings["boundary"])
