"""What every operator shares: the change between users' fields and the vectors that kernels work on."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchmg import inputs, limits, sparse
from torchmg.inputs import InputError
from torchmg.lattice.geometry import Grid
from torchmg.module import Module, assembled, derived, with_precision
from torchmg.operators.null_space import NullSpace, find_null_space

if TYPE_CHECKING:
    import scipy.sparse


class Action(NamedTuple):
    """An operator as it is now, on vectors."""

    times: Callable[[Tensor], Tensor]
    residual: Callable[[Tensor, Tensor], Tensor]
    """(x, rhs) ↦ rhs - D x"""


class Operator(Module):
    """A linear operator on fields `(*batch, *field_shape)`.

    Inside the library fields are vectors `(sites, components, batch)`, with the sites sorted by colour: row i is site
    `order.columns[i]`. A subclass sets `kind`, `field_shape` and `order`, and gives the methods not implemented here.
    """

    kind: ClassVar[str]
    field_shape: tuple[int, ...]
    order: sparse.Pattern
    grid: Grid | None = None
    mass2 = 0.0
    """Added to the diagonal."""
    epsilon0: float | None = None
    """The lowest eigenvalue without the mass, if the mass was set from it."""
    mixes_components = False
    """Whether `pack` changes the basis, so that rounding a vector is not rounding its field."""

    @staticmethod
    def given(value: Any, user: str) -> Operator:
        """`value`, which a caller passed to `user` as the operator."""
        if not isinstance(value, Operator):
            makers = "covariant_laplacian makes one of links, as_operator of a matrix"
            remedy = "pass its .operator" if hasattr(value, "operator") else makers
            raise InputError(f"{user} needs an operator, not {type(value).__name__}; {remedy}")
        return value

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

    @property
    def entries(self) -> int:
        """How many blocks its matrix has."""
        raise NotImplementedError

    def require_memory(self, fields: int, what: str) -> None:
        """For so many fields in double precision."""
        limits.require(fields * math.prod(self.field_shape) * self.exact_dtype.itemsize, what, self.device)

    def assemble(self) -> sparse.BlockMatrix:
        """A new matrix without the mass, with rows in `order`."""
        raise NotImplementedError

    def describe_couplings(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        """Plain values and tensors from which `restore_couplings` builds this operator again, without its mass."""
        raise NotImplementedError

    @classmethod
    def restore_couplings(cls, settings: dict[str, Any], tensors: dict[str, Tensor]) -> Self:
        raise NotImplementedError

    def contrast(self) -> float:
        """On a lattice, the strongest bond over the weakest."""
        return math.inf

    def near_null_vectors(self) -> Tensor | None:
        """Vectors of low energy that came with the operator."""
        return None

    def check_hermitian(self) -> None:
        """Refuse a non-Hermitian operator by name."""

    def gamma5(self, field: Tensor) -> Tensor:
        """Γ times a field, where D† = Γ D Γ: γ₅ for fermions, and otherwise 1."""
        return field

    def forward(self, field: Any) -> Tensor:
        field = self.as_field(field, "field")
        dtype = torch.promote_types(self.dtype, field.dtype)
        return self.on_fields(self.action(dtype).times, field, dtype)

    def action(self, dtype: torch.dtype) -> Action:
        matrix = self.matrix(dtype, pinned=False)
        return Action(partial(sparse.multiply, matrix), partial(sparse.residual, matrix))

    def matrix(self, dtype: torch.dtype, *, pinned: bool = True) -> sparse.BlockMatrix:
        """D, or if `pinned` what solvers work with, which differs only by grounding the `null_space`."""
        with assembled(self.assembly()):
            return self._matrix(dtype, pinned and self._null_space() is not None)

    def null_space(self) -> NullSpace | None:
        """The zero modes, if this is a graph Laplacian."""
        with assembled(self.assembly()):
            return self._null_space()

    @derived
    def _matrix(self, dtype: torch.dtype, pinned: bool) -> sparse.BlockMatrix:
        if dtype != self.dtype:
            matrix = self._matrix(self.dtype, pinned)
            return matrix.with_blocks(matrix.blocks.to(dtype))
        if pinned:
            return self._null_space().pinned(self._matrix(dtype, False))
        matrix = self.assemble()
        diagonal = sparse.uploaded(matrix.pattern, "diagonal", matrix.pattern.diagonal, matrix.blocks)
        mass = self.mass2 * torch.eye(*matrix.blocks.shape[1:], dtype=dtype, device=self.device)
        matrix.blocks[diagonal] += mass
        return matrix

    @derived
    def _null_space(self) -> Any:
        if self.mass2 or math.prod(self.field_shape) != self.order.height:
            return None
        with torch.no_grad():
            matrix = self._matrix(self.exact_dtype, False)
            return find_null_space(matrix, self.near_null_vectors(), torch.finfo(self.dtype).eps)

    @torch.no_grad()
    def norm_bound(self) -> float:
        """Gershgorin's bound on ‖D‖."""
        matrix = self.matrix(self.exact_dtype, pinned=False)
        sizes = sparse.blocks.full(matrix.blocks, matrix.quaternion).abs().sum(dim=2, keepdim=True)
        ones = sizes.new_ones((matrix.pattern.width, 1, 1))
        return float(sparse.multiply(sparse.BlockMatrix(matrix.pattern, sizes), ones).max())

    def with_mass(self, mass2: float, epsilon0: float | None = None) -> Self:
        """A twin with another mass, which shares this operator's couplings but not its later casts."""
        twin = copy.copy(self)
        twin._buffers, twin.mass2 = dict(self._buffers), inputs.number(mass2, "mass2")
        twin.epsilon0 = None if epsilon0 is None else inputs.number(epsilon0, "epsilon0")
        return twin

    def mass_above(self, other: Operator) -> float | None:
        """m if this operator is `other` + m, else None."""
        (settings, mine), (other_settings, theirs) = self.describe_couplings(), other.describe_couplings()
        same = settings == other_settings and mine.keys() == theirs.keys()
        return self.mass2 - other.mass2 if same and all(torch.equal(mine[key], theirs[key]) for key in mine) else None

    @torch.no_grad()
    def has_pattern_of(self, other: Operator) -> bool:
        mine, theirs = (operator.matrix(operator.dtype).pattern for operator in (self, other))
        pairs = (
            (self.order.columns, other.order.columns),
            (mine.offsets, theirs.offsets),
            (mine.columns, theirs.columns),
        )
        return mine is theirs or all(np.array_equal(*pair) for pair in pairs)

    def describe(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        settings, tensors = self.describe_couplings()
        return {**settings, "mass2": self.mass2, "epsilon0": self.epsilon0}, {
            name: t.detach() for name, t in tensors.items()
        }

    @classmethod
    def restore(cls, settings: dict[str, Any], tensors: dict[str, Tensor]) -> Self:
        return cls.restore_couplings(settings, tensors).with_mass(settings["mass2"], settings["epsilon0"])

    def extra_repr(self) -> str:
        return self._mass_repr()

    def _mass_repr(self) -> str:
        return f"m²={self.mass2:.6g}" if self.epsilon0 is None else f"δm²={self.mass2 + self.epsilon0:.3g}"

    def noise(self, batch: int, generator: torch.Generator, dtype: torch.dtype) -> Tensor:
        """Gaussian vectors. They are drawn on the host in single precision, so a seed means the same everywhere."""
        shape = (self.order.height, math.prod(self.field_shape) // self.order.height, batch)
        values = torch.randn(shape, dtype=with_precision(dtype, torch.float32), generator=generator, device="cpu")
        return values.to(self.device, dtype)

    def to_scipy(self) -> scipy.sparse.csr_array:
        """The matrix that acts on a field flattened in C order."""
        with torch.no_grad():
            matrix = self.matrix(self.dtype, pinned=False)
        size = matrix.block_shape[0]
        rows = (self.order.transposition[0].columns[:, None] * size + np.arange(size)).ravel()
        result = matrix.to_scipy()[rows][:, rows]
        result.eliminate_zeros()
        result.sort_indices()
        return result

    def constant(self) -> Self:
        """A twin that shares this operator's memory, but neither its gradients nor its later casts."""
        twin = self.with_mass(self.mass2, self.epsilon0)
        twin._buffers.update((name, tensor.detach()) for name, tensor in self.named_buffers())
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

    def on_fields(self, function: Callable[[Tensor], Tensor], field: Tensor, dtype: torch.dtype) -> Tensor:
        """A map of vectors, applied to fields."""
        return join([self.unpack(function(self.pack(piece, dtype))) for piece in self.batches(field)], field, dtype)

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
