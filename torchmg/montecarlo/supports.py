"""Kernels on a torus, in passes whose supports neither touch nor overlap. Those of successive passes do overlap."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property, reduce

import numpy as np
from numpy.typing import NDArray

from torchmg.lattice import geometry
from torchmg.montecarlo.model import Kernels


@dataclass(frozen=True, eq=False)
class Pass:
    """`sites` is `(supports, size)`, in C order. The kernel is `heights / peak` there, and 0 around each support.

    Heights change by 1 across the bonds `rising`, and by -1 across `falling`; bond (μ, z) has the index μ V + z.
    """

    layer: int
    sites: NDArray
    heights: NDArray
    rising: NDArray
    falling: NDArray
    uploaded: dict = field(default_factory=dict, repr=False)

    @cached_property
    def peak(self) -> int:
        return int(self.heights.max())


def layer_count(shape: tuple[int, ...], kernels: Kernels) -> int:
    """Supports on layer j have side 2^(j+1) - 1."""
    return 1 if kernels == "local" else max(1, max(shape).bit_length() - 1)


def passes(shape: tuple[int, ...], layer: int, kernels: Kernels) -> Iterator[Pass]:
    """Smooth kernels are pyramids. Their energy is that of other smooth shapes, and their slope has one size.

    A support spans any axis that is too short for it. Layer 0 covers every site; the others have two passes, each with
    its peaks on the other's corners.
    """
    half = 2**layer
    cut = [extent >= 2 * half for extent in shape]
    profiles = [half - abs(np.arange(1, 2 * half) - half) if c else np.full(n, half) for c, n in zip(cut, shape, strict=True)]
    heights = reduce(np.minimum.outer, profiles)
    heights = np.ones_like(heights) if kernels == "constant" else heights
    for corner in _corners(shape, half, cut):
        places = [
            (start[:, None] + np.arange(len(profile))) % extent
            for start, profile, extent in zip(corner, profiles, shape, strict=True)
        ]
        yield _with_bonds(shape, layer, boxes(places, shape), heights.ravel())


def boxes(places: list[NDArray], shape: tuple[int, ...]) -> NDArray:
    """The sites `(boxes, size)` of all boxes with one of the intervals `(count, length)` of each axis."""
    sites = np.zeros((1, 1), np.int64)
    for place, extent in zip(places, shape, strict=True):
        sites = (sites[:, None, :, None] * extent + place[None, :, None, :]).reshape(len(sites) * len(place), -1)
    return sites


def _corners(shape: tuple[int, ...], half: int, cut: list[bool]) -> Iterator[tuple[NDArray, ...]]:
    """For each pass, the supports' first coordinates along each axis."""
    if half == 1:
        colours = [geometry.site_colours((extent,)) for extent in shape]
        return itertools.product(*([np.flatnonzero(axis == c) for c in np.unique(axis)] for axis in colours))
    return (
        tuple(np.arange(n // (2 * half) if c else 1) * 2 * half + shift for c, n in zip(cut, shape, strict=True))
        for shift in (0, half)
    )


def _with_bonds(shape: tuple[int, ...], layer: int, sites: NDArray, heights: NDArray) -> Pass:
    volume = math.prod(shape)
    kernel = np.zeros(volume, np.int64)
    kernel[sites] = heights
    rising, falling = [], []
    for mu in range(len(shape)):  # every support has the same shape, so the first says which bonds count
        ahead, behind = (geometry.neighbours(shape, mu, step) for step in (1, -1))
        rising.append(mu * volume + behind[sites[:, heights > kernel[behind[sites[0]]]]])
        falling.append(mu * volume + sites[:, heights > kernel[ahead[sites[0]]]])
    tables = (np.ascontiguousarray(np.concatenate(bonds, axis=1), np.int32) for bonds in (rising, falling))
    return Pass(layer, sites.astype(np.int32), heights.astype(np.float64), *tables)
