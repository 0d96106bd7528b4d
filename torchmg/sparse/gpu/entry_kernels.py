"""Kernels whose results are blocks: Galerkin products, gradients and adjoints.

Each number of a result belongs to one thread, which sums its terms in order. Threads are in the order of memory.
"""

import triton
import triton.language as tl
from triton.language import constexpr

from torchmg.sparse.gpu.numbers import Tile, element, kernel, load, positions, store, times


@kernel
def product(
    left_offsets: Tile, left_columns: Tile, left: Tile, right_offsets: Tile, right_columns: Tile, right: Tile,
    rows: Tile, columns: Tile, blocks: Tile, entries: Tile, bisections: Tile,
    ROWS: constexpr, INNER: constexpr, COLUMNS: constexpr, PADDED_ROWS: constexpr, PADDED_COLUMNS: constexpr,
    QUATERNION: constexpr, COMPLEX: constexpr, REAL: constexpr, LANES: constexpr, SIZE: constexpr,
) -> None:  # fmt: skip
    """blocks = left right, on the pattern. Partners are found by bisection: a list of terms would outgrow the matrix.

    The tile's axes are (entry, lane, row, column). The lanes divide the entries of the left row among them.
    """
    entry, lane = positions(SIZE)[:, None, None, None], tl.arange(0, LANES)[None, :, None, None]
    row, column = tl.arange(0, PADDED_ROWS)[None, None, :, None], tl.arange(0, PADDED_COLUMNS)[None, None, None, :]
    live = entry < entries
    site, target = tl.load(rows + entry, live, 0), tl.load(columns + entry, live, 0)
    start = tl.load(left_offsets + site, live, 0)
    length = tl.load(left_offsets + site + 1, live, 0) - start
    real = tl.full((SIZE, LANES, PADDED_ROWS, PADDED_COLUMNS), 0, REAL)
    imaginary = real
    for done in range(0, tl.max(length), LANES):
        first, wanted = start.to(tl.int64) + (lane + done), lane + done < length
        between = tl.load(left_columns + first, wanted, 0)
        second, found = _find(right_offsets, right_columns, between, target, wanted, bisections)
        of_left, of_right = found & (row < ROWS), found & (column < COLUMNS)
        for inner in range(INNER):
            a_re, a_im = element(left, first, row, inner, of_left, ROWS, INNER, QUATERNION, COMPLEX)
            b_re, b_im = load(right, (second * INNER + inner) * COLUMNS + column, of_right, COMPLEX)
            term_re, term_im = times(a_re, a_im, b_re, b_im, COMPLEX)
            real, imaginary = real + term_re, imaginary + term_im
    real, imaginary = tl.sum(real, 1, keep_dims=True), tl.sum(imaginary, 1, keep_dims=True)
    mask = live & (row < ROWS) & (column < COLUMNS)
    store(blocks, (entry * ROWS + row) * COLUMNS + column, real, imaginary, mask, COMPLEX)


@kernel
def sampled_product(
    rows: Tile, columns: Tile, left: Tile, right: Tile, upper_left: Tile, upper_right: Tile, base: Tile, blocks: Tile,
    entries: Tile, batch: Tile, has_base: Tile, sign: Tile, upper_from: Tile, upper_rows: Tile, lower_columns: Tile,
    ROWS: constexpr, COLUMNS: constexpr, QUATERNION: constexpr, COMPLEX: constexpr, REAL: constexpr,
    LANES: constexpr, SIZE: constexpr,
) -> None:  # fmt: skip
    """blocks = base + sign left right†, on the pattern. The lanes divide the batch among them.

    Entries at least `upper_from` to the right of the diagonal take the upper pair of vectors. The upper left ones end
    after `upper_rows` sites, and the lower right ones after `lower_columns`.
    """
    STORED: constexpr = 1 if QUATERNION else COLUMNS
    index, lane = positions(SIZE)[:, None], tl.arange(0, LANES)[None, :]
    entry, row, column = index // (ROWS * STORED), index // STORED % ROWS, index % STORED
    live = entry < entries
    site, other = tl.load(rows + entry, live, 0).to(tl.int64), tl.load(columns + entry, live, 0).to(tl.int64)
    upper = other - site >= upper_from
    present = live & tl.where(upper, site < upper_rows, other < lower_columns)
    lefts = tl.where(upper, upper_left, left)
    rights = tl.where(upper, upper_right, right)
    real = tl.full((SIZE, LANES), 0, REAL)
    imaginary = real
    for done in range(0, batch, LANES):
        member = lane + done
        wanted = present & (member < batch)
        a_re, a_im = load(lefts, (site * ROWS + row) * batch + member, wanted, COMPLEX)
        b_re, b_im = load(rights, (other * COLUMNS + column) * batch + member, wanted, COMPLEX)
        term_re, term_im = times(a_re, a_im, b_re, -b_im, COMPLEX)
        real, imaginary = real + term_re, imaginary + term_im
        if QUATERNION:  # a and b stand in the second column too, as a* and -b*.
            a_re, a_im = load(lefts, (site * 2 + 1 - row) * batch + member, wanted, COMPLEX)
            b_re, b_im = load(rights, (other * 2 + 1) * batch + member, wanted, COMPLEX)
            term_re, term_im = times(a_re, -a_im, b_re, b_im, COMPLEX)
            real += tl.where(row == 0, term_re, -term_re)
            imaginary += tl.where(row == 0, term_im, -term_im)
    real, imaginary = tl.sum(real, 1, keep_dims=True) * sign, tl.sum(imaginary, 1, keep_dims=True) * sign
    if has_base:
        base_re, base_im = load(base, index, live, COMPLEX)
        real, imaginary = real + base_re, imaginary + base_im
    store(blocks, index, real, imaginary, live, COMPLEX)


@kernel
def mirror(
    sources: Tile, blocks: Tile, result: Tile, entries: Tile,
    ROWS: constexpr, COLUMNS: constexpr, QUATERNION: constexpr, COMPLEX: constexpr, SIZE: constexpr,
) -> None:  # fmt: skip
    """The adjoints of the blocks `sources`, which have `ROWS` and `COLUMNS`."""
    STORED: constexpr = 1 if QUATERNION else ROWS
    index = positions(SIZE)
    entry, row, column = index // (COLUMNS * STORED), index // STORED % COLUMNS, index % STORED
    live = entry < entries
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
