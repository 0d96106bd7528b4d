"""The generator of vector code for the hopping term. A spinor is a tile of (chirality, colour) × (spin, batch)."""

from llvmlite import ir
from numba import types
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import intrinsic
from numpy.typing import NDArray

from torchmg.sparse.compiler.lowering import Lowering, Values
from torchmg.sparse.compiler.tiles import Indices, Tile, Tiles, load_index, load_rows, load_scalar, prefetch_tile
from torchmg.sparse.compiler.vector_ir import FUSE, broadcast, join, resized, shuffle, signed, split
from torchmg.sparse.hopping import SIGMAS


@intrinsic
def hops(
    typing: Context,
    links: Tiles,
    neighbours: Indices,
    site: types.Integer,
    x: Tiles,
    origin: types.Integer,
    sign: types.Integer,
) -> Lowering:
    """H x at a site, with γ times `sign`. `links[site]` stacks its 2d links, and x starts at the site `origin`."""
    colours = links.shape.lanes
    dimensions = links.shape.rows // colours // 2
    width, batch = 1 << (x.shape.width - 1).bit_length(), x.shape.lanes // (dimensions // 2)

    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values) -> ir.Value:
        link_pointer, table, row, pointer, first, direction = arguments
        turn = broadcast(builder, builder.sitofp(direction, x.shape.scalar), width)

        def plus(total: ir.Value | None, a: ir.Value, b: ir.Value) -> ir.Value:
            term = builder.fmul(a, b, flags=FUSE)
            return term if total is None else builder.fadd(total, term, flags=FUSE)

        def plus_spin(total: ir.Value | None, matrix: NDArray, vector: ir.Value) -> ir.Value:
            picks, signs = _monomial(matrix, batch, width)
            return plus(total, shuffle(builder, vector, picks), signed(builder, turn, signs))

        upper: list[ir.Value] = [ir.Constant(turn.type, None)] * colours
        lower = list(upper)
        for step, sigma in enumerate([*-SIGMAS[dimensions], *SIGMAS[dimensions]]):
            entry = builder.add(builder.mul(row, row.type(2 * dimensions)), row.type(step))
            there = builder.sub(load_index(builder, table, entry), first)
            if step % dimensions == 0:  # Neighbours along the other axes were read a moment ago.
                prefetch_tile(builder, x, pointer, there)
            spinor = [resized(builder, vector, width) for vector in load_rows(builder, x, pointer, there)]
            halves = [plus_spin(spinor[c], sigma, spinor[colours + c]) for c in range(colours)]
            times_i = [
                signed(builder, shuffle(builder, half, [p ^ 1 for p in range(width)]), [-1, 1] * (width // 2))
                for half in halves
            ]
            for c in range(colours):
                moved = None
                for inner in range(colours):
                    for part, vector in enumerate((halves[inner], times_i[inner])):
                        weight = load_scalar(builder, links, (link_pointer, row), step * colours + c, inner, part)
                        moved = plus(moved, broadcast(builder, weight, width), vector)
                upper[c] = builder.fadd(upper[c], moved, flags=FUSE)
                lower[c] = plus_spin(lower[c], sigma.conj().T, moved)
        return join(builder, [resized(builder, vector, x.shape.width) for vector in upper + lower])

    return Tile(x.shape)(links, neighbours, site, x, origin, sign), generate


@intrinsic
def scaled(typing: Context, factors: Tiles, index: types.Integer, tile: Tile) -> Lowering:
    """The tile times the real part of the 1×1 `factors[index]`."""

    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values) -> ir.Value:
        factor = broadcast(builder, load_scalar(builder, factors, arguments[:2], 0, 0, 0), tile.shape.width)
        return join(builder, [builder.fmul(factor, row, flags=FUSE) for row in split(builder, arguments[2])])

    return tile(factors, index, tile), generate


def _monomial(matrix: NDArray, batch: int, width: int) -> tuple[list[int], list[int]]:
    """A matrix with one power of i in each row, as the source and sign of each real in a row (spin, batch, part)."""
    picks, signs = list(range(width)), [1] * width
    for spin, row in enumerate(matrix):
        source = int(abs(row).argmax())
        value = complex(row[source])
        for position in range(2 * batch):
            here = 2 * batch * spin + position
            picks[here] = 2 * batch * source + (position ^ 1 if value.imag else position)
            signs[here] = int(value.real or (value.imag if position % 2 else -value.imag))
    return picks, signs
