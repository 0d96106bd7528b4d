"""The generator of vector code for products of tiles.

A block is Σ_c a_c e_c over the algebra's units e_c, so block × tile is a broadcast multiply-add for each real a_c, and
the units, which shuffle, are applied once per matrix row (`finish`) instead of once per block.
"""

from itertools import product
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from torchmg.sparse.compiled.tiles import Shape, Sum, Tile, Tiles, load_scalar
from torchmg.sparse.compiled.vector_ir import FUSE, INT, broadcast, join, resized, shuffle, signed, split, totals, vector_of

# Part p of e_c x is SIGN[c][p] x[p ^ c], for x = (Re a, Im a, Re b, Im b). Reals and complex numbers use the corner.
SIGN = ((1, 1, 1, 1), (-1, 1, 1, -1), (-1, -1, 1, 1), (-1, 1, -1, 1))


def _times_unit(builder: Any, shape: Shape, unit: int, row: Any) -> Any:
    slots = shape.slots()
    moved = shuffle(builder, row, [shape.position(lane, part ^ unit) for lane, part in slots])
    return signed(builder, moved, [SIGN[unit][part] for _, part in slots])


def _zero(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return ir.Constant(context.get_value_type(signature.return_type), None)


@intrinsic
def zero(typing: Any, like: Tiles) -> Any:
    """A tile of zeros."""
    return Tile(like.shape)(like), _zero


@intrinsic
def empty_sum(typing: Any, like: Tiles) -> Any:
    """A sum without terms, which will finish as a tile of `like`."""
    return Sum(like.shape)(like), _zero


@intrinsic
def accumulate(typing: Any, total: Sum, blocks: Tiles, entry: Any, tile: Tile) -> Any:
    """total + blocks[entry] @ tile"""
    shape = total.shape
    if (blocks.shape.rows, blocks.shape.lanes, tile.shape.lanes) != (shape.rows, tile.shape.rows, shape.lanes):
        return None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        sums = split(builder, arguments[0])
        for inner, vector in enumerate(split(builder, arguments[3])):
            vector = resized(builder, vector, total.vector.count)
            for index, before in enumerate(sums):
                row, unit = divmod(index, shape.parts)
                scalar = load_scalar(builder, blocks, arguments[1:3], row, inner, unit)
                weight = broadcast(builder, scalar, total.vector.count)
                sums[index] = builder.fadd(before, builder.fmul(weight, vector, flags=FUSE), flags=FUSE)
        return join(builder, sums)

    return total(total, blocks, entry, tile), generate


@intrinsic
def finish(typing: Any, total: Sum) -> Any:
    """The tile that a sum stands for."""
    shape = total.shape

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        sums = [resized(builder, vector, shape.width) for vector in split(builder, arguments[0])]
        rows = sums[:: shape.parts]
        for row in range(shape.rows):
            for unit in range(1, shape.parts):
                term = _times_unit(builder, shape, unit, sums[row * shape.parts + unit])
                rows[row] = builder.fadd(rows[row], term, flags=FUSE)
        return join(builder, rows)

    return Tile(shape)(total), generate


@intrinsic
def multiply_add(typing: Any, block: Tile, tile: Tile, base: Tile) -> Any:
    """base + block @ tile, for one block against many tiles: its signed broadcasts leave the loop."""
    shape = base.shape
    if (block.shape.rows, block.shape.lanes, tile.shape.lanes) != (shape.rows, tile.shape.rows, shape.lanes):
        return None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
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
def times_hermitian(typing: Any, blocks: Tiles, entry: Any, tile: Tile) -> Any:
    """blocks[entry] @ tile for a Hermitian block, whose diagonal is real."""
    shape = tile.shape
    if not blocks.shape.rows == blocks.shape.lanes == shape.rows:
        return None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        rows: list = [ir.Constant(shape.vector, None)] * shape.rows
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
def outer(typing: Any, left: Tile, right: Tile) -> Any:
    """The block left @ right†."""
    if left.shape.lanes != right.shape.lanes:
        return None
    shape = left.shape._replace(lanes=right.shape.rows)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        rights, rows = split(builder, arguments[1]), []
        for row in split(builder, arguments[0]):
            # Part c is <left, e_c right> = -<e_c left, right> for c > 0, which moves the shuffles out of a row's loop.
            turned = [row, *(builder.fneg(_times_unit(builder, left.shape, c, row)) for c in range(1, shape.parts))]
            terms = [builder.fmul(turned[part], rights[lane], flags=FUSE) for lane, part in shape.slots()]
            rows.append(totals(builder, terms))
        return join(builder, rows)

    return Tile(shape)(left, right), generate


@intrinsic
def adjoint(typing: Any, blocks: Tiles, entry: Any) -> Any:
    """blocks[entry]†"""
    shape = blocks.shape._replace(rows=blocks.shape.lanes, lanes=blocks.shape.rows)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        slots, rows = shape.slots(), []
        for row in range(shape.rows):
            scalars = [load_scalar(builder, blocks, arguments, lane, row, part) for lane, part in slots]
            rows.append(signed(builder, vector_of(builder, scalars), [-1 if part else 1 for _, part in slots]))
        return join(builder, rows)

    return Tile(shape)(blocks, entry), generate


@intrinsic
def spread(typing: Any, numbers: Any, like: Tiles) -> Any:
    """The tile with the double `numbers[lane]` in every real of each lane."""
    shape = like.shape

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        loaded = [builder.load(builder.gep(arguments[0], [INT(lane)])) for lane, _ in shape.slots()]
        return join(builder, [vector_of(builder, loaded)] * shape.rows)

    return Tile(shape)(numbers, like), generate


@intrinsic
def collect(typing: Any, numbers: Any, index: Any, tile: Tile) -> Any:
    """Add the reals of each lane to the double `numbers[index, lane]`."""
    shape = tile.shape

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        start = builder.gep(arguments[0], [builder.mul(arguments[1], arguments[1].type(shape.lanes))])
        for row in split(builder, arguments[2]):
            for position, (lane, _) in enumerate(shape.slots()):
                address = builder.gep(start, [INT(lane)])
                term = builder.extract_element(row, INT(position))
                builder.store(builder.fadd(builder.load(address), term), address)
        return context.get_dummy_value()

    return types.none(numbers, index, tile), generate
