"""Kernels that sum over a vector, in double precision and in an order that depends on the sizes alone.

A tile has `SIZE` numbers of each of `WIDTH` columns, in the order of memory. Each program takes every so many tiles and
leaves one part of each sum, `(sums, batch, parts)`. A second launch adds the parts up. Nothing is atomic.
"""

import triton
import triton.language as tl
from triton.language import constexpr

from torchmg.sparse.gpu.numbers import Tile, kernel, load, positions, real_zeros, scaled, store


@kernel
def dots(
    a: Tile, b: Tile, c: Tile, parts: Tile, length: Tile, batch: Tile,
    SECOND: constexpr, COMPLEX: constexpr, WIDTH: constexpr, SIZE: constexpr,
) -> None:  # fmt: skip
    """Re (a, b), and as a `SECOND` sum Re (a, c) if that is "other", or Im (a, b) if it is "imaginary".

    With "imaginary and square", (a, a) is a third sum.
    """
    member = _members(WIDTH, SIZE)
    column = _members(WIDTH, 1)
    first, second, third = real_zeros(3, tl.float64, SIZE * WIDTH)
    for turn in range(_turns(length, SIZE)):
        index, live = _elements(turn, member, length, batch, WIDTH, SIZE)
        a_re, a_im = load(a, index, live, COMPLEX)
        b_re, b_im = load(b, index, live, COMPLEX)
        first += _overlap(a_re, a_im, b_re, b_im, COMPLEX)
        if SECOND == "other":
            c_re, c_im = load(c, index, live, COMPLEX)
            second += _overlap(a_re, a_im, c_re, c_im, COMPLEX)
        elif SECOND != "":
            second += _overlap(-a_im, a_re, b_re, b_im, COMPLEX)
        if SECOND == "imaginary and square":
            third += _overlap(a_re, a_im, a_re, a_im, COMPLEX)
    if SECOND == "":
        _leave(parts, column, first, column < batch)
    elif SECOND == "other":
        _leave(parts, column, first, column < batch)
        _leave(parts, batch + column, second, column < batch)
    else:  # The two sums of a column are neighbours, as in a complex number.
        _leave(parts, 2 * column, first, column < batch)
        _leave(parts, 2 * column + 1, second, column < batch)
    if SECOND == "imaginary and square":
        _leave(parts, 2 * batch + column, third, column < batch)


@kernel
def advance(
    steps: Tile, direction: Tile, image: Tile, x: Tile, residual: Tile, rounded: Tile, parts: Tile,
    length: Tile, batch: Tile, has_rounded: Tile,
    COMPLEX_FACTORS: constexpr, COMPLEX: constexpr, REAL: constexpr, WIDTH: constexpr, SIZE: constexpr,
) -> None:  # fmt: skip
    member = _members(WIDTH, SIZE)
    column = _members(WIDTH, 1)
    step_re, step_im = load(steps, member, member < batch, COMPLEX_FACTORS)
    step_re, step_im = step_re.to(REAL), step_im.to(REAL)
    square = tl.full((SIZE * WIDTH,), 0, tl.float64)
    for turn in range(_turns(length, SIZE)):
        index, live = _elements(turn, member, length, batch, WIDTH, SIZE)
        x_re, x_im = load(x, index, live, COMPLEX)
        direction_re, direction_im = load(direction, index, live, COMPLEX)
        real, imaginary = load(residual, index, live, COMPLEX)
        image_re, image_im = load(image, index, live, COMPLEX)
        image_re, image_im = scaled(step_re, step_im, image_re, image_im, COMPLEX_FACTORS)
        direction_re, direction_im = scaled(step_re, step_im, direction_re, direction_im, COMPLEX_FACTORS)
        real, imaginary = real - image_re, imaginary - image_im
        store(x, index, x_re + direction_re, x_im + direction_im, live, COMPLEX)
        store(residual, index, real, imaginary, live, COMPLEX)
        if has_rounded:
            store(rounded, index, real, imaginary, live, COMPLEX)
        square += tl.where(live, _overlap(real, imaginary, real, imaginary, COMPLEX), 0.0)
    _leave(parts, column, square, column < batch)


@kernel
def overlaps_with_earlier(
    table: Tile, used: Tile, image: Tile, parts: Tile, length: Tile, batch: Tile,
    GROUP: constexpr, COMPLEX: constexpr, WIDTH: constexpr, SIZE: constexpr,
) -> None:  # fmt: skip
    """For each image that is kept, its square, and the real and imaginary part of its overlap with the new one."""
    member = _members(WIDTH, SIZE)
    column = _members(WIDTH, 1)
    count = length.to(tl.int64) * batch
    for slot in range(tl.load(used)):
        kept = tl.load(table + slot // GROUP).to(image.dtype)
        overlap, imaginary, square = real_zeros(3, tl.float64, SIZE * WIDTH)
        for turn in range(_turns(length, SIZE)):
            index, live = _elements(turn, member, length, batch, WIDTH, SIZE)
            old_re, old_im = load(kept, index + count * (slot % GROUP * 2 + 1), live, COMPLEX)
            new_re, new_im = load(image, index, live, COMPLEX)
            overlap += _overlap(old_re, old_im, new_re, new_im, COMPLEX)
            square += _overlap(old_re, old_im, old_re, old_im, COMPLEX)
            if COMPLEX:
                imaginary += _overlap(-old_im, old_re, new_re, new_im, COMPLEX)
        _leave(parts, 3 * (slot * batch + column), square, column < batch)
        _leave(parts, 3 * (slot * batch + column) + 1, overlap, column < batch)
        if COMPLEX:
            _leave(parts, 3 * (slot * batch + column) + 2, imaginary, column < batch)


@kernel
def factors_of_earlier(
    parts: Tile, factors: Tile, used: Tile, counted: Tile, batch: Tile, per_sum: Tile,
    COMPLEX: constexpr, PARTS: constexpr, SIZE: constexpr,
) -> None:  # fmt: skip
    """-overlap / square. The new count of slots goes to `counted`, since other programs are still reading `used`."""
    index, earlier = positions(batch, SIZE), tl.load(used)
    live = index < earlier * batch
    square = _total(parts, 3 * index, per_sum, live, PARTS)
    factor = tl.where(square > 0, -1.0 / tl.where(square > 0, square, 1.0), 0.0)
    real = factor * _total(parts, 3 * index + 1, per_sum, live, PARTS)
    imaginary = real
    if COMPLEX:
        imaginary = factor * _total(parts, 3 * index + 2, per_sum, live, PARTS)
    store(factors, index, real, imaginary, live, COMPLEX)
    tl.store(counted, earlier + 1, tl.program_id(0) == 0)


@kernel
def add_up(parts: Tile, sums: Tile, count: Tile, per_sum: Tile, PARTS: constexpr, SIZE: constexpr) -> None:
    index = positions(count, SIZE)
    tl.store(sums + index, _total(parts, index, per_sum, index < count, PARTS), index < count)


@kernel
def fingerprint(table: Tile, parts: Tile, STRIDE: constexpr, MIXER: constexpr, SIZE: constexpr) -> None:
    """The `table` has a row for each array, with its address and its length."""
    array = _members(1, 1)
    words = tl.load(table + 2 * tl.program_id(1)).to(tl.pointer_type(tl.int32))
    length = tl.load(table + 2 * tl.program_id(1) + 1)
    total = tl.full((SIZE,), 0, tl.int64)
    for turn in range(_turns(length, SIZE)):
        index, live = _elements(turn, 0, length, 1, 1, SIZE)
        word = (tl.load(words + index, live, 0).to(tl.int64) + index * STRIDE) * MIXER
        total += tl.where(live, (word ^ (word.to(tl.uint64) >> 32).to(tl.int64)) * STRIDE, 0)
    _leave(parts, array, total, array >= 0)


@triton.jit
def _members(WIDTH: constexpr, SIZE: constexpr) -> Tile:
    return tl.program_id(1) * WIDTH + tl.arange(0, SIZE * WIDTH) % WIDTH


@triton.jit
def _turns(length: Tile, SIZE: constexpr) -> Tile:
    return (length - 1) // (tl.num_programs(0) * SIZE) + 1


@triton.jit
def _elements(turn: Tile, member: Tile, length: Tile, batch: Tile, WIDTH: constexpr, SIZE: constexpr) -> tuple:
    number = (tl.program_id(0) + tl.num_programs(0).to(tl.int64) * turn) * SIZE + tl.arange(0, SIZE * WIDTH) // WIDTH
    return number * batch + member, (number < length) & (member < batch)


@triton.jit
def _overlap(a_re: Tile, a_im: Tile, b_re: Tile, b_im: Tile, COMPLEX: constexpr) -> Tile:
    total = a_re.to(tl.float64) * b_re.to(tl.float64)
    if COMPLEX:
        total += a_im.to(tl.float64) * b_im.to(tl.float64)
    return total


@triton.jit
def _leave(parts: Tile, index: Tile, terms: Tile, mask: Tile) -> None:
    place = index.to(tl.int64) * tl.num_programs(0) + tl.program_id(0)
    WIDTH: constexpr = index.shape[0]
    tl.store(parts + place, tl.sum(tl.reshape(terms, (terms.shape[0] // WIDTH, WIDTH)), 0), mask)


@triton.jit
def _total(parts: Tile, index: Tile, per_sum: Tile, live: Tile, PARTS: constexpr) -> Tile:
    SIZE: constexpr = index.shape[0]
    part = tl.arange(0, PARTS)[None, :]
    places = tl.reshape(index[:, None] * per_sum + part, (SIZE * PARTS,))
    wanted = tl.reshape(live[:, None] & (part < per_sum), (SIZE * PARTS,))
    return tl.sum(tl.reshape(tl.load(parts + places, wanted, 0), (SIZE, PARTS)), 1)
