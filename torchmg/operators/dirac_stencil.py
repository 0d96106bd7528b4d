"""A user's stencil that is solved as a Wilson operator is: its sites have two chiralities."""

from __future__ import annotations

import zlib
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchmg import sparse
from torchmg.krylov.problem import Map
from torchmg.lattice import geometry, spin
from torchmg.lattice.boundary import Boundary
from torchmg.modules.base import rebuilt, restored
from torchmg.modules.derived import constants, derived, entry_point
from torchmg.operators import tiles
from torchmg.operators.coupled import Settings
from torchmg.operators.dirac import Dirac
from torchmg.operators.entries import Entries
from torchmg.operators.even_odd import Reduction
from torchmg.operators.layout import Layout
from torchmg.operators.native import Action, LayerCounts, NativeOperator, colour_of_rows
from torchmg.operators.offsets import OffsetOperator, StencilOperator, described, saved_blocks
from torchmg.runtime import transforms
from torchmg.runtime.inputs import Array, InputError
from torchmg.sparse import BlockMatrix, Pattern

if TYPE_CHECKING:
    import scipy.sparse

LARGEST_CONDITION = 1e6
"""A block within a site whose condition number is beyond this counts as singular."""


@dataclass(frozen=True, eq=False)
class Spinors:
    """The components of a site. The first half of the rows of the unitary `basis` have γ₅ = 1, and the others -1."""

    basis: NDArray
    gammas: NDArray | None = None
    """They are known if the fields have an axis for the spin and one for the colour."""

    @property
    def shape(self) -> tuple[int, ...]:
        size = len(self.basis)
        return (size,) if self.gammas is None else (len(self.gammas), size // len(self.gammas))

    def is_like(self, other: Spinors | None) -> bool:
        return other is not None and np.allclose(self.basis, other.basis, atol=1e-3)

    def tensors(self) -> dict[str, Tensor]:
        arrays = {"basis": self.basis} if self.gammas is None else {"basis": self.basis, "gammas": self.gammas}
        return {name: torch.view_as_real(torch.tensor(a, dtype=torch.complex128)) for name, a in arrays.items()}

    @classmethod
    def restore(cls, tensors: dict[str, Tensor], dimensions: int) -> Spinors:
        basis = restored(tensors["basis"]).numpy(force=True)
        is_square = basis.ndim == 2 and basis.shape[0] == basis.shape[1] and len(basis) % dimensions == 0
        if not (dimensions in sparse.SIGMAS and is_square and np.allclose(basis @ basis.conj().T, np.eye(len(basis)))):
            raise InputError("the chiral basis of the stencil is not a unitary matrix for spinors")
        gammas = spin.checked_gammas(restored(tensors["gammas"]), dimensions) if "gammas" in tensors else None
        return cls(basis if basis.imag.any() else basis.real, gammas)


class DiracStencil(OffsetOperator, Dirac):
    """It need not be γ₅-hermitian, so γ₅ D† γ₅ is another operator, whose matrix is computed from the blocks.

    As for `Wilson`, a row of a vector is a whole site in the chiral basis, and the matrices have several rows for it.
    """

    kind = "dirac stencil"
    has_entries = False
    geometric = False
    mass_names = ("mass", "mass2")
    """Both are added to the diagonal. The second is the name that any other stencil has for that."""
    spinors: Spinors
    is_adjoint = False
    """Whether it is the adjoint of what the blocks say."""
    is_between_gamma5 = False
    """Whether it is also multiplied by γ₅ from both sides."""

    def __init__(self, blocks: Mapping, boundary: Boundary, shape: geometry.Extents | None, spinors: Spinors) -> None:
        size = self._hold_blocks(blocks, boundary, shape)
        if size != len(spinors.basis):
            raise InputError(
                f"like has {len(spinors.basis)} components on a site, so the blocks must have as many rows, not {size}"
            )
        self._arrange(spinors)

    @classmethod
    def of(cls, stencil: StencilOperator, spinors: Spinors) -> DiracStencil:
        """The same operator, with the same couplings, mass and hooks."""
        result = object.__new__(cls)
        vars(result).update(vars(rebuilt(stencil, {id(stencil._kept): stencil._kept.as_fermion})), geometric=False)
        del result._buffers["near_null_parts"]
        result._arrange(spinors)
        return result

    def _arrange(self, spinors: Spinors) -> None:
        steps = np.abs(self.offsets)
        self.reach = int(steps.max())
        self.has_diagonal_hops = bool((np.count_nonzero(steps, axis=1) > 1).any())
        self.neighbours = int(steps.any(axis=1).sum())
        self._entries = self._shared_entries("sites", self._new_entries)
        colours = self._entries.pattern.colours or ()
        self.evens = colours[1] if len(colours) == 3 else self.grid.sites
        self.spinors = spinors
        self.layout = Layout((*self.grid.shape, *spinors.shape), len(spinors.basis), self._entries.order, spinors.basis)

    def _new_entries(self) -> Entries:
        """With nearest neighbours alone, the sites have the order of a Wilson operator's."""
        is_nearest = self.reach <= 1 and not self.has_diagonal_hops
        sorting = geometry.sort_by_colour(geometry.site_colours(self.grid.shape)) if is_nearest else None
        return Entries(self.grid.sites, *self._coordinates(1), 1, sorting, reorder=False)

    # What it is as a fermion

    @property
    def knows_its_spins(self) -> bool:  # type: ignore[override]
        return self.spinors.gammas is not None

    @property
    def gauge_colours(self) -> int:
        return self.layout.components // len(self.grid.shape)

    @property
    def own_links(self) -> Tensor:
        raise InputError("a stencil holds blocks and no links; use the operator that it is like for this")

    def gauge_field(self) -> None:  # type: ignore[override]
        return None

    def gamma_matrices(self) -> NDArray | None:
        return self.spinors.gammas

    @property
    def gammas(self) -> NDArray:
        if self.spinors.gammas is None:
            raise AttributeError("a stencil has gammas only if it was given a Wilson operator as like=")
        return self.spinors.gammas

    @property
    def gamma5_matrix(self) -> NDArray:
        """On the first axis of a site's components."""
        basis, stride = self.spinors.basis, self.layout.components // self.spinors.shape[0]
        return (basis.conj().T * self._signs() @ basis)[::stride, ::stride]

    def _signs(self) -> NDArray:
        return np.repeat([1, -1], self.layout.components // 2)

    def gamma5(self, field: Tensor) -> Tensor:
        return self.layout.on_fields(self.gamma5_times, field, field.dtype.to_complex())

    def gamma5_times(self, vectors: Tensor) -> Tensor:
        return sparse.gamma5(sparse.copy(vectors))

    def mirrored(self) -> Self:
        """The coarse operators of γ₅ D† γ₅ are those of D mirrored, so D's weights serve it as well as they serve D."""
        flags = {"is_adjoint": not self.is_adjoint, "is_between_gamma5": not self.is_between_gamma5}
        return self._changed(_kept=self._kept.mirrored, **flags)

    def dagger(self) -> Self:
        return self._changed(is_adjoint=not self.is_adjoint)

    @entry_point
    def adjoint(self, field: Array) -> Tensor:
        field = self.as_field(field, "field")
        dtype = torch.promote_types(self.dtype, field.dtype)
        return self.layout.on_fields(self.adjoint_action(dtype).times, field, dtype)

    def action_parameters(self) -> Settings:
        return {**super().action_parameters(), "action": "stencil"}

    # Its matrices

    def assemble(self, dtype: torch.dtype) -> BlockMatrix:
        """With one block for each pair of sites, which no kernel takes."""
        blocks, basis = self._with_phases(dtype), self.spinors.basis
        if self.layout.mixes_components:
            rotation = torch.as_tensor(basis).to(blocks)
            return self._placed(rotation @ blocks @ rotation.mH)
        order = basis.argmax(axis=1)
        places = torch.as_tensor((order[:, None] * len(order) + order).ravel(), device=self.device)
        return self._placed(blocks.flatten(1).index_select(1, places).view(blocks.shape))

    def matrix(self, dtype: torch.dtype, *, grounded: bool = True) -> BlockMatrix:
        raise InputError("this needs an operator without chiralities; coarsen gives the interpolation of a fermion")

    @derived
    def tiled(self, dtype: torch.dtype) -> BlockMatrix:
        """D, with the rows that the interpolation of its aggregates has."""
        if dtype != self.exact_dtype:  # A small mass must not be rounded before it is added.
            exact = self.tiled(self.exact_dtype)
            return exact.with_blocks(exact.blocks.to(dtype))
        matrix = self.assemble(dtype).shifted(self.shift())
        if self.is_between_gamma5:
            signs = torch.as_tensor(np.outer(self._signs(), self._signs()), device=self.device)
            matrix = matrix.with_blocks(matrix.blocks * signs)
        matrix = tiles.tiled(matrix, self._side)
        return sparse.adjoint(matrix).uncached() if self.is_adjoint else matrix

    @property
    def _side(self) -> int:
        return tiles.side_for(self.layout.components // 2)

    def _action(self, dtype: torch.dtype) -> Action:
        matrix = self.tiled(dtype)
        sites = _Sites(self.layout.components, self._side)

        def residual(x: Tensor, rhs: Tensor) -> Tensor:
            return sites.joined(sparse.residual(matrix, sites.rows(x), sites.rows(rhs)))

        return Action.of(partial(sites.apply, partial(sparse.multiply, matrix)), dtype, residual)

    def has_terms(self) -> bool:
        return True

    def terms(self, dtype: torch.dtype) -> list[BlockMatrix]:
        return [self.tiled(dtype)]

    def _site_blocks(self, dtype: torch.dtype) -> Tensor:
        return sparse.parts.within_groups(self.tiled(dtype), self.layout.components // self._side)

    @derived
    def reduction(self, dtype: torch.dtype) -> Reduction:
        with constants():
            if not are_invertible(transforms.values_of(self._site_blocks(dtype), any_batch=True)):
                raise InputError(
                    "the stencil's block within a site, which even-odd inverts, is singular; change the mass, or leave "
                    "out like="
                )
        sites, count = _Sites(self.layout.components, self._side), self.layout.components // self._side
        by_rows = Reduction.of(self.tiled(dtype), count, self.evens * count)

        def hop(z: Tensor, parity: int | None, base: Tensor | None, sign: int) -> Tensor:
            return sites.joined(by_rows.hop(sites.rows(z), parity, None if base is None else sites.rows(base), sign))

        times, divide = (partial(sites.apply, part) for part in (by_rows.diagonal, by_rows.inverse_diagonal))
        return Reduction(self.evens, by_rows.bipartite, hop, times, divide)

    def has_diagonal(self) -> bool:
        return True

    @entry_point
    def diagonal(self) -> Tensor:
        blocks = self._site_blocks(self.exact_dtype).to(self.dtype)
        basis = torch.as_tensor(self.spinors.basis).to(blocks)
        elements = torch.einsum("ia,zij,ja->za", basis.conj(), blocks, basis)
        in_c_order = torch.as_tensor(geometry.inverse_order(self.layout.site_order), device=self.device).long()
        return elements[in_c_order].view(self.field_shape)

    def to_scipy(self) -> scipy.sparse.csr_array:
        import scipy.sparse

        with torch.no_grad():
            matrix = self.tiled(self.dtype).to_scipy()
        order = Pattern.permutation(self.layout.site_order).to_scipy()
        change = scipy.sparse.kron(order, scipy.sparse.csr_array(self.spinors.basis.astype(matrix.dtype)), "csr")
        result = (change.conj().T @ matrix @ change).tocsr()
        result.eliminate_zeros()
        result.sort_indices()
        return result

    @property
    def block_count(self) -> int:
        return self._entries.pattern.entries

    def _colour_bounds(self) -> list[int]:
        return [bound * (self.layout.members or 1) for bound in self._entries.pattern.colours or ()]

    def colours(self) -> NDArray:
        return colour_of_rows(self._colour_bounds())

    def layer_counts(self, dtype: torch.dtype) -> LayerCounts:
        return LayerCounts(self.layout.sites, self.block_count, len(self._colour_bounds()) - 1)

    # Its state

    def _settings(self) -> Hashable:
        return super()._settings(), self.spinors.basis.tobytes(), self.is_adjoint, self.is_between_gamma5

    def _structure(self) -> Settings:
        return {
            "kind": self.kind,
            "pattern": self._entries.pattern.checksum,
            "offsets": [list(offset) for offset in self.offsets],
            "boundary": list(self.boundary),
            "chiral basis": zlib.crc32((self.spinors.basis.astype(complex).round(4) + 0).tobytes()),
            "adjoint": self.is_adjoint,
        }

    def describe_couplings(self) -> tuple[Settings, dict[str, Tensor]]:
        settings, tensors = described(self)
        return {**settings, "adjoint": self.is_adjoint}, tensors | self.spinors.tensors()

    @classmethod
    def restore_couplings(cls, settings: dict[str, Any], tensors: dict[str, Tensor]) -> Self:
        blocks = saved_blocks(settings, tensors)
        operator = cls(blocks, settings["boundary"], None, Spinors.restore(tensors, len(next(iter(blocks)))))
        return operator.dagger() if settings["adjoint"] else operator

    def extra_repr(self) -> str:
        return self._lattice_repr(self.layout.components) + (", adjoint" if self.is_adjoint else "")

    def counterpart(self, operator: NativeOperator) -> NativeOperator:
        if type(operator) is StencilOperator and operator.field_shape == self.field_shape and operator.dtype.is_complex:
            return DiracStencil.of(operator, self.spinors)
        return operator


@dataclass(frozen=True)
class _Sites:
    """Changes between vectors with a row for each site, and the same numbers in the rows of a tiled matrix."""

    components: int
    side: int

    def rows(self, vectors: Tensor) -> Tensor:
        return vectors.reshape(-1, self.side, vectors.shape[2])

    def joined(self, vectors: Tensor) -> Tensor:
        return vectors.reshape(-1, self.components, vectors.shape[2])

    def apply(self, function: Map, vectors: Tensor) -> Tensor:
        return self.joined(function(self.rows(vectors)))


def are_invertible(blocks: Tensor) -> bool:
    inverses, failures = torch.linalg.inv_ex(blocks)
    conditions = blocks.abs().amax(dim=(-2, -1)) * inverses.abs().amax(dim=(-2, -1))
    return blocks.is_meta or bool(((failures == 0) & (conditions < LARGEST_CONDITION)).all())
