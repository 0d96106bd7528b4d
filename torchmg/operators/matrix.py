"""A user's own sparse matrix."""

from __future__ import annotations

import zlib
from collections.abc import Callable
from functools import partial
from typing import Any, Self, cast

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchmg import sparse
from torchmg.modules.base import rebuilt, restored
from torchmg.modules.derived import Kept, constants, derived, entry_point
from torchmg.operators.coupled import CoupledOperator, Settings
from torchmg.operators.definite import HARMLESS, Asymmetry, asymmetry_of
from torchmg.operators.entries import Entries
from torchmg.operators.layout import Layout
from torchmg.operators.native import NativeOperator, Sorting
from torchmg.runtime import inputs, transforms
from torchmg.runtime.inputs import Array, InputError


class MatrixOperator(CoupledOperator):
    """The matrix whose numbers are `read(values)` at the `entries`, repeats added. Fields are `(n,)`."""

    kind = "matrix"
    has_approximations = True
    indefinite_remedy = "Raise the mass; or if it is meant to be indefinite, solve D.to_scipy(), which is then factored"
    from_dense = False
    """Whether it was given as a dense array. Its pattern then only marks where that array was not zero."""
    keeps_zeros = False
    """Whether zeros stay on the pattern although they are constant, since others may take their place."""

    def __init__(
        self, entries: Entries, values: Tensor | NDArray, read: Callable[[Any], Tensor], near_null: Array | None = None
    ) -> None:
        numbers = read(values)
        if numbers.shape != entries.rows.shape:
            raise InputError("a sparse matrix needs one row, column and number for each entry")
        inputs.check_finite(numbers, "the matrix")
        super().__init__(numbers)
        self._entries = entries
        self.layout = Layout((entries.size,), entries.block_size, entries.order)
        self._hold("value_parts", values, read)
        self._hold_near_null(near_null)

    @property
    def block_size(self) -> int:
        return self.layout.components

    @property
    def block_count(self) -> int:
        return self._entries.pattern.entries

    def has_own_pattern(self) -> bool:
        return not self.from_dense and self._filled_blocks() is None

    def has_pattern_of(self, other: NativeOperator) -> bool:
        is_shared = self.kind == MatrixOperator.kind and getattr(other, "_entries", None) is self._entries
        is_alike = (is_shared and self.layout.stores_like(other.layout)) or super().has_pattern_of(other)
        return is_alike and (not isinstance(other, MatrixOperator) or self._has_zeros_of(other))

    def ordered_like(self, other: NativeOperator) -> NativeOperator:
        """Zeros that differ from the other's come and go, so they stay on the pattern."""
        ordered = cast(Self, super().ordered_like(other))
        if not isinstance(other, MatrixOperator) or ordered._filled_blocks() is None:
            return ordered
        is_alike = other._filled_blocks() is not None and ordered.has_pattern_of(other)
        return ordered if is_alike else ordered.with_zeros_kept()

    def with_zeros_kept(self) -> Self:
        if self._filled_blocks() is None:
            return self
        original = self.approximated()
        copy = rebuilt(original, {id(original._kept): Kept()})
        copy.keeps_zeros = True
        return copy.definite_approximation(self.diagonal_shift)

    def _has_zeros_of(self, other: MatrixOperator) -> bool:
        """Whether it leaves out every block that the other does, of a pattern that both store."""
        mine, theirs = self._filled_blocks(), other._filled_blocks()
        return theirs is None or (mine is not None and not (mine & ~theirs).any())

    def _filled_blocks(self) -> NDArray | None:
        """Which blocks of the stored pattern its matrix has, or None if it has all.

        Stored zeros are left out, since they would fill the coarse layers. Those that are followed have a derivative
        and may change at any time, so they stay.
        """
        is_one_matrix = self.kind == MatrixOperator.kind  # Stencils and batches rely on their regular patterns.
        if self.keeps_zeros or self._followed or not is_one_matrix or self.device.type == "meta":
            return None
        return self.approximated()._nonzero_blocks()

    @derived
    def _nonzero_blocks(self) -> NDArray | None:
        with constants():
            numbers = transforms.values_of(self._held("value_parts"))
            if numbers.count_nonzero() == len(numbers):
                return None
            return self._entries.filled_blocks(transforms.values_of(numbers != 0).numpy(force=True))

    def sorting(self) -> Sorting | None:
        return self.layout.site_order, self._entries.pattern.colours or ()

    def neighbourly_order(self) -> NDArray:
        return super().neighbourly_order() if self._entries.visit is None else self._entries.visit

    def in_order(self, sorting: Sorting | None) -> Self:
        """A copy with this order of sites and bounds of colours, if they fit. None follows the given numbering.

        The number of sites in the order sets the block size.
        """
        old = self._entries
        block_size = old.block_size if sorting is None else old.size // max(len(sorting[0]), 1)
        if sorting is not None and block_size * len(sorting[0]) != old.size:
            return self
        try:
            return self._with(Entries(old.size, old.rows, old.columns, block_size, sorting, reorder=False))
        except ValueError:
            return self

    def in_natural_blocks(self) -> Self:
        old = self._entries
        block_size = old.natural_block_size()
        return (
            self if block_size == old.block_size else self._with(Entries(old.size, old.rows, old.columns, block_size))
        )

    def _with(self, entries: Entries) -> Self:
        original = self.approximated()
        copy = rebuilt(original, {id(original._kept): Kept()})
        copy._entries = entries
        copy.layout = Layout((entries.size,), entries.block_size, entries.order)
        return copy.definite_approximation(self.diagonal_shift)

    def _numbers(self, dtype: torch.dtype) -> Tensor:
        return self._held("value_parts").to(dtype)

    def _blocks(self, dtype: torch.dtype) -> sparse.BlockMatrix:
        numbers, pattern, size = self._numbers(dtype), self._entries.pattern, self.block_size
        slots = sparse.uploaded(pattern, "slots", self._entries.slots, numbers)
        if not transforms.are_constant(numbers):
            flat = numbers.new_zeros(pattern.entries * size**2).index_put((slots,), numbers, accumulate=True)
        else:
            flat = sparse.zeros_like(numbers.new_empty(1).expand(pattern.entries * size**2))
            flat.index_put_((slots,), numbers, accumulate=not self._entries.distinct)
        return sparse.BlockMatrix(pattern, flat.view(-1, size, size))

    def assemble(self, dtype: torch.dtype) -> sparse.BlockMatrix:
        # Each entry has a derivative of its own, so a matrix whose entries are varied does not count as Hermitian.
        matrix = self._left_over().pop(dtype, None) or self._blocks(dtype)
        if transforms.tracked(*map(self._buffers.get, self._couplings())):
            return matrix
        if (filled := self._filled_blocks()) is not None:
            pattern, places = self._entries.pattern_of(filled)
            matrix = sparse.BlockMatrix(
                pattern, sparse.selected(matrix.blocks, sparse.uploaded(pattern, "stored", places, matrix.blocks))
            )
        return sparse.BlockMatrix(matrix.pattern, matrix.blocks, hermitian=self._within_rounding(matrix))

    @entry_point
    def adjoint(self, field: Array) -> Tensor:
        field = self.as_field(field, "field")
        dtype = torch.promote_types(self.dtype, field.dtype)
        return self.layout.on_fields(
            partial(sparse.multiply, sparse.adjoint(self.matrix(dtype, grounded=False))), field, dtype
        )

    def is_hermitian(self) -> bool:
        return self._within_rounding(None)

    def _within_rounding(self, matrix: sparse.BlockMatrix | None) -> bool:
        asymmetry = None if self.is_approximation else self._asymmetry(matrix)
        return asymmetry is None or asymmetry.size <= HARMLESS + 8 * torch.finfo(self.dtype).eps

    def check_hermitian(self) -> None:
        if not self.is_hermitian() and (asymmetry := self._asymmetry()) is not None:
            raise InputError(self._not_hermitian(asymmetry) + ", and this method needs one that is")

    def _not_hermitian(self, asymmetry: Asymmetry) -> str:
        row, column = self.layout.places()[list(asymmetry.entry)].tolist()
        return (
            f"the {self.kind} is not Hermitian (not symmetric, if real): entry ({row}, {column}), counted from 0, "
            f"differs from the conjugate of ({column}, {row}) by {asymmetry.size:.1e} relative to the diagonal"
        )

    @derived
    def near_null_vectors(self) -> Tensor | None:
        if self._buffers["near_null_parts"] is None:
            return None
        return self.layout.pack(_well_apart(self._held("near_null_parts").to(self.exact_dtype)), self.exact_dtype)

    def _candidate_zero_modes(self) -> Tensor | None:
        given = self._buffers["near_null_parts"] is not None
        return self.layout.pack(self._held("near_null_parts"), self.exact_dtype) if given else None

    def _structure(self) -> Settings:
        places = self._entries.pattern.derived("places of numbers", lambda: zlib.crc32(self._entries.slots.tobytes()))
        return {"kind": self.kind, "pattern": self._entries.pattern.checksum, "entries": places}

    def describe_couplings(self) -> tuple[Settings, dict[str, Tensor]]:
        entries = self._entries
        settings: Settings = {
            "size": entries.size,
            "block_size": self.block_size,
            "colours": list(entries.pattern.colours or ()),
        }
        indices = {"rows": entries.rows, "columns": entries.columns, "order": entries.order.columns}
        tensors = {name.removesuffix("_parts"): tensor for name, tensor in self._couplings().items()}
        return settings, tensors | {name: torch.from_numpy(array) for name, array in indices.items()}

    @classmethod
    def restore_couplings(cls, settings: dict[str, Any], tensors: dict[str, Tensor]) -> Self:
        rows, columns, order = (tensors[name].numpy() for name in ("rows", "columns", "order"))
        if len(order) * settings["block_size"] != settings["size"] or (np.sort(order) != np.arange(len(order))).any():
            raise InputError("the order of the sites is not a permutation")
        near_null = restored(tensors["near_null"]) if "near_null" in tensors else None
        sorting = order, tuple(inputs.integer(bound, "a colour bound") for bound in settings["colours"])
        return cls(
            Entries(settings["size"], rows, columns, settings["block_size"], sorting),
            tensors["value"],
            restored,
            near_null,
        )

    def extra_repr(self) -> str:
        blocks = f", blocks of {self.block_size}" if self.block_size > 1 else ""
        return f"n={self.layout.size:,}, {len(self._entries.rows):,} entries{blocks}, {super().extra_repr()}"

    def _hold_near_null(self, near_null: Array | None) -> None:
        self._buffers["near_null_parts"] = None
        if near_null is None:
            return
        with constants():
            vectors = transforms.values_of(inputs.as_tensor(near_null, "near_null"))
            shape = self.field_shape
            if len(shape) == 1 and vectors.ndim == 2 and vectors.shape[1] != shape[0] == len(vectors):
                vectors = vectors.T  # as columns, the way of SciPy and PyAMG
            if vectors.ndim - len(shape) not in (0, 1) or vectors.shape[-len(shape) :] != shape or not vectors.numel():
                wanted = f"(k, {', '.join(map(str, shape))})"
                if len(shape) == 1:
                    wanted += f" or ({shape[0]}, k)"
                raise InputError(f"near_null must have shape {wanted}, not {tuple(vectors.shape)}")
            vectors = vectors.reshape(-1, self.layout.size)
            inputs.check_finite(vectors, "near_null")
            if vectors.is_complex() and not self.dtype.is_complex:
                if vectors.imag.any():
                    raise InputError("near_null must be real for a real matrix")
                vectors = vectors.real
            if len(vectors) > sparse.MAX_BLOCK:
                raise InputError(f"near_null must be at most {sparse.MAX_BLOCK} linearly independent vectors")
            apart = _well_apart(vectors)
            # Rounding vectors that are nearly dependent to the matrix's precision would lose what tells them apart.
            rounded = vectors.dtype.to_real().itemsize > self.dtype.to_real().itemsize
            self._hold("near_null_parts", apart if rounded else vectors)

    def _asymmetry(self, matrix: sparse.BlockMatrix | None = None) -> Asymmetry | None:
        """The first caller may pass the blocks, which saves assembling them twice."""
        with constants():
            if not (found := self._asymmetry_found()):
                blocks = matrix or self._blocks(self.exact_dtype)
                found.append(asymmetry_of(blocks))
                if matrix is None and not self._followed:
                    self._left_over()[self.exact_dtype] = blocks
        return found[0]

    @derived
    def _left_over(self) -> dict[torch.dtype, sparse.BlockMatrix]:
        """Blocks that were put together for the test of symmetry, until `assemble` takes them."""
        return {}

    @derived
    def _asymmetry_found(self) -> list[Asymmetry | None]:
        return []


def _well_apart(vectors: Tensor) -> Tensor:
    """Rows with the same span that are far from dependent, whatever the units and the origin of the coordinates."""
    exact = vectors.to(torch.promote_types(vectors.dtype, torch.float64))
    sizes = exact.abs().amax(dim=1, keepdim=True)
    unit = exact / sizes.clamp(min=1e-300)
    unit = unit / torch.linalg.vector_norm(unit, dim=1, keepdim=True).clamp(min=1e-300)
    basis, triangle = torch.linalg.qr(unit.T)
    new = triangle.diagonal().abs()  # What each adds to those before it, against their rounding and QR's.
    if len(new) < len(vectors) or not (new > 2 * torch.finfo(vectors.dtype).eps + 1e-12).all():
        raise InputError("near_null must be linearly independent vectors, and one is a combination of the others")
    usual = new.min() > 0.1 and sizes.min() > 1e-3 and sizes.max() < 1e3
    return vectors if usual else basis.T * len(basis) ** 0.5
