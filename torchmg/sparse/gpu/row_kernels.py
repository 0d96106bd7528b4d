"""Kernels that multiply the rows of a block matrix with vectors: products, transfers and Gauss-Seidel sweeps.

A tile's axes are (row, component, lane, column of the batch), with a thread for each element. The `LANES` of a row
read its stored numbers side by side, as they lie in memory, and are summed at the end. `WIDTH` neighbouring threads
read neighbouring columns of the batch. `PADDED` is `ROWS` raised to a power of two, as Triton's axes must be.
"""

import triton
import triton.language as tl
from triton.language import constexpr

from torchmg.sparse.gpu.numbers import Tile, element, kernel, load, positions, store, times


@kernel
def multiply(
    starts: Tile, stops: Tile, columns: Tile, blocks: Tile, x: Tile, base: Tile, y: Tile,
    height: Tile, batch: Tile, has_base: Tile, sign: Tile,
    ROWS: constexpr, COLUMNS: constexpr, PADDED: constexpr, QUATERNION: constexpr, COMPLEX: constexpr, REAL: constexpr,
    LANES: constexpr, WIDTH: constexpr, SIZE: constexpr,
) -> None:  # fmt: skip
    """y = base + sign A x, over the entries `starts[row]` to `stops[row]`."""
    row, member = _rows_and_members(batch, WIDTH, SIZE)
    _multiply(
        starts, stops, columns, blocks, x, base, y, row, row < height, member, batch, has_base, sign,
        ROWS, COLUMNS, PADDED, QUATERNION, COMPLEX, REAL, LANES, WIDTH, SIZE,
    )  # fmt: skip


@kernel
def sweep_colour(
    offsets: Tile, above: Tile, columns: Tile, blocks: Tile, inverses: Tile, rhs: Tile, lower: Tile, x: Tile,
    first: Tile, last: Tile, batch: Tile, has_lower: Tile, has_upper: Tile,
    ROWS: constexpr, COLUMNS: constexpr, PADDED: constexpr, QUATERNION: constexpr, COMPLEX: constexpr, REAL: constexpr,
    LANES: constexpr, WIDTH: constexpr, SIZE: constexpr,
) -> None:  # fmt: skip
    """One colour of Gauss-Seidel, with the rows before it read from `lower` and those after it from x."""
    row, member = _rows_and_members(batch, WIDTH, SIZE)
    row += first
    _relax(
        offsets, above, columns, blocks, inverses, rhs, lower, x, row, row < last, member, batch, has_lower, has_upper,
        ROWS, PADDED, QUATERNION, COMPLEX, REAL, LANES, WIDTH, SIZE,
    )  # fmt: skip


@kernel
def sweep_whole(
    offsets: Tile, above: Tile, columns: Tile, blocks: Tile, inverses: Tile, rhs: Tile, lower: Tile, x: Tile,
    left: Tile, bounds: Tile, colours: Tile, left_rows: Tile, batch: Tile, has_lower: Tile, up: Tile,
    ROWS: constexpr, COLUMNS: constexpr, PADDED: constexpr, QUATERNION: constexpr, COMPLEX: constexpr, REAL: constexpr,
    LANES: constexpr, WIDTH: constexpr, SIZE: constexpr,
) -> None:  # fmt: skip
    """All colours of a small layer and then the residual `left`, since a launch would outlast a colour's work.

    Each program has columns of the batch to itself, so a barrier among its own threads separates the colours.
    """
    member = tl.program_id(0) * WIDTH + tl.arange(0, WIDTH)[None, None, None, :]
    span = tl.arange(0, SIZE).to(tl.int64)[:, None, None, None]
    for turn in range(colours):
        colour = tl.where(up != 0, colours - 1 - turn, turn)
        last = tl.load(bounds + colour + 1)
        for first in range(tl.load(bounds + colour), last, SIZE):
            _relax(
                offsets, above, columns, blocks, inverses, rhs, lower, x, span + first, span + first < last,
                member, batch, has_lower, up, ROWS, PADDED, QUATERNION, COMPLEX, REAL, LANES, WIDTH, SIZE,
            )  # fmt: skip
        tl.debug_barrier()
    for first in range(0, left_rows, SIZE):
        _multiply(
            above, offsets + 1, columns, blocks, x, left, left, span + first, span + first < left_rows,
            member, batch, 0, -1, ROWS, COLUMNS, PADDED, QUATERNION, COMPLEX, REAL, LANES, WIDTH, SIZE,
        )  # fmt: skip


@triton.jit
def _rows_and_members(batch: Tile, WIDTH: constexpr, SIZE: constexpr) -> tuple:
    """`WIDTH` divides the batch. A row's columns are neighbours in the tile, so they share its blocks."""
    place, groups = positions(SIZE)[:, None, None, None], batch // WIDTH
    return place // groups, place % groups * WIDTH + tl.arange(0, WIDTH)[None, None, None, :]


@triton.jit
def _multiply(
    starts: Tile, stops: Tile, columns: Tile, blocks: Tile, x: Tile, base: Tile, y: Tile,
    row: Tile, live: Tile, member: Tile, batch: Tile, has_base: Tile, sign: Tile,
    ROWS: constexpr, COLUMNS: constexpr, PADDED: constexpr, QUATERNION: constexpr, COMPLEX: constexpr, REAL: constexpr,
    LANES: constexpr, WIDTH: constexpr, SIZE: constexpr,
) -> None:  # fmt: skip
    component = tl.arange(0, PADDED)[None, :, None, None]
    zero = tl.full((SIZE, PADDED, LANES, WIDTH), 0, REAL)
    real, imaginary = _accumulate(
        zero, zero, tl.load(starts + row, live, 0), tl.load(stops + row, live, 0), columns, blocks, x,
        component, member, batch, ROWS, COLUMNS, QUATERNION, COMPLEX, LANES,
    )  # fmt: skip
    real, imaginary = tl.sum(real, 2, keep_dims=True) * sign, tl.sum(imaginary, 2, keep_dims=True) * sign
    index, mask = (row * ROWS + component) * batch + member, live & (component < ROWS)
    if has_base:
        base_re, base_im = load(base, index, mask, COMPLEX)
        real, imaginary = real + base_re, imaginary + base_im
    store(y, index, real, imaginary, mask, COMPLEX)


@triton.jit
def _relax(
    offsets: Tile, above: Tile, columns: Tile, blocks: Tile, inverses: Tile, rhs: Tile, lower: Tile, x: Tile,
    row: Tile, live: Tile, member: Tile, batch: Tile, has_lower: Tile, has_upper: Tile,
    ROWS: constexpr, PADDED: constexpr, QUATERNION: constexpr, COMPLEX: constexpr, REAL: constexpr,
    LANES: constexpr, WIDTH: constexpr, SIZE: constexpr,
) -> None:  # fmt: skip
    """`above` is the entry that follows each row's diagonal."""
    component = tl.arange(0, PADDED)[None, :, None, None]
    real = tl.full((SIZE, PADDED, LANES, WIDTH), 0, REAL)
    imaginary, middle = real, tl.load(above + row, live, 0)
    if has_lower:
        real, imaginary = _accumulate(
            real, imaginary, tl.load(offsets + row, live, 0), middle - 1, columns, blocks, lower,
            component, member, batch, ROWS, ROWS, QUATERNION, COMPLEX, LANES,
        )  # fmt: skip
    if has_upper:
        real, imaginary = _accumulate(
            real, imaginary, middle, tl.load(offsets + row + 1, live, 0), columns, blocks, x,
            component, member, batch, ROWS, ROWS, QUATERNION, COMPLEX, LANES,
        )  # fmt: skip
    mask = live & (component < ROWS)
    rhs_re, rhs_im = load(rhs, (row * ROWS + component) * batch + member, mask, COMPLEX)
    real, imaginary = rhs_re - tl.sum(real, 2, keep_dims=True), rhs_im - tl.sum(imaginary, 2, keep_dims=True)
    # The lanes' axis is free again, and becomes the row of the inverse.
    result = tl.arange(0, PADDED)[None, None, :, None]
    a_re, a_im = element(inverses, row, result, component, mask & (result < ROWS), ROWS, ROWS, QUATERNION, COMPLEX)
    real, imaginary = times(a_re, a_im, real, imaginary, COMPLEX)
    real, imaginary = tl.sum(real, 1, keep_dims=True), tl.sum(imaginary, 1, keep_dims=True)
    store(x, (row * ROWS + result) * batch + member, real, imaginary, live & (result < ROWS), COMPLEX)


@triton.jit
def _accumulate(
    real: Tile, imaginary: Tile, start: Tile, stop: Tile, columns: Tile, blocks: Tile, x: Tile,
    component: Tile, member: Tile, batch: Tile,
    ROWS: constexpr, COLUMNS: constexpr, QUATERNION: constexpr, COMPLEX: constexpr, LANES: constexpr,
) -> tuple:  # fmt: skip
    """Adds the terms of the entries from `start` to `stop`. A lane takes every `LANES`-th column of their blocks."""
    lane, length, first = tl.arange(0, LANES)[None, None, :, None], (stop - start) * COLUMNS, start.to(tl.int64)
    is_row = component < ROWS
    for done in range(0, tl.max(length), LANES):
        term = lane + done
        entry, inner, wanted = first + term // COLUMNS, term % COLUMNS, term < length
        site = tl.load(columns + entry, wanted, 0).to(tl.int64)
        a_re, a_im = element(blocks, entry, component, inner, wanted & is_row, ROWS, COLUMNS, QUATERNION, COMPLEX)
        x_re, x_im = load(x, (site * COLUMNS + inner) * batch + member, wanted, COMPLEX)
        term_re, term_im = times(a_re, a_im, x_re, x_im, COMPLEX)
        real, imaginary = real + term_re, imaginary + term_im
    return real, imaginary
