"""Kernels whose results are blocks: Galerkin products, gradients and adjoints.

Each number of a result belongs to one thread or a few lanes, which sum its terms in order. Threads are in the order of
memory.
"""

import triton
import triton.language as tl
from triton.language import constexpr

from torchmg.sparse.gpu.numbers import (
    Tile,
    element,
    kernel,
    load,
    multiply_add,
    over_lanes,
    positions,
    positions_and_lanes,
    store,
    zeros,
)


@kernel
def product(
    left_offsets: Tile, left_columns: Tile, left: Tile, right_offsets: Tile, right_columns: Tile, right: Tile,
    rows: Tile, columns: Tile, blocks: Tile, count: Tile, bisections: Tile,
    ROWS: constexpr, INNER: constexpr, COLUMNS: constexpr, QUATERNION: constexpr, COMPLEX: constexpr, REAL: constexpr,
    LANES: constexpr, SIZE: constexpr,
) -> None:  # fmt: skip
    """blocks = left right, on the pattern. Partners are found by bisection: a list of terms would outgrow the matrix.

    The lanes divide the entries of the left row among them.
    """
    index, lane = positions_and_lanes(count, LANES, SIZE)
    entry, row, column = index // (ROWS * COLUMNS), index // COLUMNS % ROWS, index % COLUMNS
    live = index < count
    site, target = tl.load(rows + entry, live, 0), tl.load(columns + entry, live, 0)
    start = tl.load(left_offsets + site, live, 0)
    length = tl.load(left_offsets + site + 1, live, 0) - start
    total = zeros(1, REAL, SIZE)[0]
    for done in range(0, tl.max(length), LANES):
        first, wanted = start.to(tl.int64) + (lane + done), lane + done < length
        between = tl.load(left_columns + first, wanted, 0)
        second, found = _find(right_offsets, right_columns, between, target, wanted, bisections)
        for inner in range(INNER):
            a = element(left, first, row, inner, found, ROWS, INNER, QUATERNION, COMPLEX)
            b = load(right, (second * INNER + inner) * COLUMNS + column, found, COMPLEX)
            total = multiply_add(total, a, b, COMPLEX)
    real, imaginary = over_lanes(total, LANES, COMPLEX)
    store(blocks, index, real, imaginary, live & (lane == 0), COMPLEX)


@kernel
def sampled_product(
    rows: Tile, columns: Tile, left: Tile, right: Tile, upper_left: Tile, upper_right: Tile, base: Tile, blocks: Tile,
    count: Tile, batch: Tile, has_base: Tile, sign: Tile, upper_from: Tile, upper_rows: Tile, lower_columns: Tile,
    ROWS: constexpr, COLUMNS: constexpr, QUATERNION: constexpr, COMPLEX: constexpr, REAL: constexpr,
    LANES: constexpr, SIZE: constexpr,
) -> None:  # fmt: skip
    """blocks = base + sign left right†, on the pattern. The lanes divide the batch among them.

    Entries at least `upper_from` to the right of the diagonal take the upper pair of vectors. The upper left ones end
    after `upper_rows` sites, and the lower right ones after `lower_columns`.
    """
    STORED: constexpr = 1 if QUATERNION else COLUMNS
    index, lane = positions_and_lanes(count, LANES, SIZE)
    entry, row, column = index // (ROWS * STORED), index // STORED % ROWS, index % STORED
    live = index < count
    site, other = tl.load(rows + entry, live, 0).to(tl.int64), tl.load(columns + entry, live, 0).to(tl.int64)
    upper = other - site >= upper_from
    present = live & tl.where(upper, site < upper_rows, other < lower_columns)
    lefts = tl.where(upper, upper_left, left)
    rights = tl.where(upper, upper_right, right)
    total = zeros(1, REAL, SIZE)[0]
    for done in range(0, batch, LANES):
        member = lane + done
        wanted = present & (member < batch)
        a = load(lefts, (site * ROWS + row) * batch + member, wanted, COMPLEX)
        b = load(rights, (other * COLUMNS + column) * batch + member, wanted, COMPLEX)
        total = multiply_add(total, a, (b[0], -b[1]), COMPLEX)
        if QUATERNION:  # a and b stand in the second column too, as a* and -b*.
            a = load(lefts, (site * 2 + 1 - row) * batch + member, wanted, COMPLEX)
            b = load(rights, (other * 2 + 1) * batch + member, wanted, COMPLEX)
            flip = (1 - 2 * row).to(REAL)
            total = multiply_add(total, (flip * a[0], -flip * a[1]), b, COMPLEX)
    real, imaginary = over_lanes(total, LANES, COMPLEX)
    base_re, base_im = load(base, index, live & (has_base != 0), COMPLEX)
    store(blocks, index, base_re + sign * real, base_im + sign * imaginary, live & (lane == 0), COMPLEX)


@kernel
def mirror(
    sources: Tile, blocks: Tile, result: Tile, count: Tile,
    ROWS: constexpr, COLUMNS: constexpr, QUATERNION: constexpr, COMPLEX: constexpr, SIZE: constexpr,
) -> None:  # fmt: skip
    """The adjoints of the blocks `sources`, which have `ROWS` and `COLUMNS`."""
    STORED: constexpr = 1 if QUATERNION else ROWS
    index = positions(count, SIZE)
    entry, row, column = index // (COLUMNS * STORED), index // STORED % COLUMNS, index % STORED
    live = index < count
    source = tl.load(sources + entry, live, 0).to(tl.int64)
    real, imaginary = element(blocks, source, column, row, live, ROWS, COLUMNS, QUATERNION, COMPLEX)
    store(result, index, real, -imaginary, live, COMPLEX)


@triton.jit
def _find(offsets: Tile, columns: Tile, row: Tile, column: Tile, wanted: Tile, bisections: Tile) -> tuple:
    """The entry at this row and column, and whether there is one."""
    low, end = tl.load(offsets + row, wanted, 0), tl.load(offsets + row + 1, wanted, 0)
    high = end
    for _ in range(bisections):
        middle, searching = low + ((high - low) >> 1), low < high
        before = searching & (tl.load(columns + middle, searching, 0) < column)
        low, high = tl.where(before, middle + 1, low), tl.where(before, high, middle)
    return low.to(tl.int64), tl.load(columns + low, low < end, -1) == column
