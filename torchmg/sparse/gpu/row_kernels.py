"""Kernels that multiply the rows of a block matrix with vectors: products, transfers and Gauss-Seidel sweeps.

A thread keeps the sums for several rows of a block and several columns of the batch, so each number that it loads is
used several times. The threads that share a row are its *lanes*. They take turns at its stored numbers, as these lie in
memory, and their sums are added at the end.
"""

from dataclasses import dataclass

import triton
import triton.language as tl
from triton.language import constexpr

from torchmg.sparse.gpu.numbers import (
    Numbers,
    Tile,
    kernel,
    load_components,
    load_run,
    multiply_add,
    over_lanes,
    positions_and_lanes,
    store_components,
    zeros,
)


@dataclass(frozen=True)
class Shape:
    """What these kernels are compiled for."""

    rows: constexpr
    columns: constexpr
    quaternion: constexpr
    complex: constexpr
    real: constexpr
    """The type of a sum's real and imaginary part."""
    one_column: constexpr
    held: constexpr
    """The rows of a block that a thread sums. In a sweep these are all."""
    depth: constexpr
    """The columns of a block that it takes in one turn."""
    width: constexpr
    """Its columns of the batch."""
    lanes: constexpr
    size: constexpr
    """The threads of a program."""


@kernel
def multiply(
    starts: Tile, stops: Tile, columns: Tile, blocks: Tile, scales: Tile, x: Tile, base: Tile, y: Tile,
    count: Tile, batch: Tile, has_base: Tile, sign: Tile, S: constexpr,
) -> None:  # fmt: skip
    """y = base + sign A x, over the entries `starts[row]` to `stops[row]`.

    Blocks of 16 bits have `scales` for each row. There are `count` groups of lanes.
    """
    place, lane = positions_and_lanes(count, S.lanes, S.size)
    part, member = _part_and_member(place, batch, S)
    _multiply(
        starts, stops, columns, blocks, scales, x, base, y, part, lane, place < count, member, batch, has_base, sign, S
    )


@kernel
def sweep_colour(
    offsets: Tile, above: Tile, columns: Tile, blocks: Tile, inverses: Tile, rhs: Tile, lower: Tile, x: Tile,
    first: Tile, count: Tile, batch: Tile, has_lower: Tile, has_upper: Tile, S: constexpr,
) -> None:  # fmt: skip
    """One colour of Gauss-Seidel, with the rows before it read from `lower` and those after it from x."""
    place, lane = positions_and_lanes(count, S.lanes, S.size)
    row, member = _part_and_member(place, batch, S)
    _relax(
        offsets, above, columns, blocks, inverses, rhs, lower, x, first + row, lane, place < count, member, batch,
        has_lower, has_upper, S,
    )  # fmt: skip


@kernel
def sweep_whole(
    offsets: Tile, above: Tile, columns: Tile, blocks: Tile, inverses: Tile, rhs: Tile, lower: Tile, x: Tile,
    left: Tile, bounds: Tile, colours: Tile, left_rows: Tile, batch: Tile, has_lower: Tile, up: Tile, S: constexpr,
) -> None:  # fmt: skip
    """All colours of a small layer and then the residual `left`, since a launch would outlast a colour's work.

    Each program has columns of the batch to itself, so a barrier among its own threads separates the colours.
    """
    member = tl.program_id(0) * S.width
    span = tl.arange(0, S.size) // S.lanes
    lane = tl.arange(0, S.size) % S.lanes
    for turn in range(colours):
        colour = tl.where(up != 0, colours - 1 - turn, turn)
        last = tl.load(bounds + colour + 1)
        for first in range(tl.load(bounds + colour), last, S.size // S.lanes):
            _relax(
                offsets, above, columns, blocks, inverses, rhs, lower, x, span + first, lane, span + first < last,
                member, batch, has_lower, up, S,
            )  # fmt: skip
        tl.debug_barrier()
    for first in range(0, left_rows, S.size // S.lanes):
        _multiply(
            above, offsets + 1, columns, blocks, blocks, x, left, left, span + first, lane, span + first < left_rows,
            member, batch, 0, -1, S,
        )  # fmt: skip


@triton.jit
def _part_and_member(place: Tile, batch: Tile, S: constexpr) -> tuple:
    """A part is `held` rows of a row of blocks. Threads with the same part are neighbours, and share its loads."""
    if S.one_column:
        part = place
        member = place * 0
    else:
        groups = batch // S.width
        part = place // groups
        member = (place - part * groups) * S.width
    return part, member


@triton.jit
def _multiply(
    starts: Tile, stops: Tile, columns: Tile, blocks: Tile, scales: Tile, x: Tile, base: Tile, y: Tile,
    part: Tile, lane: Tile, live: Tile, member: Tile, batch: Tile, has_base: Tile, sign: Tile, S: constexpr,
) -> None:  # fmt: skip
    row = part // (S.rows // S.held)
    within = part % (S.rows // S.held) * S.held
    start = tl.load(starts + row, live, 0)
    stop = tl.load(stops + row, live, 0)
    sums = _accumulate(
        zeros(S.held * S.width, S.real, S.size), start, stop, columns, blocks, x, within, lane, member, batch, S
    )
    factor = tl.full((S.size,), 1, S.real) * sign
    if blocks.dtype.element_ty == tl.float16:
        factor *= tl.load(scales + row, live, 0.0)
    component = part.to(tl.int64) * S.held
    added = load_components(
        base, component, member, batch, live & (has_base != 0), S.held, S.width, S.one_column, S.complex
    )
    results = _added(added, factor, sums, S)
    store_components(y, component, member, batch, results, live & (lane == 0), S.held, S.width, S.one_column, S.complex)


@triton.jit
def _relax(
    offsets: Tile, above: Tile, columns: Tile, blocks: Tile, inverses: Tile, rhs: Tile, lower: Tile, x: Tile,
    row: Tile, lane: Tile, live: Tile, member: Tile, batch: Tile, has_lower: Tile, has_upper: Tile, S: constexpr,
) -> None:  # fmt: skip
    """`above` is the entry that follows each row's diagonal."""
    sums = zeros(S.rows * S.width, S.real, S.size)
    middle = tl.load(above + row, live, 0)
    if has_lower:
        sums = _accumulate(
            sums, tl.load(offsets + row, live, 0), middle - 1, columns, blocks, lower, 0, lane, member, batch, S
        )
    if has_upper:
        sums = _accumulate(
            sums, middle, tl.load(offsets + row + 1, live, 0), columns, blocks, x, 0, lane, member, batch, S
        )
    component = row.to(tl.int64) * S.rows
    given = load_components(rhs, component, member, batch, live, S.rows, S.width, S.one_column, S.complex)
    residuals = _added(given, -1.0, sums, S)
    nothing = zeros(S.rows * S.width, S.real, S.size)
    results = _block_times(nothing, inverses, row.to(tl.int64), 0, 0, live, residuals, S.rows, S)
    store_components(x, component, member, batch, results, live & (lane == 0), S.rows, S.width, S.one_column, S.complex)


@triton.jit
def _accumulate(
    sums: Numbers, start: Tile, stop: Tile, columns: Tile, blocks: Tile, x: Tile,
    within: Tile, lane: Tile, member: Tile, batch: Tile, S: constexpr,
) -> tuple:  # fmt: skip
    """Adds the terms of the entries from `start` to `stop`. A term is `depth` columns of a block."""
    TERMS: constexpr = S.columns // S.depth
    length = (stop - start) * TERMS
    for done in range(0, tl.max(length), S.lanes):
        wanted = lane + done < length
        term = (lane + done).to(tl.uint32)
        entry = (start + (term // TERMS).to(tl.int32)).to(tl.int64)
        inner = (term % TERMS * S.depth).to(tl.int64)
        component = tl.load(columns + entry, wanted, 0).to(tl.int64) * S.columns + inner
        values = load_components(x, component, member, batch, wanted, S.depth, S.width, S.one_column, S.complex)
        sums = _block_times(sums, blocks, entry, within, inner, wanted, values, S.depth, S)
    return sums


@triton.jit
def _block_times(
    sums: Numbers, blocks: Tile, entry: Tile, within: Tile, inner: Tile, mask: Tile, values: Numbers,
    DEPTH: constexpr, S: constexpr,
) -> tuple:  # fmt: skip
    """Adds the product of `values` with the part of a block that starts at row `within` and column `inner`."""
    if S.quaternion:
        a, b = load_run(blocks, 2 * entry, mask, 2, True)
        quaternion = ((a, (-b[0], b[1])), (b, (a[0], -a[1])))
    else:
        index = (entry * S.rows + within) * S.columns + inner
    results = ()
    for row in tl.static_range(S.held):
        numbers = quaternion[row] if S.quaternion else load_run(blocks, index + row * S.columns, mask, DEPTH, S.complex)
        for member in tl.static_range(S.width):
            total = sums[row * S.width + member]
            for column in tl.static_range(DEPTH):
                total = multiply_add(total, numbers[column], values[column * S.width + member], S.complex)
            results += (total,)  # type: ignore[assignment]
    return results


@triton.jit
def _added(numbers: Numbers, factor: Tile, sums: Numbers, S: constexpr) -> tuple:
    """numbers + factor (the sums of all lanes)"""
    results = ()
    for index in tl.static_range(S.held * S.width):
        real, imaginary = over_lanes(sums[index], S.lanes, S.complex)
        results += ((numbers[index][0] + factor * real, numbers[index][1] + factor * imaginary),)  # type: ignore[assignment]
    return results
