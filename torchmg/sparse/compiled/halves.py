"""Copies in float16, which the CPU's kernels read within `compacting` in place of large fermion matrices and links."""

from dataclasses import dataclass
from functools import cache

import torch
from torch import Tensor

from torchmg.sparse import compaction
from torchmg.sparse.compiled.memory import empty
from torchmg.sparse.compiler.vector_ir import has_feature
from torchmg.sparse.matrix import may_be_rounded

SMALLEST_BYTES = 2**23
"""Smaller matrices stay in the processor's cache, from which converting them costs more than it saves."""
SMALLEST_BLOCK = 36
"""Only blocks of so many numbers are converted quickly enough."""
LARGEST_VALUES = 2.0**-6, 2.0**15
"""The copies are not scaled. If the largest value lies in this range, none overflows or loses much by underflow."""


@dataclass(frozen=True)
class Halves:
    """Complex blocks, with all that `launch` asks of a tensor. Torch warns when it makes one of this type."""

    parts: Tensor
    shape: torch.Size
    dtype = torch.complex32

    def data_ptr(self) -> int:
        return self.parts.data_ptr()


def is_worthwhile(blocks: Tensor) -> bool:
    is_large = blocks.nbytes >= SMALLEST_BYTES and blocks.shape[1] * blocks.shape[2] >= SMALLEST_BLOCK
    return is_large and blocks.is_complex() and _converts_quickly()


def as_read(blocks: Tensor, holder: compaction.Packable) -> Tensor | Halves:
    """The blocks of a matrix or the links of a hopping term, as a kernel is to read them now."""
    if not (compaction.is_compacting() and is_worthwhile(blocks) and may_be_rounded(blocks)):
        return blocks
    return compaction.kept(holder, compaction.HALVES, lambda: _rounded(blocks)) or blocks


def _rounded(blocks: Tensor) -> Halves | None:
    parts = torch.view_as_real(blocks.detach())
    lowest, highest = parts.aminmax()
    if not LARGEST_VALUES[0] <= max(-lowest, highest) <= LARGEST_VALUES[1]:
        return None
    return Halves(empty(parts.shape, torch.float16).copy_(parts), blocks.shape)


@cache
def _converts_quickly() -> bool:
    """Without an instruction for it, each number would take a call of a function."""
    return has_feature("f16c") or has_feature("neon")
