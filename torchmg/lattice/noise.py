"""Noise that depends on the seed and the site alone, however the lattice is split."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from torchmg.runtime import devices
from torchmg.split import Split

STRIDE, MIXERS = 0x9E3779B97F4A7C15, ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1))
"""The constants of the SplitMix64 generator, whose n-th number can be computed without those before it."""
CHUNK = 2**15
"""Numbers that are worked on at a time, which stay in the cache. It is a multiple of `NORMAL_GROUP`."""
GPU_CHUNK = 2**22
"""On a GPU each operation on so many numbers outlasts its launch. They take about 100 MB."""
NORMAL_GROUP = 16
"""`torch.randn` continues one stream over several calls if each but the last draws a multiple of so many numbers."""


def normal_at(sites: Tensor, each: int, generator: torch.Generator) -> Tensor:
    """`(sites, each)` complex Gaussian numbers in single precision, for the sites of these numbers and on their device.

    The host's generator gives only a key, so all devices make the same numbers, to the rounding of a logarithm.
    """
    key = int(torch.randint(2**62, (), generator=generator, device="cpu"))
    result = torch.empty((len(sites), each, 2), dtype=torch.float32, device=sites.device)
    # Number n of a site starts from (site * each + n) * STRIDE + key. Signed integers wrap as unsigned ones do.
    within = torch.arange(each, device=sites.device) * _signed(STRIDE) + key
    starts = sites.long() * _signed(each * STRIDE)
    if not each:
        return torch.view_as_complex(result)
    step = max((GPU_CHUNK if devices.is_gpu(sites.device) else CHUNK) // each, 1)
    for first in range(0, len(sites), step):
        _to_normal(_mixed(starts[first : first + step, None] + within), result[first : first + step])
    return torch.view_as_complex(result)


def _signed(number: int) -> int:
    """The signed integer that has the number's last 64 bits."""
    return (number + 2**63) % 2**64 - 2**63


def _mixed(words: Tensor) -> Tensor:
    """SplitMix64's scrambling, in place. A shift of a signed integer brings in its sign, which the mask removes."""
    for shift, mixer in MIXERS:
        words ^= (words >> shift).bitwise_and_(2 ** (64 - shift) - 1)
        if mixer != 1:
            words *= _signed(mixer)
    return words


def _to_normal(words: Tensor, out: Tensor) -> None:
    """Box and Muller's method, on the two halves of each word."""
    first_half, second_half = words.view(torch.uint32).float().unflatten(1, out.shape[1:]).unbind(2)
    radius = (first_half + 1).div_(2**32).log_().neg_().sqrt_()
    angle = second_half * (2 * math.pi / 2**32)
    torch.mul(radius, angle.cos(), out=out[..., 0])
    torch.mul(radius, angle.sin_(), out=out[..., 1])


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
