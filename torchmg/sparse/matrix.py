"""The one matrix type."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import torch
from numpy.typing import NDArray
from torch import Tensor

from torchmg.runtime import transforms
from torchmg.sparse import blocks as algebra
from torchmg.sparse.pattern import Pattern
from torchmg.sparse.tables import Table

if TYPE_CHECKING:
    import scipy.sparse

MAX_BLOCK = 8
"""Kernels keep a whole block in registers."""


@dataclass(frozen=True, eq=False)
class BlockMatrix:
    """A pattern with a small dense block per entry. It acts on vectors `(sites, components, batch)`."""

    pattern: Pattern
    blocks: Tensor
    quaternion: bool = False
    hermitian: bool = False
    """Whether it is Hermitian for all values of what it was computed from, so that derivatives may rely on that."""
    prepared: dict[Hashable, Any] = field(default_factory=dict, repr=False)
    """What a back end derives from the blocks, which must therefore never change."""
    compact: bool = False
    """Whether `multiply` may read a 16-bit copy of the blocks. Nothing that is computed from the matrix inherits it."""

    def __post_init__(self) -> None:
        shape = self.blocks.shape
        fits = not self.quaternion or (shape[1:] == (2, 1) and self.blocks.is_complex())
        if len(shape) != 3 or shape[0] != self.pattern.entries or not fits:
            raise ValueError(f"blocks of shape {tuple(shape)} do not fit a pattern of {self.pattern.entries} entries")

    @property
    def block_shape(self) -> tuple[int, int]:
        return (2, 2) if self.quaternion else (self.blocks.shape[1], self.blocks.shape[2])

    @property
    def packable_bytes(self) -> int:
        """Those that a 16-bit copy would halve. A block that is one real number has none to speak of: it would save two
        bytes, and the factor of its short row would take most of them back."""
        return self.blocks.nbytes if self.blocks.is_complex() or self.block_shape != (1, 1) else 0

    def with_blocks(self, blocks: Tensor) -> BlockMatrix:
        return BlockMatrix(self.pattern, blocks, self.quaternion, self.hermitian)

    def uncached(self) -> BlockMatrix:
        """The same matrix, for one use whose by-products are not worth their memory."""
        return self.with_blocks(self.blocks)

    def compacted(self) -> BlockMatrix:
        """The same matrix, `compact` if it is a constant in single precision. The two share what is `prepared`."""
        return replace(self, compact=True) if not self.compact and may_be_rounded(self.blocks) else self

    def expanded(self) -> BlockMatrix:
        """With quaternions written out as ordinary blocks."""
        return BlockMatrix(self.pattern, algebra.full(self.blocks, self.quaternion), False, self.hermitian)

    def shifted(self, shift: Tensor | float) -> BlockMatrix:
        """A + shift, which may differ between rows. The blocks are overwritten unless they are differentiated, so they
        must be new."""
        unit = torch.eye(*self.blocks.shape[1:], dtype=self.blocks.dtype, device=self.blocks.device)
        entries = self.pattern.indices("diagonal", self.blocks.device)
        put = self.blocks.index_put if transforms.tracked(self.blocks, shift) else self.blocks.index_put_
        return self.with_blocks(put((entries,), self.diagonal() + (shift * unit).to(unit.dtype)))

    def head(self, rows: int) -> BlockMatrix:
        """The first rows, without a copy."""
        if rows == self.pattern.height:
            return self
        pattern = self.pattern.head(rows, self.blocks.device)
        return BlockMatrix(pattern, self.blocks[: pattern.entries], self.quaternion, compact=self.compact)

    def diagonal(self) -> Tensor:
        """The diagonal blocks."""
        return selected(self.blocks, self.pattern.indices("diagonal", self.blocks.device))

    def inverse_diagonal(self) -> Tensor:
        """The inverses of the diagonal blocks. Those of a Hermitian matrix must be positive semidefinite."""
        if self.hermitian:
            return algebra.safe_inverse(self.diagonal())
        return algebra.general_inverse(self.diagonal(), self.quaternion)

    def to_scipy(self) -> scipy.sparse.csr_array:
        import scipy.sparse

        pattern, (rows, columns) = self.pattern, self.block_shape
        values = algebra.full(self.blocks, self.quaternion).numpy(force=True)
        shape = (pattern.height * rows, pattern.width * columns)
        return scipy.sparse.bsr_array((values, pattern.columns, pattern.offsets), shape=shape).tocsr()


@dataclass(frozen=True, eq=False)
class Splitting:
    """What Gauss-Seidel needs: a matrix that is sorted by colour, and the inverses of its diagonal blocks.

    A sweep leaves no residual on the last colour, and the reverse sweep overwrites that colour without reading it.
    Whatever happens between the two therefore needs only the `open_rows` before it.
    """

    matrix: BlockMatrix
    inverses: Tensor
    open_rows: int

    @classmethod
    def of(cls, matrix: BlockMatrix) -> Splitting:
        if matrix.pattern.colours is None:
            raise ValueError("relaxation needs a matrix whose rows are sorted by colour")
        if "inverses" not in matrix.prepared:
            with torch.no_grad():
                matrix.prepared["inverses"] = matrix.inverse_diagonal()
        return cls(matrix, matrix.prepared["inverses"], matrix.pattern.colours[-2])

    def only(self, rows: NDArray) -> Splitting:
        """Sweeps that leave zero wherever this mask is False. Their residuals mean nothing there."""
        mask = to_device(rows, self.inverses.device)[:, None, None]
        return Splitting(self.matrix.uncached(), self.inverses * mask, self.open_rows)


def may_be_rounded(values: Tensor) -> bool:
    """Double precision was asked for on purpose, and a derivative must be that of what is computed."""
    return values.dtype.to_real() == torch.float32 and transforms.are_constant(values)


def selected(blocks: Tensor, indices: Tensor) -> Tensor:
    """blocks[indices]. Torch selects from a flat tensor several times faster."""
    if blocks.shape[1:] != (1, 1):
        return blocks.index_select(0, indices)
    return blocks.reshape(-1).index_select(0, indices).view(-1, 1, 1)


def uploaded(pattern: Pattern, name: str, indices: NDArray, like: Tensor) -> Tensor:
    """Indices that belong to `pattern`, on the device of `like`."""
    return pattern.derived((name, like.device), lambda: to_device(indices, like.device))


def to_device(indices: NDArray | Table, device: torch.device) -> Tensor:
    if isinstance(indices, Table):
        return indices.on(device)
    with transforms.outside():  # Cached indices outlive the call, and whatever mode it was made in.
        return torch.from_numpy(indices).to(device)
