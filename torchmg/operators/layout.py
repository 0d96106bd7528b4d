"""The change between users' fields and the vectors that kernels work on."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchmg import sparse
from torchmg.lattice.geometry import interleaved
from torchmg.modules.base import with_precision
from torchmg.runtime import inputs, limits, transforms
from torchmg.runtime.inputs import Array, InputError
from torchmg.split import WHOLE, Split


@dataclass(frozen=True, eq=False)
class Layout:
    """Fields are `(*batch, *field_shape)`. Vectors are `(sites, components, batch)`, with the sites sorted by colour.

    Row i of a vector is site `order.columns[i]`, or site i without an `order`. A `basis` acts within each site. With
    a `split`, all this describes one rank's block of a lattice, whose whole fields are `DTensor`s. A batch of operators
    has so many `members` along the first axis of `field_shape`, and row i belongs to member `i % members`.
    """

    field_shape: tuple[int, ...]
    components: int
    order: sparse.Pattern | None = None
    basis: NDArray | None = None
    split: Split = WHOLE
    members: int = 0

    def stacked(self, members: int) -> "Layout":
        """The layout of a batch of operators that each have this one."""
        assert self.order is not None and not self.members
        sites = interleaved(self.site_table, self.sites, members)
        order = self.order.derived(("stacked", members), lambda: permutation(sites, self.sites * members))
        return replace(self, field_shape=(members, *self.field_shape), order=order, members=members)

    @property
    def size(self) -> int:
        return math.prod(self.field_shape)

    @property
    def sites(self) -> int:
        return self.size // self.components

    @property
    def mixes_components(self) -> bool:
        """Whether the basis does more than reorder, so that rounding a vector is not rounding its field."""
        return self.basis is not None and not ((self.basis == 0) | (self.basis == 1)).all()

    def stores_like(self, other: "Layout") -> bool:
        """Whether a field has the same vector in both."""
        orders = (None if layout.order is None else layout.order.checksum for layout in (self, other))
        same = (self.size, self.components) == (other.size, other.components)
        same = same and (self.order is other.order or len(set(orders)) == 1)
        return same and (self.basis is other.basis or np.array_equal(self.basis, other.basis))  # type: ignore[arg-type]

    @property
    def site_order(self) -> NDArray:
        """The site, counted in C order, in each row of a vector."""
        return np.arange(self.sites) if self.order is None else self.order.columns

    @property
    def site_table(self) -> sparse.Table:
        """`site_order`, for any device."""
        if self.order is None:
            return sparse.Table(partial(sparse.indexing.counting, self.sites))
        return self.order.table("columns")

    def places(self) -> NDArray:
        """Where in a flattened field each number of a vector is, if the basis only reorders."""
        return self._places(torch.int64).host

    def _places(self, dtype: torch.dtype) -> sparse.Table:
        size = self.components
        within = np.arange(size) if self.basis is None else self.basis.argmax(axis=1)
        return self.site_table.then(
            lambda sites: (sites.to(dtype)[:, None] * size + torch.from_numpy(within).to(sites.device, dtype)).flatten()
        )

    def as_field(self, values: Array, name: str, device: torch.device) -> Tensor:
        if self.split:
            values = self._block_of(values, name)
        elif inputs.is_distributed(values):
            raise InputError(f"{name} is a DTensor, but the operator is not split; make it from DTensors too")
        field = inputs.as_tensor(values, name)
        if field.shape[-len(self.field_shape) :] != self.field_shape:
            wanted = ", ".join(map(str, self.field_shape))
            hint = ""
            if field.ndim == 2 and field.shape[:1] == self.field_shape:
                hint = "; each field is a row here, so pass the transpose (.T), or give torchmg.solve the matrix"
            raise InputError(f"{name} must have shape (*batch, {wanted}), not {tuple(field.shape)}{hint}")
        if not isinstance(values, Tensor):
            return field.to(device)
        if field.device != device:
            raise InputError(f"{name} is on {field.device} but the operator is on {device}; move one with .to()")
        return field

    def _block_of(self, values: Array, name: str) -> Array:
        """A `DTensor`'s block. A plain tensor is taken to be one already."""
        whole = self.split.whole(self.field_shape)
        shape = tuple(getattr(values, "shape", ()))
        first = max(len(shape) - len(whole), 0)
        if shape[first:] != (whole if inputs.is_distributed(values) else self.field_shape):
            raise InputError(
                f"{name} must be a DTensor of shape (*batch, {', '.join(map(str, whole))}) on a split lattice, "
                f"not a {type(values).__name__} of shape {shape}. Use distribute_tensor({name}, mesh, "
                f"{list(self.split.placements(first))})"
            )
        return self.split.part(values, name, first)

    def distributed(self, field: Tensor) -> Tensor:
        """The whole field, as a user holds it."""
        return self.split.distributed(field, field.ndim - len(self.field_shape))

    def batches(self, field: Tensor, like: Tensor | None = None) -> tuple[Tensor, ...]:
        """The field in pieces `(batch, sites, components)` of the size that suits its device.

        That size may differ for real and complex fields, so one that goes with another is cut `like` it.
        """
        flat = field.reshape(-1, self.sites, self.components)
        return flat.split(self.batch_size(flat if like is None else like)) if len(flat) else ()

    def batch_size(self, fields: Tensor) -> int:
        """How many of these fields are worked on together."""
        wanted = min(sparse.batch_size(fields), fields.numel() // self.size)
        return limits.affordable_batch(wanted, self.size * (16 if fields.is_complex() else 8), fields.device)

    def pack(self, fields: Tensor, dtype: torch.dtype, factors: Tensor | None = None) -> Tensor:
        """Fields as new vectors, each times its factor."""
        columns = (
            fields.to(with_precision(dtype, fields.dtype)).reshape(-1, self.sites, self.components).permute(1, 2, 0)
        )
        vectors = self._reordered(columns, factors, dtype, back=False)
        return self._rotated(vectors, self.basis) if self.mixes_components else vectors

    def unpack(self, vectors: Tensor, dtype: torch.dtype | None = None, factors: Tensor | None = None) -> Tensor:
        """Vectors as new fields `(batch, *field_shape)`, whose batch axis is still the innermost in memory."""
        if self.basis is not None and self.mixes_components:
            vectors = self._rotated(vectors, self.basis.conj().T)
        columns = self._reordered(vectors, factors, dtype or vectors.dtype, back=True)
        return columns.permute(2, 0, 1).reshape(-1, *self.field_shape)

    def on_fields(
        self, function: Callable[[Tensor], Tensor], field: Tensor, dtype: torch.dtype, target: "Layout | None" = None
    ) -> Tensor:
        """A map of vectors, applied to fields. Its results have the layout `target`, by default this one."""
        target = target or self
        pieces = [target.unpack(function(self.pack(piece, dtype))) for piece in self.batches(field)]
        return join(pieces, field, dtype, field.shape[: field.ndim - len(self.field_shape)] + target.field_shape)

    def on_vectors(
        self, function: Callable[..., object], dtype: torch.dtype, target: "Layout | None" = None
    ) -> Callable[..., Tensor]:
        """The reverse of `on_fields`: a user's map of fields, applied to vectors. It gets fields of type `dtype`, and
        runs eagerly, since it may do anything."""
        target = target or self

        def run(vectors: Tensor, start: Tensor | None, options: dict[str, bool | Tensor | None]) -> Tensor:
            if options:  # It is a smoother.
                options = {**options, "start": None if start is None else self.unpack(start, dtype).contiguous()}
            result = function(self.unpack(vectors, dtype).contiguous(), **options)
            name = getattr(function, "__name__", type(function).__name__)
            wanted = (vectors.shape[2], *target.field_shape)
            if not isinstance(result, Tensor) or result.numel() != math.prod(wanted) or len(result) != wanted[0]:
                found = tuple(result.shape) if isinstance(result, Tensor) else type(result).__name__
                raise InputError(f"{name} must return fields of shape {wanted} here, not {found}")
            if result.is_complex() and not dtype.is_complex:
                raise InputError(f"{name} returns complex fields, but the operator and the fields are real")
            return target.pack(inputs.as_tensor(result, name), vectors.dtype)

        return lambda vectors, start=None, **options: sparse.eagerly(lambda: run(vectors, start, options))

    def padded(self, vectors: Tensor) -> Tensor:
        """New vectors from those of the first sites, in blocks of any size, with zeros on the other sites."""
        given = vectors.reshape(-1, self.components, vectors.shape[2])
        return torch.cat([given, given.new_zeros((self.sites - len(given), *given.shape[1:]))])

    def conversion_to(self, target: "Layout") -> Callable[[Tensor], Tensor]:
        """A function that converts a vector of this layout to the same field's vector in the target layout."""
        return lambda x: x if self.stores_like(target) else target.pack(self.unpack(x), x.dtype)

    def seen_from(self, other: "Layout", function: Callable[..., Tensor]) -> Callable[..., Tensor]:
        """A map of these vectors, which may take a `start` too, as one of the other layout's."""
        if self.stores_like(other):
            return function
        there, back = other.conversion_to(self), self.conversion_to(other)
        return lambda x, **more: back(
            function(there(x), **{k: there(v) if torch.is_tensor(v) else v for k, v in more.items()})
        )

    def _reordered(self, columns: Tensor, factors: Tensor | None, dtype: torch.dtype, back: bool) -> Tensor:
        if self.order is None:
            return sparse.scale(columns, 1.0 if factors is None else factors, dtype)
        if columns.is_cpu and not columns.is_contiguous() and transforms.are_constant(columns):
            sparse.off_the_tape()
            columns = sparse.copy(columns)  # This reuses memory, where torch's own copy would raise the peak.
        order, numbers = self.order, columns
        if self.basis is not None and not self.mixes_components:  # One gather then sorts the components too.
            order = order.derived(
                self.basis.argmax(axis=1).tobytes(), lambda: permutation(self._places(torch.int32), self.size)
            )
            numbers = columns.reshape(-1, 1, columns.shape[2])
        return sparse.permute(order.transposed if back else order, numbers, factors, dtype).view(columns.shape)

    @staticmethod
    def _rotated(vectors: Tensor, basis: NDArray | None) -> Tensor:
        sparse.off_the_tape()
        return torch.as_tensor(basis).to(vectors) @ vectors


def permutation(order: sparse.Table, size: int) -> sparse.Pattern:
    """The pattern whose row i has the one column `order[i]`."""
    return sparse.LazyPattern.regular(order, (size, size), 1)


def join(pieces: list[Tensor], like: Tensor, dtype: torch.dtype, shape: tuple[int, ...]) -> Tensor:
    """Unpacked batches as one field."""
    if not pieces:
        return like.new_empty(shape, dtype=dtype)
    return (pieces[0] if len(pieces) == 1 else torch.cat(pieces)).contiguous().view(shape)
