"""Wilson's hopping term with spin projection and the clover term, in one launch.

In a batch, a thread has one site and one column, and neighbouring threads read neighbouring columns. A single column
would leave each thread reading on its own, so there a site has a lane for each colour. Its lanes read a neighbour's
spinor side by side, each number once, and the sum over colours is left until all directions are done.
"""

from dataclasses import dataclass

import triton
import triton.language as tl
from triton.language import constexpr

from torchmg.sparse.gpu.numbers import (
    Number,
    Numbers,
    Tile,
    kernel,
    load_components,
    load_run,
    load_values,
    multiply_add,
    over_lanes,
    positions_and_lanes,
    scaled,
    store_components,
    zeros,
)

UNIT = constexpr(1 / 32767)
"""The value of a packed link's lowest bit."""


@dataclass(frozen=True)
class Shape:
    """What the hop is compiled for. Each row of -σ_μ holds one power of i."""

    dimensions: constexpr
    colours: constexpr
    spins: constexpr
    """Of one chirality."""
    swaps: constexpr
    """Has a bit for each axis, which says that the powers of i are off the diagonal."""
    turns: constexpr
    """Has a bit for each axis, which says that they are imaginary."""
    negative: constexpr
    """Has a bit for each axis and row."""
    clover: constexpr
    """The term that the clover blocks multiply: "hop", "base" or none."""
    packed: constexpr
    """Whether links and neighbours come as `packing.packed_links` stores them."""
    real: constexpr
    one_column: constexpr
    held: constexpr
    """The colours of a thread: all, or one if there are several lanes."""
    lanes: constexpr
    size: constexpr


@kernel
def hop(
    neighbours: Tile, links: Tile, x: Tile, base: Tile, clover: Tile, y: Tile, factors: Tile,
    first_row: Tile, first_column: Tile, sites: Tile, count: Tile, batch: Tile, has_base: Tile, sign: Tile,
    S: constexpr,
) -> None:  # fmt: skip
    """y = factors[0] H x + factors[1] base, or H† for a negative sign. `count` is the rows times the batch."""
    SIDE: constexpr = S.colours * S.spins
    OWN: constexpr = S.held * S.spins
    place, lane = positions_and_lanes(count, S.lanes, S.size)
    live = (place < count) & (lane < S.colours)
    # Spare threads repeat another's work, which saves masking each load.
    place = tl.minimum(place, count - 1)
    colour = tl.minimum(lane, S.colours - 1)
    row = place if S.one_column else place // batch
    member = place - row * batch
    row = row.to(tl.int64)

    upper, lower = _both_chiralities_of_zero(S)
    for backward in range(2):  # Unrolled, this would take four times as long to compile.
        turned = (sign - 2 * backward * sign).to(S.real)
        for axis in tl.static_range(S.dimensions):
            step = backward * S.dimensions + axis
            if S.packed:
                neighbour, link = _packed_link(links, first_row + row, sites.to(tl.int64), step, colour, S)
            else:
                neighbour, link = _link(neighbours, links, (first_row + row) * (2 * S.dimensions) + step, colour, S)
            there = (neighbour - first_column).to(tl.int64) * (2 * SIDE) + colour * S.spins
            up = load_components(x, there, member, batch, None, OWN, 1, S.one_column, True)
            down = load_components(x, there + SIDE, member, batch, None, OWN, 1, S.one_column, True)
            moved = _link_times(link, _projected(up, down, turned, axis, S), S)
            upper, lower = _reconstructed(upper, lower, moved, turned, axis, S)

    factor = tl.load(factors).to(S.real)
    if S.packed:
        factor *= UNIT
    base_factor = tl.load(factors + 1).to(S.real)
    for chirality in tl.static_range(2):
        half = 2 * row + chirality
        here = half * SIDE + colour * S.spins
        hopped = _own_part(lower if chirality else upper, lane, S)
        if S.clover == "hop":
            hopped = _site_product(clover, half, hopped, colour, lane, S)
        added = load_components(base, here, member, batch, live & (has_base != 0), OWN, 1, S.one_column, True)
        if S.clover == "base":
            added = _site_product(clover, half, added, colour, lane, S)
        results = ()
        for index in tl.static_range(OWN):
            real = factor * hopped[index][0] + base_factor * added[index][0]
            imaginary = factor * hopped[index][1] + base_factor * added[index][1]
            results += ((real, imaginary),)  # type: ignore[assignment]
        store_components(y, here, member, batch, results, live, OWN, 1, S.one_column, True)


@triton.jit
def _both_chiralities_of_zero(S: constexpr) -> tuple:
    SIDE: constexpr = S.colours * S.spins
    numbers = zeros(2 * SIDE, S.real, S.size)
    upper = ()
    lower = ()
    for index in tl.static_range(SIDE):
        upper += (numbers[index],)  # type: ignore[assignment]
        lower += (numbers[SIDE + index],)  # type: ignore[assignment]
    return upper, lower


@triton.jit
def _link(neighbours: Tile, links: Tile, index: Tile, colour: Tile, S: constexpr) -> tuple:
    """The neighbour, and for each of the thread's colours that column of the link."""
    first = index * (S.colours * S.colours) + colour
    link = ()
    for column in tl.static_range(S.held):
        for row in tl.static_range(S.colours):
            link += load_run(links, first + (row * S.colours + column), None, 1, True)
    return tl.load(neighbours + index), link


@triton.jit
def _packed_link(links: Tile, site: Tile, sites: Tile, step: Tile, colour: Tile, S: constexpr) -> tuple:
    """The same, in multiples of `UNIT`. The third row is the determinant times the others' conjugate cross product."""
    words = load_values(links + 4 * (2 * step * sites + site), None, 4)
    words += load_values(links + 4 * ((2 * step + 1) * sites + site), None, 4)
    determinant_re, determinant_im = _unpacked(words[6])
    first = ()
    second = ()
    for column in tl.static_range(3):  # A lane counts the columns from its own.
        first += (_unpacked(_rotated(words, 0, column, colour, S)),)  # type: ignore[assignment]
        second += (_unpacked(_rotated(words, 3, column, colour, S)),)  # type: ignore[assignment]
    link = ()
    for column in tl.static_range(S.held):
        real, imaginary = _minor(first, second, (column + 1) % 3, (column + 2) % 3)
        third = scaled(determinant_re * (UNIT * UNIT), determinant_im * (UNIT * UNIT), real, -imaginary, True)
        link += (first[column], second[column], third)  # type: ignore[assignment]
    return words[7], link


@triton.jit
def _minor(first: Numbers, second: Numbers, LEFT: constexpr, RIGHT: constexpr) -> Number:
    """The determinant of two columns of two rows."""
    product = scaled(first[LEFT][0], first[LEFT][1], second[RIGHT][0], second[RIGHT][1], True)
    return multiply_add(product, (-first[RIGHT][0], -first[RIGHT][1]), second[LEFT], True)


@triton.jit
def _rotated(words: Numbers, FIRST: constexpr, COLUMN: constexpr, colour: Tile, S: constexpr) -> Tile:
    word = words[FIRST + COLUMN]
    if S.lanes > 1:
        word = tl.where(colour == 1, words[FIRST + (COLUMN + 1) % 3], word)
        word = tl.where(colour == 2, words[FIRST + (COLUMN + 2) % 3], word)
    return word


@triton.jit
def _unpacked(word: Tile) -> Number:
    return word.to(tl.int16).to(tl.float32), (word >> 16).to(tl.int16).to(tl.float32)


@triton.jit
def _projected(up: Numbers, down: Numbers, sign: Tile, AXIS: constexpr, S: constexpr) -> tuple:
    """ψ₊ ∓ σ_μ ψ₋"""
    SWAP: constexpr = (S.swaps >> AXIS) & 1
    half = ()
    for index in tl.static_range(S.held * S.spins):
        real, imaginary = down[SWAP ^ index]
        if (S.turns >> AXIS) & 1:
            real, imaginary = -imaginary, real
        phase = -sign if (S.negative >> (AXIS * S.spins + ((S.spins - 1) & index))) & 1 else sign
        half += ((up[index][0] + phase * real, up[index][1] + phase * imaginary),)  # type: ignore[assignment]
    return half


@triton.jit
def _link_times(link: Numbers, half: Numbers, S: constexpr) -> tuple:
    """What the thread's colours give to each component of the product."""
    moved = ()
    for row in tl.static_range(S.colours):
        for spin in tl.static_range(S.spins):
            total = scaled(link[row][0], link[row][1], half[spin][0], half[spin][1], True)
            for column in tl.static_range(1, S.held):
                total = multiply_add(total, link[column * S.colours + row], half[column * S.spins + spin], True)
            moved += (total,)  # type: ignore[assignment]
    return moved


@triton.jit
def _reconstructed(upper: Numbers, lower: Numbers, moved: Numbers, sign: Tile, AXIS: constexpr, S: constexpr) -> tuple:
    """Adds (h, ∓σ_μ† h) to the two chiralities."""
    SWAP: constexpr = (S.swaps >> AXIS) & 1
    new_upper = ()
    new_lower = ()
    for index in tl.static_range(S.colours * S.spins):
        new_upper += ((upper[index][0] + moved[index][0], upper[index][1] + moved[index][1]),)  # type: ignore[assignment]
        real, imaginary = moved[SWAP ^ index]
        if (S.turns >> AXIS) & 1:
            real, imaginary = imaginary, -real
        phase = -sign if (S.negative >> (AXIS * S.spins + ((S.spins - 1) & (SWAP ^ index)))) & 1 else sign
        new_lower += ((lower[index][0] + phase * real, lower[index][1] + phase * imaginary),)  # type: ignore[assignment]
    return new_upper, new_lower


@triton.jit
def _site_product(blocks: Tile, half: Tile, own: Numbers, colour: Tile, lane: Tile, S: constexpr) -> tuple:
    """The block of one chirality times its components."""
    SIDE: constexpr = S.colours * S.spins
    first = half * (SIDE * SIDE) + colour * S.spins
    parts = ()
    for row in tl.static_range(SIDE):
        numbers = load_run(blocks, first + row * SIDE, None, S.held * S.spins, True)
        total = scaled(numbers[0][0], numbers[0][1], own[0][0], own[0][1], True)
        for column in tl.static_range(1, S.held * S.spins):
            total = multiply_add(total, numbers[column], own[column], True)
        parts += (total,)  # type: ignore[assignment]
    return _own_part(parts, lane, S)


@triton.jit
def _own_part(parts: Numbers, lane: Tile, S: constexpr) -> tuple:
    """Sums the lanes' parts of all components, and gives each lane those of its colour."""
    if S.lanes == 1:
        own = parts
    else:
        own = ()
        for spin in tl.static_range(S.spins):
            real, imaginary = _over_colours(parts[spin], lane, S)
            for colour in tl.static_range(1, S.colours):
                total = _over_colours(parts[colour * S.spins + spin], lane, S)
                real = tl.where(lane == colour, total[0], real)
                imaginary = tl.where(lane == colour, total[1], imaginary)
            own += ((real, imaginary),)
    return own


@triton.jit
def _over_colours(part: Number, lane: Tile, S: constexpr) -> Number:
    return over_lanes(
        (tl.where(lane < S.colours, part[0], 0.0), tl.where(lane < S.colours, part[1], 0.0)), S.lanes, True
    )
