"""Update profiles ("kernels") on a torus, in passes whose supports neither touch nor overlap. The supports of
successive passes do overlap."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property, reduce

import numpy as np
import torch
from numpy.typing import NDArray

from torchmg.lattice import geometry
from torchmg.montecarlo.model import Kernels


@dataclass(frozen=True, eq=False)
class Pass:
    """`sites` is `(supports, size)`, in C order. The kernel has these `heights` there, and 0 around each support.

    Heights change by 1 across the bonds `rising`, and by -1 across `falling`; bond (μ, z) has the index μ V + z.
    """

    layer: int
    sites: NDArray
    heights: NDArray
    rising: NDArray
    falling: NDArray


@dataclass(frozen=True, eq=False)
class Moves:
    """The passes of a cycle, end to end.

    A line of `table` has a pass's first random number, its hits, its supports, their sites and rising bonds, and where
    it starts in `indices` and in `heights`. `indices` has the sites, rising and falling bonds of each support in turn.
    """

    table: NDArray
    indices: NDArray
    heights: NDArray
    layers: NDArray
    peaks: NDArray
    uploaded: dict = field(default_factory=dict, repr=False)

    @classmethod
    def of(cls, shape: tuple[int, ...], kernels: Kernels, sweeps: int) -> "Moves":
        distinct = [step for layer in range(layer_count(shape, kernels)) for step in passes(shape, layer, kernels)]
        packed = [np.concatenate([step.sites, step.rising, step.falling], axis=1).ravel() for step in distinct]
        heights = [step.heights for step in distinct]
        starts = zip(*(np.cumsum([0, *map(len, arrays)]) for arrays in (packed, heights)), strict=True)
        # Further hits cost little beside the sums over a support.
        lines = [
            (
                0,
                min(3 + 2 * step.layer, 9),
                *step.sites.shape,
                step.rising.shape[1],
                *start,
                step.layer,
                max(step.heights),
            )
            for step, start in zip(distinct, starts, strict=False)
        ]
        local = sum(step.layer == 0 for step in distinct)
        table = np.array(lines[:local] * sweeps + lines[local:], np.int64).reshape(-1, 9)
        table[1:, 0] = np.cumsum(table[:, 1] * table[:, 2])[:-1]
        return cls(table[:, :7].copy(), np.concatenate(packed).astype(np.uint32), np.concatenate(heights), *table.T[7:])

    @cached_property
    def draws(self) -> NDArray:
        return self.table[:, 1] * self.table[:, 2]

    def on(self, device: torch.device) -> list[tuple]:
        """For each pass: its first random number, its hits, and the tensors of a `Pass`."""
        if device not in self.uploaded:
            indices, heights = (
                torch.as_tensor(a, device=device) for a in (self.indices.astype(np.int64), self.heights)
            )
            self.uploaded[device] = []
            for draw, hits, count, size, slopes, at, first in self.table.tolist():
                sites, *bonds = (
                    indices[at : at + count * (size + 2 * slopes)].view(count, -1).split([size, slopes, slopes], 1)
                )
                self.uploaded[device].append((draw, hits, sites, heights[first : first + size], *bonds))
        return self.uploaded[device]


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
    profiles = [
        half - abs(np.arange(1, 2 * half) - half) if c else np.full(n, half) for c, n in zip(cut, shape, strict=True)
    ]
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
    return Pass(
        layer, sites, heights.astype(np.float64), np.concatenate(rising, axis=1), np.concatenate(falling, axis=1)
    )
