"""Kernels that update vectors element by element. Each column of the batch has a factor, in double precision."""

import triton.language as tl
from triton.language import constexpr

from torchmg.sparse.gpu.numbers import Tile, kernel, load, positions, scaled, store


@kernel
def combine(
    x: Tile, factors: Tile, y: Tile, result: Tile, count: Tile, batch: Tile,
    COMPLEX_FACTORS: constexpr, COMPLEX: constexpr, REAL: constexpr, SIZE: constexpr,
) -> None:  # fmt: skip
    """result = x + factors y"""
    index = positions(count, SIZE)
    live = index < count
    factor_re, factor_im = load(factors, index % batch, live, COMPLEX_FACTORS)
    x_re, x_im = load(x, index, live, COMPLEX)
    y_re, y_im = load(y, index, live, COMPLEX)
    real, imaginary = scaled(factor_re.to(REAL), factor_im.to(REAL), y_re.to(REAL), y_im.to(REAL), COMPLEX_FACTORS)
    store(result, index, x_re + real, x_im + imaginary, live, COMPLEX)


@kernel
def scale(
    sources: Tile, x: Tile, factors: Tile, y: Tile, count: Tile, per_site: Tile, batch: Tile,
    GATHER: constexpr, COMPLEX_FACTORS: constexpr, COMPLEX: constexpr, REAL: constexpr, SIZE: constexpr,
) -> None:  # fmt: skip
    """y = factors x, if `GATHER` from the sites `sources`."""
    index = positions(count, SIZE)
    live, source = index < count, index
    if GATHER:
        source = tl.load(sources + index // per_site, live, 0).to(tl.int64) * per_site + index % per_site
    factor_re, factor_im = load(factors, index % batch, live, COMPLEX_FACTORS)
    real, imaginary = load(x, source, live, COMPLEX)
    real, imaginary = scaled(factor_re.to(REAL), factor_im.to(REAL), real, imaginary, COMPLEX_FACTORS)
    store(y, index, real, imaginary, live, COMPLEX)


@kernel
def concatenate(
    first: Tile, second: Tile, y: Tile, middle: Tile, count: Tile, COMPLEX: constexpr, SIZE: constexpr
) -> None:
    index = positions(count, SIZE)
    live, early = index < count, index < middle
    real, imaginary = load(tl.where(early, first, second), tl.where(early, index, index - middle), live, COMPLEX)
    store(y, index, real, imaginary, live, COMPLEX)


@kernel
def quotient(
    numerators: Tile,
    denominators: Tile,
    sizes: Tile,
    goals: Tile,
    result: Tile,
    batch: Tile,
    sign: Tile,
    COMPLEX: constexpr,
    SIZE: constexpr,
) -> None:
    index = positions(batch, SIZE)
    live = index < batch
    denominator = tl.load(denominators + index, live, 0.0)
    wanted = (denominator > 0) & (tl.load(sizes + index, live, 0.0) > tl.load(goals + index, live, 0.0))
    real, imaginary = load(numerators, index, live & wanted, COMPLEX)
    divisor = tl.where(wanted, denominator * sign, 1.0)
    store(result, index, real / divisor, imaginary / divisor, live, COMPLEX)


@kernel
def remove_earlier(
    table: Tile, counted: Tile, used: Tile, factors: Tile, direction: Tile, image: Tile, count: Tile, batch: Tile,
    GROUP: constexpr, COMPLEX: constexpr, REAL: constexpr, SIZE: constexpr,
) -> None:  # fmt: skip
    """Adds multiples of the earlier directions and images to the new ones, and keeps those in the last of the slots."""
    index, last = positions(count, SIZE), tl.load(counted) - 1
    tl.store(used, last + 1, tl.program_id(0) == 0)
    live, member = index < count, index % batch
    direction_re, direction_im = load(direction, index, live, COMPLEX)
    image_re, image_im = load(image, index, live, COMPLEX)
    for slot in range(last):
        kept, place = tl.load(table + slot // GROUP).to(image.dtype), index + count.to(tl.int64) * (slot % GROUP * 2)
        factor_re, factor_im = load(factors, slot * batch + member, live, COMPLEX)
        real, imaginary = load(kept, place, live, COMPLEX)
        real, imaginary = scaled(factor_re.to(REAL), factor_im.to(REAL), real, imaginary, COMPLEX)
        direction_re, direction_im = direction_re + real, direction_im + imaginary
        real, imaginary = load(kept, place + count, live, COMPLEX)
        real, imaginary = scaled(factor_re.to(REAL), factor_im.to(REAL), real, imaginary, COMPLEX)
        image_re, image_im = image_re + real, image_im + imaginary
    kept, place = tl.load(table + last // GROUP).to(image.dtype), index + count.to(tl.int64) * (last % GROUP * 2)
    store(direction, index, direction_re, direction_im, live, COMPLEX)
    store(image, index, image_re, image_im, live, COMPLEX)
    store(kept, place, direction_re, direction_im, live, COMPLEX)
    store(kept, place + count, image_re, image_im, live, COMPLEX)
