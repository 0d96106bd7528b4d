"""Noise that depends on the seed and the site alone, however the lattice is split."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchmg.split import Split

STRIDE, MIXERS = 0x9E3779B97F4A7C15, ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1))
"""The constants of the SplitMix64 generator, whose n-th number can be computed without those before it."""
CHUNK = 2**15
"""Numbers that are worked on at a time, which stay in the cache. It is a multiple of `NORMAL_GROUP`."""
NORMAL_GROUP = 16
"""`torch.randn` continues one stream over several calls if each but the last draws a multiple of so many numbers."""


def normal_at(sites: NDArray, each: int, generator: torch.Generator) -> Tensor:
    """`(sites, each)` complex Gaussian numbers in single precision, on the host, for the sites of these numbers."""
    key = np.uint64(int(torch.randint(2**62, (), generator=generator, device="cpu")))
    result = torch.empty((len(sites), each, 2), dtype=torch.float32, device="cpu")
    within = np.arange(each, dtype=np.uint64)
    for first in range(0, len(sites), step := max(CHUNK // max(each, 1), 1)):
        counters = sites[first : first + step, None].astype(np.uint64) * np.uint64(each) + within
        words = counters * np.uint64(STRIDE) + key
        for shift, mixer in MIXERS:
            words = (words ^ words >> np.uint64(shift)) * np.uint64(mixer)
        # Box and Muller's method, on the two halves of each word.
        first_half, second_half = (
            torch.from_numpy(words.view(np.uint32).astype(np.float32)).unflatten(1, (each, 2)).unbind(2)
        )
        radius, angle = ((first_half + 1) / 2**32).log_().neg_().sqrt_(), second_half * (2 * math.pi / 2**32)
        torch.stack([radius * angle.cos(), radius * angle.sin()], dim=2, out=result[first : first + step])
    return torch.view_as_complex(result)


def part_of_stream(draw: Callable[[int], Tensor], whole: Sequence[int], window: Sequence[slice]) -> Tensor:
    """The `window` of what `draw(size).view(whole)` would give. The stream is drawn in pieces, and the rest dropped."""
    size, axes = math.prod(whole), [np.arange(extent)[part] for extent, part in zip(whole, window, strict=True)]
    if math.prod(map(len, axes)) == size:
        return draw(size).view(tuple(whole))
    places = np.ravel_multi_index(np.ix_(*axes), whole)
    bounds = [*range(0, max(size - NORMAL_GROUP, 1), 64 * CHUNK), size]
    wanted = np.split(places.ravel(), np.searchsorted(places.ravel(), bounds[1:-1]))
    pieces = [draw(last - first)[mine - first] for first, last, mine in zip(bounds, bounds[1:], wanted, strict=False)]
    return torch.cat(pieces).view(places.shape)


def gaussian_field(split: Split, shape: Sequence[int], dtype: torch.dtype, generator: torch.Generator) -> Tensor:
    """A rank's block, of this shape, of the field that `torch.randn` would draw for the whole lattice."""
    return part_of_stream(
        lambda size: torch.randn(size, dtype=dtype, generator=generator, device="cpu"),
        split.whole(shape),
        split.window(shape),
    )
