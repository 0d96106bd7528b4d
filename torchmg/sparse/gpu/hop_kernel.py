"""Wilson's hopping term with spin projection and the clover term, in one launch.

A tile's axes are (site, colour, spin, column of the batch), which is the order of one chirality in memory. So the
threads of a site read a neighbour's spinor side by side, each number once, and likewise each row of a link. The sum
over colours is left until all directions are done.
"""

import triton
import triton.language as tl
from triton.language import constexpr

from torchmg.sparse.gpu.numbers import Tile, kernel, load, positions, store, times


@kernel
def hop(
    neighbours: Tile, links: Tile, x: Tile, base: Tile, clover: Tile, y: Tile, factors: Tile,
    first_row: Tile, first_column: Tile, height: Tile, batch: Tile, has_base: Tile, sign: Tile,
    STEPS: constexpr, COLOURS: constexpr, PADDED: constexpr, SPINS: constexpr,
    SWAPS: constexpr, TURNS: constexpr, NEGATIVE: constexpr,
    CLOVER: constexpr, REAL: constexpr, WIDTH: constexpr, SIZE: constexpr,
) -> None:  # fmt: skip
    """y = factors[0] H x + factors[1] base, or H† for a negative sign. `clover` multiplies the term `CLOVER`.

    Each row of ∓σ_μ holds one power of i. A step's bit in `SWAPS` says that it is off the diagonal, and in `TURNS`
    that it is imaginary. `NEGATIVE` has a bit for each step and row.
    """
    place, groups = positions(SIZE)[:, None, None, None], batch // WIDTH
    row, member = place // groups, place % groups * WIDTH + tl.arange(0, WIDTH)[None, None, None, :]
    colour, spin = tl.arange(0, PADDED)[None, :, None, None], tl.arange(0, SPINS)[None, None, :, None]
    live, steps, chirality = row < height, (first_row + row) * STEPS, batch * (COLOURS * SPINS)
    mask, component = live & (colour < COLOURS), colour * SPINS + spin
    own, swapped = component * batch + member, (component ^ (SPINS - 1)) * batch + member + chirality

    halves = ()
    for step in tl.static_range(STEPS):
        there = (tl.load(neighbours + (steps + step), live, 0) - first_column).to(tl.int64) * (2 * chirality)
        up_re, up_im = load(x, there + own, mask, True)
        down_re, down_im = load(x, there + (swapped if (SWAPS >> step) & 1 else own + chirality), mask, True)
        phase = (sign - 2 * sign * ((spin * 0 + (NEGATIVE >> (step * SPINS)) >> spin) & 1)).to(REAL)
        if (TURNS >> step) & 1:
            down_re, down_im = -down_im, down_re
        halves += (up_re + phase * down_re, up_im + phase * down_im, phase)  # type: ignore[assignment]

    zero = tl.full((SIZE, PADDED, SPINS, WIDTH), 0, REAL)
    upper_re, upper_im, lower_re, lower_im, crossed_re, crossed_im = zero, zero, zero, zero, zero, zero
    first_link = steps * (COLOURS * COLOURS) + colour
    for result in tl.static_range(COLOURS):
        sum_re, sum_im, same_re, same_im, other_re, other_im = zero, zero, zero, zero, zero, zero
        for step in tl.static_range(STEPS):
            link_re, link_im = load(links, first_link + (step * COLOURS + result) * COLOURS, mask, True)
            real, imaginary = times(link_re, link_im, halves[3 * step], halves[3 * step + 1], True)
            sum_re, sum_im, phase = sum_re + real, sum_im + imaginary, halves[3 * step + 2]
            if (TURNS >> step) & 1:
                real, imaginary = imaginary, -real
            if (SWAPS >> step) & 1:
                other_re, other_im = other_re + phase * real, other_im + phase * imaginary
            else:
                same_re, same_im = same_re + phase * real, same_im + phase * imaginary
        mine = colour == result
        upper_re, upper_im = _summed_into(upper_re, upper_im, sum_re, sum_im, mine)
        lower_re, lower_im = _summed_into(lower_re, lower_im, same_re, same_im, mine)
        if SWAPS:
            crossed_re, crossed_im = _summed_into(crossed_re, crossed_im, other_re, other_im, mine)
    if SWAPS:
        lower_re += _from_other_spin(crossed_re, spin)
        lower_im += _from_other_spin(crossed_im, spin)

    totals = (upper_re, upper_im, lower_re, lower_im)
    factor, base_factor = tl.load(factors).to(REAL), tl.load(factors + 1).to(REAL)
    for side in tl.static_range(2):
        half, real, imaginary = 2 * row + side, totals[2 * side], totals[2 * side + 1]
        if CLOVER == "hop":
            real, imaginary = _site_product(clover, half, component, real, imaginary, mask, COLOURS * SPINS)
        real, imaginary, index = factor * real, factor * imaginary, half * chirality + own
        if has_base:
            base_re, base_im = load(base, index, mask, True)
            if CLOVER == "base":
                base_re, base_im = _site_product(clover, half, component, base_re, base_im, mask, COLOURS * SPINS)
            real, imaginary = real + base_factor * base_re, imaginary + base_factor * base_im
        store(y, index, real, imaginary, mask, True)


@triton.jit
def _summed_into(real: Tile, imaginary: Tile, terms_re: Tile, terms_im: Tile, mine: Tile) -> tuple:
    """The sum over colours, kept by the threads of one of them."""
    real = tl.where(mine, tl.sum(terms_re, 1, keep_dims=True), real)
    return real, tl.where(mine, tl.sum(terms_im, 1, keep_dims=True), imaginary)


@triton.jit
def _from_other_spin(values: Tile, spin: Tile) -> Tile:
    first = tl.sum(tl.where(spin == 0, values, 0.0), 2, keep_dims=True)
    return tl.where(spin == 0, tl.sum(tl.where(spin == 1, values, 0.0), 2, keep_dims=True), first)


@triton.jit
def _site_product(
    blocks: Tile, half: Tile, component: Tile, v_re: Tile, v_im: Tile, mask: Tile, SIDE: constexpr
) -> tuple:
    """The block of one chirality times its components."""
    real, imaginary = v_re, v_im
    for result in tl.static_range(SIDE):
        a_re, a_im = load(blocks, (half * SIDE + result) * SIDE + component, mask, True)
        term_re, term_im = times(a_re, a_im, v_re, v_im, True)
        term_re, term_im = tl.sum(term_re, 2, keep_dims=True), tl.sum(term_im, 2, keep_dims=True)
        real, imaginary = _summed_into(real, imaginary, term_re, term_im, component == result)
    return real, imaginary
