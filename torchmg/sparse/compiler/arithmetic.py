"""The generator of vector code for products of tiles.

A block is Σ_c a_c e_c over the algebra's units e_c, so block × tile is a broadcast multiply-add for each real a_c, and
the units, which shuffle, are applied once per matrix row (`finish`) instead of once per block.
"""

from itertools import product

from llvmlite import ir
from numba import types
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import intrinsic

from torchmg.sparse.compiler.lowering import Lowering, Values
from torchmg.sparse.compiler.tiles import Shape, Sum, Tile, Tiles, load_repeated, load_scalar
from torchmg.sparse.compiler.vector_ir import (
    FUSE,
    INT,
    broadcast,
    join,
    multiplied_onto,
    resized,
    shuffle,
    signed,
    split,
    totals,
    vector_of,
)

# Part p of e_c x is SIGN[c][p] x[p ^ c], for x = (Re a, Im a, Re b, Im b). Reals and complex numbers use the corner.
SIGN = ((1, 1, 1, 1), (-1, 1, 1, -1), (-1, -1, 1, 1), (-1, 1, -1, 1))


def _times_unit(builder: ir.IRBuilder, shape: Shape, unit: int, row: ir.Value) -> ir.Value:
    slots = shape.slots()
    moved = shuffle(builder, row, [shape.position(lane, part ^ unit) for lane, part in slots])
    return signed(builder, moved, [SIGN[unit][part] for _, part in slots])


def _zero(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values) -> ir.Value:
    return ir.Constant(context.get_value_type(signature.return_type), None)


@intrinsic
def zero(typing: Context, like: Tiles | Tile) -> Lowering | None:
    """A tile of zeros."""
    return Tile(like.shape)(like), _zero


@intrinsic
def empty_sum(typing: Context, like: Tiles) -> Lowering | None:
    """A sum without terms, which will finish as a tile of `like`."""
    return sum_for(like.shape)(like), _zero


def sum_for(shape: Shape) -> Sum:
    """Pairing takes a shuffle for each row of a tile, which pays if several rows of a block then use it."""
    return Sum(shape, paired=shape.parts == 2 and shape.rows > 2)


@intrinsic
def empty_sum_along(typing: Context, blocks: Tiles) -> Lowering | None:
    """The same for `accumulate_along`."""
    return Sum(blocks.shape)(blocks), _zero


@intrinsic
def accumulate(typing: Context, total: Sum, blocks: Tiles, entry: types.Integer, tile: Tile) -> Lowering | None:
    """total + blocks[entry] @ tile"""
    shape = total.shape
    if (blocks.shape.rows, blocks.shape.lanes, tile.shape.lanes) != (shape.rows, tile.shape.rows, shape.lanes):
        return None

    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values) -> ir.Value:
        return add_product(builder, total, arguments[0], blocks, arguments[1:3], split(builder, arguments[3]))

    return total(total, blocks, entry, tile), generate


def add_product(
    builder: ir.IRBuilder, kind: Sum, total: ir.Value, blocks: Tiles, where: Values, rows: list[ir.Value]
) -> ir.Value:
    sums, width = split(builder, total), kind.shape.padded
    for inner, vector in enumerate(rows):
        vector = resized(builder, vector, width)
        if kind.paired:
            doubled = shuffle(builder, vector, [place // 2 * 2 + part for part in range(2) for place in range(width)])
            for row, before in enumerate(sums):
                weight = load_repeated(builder, blocks, where, row, inner, width)
                sums[row] = multiplied_onto(builder, before, weight, doubled)
            continue
        for index, before in enumerate(sums):
            row, unit = divmod(index, kind.shape.parts)
            weight = broadcast(builder, load_scalar(builder, blocks, where, row, inner, unit), width)
            sums[index] = multiplied_onto(builder, before, weight, vector)
    return join(builder, sums)


@intrinsic
def finish(typing: Context, total: Sum) -> Lowering:
    """The tile that a sum stands for."""

    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values) -> ir.Value:
        return join(builder, finished(builder, total, arguments[0]))

    return Tile(total.shape)(total), generate


def finished(builder: ir.IRBuilder, kind: Sum, total: ir.Value) -> list[ir.Value]:
    shape, sums = kind.shape, split(builder, total)
    if kind.paired:
        places = [place % 2 * shape.padded + place // 2 * 2 for place in range(shape.width)]
        sums = [shuffle(builder, pair, [place + unit for place in places]) for pair in sums for unit in range(2)]
    sums = [resized(builder, vector, shape.width) for vector in sums]
    rows = sums[:: shape.parts]
    for row in range(shape.rows):
        for unit in range(1, shape.parts):
            term = _times_unit(builder, shape, unit, sums[row * shape.parts + unit])
            rows[row] = builder.fadd(rows[row], term, flags=FUSE)
    return rows


@intrinsic
def accumulate_along(typing: Context, total: Sum, block: Tile, vector: Tile) -> Lowering:
    """total + block @ vector for one vector, laid out as a row. SIMD runs along the block's rows, not the batch."""
    shape, width = total.shape, total.vector.count

    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values) -> ir.Value:
        sums, rows, (row,) = (split(builder, value) for value in arguments)
        row = resized(builder, row, width)
        versions = [
            shuffle(builder, row, [position ^ part for position in range(width)]) for part in range(shape.parts)
        ]
        for index, before in enumerate(sums):
            weights = resized(builder, rows[index // shape.parts], width)
            term = builder.fmul(weights, versions[index % shape.parts], flags=FUSE)
            sums[index] = builder.fadd(before, term, flags=FUSE)
        return join(builder, sums)

    return total(total, block, vector), generate


@intrinsic
def finish_along(typing: Context, total: Sum) -> Lowering:
    """The vector, as a row, that `accumulate_along` has summed."""
    shape = total.shape

    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values) -> ir.Value:
        sums = split(builder, arguments[0])
        if shape.parts == 2:
            sums[::2] = [signed(builder, real, [1, -1] * (total.vector.count // 2)) for real in sums[::2]]
        return join(builder, [totals(builder, sums)])

    return Tile(shape._replace(rows=1, lanes=shape.rows))(total), generate


@intrinsic
def multiply_add(typing: Context, block: Tile, tile: Tile, base: Tile) -> Lowering | None:
    """base + block @ tile, for one block against many tiles: its signed broadcasts leave the loop."""
    shape = base.shape
    if (block.shape.rows, block.shape.lanes, tile.shape.lanes) != (shape.rows, tile.shape.rows, shape.lanes):
        return None

    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values) -> ir.Value:
        weights, tiles, rows = (split(builder, value) for value in arguments)
        for (inner, vector), unit in product(enumerate(tiles), range(shape.parts)):
            moved = shuffle(builder, vector, [shape.position(lane, part ^ unit) for lane, part in shape.slots()])
            for row in range(shape.rows):
                weight = shuffle(builder, weights[row], [block.shape.position(inner, unit)] * shape.width)
                weight = signed(builder, weight, [SIGN[unit][part] for _, part in shape.slots()])
                rows[row] = builder.fadd(rows[row], builder.fmul(weight, moved, flags=FUSE), flags=FUSE)
        return join(builder, rows)

    return base(block, tile, base), generate


@intrinsic
def adjoint_multiply_add(
    typing: Context, blocks: Tiles, entry: types.Integer, tile: Tile, base: Tile
) -> Lowering | None:
    """base + blocks[entry]† @ tile, for real or complex numbers."""
    shape = base.shape
    if (blocks.shape.lanes, blocks.shape.rows, tile.shape.lanes) != (shape.rows, tile.shape.rows, shape.lanes):
        return None

    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values) -> ir.Value:
        rows = [resized(builder, row, shape.padded) for row in split(builder, arguments[3])]
        for (inner, vector), unit in product(enumerate(split(builder, arguments[2])), range(shape.parts)):
            turned = builder.fneg(_times_unit(builder, shape, unit, vector)) if unit else vector
            turned = resized(builder, turned, shape.padded)
            for row, before in enumerate(rows):
                weight = load_scalar(builder, blocks, arguments[:2], inner, row, unit)
                rows[row] = multiplied_onto(builder, before, broadcast(builder, weight, shape.padded), turned)
        return join(builder, [resized(builder, row, shape.width) for row in rows])

    return base(blocks, entry, tile, base), generate


@intrinsic
def times_hermitian(typing: Context, blocks: Tiles, entry: types.Integer, tile: Tile) -> Lowering | None:
    """blocks[entry] @ tile for a Hermitian block, whose diagonal is real."""
    shape = tile.shape
    if not blocks.shape.rows == blocks.shape.lanes == shape.rows:
        return None

    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values) -> ir.Value:
        rows: list[ir.Value] = [ir.Constant(shape.vector, None)] * shape.rows
        for (inner, vector), unit in product(enumerate(split(builder, arguments[2])), range(shape.parts)):
            turned = _times_unit(builder, shape, unit, vector)
            for row in range(shape.rows):
                if row != inner or not unit:
                    weight = broadcast(
                        builder, load_scalar(builder, blocks, arguments[:2], row, inner, unit), shape.width
                    )
                    rows[row] = builder.fadd(rows[row], builder.fmul(weight, turned, flags=FUSE), flags=FUSE)
        return join(builder, rows)

    return tile(blocks, entry, tile), generate


@intrinsic
def outer(typing: Context, left: Tile, right: Tile) -> Lowering | None:
    """The block left @ right†."""
    if left.shape.lanes != right.shape.lanes:
        return None
    shape = left.shape._replace(lanes=right.shape.rows)

    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values) -> ir.Value:
        rights, rows = split(builder, arguments[1]), []
        for row in split(builder, arguments[0]):
            # Part c is <left, e_c right> = -<e_c left, right> for c > 0, which moves the shuffles out of a row's loop.
            turned = [row, *(builder.fneg(_times_unit(builder, left.shape, c, row)) for c in range(1, shape.parts))]
            terms = [builder.fmul(turned[part], rights[lane], flags=FUSE) for lane, part in shape.slots()]
            rows.append(totals(builder, terms))
        return join(builder, rows)

    return Tile(shape)(left, right), generate


@intrinsic
def adjoint(typing: Context, blocks: Tiles, entry: types.Integer) -> Lowering:
    """blocks[entry]†"""
    shape = blocks.shape._replace(rows=blocks.shape.lanes, lanes=blocks.shape.rows)

    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values) -> ir.Value:
        slots, rows = shape.slots(), []
        for row in range(shape.rows):
            scalars = [load_scalar(builder, blocks, arguments, lane, row, part) for lane, part in slots]
            rows.append(signed(builder, vector_of(builder, scalars), [-1 if part else 1 for _, part in slots]))
        return join(builder, rows)

    return Tile(shape)(blocks, entry), generate


@intrinsic
def times_i(typing: Context, tile: Tile) -> Lowering:
    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values) -> ir.Value:
        return join(builder, [_times_unit(builder, tile.shape, 1, row) for row in split(builder, arguments[0])])

    return tile(tile), generate


@intrinsic
def spread(
    typing: Context,
    numbers: types.CPointer,
    batch: types.Integer,
    stride: types.Integer,
    start: types.Integer,
    like: Tiles,
) -> Lowering:
    """The tile with the double `numbers[start + stride * (lane % batch)]` in every real of each lane."""
    shape = like.shape

    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values) -> ir.Value:
        loaded = [builder.load(_number(builder, arguments, lane)) for lane, _ in shape.slots()]
        return join(builder, [vector_of(builder, loaded)] * shape.rows)

    return Tile(shape)(numbers, batch, stride, start, like), generate


@intrinsic
def collect(
    typing: Context,
    numbers: types.CPointer,
    batch: types.Integer,
    stride: types.Integer,
    start: types.Integer,
    tile: Tile,
) -> Lowering:
    """Add the reals of each lane to the double that `spread` would give it."""
    shape = tile.shape

    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values) -> ir.Value:
        for row in split(builder, arguments[4]):
            for position, (lane, _) in enumerate(shape.slots()):
                address = _number(builder, arguments, lane)
                term = builder.extract_element(row, INT(position))
                builder.store(builder.fadd(builder.load(address), term), address)
        return context.get_dummy_value()

    return types.none(numbers, batch, stride, start, tile), generate


def _number(builder: ir.IRBuilder, arguments: Values, lane: int) -> ir.Value:
    batch, stride, start = (builder.trunc(value, INT) for value in arguments[1:4])
    return builder.gep(arguments[0], [builder.add(start, builder.mul(stride, builder.urem(INT(lane), batch)))])
