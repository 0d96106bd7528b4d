"""Scalar fields in a disordered medium."""

import math
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor

from torchmg import inputs, sparse
from torchmg.inputs import InputError
from torchmg.lattice import boundary as boundaries
from torchmg.lattice.boundary import Boundary
from torchmg.lattice.geometry import MAX_DIMENSIONS
from torchmg.operators.stencil import LatticeOperator, contrast_of


class Medium(LatticeOperator):
    """(D ψ)(z) = (V(z) + m²) ψ(z) + Σ_y |J_zy| ψ(z) - J_zy ψ(y), over the neighbours y, on fields `(*lattice, 1)`.

    `bonds[mu][z]` is J between z and z + mu, and `potential` is V. A `fixed` site is a Dirichlet boundary to its
    neighbours; its own row holds only a diagonal element, above the rest of the spectrum.
    """

    kind = "medium"
    has_stand_ins = True
    bonds: Tensor
    potential: Tensor
    fixed: Tensor

    def __init__(self, bonds: Any, potential: Any, fixed: Any, boundary: Boundary) -> None:
        like = inputs.as_tensor(bonds, "bonds")
        if not 1 <= like.ndim - 1 <= MAX_DIMENSIONS or len(like) != like.ndim - 1 or not like.numel():
            raise InputError(f"bonds must have shape (d, *lattice) with d from 1 to 4, not {tuple(like.shape)}")
        if boundaries.is_complex(boundaries.parse(boundary, len(like))):
            raise InputError("a medium is real, so its boundary takes no complex phases; stencil takes them")
        super().__init__(like, (*like.shape[1:], 1), boundary)
        inputs.refuse_derivative(fixed, "fixed")
        for name, values in {"bonds": bonds, "potential": potential, "fixed": 0 if fixed is None else fixed}.items():
            tensor, shape = inputs.as_tensor(values, name), like.shape if name == "bonds" else like.shape[1:]
            if tensor.is_complex() or tensor.shape not in ((), shape):
                raise InputError(f"{name} must be real and fit the lattice {self.grid.shape}")
            inputs.check_finite(tensor, name)
            self._hold(name, values, partial(_on_lattice, name, shape))

    def assemble(self) -> sparse.BlockMatrix:
        free = ~self.fixed
        hops = [-bond * (free & free.roll(-1, mu)) for mu, bond in enumerate(self._held("bonds"))]
        return self._matrix_of(self._on_site()[..., None, None], torch.stack(hops)[..., None, None], quaternion=False)

    def source(self, values: Any) -> Tensor:
        """The right-hand side whose solution takes these values, a field, on the fixed sites. Add charges to it."""
        given = self.as_field(values, "values")[..., 0] * self.fixed
        result = (self._on_site() + self.shift()) * given
        for mu, bond in enumerate(boundaries.applied(self._held("bonds"), self.boundary)):
            axis = mu - len(self.bonds)
            result = result + ~self.fixed * (bond * given.roll(-1, axis) + (bond * given).roll(1, axis))
        return result[..., None]

    def contrast(self) -> float:
        return math.inf if self.fixed.any() else contrast_of(list(self.bonds.abs()))

    def _on_site(self) -> Tensor:
        bonds, potential = self._held("bonds").abs(), self._held("potential")
        degree = torch.stack([bond + bond.roll(1, mu) for mu, bond in enumerate(bonds)]).sum(dim=0)
        return torch.where(self.fixed, (2 * degree + potential.abs()).max() + 1, degree + potential)

    def describe_couplings(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        return {"boundary": list(self.boundary)}, self._couplings()

    @classmethod
    def restore_couplings(cls, settings: dict[str, Any], tensors: dict[str, Tensor]) -> Self:
        return cls(tensors["bonds"], tensors["potential"], tensors["fixed"], settings["boundary"])


def _on_lattice(name: str, shape: tuple[int, ...], values: Any) -> Tensor:
    tensor = inputs.as_tensor(values, name).expand(shape)
    return tensor.bool() if name == "fixed" else tensor
