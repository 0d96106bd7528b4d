"""What every operator shares: the change between users' fields and the vectors that kernels work on."""

from __future__ import annotations

import copy
import math
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from torchmg import inputs, sparse
from torchmg.inputs import InputError
from torchmg.lattice.geometry import Grid
from torchmg.module import Module, assembled, derived, with_precision

if TYPE_CHECKING:
    import scipy.sparse


class Operator(Module):
    """A linear operator on fields `(*batch, *field_shape)`.

    Inside the library fields are vectors `(sites, components, batch)`, with the sites sorted by colour: row i is site
    `order.columns[i]`. A subclass sets the attributes below and gives `assemble`, `describe` and `restore`.
    """

    kind: ClassVar[str]
    field_shape: tuple[int, ...]
    order: sparse.Pattern
    grid: Grid

    @property
    def dtype(self) -> torch.dtype:
        raise NotImplementedError

    @property
    def exact_dtype(self) -> torch.dtype:
        """The double-precision type in which residuals are computed."""
        return with_precision(self.dtype, torch.float64)

    @property
    def device(self) -> torch.device:
        return next(self.buffers()).device

    def assemble(self) -> sparse.BlockMatrix:
        """The matrix, with rows in `order`."""
        raise NotImplementedError

    def describe(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        """Plain values and tensors from which `restore` builds this operator again."""
        raise NotImplementedError

    @classmethod
    def restore(cls, settings: dict[str, Any], tensors: dict[str, Tensor]) -> Self:
        raise NotImplementedError

    def forward(self, field: Any) -> Tensor:
        field = self.as_field(field, "field")
        dtype = torch.promote_types(self.dtype, field.dtype)
        matrix = self.matrix(dtype)
        images = [self.unpack(sparse.multiply(matrix, self.pack(part, dtype))) for part in self.batches(field)]
        return join(images, field, dtype)

    def matrix(self, dtype: torch.dtype) -> sparse.BlockMatrix:
        with assembled(self.assembly()):
            return self._converted(dtype)

    @derived
    def _converted(self, dtype: torch.dtype) -> sparse.BlockMatrix:
        if dtype == self.dtype:
            return self.assemble()
        matrix = self._converted(self.dtype)
        return matrix.with_blocks(matrix.blocks.to(dtype))

    def mass_above(self, other: Operator) -> float | None:
        """m if this operator is `other` + m, else None."""
        return None

    def noise(self, batch: int, generator: torch.Generator, dtype: torch.dtype) -> Tensor:
        """Gaussian vectors. They are drawn on the host in single precision, so a seed means the same everywhere."""
        shape = (self.order.height, math.prod(self.field_shape) // self.order.height, batch)
        values = torch.randn(shape, dtype=with_precision(dtype, torch.float32), generator=generator, device="cpu")
        return values.to(self.device, dtype)

    def to_scipy(self) -> scipy.sparse.csr_array:
        """The matrix that acts on a field flattened in C order."""
        with torch.no_grad():
            matrix = self.matrix(self.dtype)
        size = matrix.block_shape[0]
        rows = (self.order.transposition[0].columns[:, None] * size + np.arange(size)).ravel()
        result = matrix.to_scipy()[rows][:, rows]
        result.eliminate_zeros()
        result.sort_indices()
        return result

    def constant(self) -> Self:
        """A twin that shares this operator's memory, but neither its gradients nor its later casts."""
        twin = copy.copy(self)
        twin._buffers = {name: tensor.detach() for name, tensor in self.named_buffers(recurse=False)}
        with torch.no_grad():
            known = {key[1:]: value for key, value in self.assembly().items() if key[0] == id(self)}
            twin.assembly().update({(id(twin), *key): value for key, value in known.items()})
        return twin

    def as_field(self, values: Any, name: str) -> Tensor:
        field = inputs.as_tensor(values, name)
        if field.shape[-len(self.field_shape) :] != self.field_shape:
            wanted = ", ".join(map(str, self.field_shape))
            raise InputError(f"{name} must have shape (*batch, {wanted}), not {tuple(field.shape)}")
        if not isinstance(values, Tensor):
            return field.to(self.device)
        if field.device != self.device:
            raise InputError(f"{name} is on {field.device} but the operator is on {self.device}; move one with .to()")
        return field

    def batches(self, field: Tensor) -> tuple[Tensor, ...]:
        """The field in pieces `(batch, sites, components)` of the size that suits its device."""
        sites = self.order.height
        flat = field.reshape(-1, sites, math.prod(self.field_shape) // sites)
        return flat.split(sparse.batch_size(flat)) if len(flat) else ()

    def pack(self, piece: Tensor, dtype: torch.dtype, factors: Tensor | None = None) -> Tensor:
        """One of the `batches` as vectors, each times its factor."""
        return sparse.permute(self.order, piece.to(with_precision(dtype, piece.dtype)).permute(1, 2, 0), factors, dtype)

    def unpack(self, vectors: Tensor, dtype: torch.dtype | None = None, factors: Tensor | None = None) -> Tensor:
        return sparse.permute(self.order.transposition[0], vectors, factors, dtype).permute(2, 0, 1)


def join(pieces: list[Tensor], like: Tensor, dtype: torch.dtype) -> Tensor:
    """Unpacked batches as one field shaped `like` the one they came from."""
    if not pieces:
        return torch.empty_like(like, dtype=dtype)
    return (pieces[0] if len(pieces) == 1 else torch.cat(pieces)).contiguous().view(like.shape)
