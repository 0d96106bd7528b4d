"""Extents, and the order in which sites are stored."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchmg.runtime.inputs import InputError, integer
from torchmg.sparse import Table, indexing
from torchmg.split import Split

MAX_DIMENSIONS = 4

Extents = int | str | Sequence[int] | NDArray[np.integer] | Tensor
"""A lattice's shape as users give it, for `parse_shape`."""


def parse_shape(shape: Any) -> tuple[int, ...]:
    """Extents from a sequence, one integer, or text such as "64x64" or "64,64"."""
    if isinstance(shape, str):
        words = re.split(r"\s*[xX×,]\s*|\s+", shape.strip(" ()[]"))
        if not all(word.isdecimal() and len(word) < 20 for word in words):
            raise InputError(f"a lattice shape looks like 64x64 or 8,8,8,16, not {shape!r}")
        shape = [int(word) for word in words]
    several = isinstance(shape, Sequence) or np.ndim(shape)
    extents = tuple(integer(extent, "each extent of shape", 1) for extent in (shape if several else [shape]))
    if not 1 <= len(extents) <= MAX_DIMENSIONS:
        raise InputError(f"a lattice has 1 to {MAX_DIMENSIONS} dimensions, not {len(extents)}")
    return extents


@dataclass(frozen=True)
class Grid:
    """A box of sites; `wraps` tells the axes whose two ends are neighbours."""

    shape: tuple[int, ...]
    wraps: tuple[bool, ...]

    @property
    def sites(self) -> int:
        return math.prod(self.shape)


def site_colours(shape: tuple[int, ...], *, diagonals: bool = False) -> NDArray:
    """A colour for each site, such that no two neighbours on the torus share one.

    Without `diagonals` this is a checkerboard, with a third colour if an extent is odd. With them, sites that differ by
    one step on several axes count as neighbours too, which takes 2^d colours, or up to 3^d.
    """
    return _site_colours(shape, diagonals).host.reshape(shape)


def _axis_colours(shape: tuple[int, ...]) -> tuple[list[NDArray], int]:
    """The colours along each axis, and how many a checkerboard needs."""
    axes = [(np.arange(extent) % 2).astype(np.int16) for extent in shape]
    for axis in axes:
        if len(axis) % 2 and len(axis) > 1:
            axis[-1] = 2
    return axes, max(2, *(int(axis.max()) + 1 for axis in axes))


def _site_colours(shape: tuple[int, ...], diagonals: bool) -> Table:
    axes, count = _axis_colours(shape)
    if diagonals:
        return Table(partial(over_sites, [axis * 3 ** (len(axes) - 1 - mu) for mu, axis in enumerate(axes)]))
    return Table(lambda device: over_sites(axes, device) % count)


def colour_order(shape: tuple[int, ...], *, diagonals: bool = False) -> tuple[Table, tuple[int, ...]]:
    """`sort_by_colour` of `site_colours`, for any device. The bounds follow from the colours along each axis."""
    axes, count = _axis_colours(shape)
    along = [np.bincount(axis, minlength=3) for axis in axes]
    if diagonals:
        counts = reduce(np.kron, along)
    else:
        by_sum = reduce(np.convolve, along)
        counts = np.array([by_sum[colour::count].sum() for colour in range(count)])
    order = Table(lambda device: indexing.stable_order(_site_colours(shape, diagonals).on(device)).int())
    return order, (0, *counts[counts > 0].cumsum().tolist())


def over_sites(terms: Sequence[NDArray], device: torch.device) -> Tensor:
    """For each site z in C order, the sum over the axes of `terms[axis][z[axis]]`."""
    along = [torch.from_numpy(term).to(device) for term in terms]
    return reduce(lambda total, axis: total.unsqueeze(-1) + axis, along).flatten()


def site_numbers(split: Split, shape: tuple[int, ...], device: torch.device) -> Tensor:
    """`split.site_numbers` on a device."""
    whole = split.whole(shape)
    terms = [axis.ravel() * math.prod(whole[mu + 1 :]) for mu, axis in enumerate(split.coordinates(shape))]
    return over_sites(terms, device)


def sort_by_colour(colours: NDArray) -> tuple[NDArray[np.int32], tuple[int, ...]]:
    """The C-order index of the site in each row, and the rows at which colours start and end."""
    flat = colours.ravel().astype(np.uint16)
    counts = np.bincount(flat)
    return np.argsort(flat, kind="stable").astype(np.int32), (0, *counts[counts > 0].cumsum().tolist())


def interleaved(indices: Table, size: int, count: int) -> Table:
    """Each index of one lattice of `size` sites, followed by that of the same site on `count` - 1 further lattices."""
    return indices.then(lambda own: (own[:, None] + indexing.counting(count, own.device, size)).flatten())


def inverse_order(order: NDArray) -> NDArray[np.int32]:
    rows = np.empty(len(order), dtype=np.int32)
    rows[order] = np.arange(len(order), dtype=np.int32)
    return rows


def neighbours(shape: tuple[int, ...], axis: int, step: int) -> NDArray:
    """The C-order index of z + step along the axis, for each site z."""
    return np.roll(np.arange(math.prod(shape)).reshape(shape), -step, axis).ravel()
