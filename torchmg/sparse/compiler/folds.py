"""The generator of vector code for hops of a single column that has been folded to fill the registers.

The lattice is cut into `FOLDS` slabs along its first axis, which lie side by side as the columns of a batch would. Each
has links of its own, so a weight is a vector. Spinors are always packed, and weights are in 16 bits.
"""

from llvmlite import ir
from numba import types
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import intrinsic
from numpy.typing import NDArray

from torchmg.sparse.compiler.lowering import Lowering, Values
from torchmg.sparse.compiler.spin import monomial, packed, unpacked
from torchmg.sparse.compiler.tiles import (
    Indices,
    Tile,
    Tiles,
    lines_ahead,
    load_index,
    load_reals,
    load_rows,
    store_rows,
)
from torchmg.sparse.compiler.vector_ir import (
    FUSE,
    fence,
    join,
    multiplied_onto,
    plus_i_times,
    prefetch,
    prefetch_share,
    shuffle,
    side_by_side,
    split,
)
from torchmg.sparse.hopping import SIGMAS

FOLDS = 4
WIDTH = 4 * FOLDS
"""The reals in a row of a spinor, in the order (spin, slab, part)."""


@intrinsic
def folded_hops(
    typing: Context, links: Tiles, neighbours: Indices, site: types.Integer, x: Tiles, count: types.Integer
) -> Lowering:
    """H x at a site of each slab. A neighbour beyond the `count` rows of x lies in the next slab along the hop."""
    colours, sigmas = x.shape.rows, [*-SIGMAS[4], *SIGMAS[4]]

    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values) -> ir.Value:
        link_pointer, table, row, pointer, rows = arguments
        lines = lines_ahead(builder, links, link_pointer, row)
        upper: list[ir.Value] = [ir.Constant(x.shape.vector, None)] * colours
        lower = list(upper)
        for step, sigma in enumerate(sigmas):
            prefetch_share(builder, lines, step, len(sigmas))
            there = load_index(builder, table, builder.add(builder.mul(row, row.type(len(sigmas))), row.type(step)))
            if step % 4:
                words = load_rows(builder, x, pointer, there)
            else:
                words = _across_slabs(builder, x, (pointer, there, rows), -1 if step else 1)
            spinor = unpacked(builder, words)
            halves = [_plus_spin(builder, spinor[c], sigma, spinor[colours + c]) for c in range(colours)]
            parts = [_parts(builder, half, range(WIDTH)) for half in halves]
            for c in range(colours):
                starts = (2 * FOLDS * ((step * colours + c) * colours + inner) for inner in range(colours))
                weights = [load_reals(builder, links, (link_pointer, row), start, 2 * FOLDS) for start in starts]
                moved = _sum_of_products(builder, [side_by_side(builder, [w, w], 2 * FOLDS) for w in weights], parts)
                upper[c] = builder.fadd(upper[c], moved, flags=FUSE)
                lower[c] = _plus_spin(builder, lower[c], sigma.conj().T, moved)
                fence(builder, [upper[c], lower[c]])
        return join(builder, upper + lower)

    return Tile(x.shape._replace(rows=2 * colours))(links, neighbours, site, x, count), generate


@intrinsic
def times_folded_clover(typing: Context, clover: Tiles, site: types.Integer, spinor: Tile) -> Lowering:
    """`clover[site]` is in the order (chirality, colour, inner colour, inner spin), with a spinor's row for each."""
    colours = spinor.shape.rows // 2

    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values) -> ir.Value:
        rows = split(builder, arguments[2])
        result: list[ir.Value] = []
        prefetch(builder, lines_ahead(builder, clover, arguments[0], arguments[1]))
        spins = [[spin * WIDTH // 2 + place % (WIDTH // 2) for place in range(WIDTH)] for spin in range(2)]
        for own in (rows[:colours], rows[colours:]):
            parts = [_parts(builder, row, places) for row in own for places in spins]
            for _ in range(colours):
                starts = (WIDTH * (len(result) * len(parts) + inner) for inner in range(len(parts)))
                weights = [load_reals(builder, clover, arguments[:2], start, WIDTH) for start in starts]
                result.append(_sum_of_products(builder, weights, parts))
        return join(builder, result)

    return spinor(clover, site, spinor), generate


@intrinsic
def fold(typing: Context, x: Tiles, site: types.Integer, count: types.Integer) -> Lowering:
    """The packed spinors of one column at this site of each slab. A slab has `count` sites."""

    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values) -> ir.Value:
        slabs = [load_rows(builder, x, arguments[0], place) for place in _in_each_slab(builder, *arguments[1:])]
        picks = [4 * slab + 2 * spin + part for spin in range(2) for slab in range(FOLDS) for part in range(2)]
        pairs = (
            [side_by_side(builder, row[first : first + 2], 4) for first in (0, 2)] for row in zip(*slabs, strict=True)
        )
        return join(builder, packed(builder, [shuffle(builder, first, picks, second) for first, second in pairs]))

    return Tile(x.shape._replace(rows=x.shape.rows // 2, lanes=WIDTH // 2))(x, site, count), generate


@intrinsic
def unfold(typing: Context, y: Tiles, site: types.Integer, count: types.Integer, spinor: Tile) -> Lowering:
    """Writes a spinor that is not packed to this site of each slab of one column."""

    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values) -> ir.Value:
        for slab, place in enumerate(_in_each_slab(builder, *arguments[1:3])):
            picks = [spin * WIDTH // 2 + 2 * slab + part for spin in range(2) for part in range(2)]
            store_rows(
                builder, y, arguments[0], place, [shuffle(builder, row, picks) for row in split(builder, arguments[3])]
            )
        return context.get_dummy_value()

    return types.none(y, site, count, spinor), generate


def _in_each_slab(builder: ir.IRBuilder, site: ir.Value, count: ir.Value) -> list[ir.Value]:
    return [builder.add(site, builder.mul(count, count.type(slab))) for slab in range(FOLDS)]


def _across_slabs(builder: ir.IRBuilder, x: Tiles, where: Values, shift: int) -> list[ir.Value]:
    pointer, there, count = where
    is_beyond = builder.icmp_signed(">=", there, count)
    words = load_rows(builder, x, pointer, builder.select(is_beyond, builder.sub(there, count), there))
    half = WIDTH // 2
    picks = [place // half * half + (place + 2 * shift) % half for place in range(WIDTH)]
    return [builder.select(is_beyond, shuffle(builder, row, picks), row) for row in words]


def _plus_spin(builder: ir.IRBuilder, total: ir.Value, matrix: NDArray, vector: ir.Value) -> ir.Value:
    picks, signs = monomial(matrix, FOLDS, WIDTH)
    return multiplied_onto(builder, total, shuffle(builder, vector, picks), vector.type([*map(float, signs)]))


def _parts(builder: ir.IRBuilder, vector: ir.Value, places: range | list[int]) -> list[ir.Value]:
    """The real parts of the numbers at these places, each twice, and likewise the imaginary ones."""
    return [shuffle(builder, vector, [place // 2 * 2 + part for place in places]) for part in range(2)]


def _sum_of_products(builder: ir.IRBuilder, weights: list[ir.Value], parts: list[list[ir.Value]]) -> ir.Value:
    real = imaginary = None
    for weight, (real_part, imaginary_part) in zip(weights, parts, strict=True):
        real = multiplied_onto(builder, real, weight, real_part)
        imaginary = multiplied_onto(builder, imaginary, weight, imaginary_part)
    return plus_i_times(builder, real, imaginary)
