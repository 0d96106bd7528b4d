"""The one matrix type."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchmg.sparse import blocks as algebra
from torchmg.sparse.pattern import Indices, Pattern

if TYPE_CHECKING:
    import scipy.sparse


@dataclass(frozen=True, eq=False)
class BlockMatrix:
    """A pattern with a small dense block per entry. It acts on vectors `(sites, components, batch)`."""

    pattern: Pattern
    blocks: Tensor
    quaternion: bool = False
    hermitian: bool = False
    prepared: dict[Any, Any] = field(default_factory=dict, repr=False)
    """What a back end derives from the blocks, which must therefore never change."""

    def __post_init__(self) -> None:
        shape = self.blocks.shape
        if len(shape) != 3 or shape[0] != self.pattern.entries or (self.quaternion and shape[1:] != (2, 1)):
            raise ValueError(f"blocks of shape {tuple(shape)} do not fit a pattern of {self.pattern.entries} entries")

    @property
    def block_shape(self) -> tuple[int, int]:
        return (2, 2) if self.quaternion else (self.blocks.shape[1], self.blocks.shape[2])

    def with_blocks(self, blocks: Tensor) -> BlockMatrix:
        return BlockMatrix(self.pattern, blocks, self.quaternion, self.hermitian)

    def diagonal(self) -> Tensor:
        """The diagonal blocks."""
        return self.blocks.index_select(0, uploaded(self.pattern, "diagonal", self.pattern.diagonal, self.blocks))

    def to_scipy(self) -> scipy.sparse.csr_array:
        import scipy.sparse

        pattern, (rows, columns) = self.pattern, self.block_shape
        values = algebra.full(self.blocks, self.quaternion).numpy(force=True)
        shape = (pattern.height * rows, pattern.width * columns)
        return scipy.sparse.bsr_array((values, pattern.columns, pattern.offsets), shape=shape).tocsr()


@dataclass(frozen=True, eq=False)
class Splitting:
    """What a coloured sweep over a Hermitian matrix needs: the Hermitian `pivots` that each row is divided by."""

    matrix: BlockMatrix
    pivots: Tensor
    inverses: Tensor
    prepared: dict[Any, Any] = field(default_factory=dict, repr=False)

    @classmethod
    def of(cls, matrix: BlockMatrix, pivots: Tensor) -> Splitting:
        if matrix.pattern.colours is None or not matrix.hermitian:
            raise ValueError("relaxation needs a Hermitian matrix whose rows are sorted by colour")
        return cls(matrix, pivots, algebra.inverse(pivots.detach()))


def uploaded(pattern: Pattern, name: str, indices: Indices, like: Tensor) -> Tensor:
    """Indices that belong to `pattern`, on the device of `like`."""
    return pattern.derived((name, like.device), lambda: to_device(indices, like.device))


def to_device(indices: Any, device: torch.device) -> Tensor:
    # Cached indices outlive the call, and autograd cannot save a tensor made in inference mode.
    with torch.inference_mode(False):
        return torch.from_numpy(indices).to(device)
