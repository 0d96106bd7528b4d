"""Multiplicative Schwarz: Gauss-Seidel on overlapping patches, one colour of patches at a time.

The patches of one colour are laid end to end, in a vector of *places*. Each is padded to whole *tiles* of a few sites,
so that its dense inverse is a square of the large blocks that the kernels multiply fastest.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchmg.runtime import devices, limits, transforms
from torchmg.runtime.inputs import IndefiniteError
from torchmg.sparse import blocks as algebra
from torchmg.sparse.backends import compiled_backend, is_compiled
from torchmg.sparse.matrix import MAX_BLOCK, BlockMatrix, selected, to_device, uploaded
from torchmg.sparse.patches import entries_within, rows_of
from torchmg.sparse.pattern import Indices, Pattern
from torchmg.sparse.products import multiply, residual

TILE_OVERHEAD = 16
"""A tile costs as much as so many more numbers in it would, for its index and its turn of the loop."""
SHIFT = 8
"""A patch's diagonal is raised by so many ε, so that a singular patch does not amplify the rounding of a residual.
With 32, curl-curl near the limit of single precision takes up to twice the iterations."""
LARGE_SHIFT = 3e-4
"""The share by which it is raised where that is not enough: the root of ε in single precision. A coarse operator, or a
matrix that was assembled in single precision, carries larger errors than its type shows."""
CHUNK, GPU_CHUNK = 2**19, 2**23
"""The numbers that are inverted at a time. The several copies that this takes then stay in the cache, or keep a GPU
busy."""
INDEX_BYTES = 12
"""What each entry of the patches' rows takes besides its block: its column, and the entry from which it comes."""


@dataclass(frozen=True, eq=False)
class Colour:
    """The indices for patches that are not coupled to each other, in the order of their padded lengths."""

    sites: Indices
    """The site at each place, or -1 for padding."""
    lengths: NDArray
    """The places of each patch."""
    rows: Pattern
    """The matrix's row for each place."""
    entries: NDArray
    """The entry of the matrix from which each of those comes."""
    tiles: Pattern
    scatter: Pattern
    """The place of each site that has one."""

    @classmethod
    def of(cls, pattern: Pattern, patches: Pattern, tile: int) -> Colour:
        sizes = np.diff(patches.offsets)
        lengths = _padded(sizes, tile)
        starts = np.cumsum(lengths) - lengths
        places = np.repeat(starts - patches.offsets[:-1], sizes) + np.arange(patches.entries)
        sites = np.full(lengths.sum(), -1, np.int32)
        sites[places] = patches.columns
        by_site = np.argsort(patches.columns)
        counts = np.bincount(patches.columns, minlength=pattern.height)
        scatter = Pattern(np.concatenate([[0], np.cumsum(counts)]), places[by_site], len(sites))
        return cls(sites, lengths, *rows_of(pattern, sites), _squares(lengths // tile), scatter)

    def patches_of_length(self, length: int) -> Indices:
        """Their sites, `(patches, length)`."""
        return self.sites[np.repeat(self.lengths == length, self.lengths)].reshape(-1, length)


@dataclass(frozen=True, eq=False)
class Plan:
    """All of a sweep that does not depend on the matrix's values."""

    colours: list[Colour]
    tile: int
    """The sites in a tile."""
    gather: Pattern
    """The site at each place, for one colour after the other."""

    @classmethod
    def of(cls, matrix: BlockMatrix, patches: Pattern) -> Plan:
        components = matrix.block_shape[0]
        return patches.derived(("plan", components), lambda: cls._made(matrix, patches), matrix.pattern)

    @classmethod
    def _made(cls, matrix: BlockMatrix, patches: Pattern) -> Plan:
        pattern = matrix.pattern
        sizes = np.diff(patches.offsets)
        tile = _best_tile(sizes, matrix.block_shape[0])
        lengths = _padded(sizes, tile)
        order, bounds = patches.times(pattern, patches.transposition[0]).colour_order()
        limits.require(
            _memory(matrix, patches, lengths, len(bounds) - 1), "a smoother on patches", matrix.blocks.device
        )
        colours = []
        for first, last in pairwise(bounds):
            chosen = order[first:last]
            by_length = chosen[np.argsort(lengths[chosen], kind="stable")]
            colours.append(Colour.of(pattern, rows_of(patches, by_length)[0], tile))
        sites = np.concatenate([colour.sites for colour in colours])
        offsets = np.concatenate([[0], np.cumsum(sites >= 0)])
        return cls(colours, tile, Pattern(offsets, sites[sites >= 0], pattern.width))

    @property
    def patch_count(self) -> int:
        return sum(len(colour.lengths) for colour in self.colours)

    def numbers_read(self, matrix: BlockMatrix) -> int:
        """Those of the matrix's rows and of the inverses, in one sweep from a start."""
        rows = sum(colour.rows.entries for colour in self.colours)
        tiles = sum(colour.tiles.entries for colour in self.colours)
        return rows * matrix.blocks.shape[1:].numel() + tiles * (self.tile * matrix.block_shape[0]) ** 2


@dataclass(frozen=True, eq=False)
class Stage:
    """The matrices of one colour."""

    rows: BlockMatrix
    inverses: BlockMatrix
    scatter: BlockMatrix

    def correct(self, rhs: Tensor, x: Tensor | None, in_place: bool) -> Tensor:
        """x after the patches have solved their equations. `rhs` is given at their places."""
        left = rhs if x is None else residual(self.rows, x, rhs)
        tiled = left.view(self.inverses.pattern.width, self.inverses.block_shape[1], left.shape[2])
        change = multiply(self.inverses, tiled).view(left.shape)
        if x is None or not (in_place and _can_add_in_place(x, change)):
            return multiply(self.scatter, change, add=x)
        pattern = self.scatter.pattern
        sites, places = pattern.derived("occupied", lambda: _occupied(pattern))
        compiled_backend().add_product(BlockMatrix(places, self.scatter.blocks), change, sites, x, 1.0)
        return x


@dataclass(frozen=True, eq=False)
class Sweep:
    """One pass through the colours. The pass in reverse is its adjoint."""

    gather: BlockMatrix
    stages: Sequence[Stage]

    @classmethod
    def of(cls, matrix: BlockMatrix, plan: Plan) -> Sweep:
        """For a Hermitian matrix that is positive on each patch. It can be differentiated by the matrix's blocks."""
        blocks = matrix.blocks
        with transforms.outside():
            unit = torch.eye(matrix.block_shape[0], dtype=blocks.dtype, device=blocks.device)
            units = unit.repeat(plan.gather.entries, 1, 1)
        stages = []
        for colour, tiles in zip(plan.colours, _inverse_tiles(matrix, plan), strict=True):
            couplings = selected(blocks, uploaded(colour.rows, "origins", colour.entries, blocks))
            rows = BlockMatrix(colour.rows, couplings, matrix.quaternion)
            inverses = BlockMatrix(colour.tiles, tiles, hermitian=True)
            stages.append(Stage(rows, inverses, BlockMatrix(colour.scatter, units[: colour.scatter.entries])))
        return cls(BlockMatrix(plan.gather, units), stages)

    def lost_modes(self, matrix: BlockMatrix) -> float:
        """About how many modes of all patches have less energy than the shift, so that a sweep hardly reduces them.

        It is the trace of shift × inverse, to which a mode of energy λ adds shift / (λ + shift).
        """
        elements = algebra.full(matrix.diagonal(), matrix.quaternion).diagonal(dim1=1, dim2=2)
        at_places = multiply(self.gather, elements[..., None].contiguous()).flatten()
        of_inverses = [stage.inverses.diagonal().diagonal(dim1=1, dim2=2).flatten() for stage in self.stages]
        return SHIFT * torch.finfo(elements.dtype).eps * float((at_places * torch.cat(of_inverses)).real.sum())

    def __call__(self, rhs: Tensor, start: Tensor | None = None, reverse: bool = False) -> Tensor:
        pieces = multiply(self.gather, rhs).split([stage.rows.pattern.height for stage in self.stages])
        steps = list(zip(self.stages, pieces, strict=True))
        (stage, piece), *others = steps[::-1] if reverse else steps
        x = stage.correct(piece, start, in_place=False)  # The start is the caller's.
        for stage, piece in others:
            x = stage.correct(piece, x, in_place=True)
        return x


def _can_add_in_place(x: Tensor, change: Tensor) -> bool:
    """That spares each colour a copy of all the sites which it does not touch."""
    return is_compiled(x) and x.shape[2] <= compiled_backend().BATCH and not transforms.tracked(x, change)


def _occupied(scatter: Pattern) -> tuple[Indices, Pattern]:
    """The rows that have an entry, and the pattern of those alone."""
    return scatter.rows(), Pattern(np.arange(scatter.entries + 1), scatter.columns, scatter.width)


def _padded(sizes: NDArray, tile: int) -> NDArray:
    return -(-sizes.astype(np.int64) // tile) * tile


def _best_tile(sizes: NDArray, components: int) -> int:
    """The sites in a tile that make the inverses cheapest to apply, with their padding."""

    def cost(tile: int) -> int:
        return int(np.square(_padded(sizes, tile) // tile).sum()) * ((tile * components) ** 2 + TILE_OVERHEAD)

    return min(range(1, MAX_BLOCK // components + 1), key=cost)


def _squares(sides: NDArray) -> Pattern:
    """The block-diagonal pattern of dense squares with these sides."""
    lengths = np.repeat(sides, sides)
    offsets = np.concatenate([[0], np.cumsum(lengths)])
    first_columns = np.repeat(np.cumsum(sides) - sides, sides)
    return Pattern(offsets, np.repeat(first_columns - offsets[:-1], lengths) + np.arange(offsets[-1]), len(lengths))


def _memory(matrix: BlockMatrix, patches: Pattern, lengths: NDArray, colours: int) -> int:
    """The bytes of the rows, of the inverses before and after they are sorted, and of each colour's copy of x."""
    components, item = matrix.block_shape[0], matrix.blocks.dtype.itemsize
    entries = int(np.diff(matrix.pattern.offsets)[patches.columns].sum(dtype=np.int64))
    rows = entries * (matrix.blocks.shape[1:].numel() * item + INDEX_BYTES)
    inverses = int(np.square(lengths * components).sum()) * item
    copies = colours * matrix.pattern.height * (components * item + patches.offsets.itemsize)
    return rows + 2 * inverses + copies


def _inverse_tiles(matrix: BlockMatrix, plan: Plan) -> list[Tensor]:
    """The blocks of each colour's inverses. The patches of one length are inverted together, whatever their colour."""
    components, dtype = matrix.block_shape[0], matrix.blocks.dtype
    blocks = algebra.full(matrix.blocks, matrix.quaternion)
    unit = torch.eye(components, dtype=dtype, device=blocks.device)[None]
    with_padding = torch.cat([blocks, 0 * unit, unit])
    side = plan.tile * components
    chunk = GPU_CHUNK if devices.is_gpu(blocks.device) else CHUNK

    def inverted(sites: Indices) -> Tensor:
        length = sites.shape[1]
        entries = to_device(entries_within(matrix.pattern, sites).ravel(), blocks.device)
        dense = selected(with_padding, entries).view(-1, length, length, components, components)
        inverses = _inverses(dense.transpose(2, 3).reshape(-1, length * components, length * components))
        return inverses.reshape(-1, length // plan.tile, side, length // plan.tile, side).transpose(2, 3)

    parts: list[list[Tensor]] = [[] for _ in plan.colours]
    for length in np.unique(np.concatenate([colour.lengths for colour in plan.colours])).tolist():
        by_colour = [colour.patches_of_length(length) for colour in plan.colours]
        sites = np.concatenate(by_colour)
        step = max(chunk // (length * components) ** 2, 1)
        tiles = torch.cat([inverted(sites[first : first + step]) for first in range(0, len(sites), step)])
        for part, own in zip(parts, tiles.split([len(own) for own in by_colour]), strict=True):
            part.append(own.flatten(0, 2))
    return [torch.cat(part) for part in parts]


def _inverses(dense: Tensor) -> Tensor:
    """Exactly Hermitian inverses of positive semidefinite matrices, computed in double precision.

    They come from Cholesky's factor, which keeps them positive at the condition numbers of curl-curl.
    """
    dtype, precision = dense.dtype, torch.finfo(dense.dtype)
    dense = dense.to(torch.promote_types(dtype, torch.float64))

    def factored(shifts: Tensor | float) -> tuple[Tensor, Tensor]:
        floor = precision.tiny**0.75  # An unused channel of a coarse site has a zero there.
        return torch.linalg.cholesky_ex(dense + torch.diag_embed(shifts * dense.diagonal(dim1=1, dim2=2) + floor))

    factor, info = factored(SHIFT * precision.eps)
    if _has_failed(info):
        factor, info = factored(torch.where(info[:, None] > 0, LARGE_SHIFT, SHIFT * precision.eps))
    if _has_failed(info):
        raise IndefiniteError("the operator is not positive definite on one of its patches, or is not finite")
    unit = torch.eye(dense.shape[1], dtype=dense.dtype, device=dense.device)
    root = torch.linalg.solve_triangular(factor, unit, upper=False)
    inverses = (root.mH @ root).to(dtype)
    return (inverses + inverses.mH) / 2


def _has_failed(info: Tensor) -> bool:
    with transforms.outside():
        return bool(transforms.values_of(info, any_batch=True).any())
