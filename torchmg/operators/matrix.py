"""A user's own sparse matrix."""

from __future__ import annotations

import zlib
from collections.abc import Callable
from functools import partial
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchmg import inputs, limits, sparse, transforms
from torchmg.derived import constants, derived, entry_point
from torchmg.inputs import InputError
from torchmg.lattice.geometry import inverse_order
from torchmg.module import restored
from torchmg.operators.coupled import CoupledOperator
from torchmg.operators.definite import ASSEMBLY_ROUNDING, Asymmetry, asymmetry_of
from torchmg.operators.layout import Layout
from torchmg.sparse.pattern import MAX_ENTRIES


class Entries:
    """Where a matrix's numbers are, and where each goes among the blocks. `block_size` unknowns make a site.

    `sorting` is the order of the sites and the bounds of their colours; by default a greedy colouring gives them.
    """

    def __init__(
        self, size: int, rows: NDArray, columns: NDArray, block_size: int, sorting: tuple[NDArray, tuple] | None = None
    ) -> None:
        import scipy.sparse

        size, block_size = inputs.integer(size, "the matrix's size", 1), inputs.integer(block_size, "block_size", 1)
        if size % block_size or block_size > sparse.MAX_BLOCK:
            raise InputError(
                f"block_size must divide the size {size} and be at most {sparse.MAX_BLOCK}, not {block_size}"
            )
        if rows.shape != columns.shape or rows.ndim != 1 or size > MAX_ENTRIES:
            raise InputError("a sparse matrix needs one row, column and number for each entry, and under 2³¹ rows")
        if len(rows) and not 0 <= min(rows.min(), columns.min()) <= max(rows.max(), columns.max()) < size:
            raise InputError(f"an index of the matrix lies outside 0 to {size - 1}")
        limits.require(40 * (size + len(rows)), f"a matrix of {size} rows and {len(rows)} entries")
        self.size, self.block_size, sites = size, block_size, size // block_size
        self.rows, self.columns = rows.astype(np.int32), columns.astype(np.int32)
        row_sites, column_sites = self.rows // block_size, self.columns // block_size
        graph = scipy.sparse.csr_array((np.ones(len(rows), bool), (row_sites, column_sites)), (sites, sites))
        graph = graph + graph.T + scipy.sparse.eye_array(sites, dtype=bool)
        order, colours = sorting or sparse.graphs.colour_order(graph, np.arange(sites))
        place = inverse_order(order)
        self.order = sparse.Pattern.permutation(order)
        self.pattern = sparse.Pattern.of(sparse.renumbered(graph[order], place), colours)
        if sorting:
            self.pattern.check_colours()
        numbered = self.pattern.to_scipy(np.arange(self.pattern.entries))
        entries = numbered[place[row_sites], place[column_sites]] if len(rows) else row_sites
        self.slots = (entries * block_size + self.rows % block_size) * block_size + self.columns % block_size

    def __deepcopy__(self, memo: dict) -> Entries:
        return self


class MatrixOperator(CoupledOperator):
    """The matrix whose numbers are `read(values)` at the `entries`, repeats added. Fields are `(n,)`."""

    kind = "matrix"
    has_stand_ins = True
    indefinite_remedy = "torchmg solves definite and semidefinite matrices; for others use MINRES or a direct solver"
    from_dense = False
    """Whether it was given as a dense array, so that its pattern is no more than where that had numbers."""

    def __init__(self, entries: Entries, values: Any, read: Callable[[Any], Tensor], near_null: Any = None) -> None:
        numbers = read(values)
        if numbers.shape != entries.rows.shape:
            raise InputError("a sparse matrix needs one row, column and number for each entry")
        inputs.check_finite(numbers, "the matrix")
        super().__init__(numbers)
        self._entries, self.layout = entries, Layout((entries.size,), entries.block_size, entries.order)
        self._hold("value_parts", values, read)
        self._hold_near_null(near_null)

    @property
    def block_size(self) -> int:
        return self.layout.components

    @property
    def block_count(self) -> int:
        return self._entries.pattern.entries

    def _numbers(self) -> Tensor:
        return self._held("value_parts")

    def _blocks(self) -> sparse.BlockMatrix:
        numbers, pattern, size = self._numbers(), self._entries.pattern, self.block_size
        slots = sparse.uploaded(pattern, "slots", self._entries.slots, numbers)
        flat = numbers.new_zeros(pattern.entries * size**2).index_put((slots,), numbers, accumulate=True)
        return sparse.BlockMatrix(pattern, flat.view(-1, size, size))

    def assemble(self) -> sparse.BlockMatrix:
        # Each entry has a derivative of its own, so a matrix whose entries are varied does not count as Hermitian.
        matrix = self._blocks()
        hermitian = not transforms.tracked(*map(self._buffers.get, self._couplings())) and self.is_hermitian()
        return sparse.BlockMatrix(matrix.pattern, matrix.blocks, hermitian=hermitian)

    @entry_point
    def adjoint(self, field: Any) -> Tensor:
        field = self.as_field(field, "field")
        dtype = torch.promote_types(self.dtype, field.dtype)
        return self.layout.on_fields(
            partial(sparse.multiply, sparse.adjoint(self.matrix(dtype, grounded=False))), field, dtype
        )

    def is_hermitian(self) -> bool:
        asymmetry = None if self.is_stand_in else self._asymmetry()
        return asymmetry is None or asymmetry.size <= 1e-13 + 8 * torch.finfo(self.dtype).eps

    def check_hermitian(self) -> None:
        if not self.is_hermitian():
            raise InputError(self._not_hermitian(self._asymmetry()) + ", and this method needs one that is")

    def check_reformulation(self) -> None:
        asymmetry = self.reformulation().asymmetry
        if asymmetry is not None and asymmetry.size > ASSEMBLY_ROUNDING:
            raise InputError(
                f"{self._not_hermitian(asymmetry)}. Up to {ASSEMBLY_ROUNDING:g} counts as rounding. Use GMRES, "
                "BiCGStab or a direct solver, as in SciPy; if the asymmetry is a mistake, pass (A + A†) / 2"
            )

    def _not_hermitian(self, asymmetry: Any) -> str:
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

    def _structure(self) -> dict[str, Any]:
        places = self._entries.pattern.derived("places of numbers", lambda: zlib.crc32(self._entries.slots.tobytes()))
        return {"kind": self.kind, "pattern": self._entries.pattern.checksum, "entries": places}

    def describe_couplings(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        entries = self._entries
        settings = {"size": entries.size, "block_size": self.block_size, "colours": list(entries.pattern.colours or ())}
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

    def _hold_near_null(self, near_null: Any) -> None:
        self._buffers["near_null_parts"] = None
        if near_null is None:
            return
        with constants():
            vectors, shape = transforms.values_of(inputs.as_tensor(near_null, "near_null")), self.field_shape
            if len(shape) == 1 and vectors.ndim == 2 and vectors.shape[1] != shape[0] == len(vectors):
                vectors = vectors.T  # as columns, the way of SciPy and PyAMG
            if vectors.ndim - len(shape) not in (0, 1) or vectors.shape[-len(shape) :] != shape or not vectors.numel():
                wanted = f"(k, {', '.join(map(str, shape))})" + f" or ({shape[0]}, k)" * (len(shape) == 1)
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

    @derived
    def _asymmetry(self) -> Asymmetry | None:
        with constants():
            return asymmetry_of(self._blocks())


def _well_apart(vectors: Tensor) -> Tensor:
    """Rows with the same span that are far from dependent, whatever the units and the origin of the coordinates."""
    exact = vectors.to(torch.promote_types(vectors.dtype, torch.float64))
    sizes = exact.abs().amax(dim=1, keepdim=True)
    unit = exact / sizes.clamp(min=1e-300)
    unit = unit / torch.linalg.vector_norm(unit, dim=1, keepdim=True).clamp(min=1e-300)
    basis, triangle = torch.linalg.qr(unit.T)
    new = triangle.diagonal().abs()  # What each adds to those before it, against a rounding of about ε / 2.
    if len(new) < len(vectors) or not (new > 2 * torch.finfo(vectors.dtype).eps + 1e-14).all():
        raise InputError("near_null must be linearly independent vectors, and one is a combination of the others")
    usual = new.min() > 0.1 and sizes.min() > 1e-3 and sizes.max() < 1e3
    return vectors if usual else basis.T * len(basis) ** 0.5
