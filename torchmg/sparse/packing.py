"""The 16-bit copies that a back end may read in place of a `compact` matrix or hopping term.

They are made once, by torch operations on the device of the values, and are kept in `prepared`.
"""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchmg.sparse.compaction import PACKED, kept
from torchmg.sparse.matrix import BlockMatrix, to_device

if TYPE_CHECKING:
    from torchmg.sparse.hopping import Hopping

TOP_EXPONENT = 14
"""The largest value of a row lies between 2¹⁴ and 2¹⁵, which leaves most of float16's range for the small ones."""
FRACTION_BITS = 23
"""The exponent of a float32 stands above so many bits."""
LINK_UNITS = 32767
"""The int16 that stands for 1."""
LINK_ERROR = 3 / LINK_UNITS
"""Rounding changes an entry of a unitary link's third row by at most 2 + 1/√2 units."""


def packed_blocks(matrix: BlockMatrix) -> tuple[Tensor, Tensor]:
    """The blocks as float16, with a last axis of two if they are complex, and a float32 factor for each row of blocks.

    The factors are powers of two, so a number is rounded alike in any row. A matrix and its adjoint therefore stay
    adjoints, except in numbers below 2⁻²⁸ of their row's largest.
    """
    return kept(matrix, PACKED, partial(_pack_blocks, matrix))


def unpacked_blocks(matrix: BlockMatrix) -> Tensor:
    """The blocks that `packed_blocks` stands for, in single precision."""
    values, scales = packed_blocks(matrix)
    numbers = values.flatten(1).float() * scales.index_select(0, _rows(matrix))[:, None]
    numbers = numbers.view(values.shape)
    return torch.view_as_complex(numbers) if matrix.blocks.is_complex() else numbers


def packed_links(hopping: Hopping) -> Tensor | None:
    """Eight int32 for each hop, as `(steps, 2, sites, 4)`, or None unless all links are in U(3) or zero.

    The words are the first two rows of the link, its determinant, and the neighbour. A complex number is two int16,
    with the real part in the low half. The third row is the determinant times the conjugate cross product of the two.
    """
    return kept(hopping, PACKED, partial(_pack_links, hopping)) if hopping.links.shape[-1] == 3 else None


def unpacked_links(packed: Tensor) -> Tensor:
    """The links `(sites, steps, 3, 3)` that `packed_links` stands for, in single precision."""
    return torch.stack([_links_from(torch.cat([first, second], dim=1)) for first, second in packed], dim=1)


def _pack_blocks(matrix: BlockMatrix) -> tuple[Tensor, Tensor]:
    blocks = matrix.blocks.detach().resolve_conj().resolve_neg()
    parts = torch.view_as_real(blocks) if blocks.is_complex() else blocks
    numbers = parts.flatten(1)
    rows = _rows(matrix)
    of_entries = torch.linalg.vector_norm(numbers, torch.inf, dim=1)
    largest = numbers.new_zeros(matrix.pattern.height).scatter_reduce_(0, rows, of_entries, "amax")
    exponents = (largest.view(torch.int32) >> FRACTION_BITS) - TOP_EXPONENT
    scales = (exponents.clamp_(min=1) << FRACTION_BITS).view(torch.float32)
    values = numbers.new_empty(numbers.shape, dtype=torch.float16)
    torch.div(numbers, scales.index_select(0, rows)[:, None], out=values)
    return values.view(parts.shape), scales


def _rows(matrix: BlockMatrix) -> Tensor:
    """The row of each entry, which is needed too briefly to be kept."""
    pattern = matrix.pattern
    offsets = pattern.indices("offsets", matrix.blocks.device)
    entries = torch.arange(pattern.entries, dtype=offsets.dtype, device=offsets.device)
    return torch.searchsorted(offsets, entries, right=True).sub_(1)


def _pack_links(hopping: Hopping) -> Tensor | None:
    """Takes one step at a time, which bounds the temporary memory, and waits for the device once."""
    links = hopping.links.detach()
    sites, steps = links.shape[:2]
    neighbours = to_device(hopping.neighbours, links.device)
    packed = links.new_empty((steps, 2, sites, 4), dtype=torch.int32)
    faithful = []
    for step in range(steps):
        words = _words_from(links[:, step], neighbours[:, step])
        packed[step] = words.view(sites, 2, 4).transpose(0, 1)
        errors = (_links_from(words) - links[:, step]).abs().amax(dim=(1, 2))
        lengths = torch.linalg.vector_norm(links[:, step, 0], dim=1)
        faithful.append((errors <= LINK_ERROR * lengths).all())
    return packed if torch.stack(faithful).all() else None


def _words_from(links: Tensor, neighbours: Tensor) -> Tensor:
    determinants = (_cross(links[:, 0], links[:, 1]) * links[:, 2]).sum(dim=1, keepdim=True)
    numbers = torch.view_as_real(torch.cat([links[:, 0], links[:, 1], determinants], dim=1))
    halves = (numbers * LINK_UNITS).round_().clamp_(-LINK_UNITS, LINK_UNITS).to(torch.int16)
    return torch.cat([halves.flatten(1).view(torch.int32), neighbours.int()[:, None]], dim=1)


def _links_from(words: Tensor) -> Tensor:
    halves = words.view(torch.int16).view(-1, 8, 2)[:, :7]
    first, second, determinants = torch.view_as_complex(halves.float() / LINK_UNITS).split(3, dim=1)
    return torch.stack([first, second, determinants * _cross(first, second).conj()], dim=1)


def _cross(first: Tensor, second: Tensor) -> Tensor:
    return torch.linalg.cross(first, second, dim=1)
