"""The generator of vector code: Numba types for small matrices held in SIMD registers, and their arithmetic.

A tile is a `rows × lanes` matrix of real, complex or quaternion numbers, and each row is one LLVM vector. A block is
Σ_c a_c e_c over the algebra's units e_c, so block × tile is a broadcast multiply-add for each real a_c, and the units,
which shuffle, are applied once per matrix row (`finish`) instead of once per block. Kernels written with these
operations are specialised by their argument types, for every block shape, batch width and precision.
"""

import operator
from collections.abc import Callable, Sequence
from itertools import product
from typing import Any, NamedTuple

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

INT = ir.IntType(32)
FUSE = ("contract", "nsz")

# Part p of e_c x is SIGN[c][p] x[p ^ c], for x = (Re a, Im a, Re b, Im b). Reals and complex numbers use the corner.
SIGN = ((1, 1, 1, 1), (-1, 1, 1, -1), (-1, -1, 1, 1), (-1, 1, -1, 1))


class Shape(NamedTuple):
    parts: int  # 1, 2 or 4 reals per number
    rows: int
    lanes: int
    bits: int

    @property
    def width(self) -> int:
        return self.parts * self.lanes

    @property
    def scalar(self) -> ir.Type:
        return ir.FloatType() if self.bits == 32 else ir.DoubleType()

    @property
    def vector(self) -> ir.VectorType:
        return ir.VectorType(self.scalar, self.width)

    def position(self, lane: int, part: int) -> int:
        """Where a real sits in a row: a quaternion row is two complex rows."""
        return lane if self.parts == 1 else (part // 2) * 2 * self.lanes + 2 * lane + part % 2

    def slots(self) -> list[tuple[int, int]]:
        """The (lane, part) at each position."""
        pairs = [(lane, part) for lane in range(self.lanes) for part in range(self.parts)]
        return sorted(pairs, key=lambda pair: self.position(*pair))


class Tiles(types.Type):
    """A pointer to tiles stored with `stored` bits, which are worked on with `shape.bits`."""

    def __init__(self, shape: Shape, stored: int) -> None:
        self.shape, self.stored = shape, shape._replace(bits=stored)
        super().__init__(f"Tiles{(*shape, stored)}")


class Indices(types.Type):
    """A pointer to int32, read as int64 so that loops over them need no conversions."""

    def __init__(self) -> None:
        super().__init__("Indices")


class Tile(types.Type):
    def __init__(self, shape: Shape) -> None:
        self.shape, self.vectors = shape, shape.rows
        super().__init__(f"Tile{tuple(shape)}")


class Sum(types.Type):
    """A sum of block × tile products, with one vector for each row and unit."""

    def __init__(self, shape: Shape) -> None:
        self.shape, self.vectors = shape, shape.rows * shape.parts
        super().__init__(f"Sum{tuple(shape)}")


@register_model(Tiles)
class _PointerModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Tiles) -> None:
        super().__init__(manager, kind, kind.stored.scalar.as_pointer())


@register_model(Indices)
class _IndexModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Indices) -> None:
        super().__init__(manager, kind, INT.as_pointer())


@register_model(Tile)
@register_model(Sum)
class _RegisterModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Tile | Sum) -> None:
        super().__init__(manager, kind, ir.ArrayType(kind.shape.vector, kind.vectors))


def _split(builder: Any, value: Any) -> list:
    return [builder.extract_value(value, index) for index in range(value.type.count)]


def _join(builder: Any, vectors: Sequence) -> Any:
    value = ir.Constant(ir.ArrayType(vectors[0].type, len(vectors)), None)
    for index, vector in enumerate(vectors):
        value = builder.insert_value(value, vector, index)
    return value


def _shuffle(builder: Any, vector: Any, picks: Sequence[int], second: Any = None) -> Any:
    """Picks beyond `vector` come from `second`, or are zero."""
    second = ir.Constant(vector.type, None) if second is None else second
    return builder.shuffle_vector(vector, second, ir.Constant(ir.VectorType(INT, len(picks)), list(picks)))


def _vector_of(builder: Any, scalars: Sequence) -> Any:
    vector = ir.Constant(ir.VectorType(scalars[0].type, len(scalars)), None)
    for index, scalar in enumerate(scalars):
        vector = builder.insert_element(vector, scalar, INT(index))
    return vector


def _broadcast(builder: Any, scalar: Any, shape: Shape) -> Any:
    return _shuffle(builder, _vector_of(builder, [scalar]), [0] * shape.width)


def _signed(builder: Any, vector: Any, signs: Sequence[int]) -> Any:
    return builder.fmul(vector, ir.Constant(vector.type, [float(sign) for sign in signs]), flags=FUSE)


def _times_unit(builder: Any, shape: Shape, unit: int, row: Any) -> Any:
    slots = shape.slots()
    moved = _shuffle(builder, row, [shape.position(lane, part ^ unit) for lane, part in slots])
    return _signed(builder, moved, [SIGN[unit][part] for _, part in slots])


def _totals(builder: Any, vectors: list) -> Any:
    """The vector of the sums of `vectors`, by a tree of pairwise additions that share their shuffles."""
    count, width = len(vectors), vectors[0].type.count
    padded = 1 << (width - 1).bit_length()
    vectors = [_shuffle(builder, vector, [min(index, width) for index in range(padded)]) for vector in vectors]
    while len(vectors) > 1 or padded > 1:
        size = vectors[0].type.count * min(len(vectors), 2)
        pairs = list(zip(vectors[::2], [*vectors[1::2], None], strict=False))
        if padded == 1:
            vectors = [_shuffle(builder, a, range(size), b) for a, b in pairs]
            continue
        halves = [[_shuffle(builder, a, range(start, size, 2), b) for start in (0, 1)] for a, b in pairs]
        vectors, padded = [builder.fadd(even, odd, flags=FUSE) for even, odd in halves], padded // 2
    return _shuffle(builder, vectors[0], range(count))


def _address(builder: Any, kind: Tiles, pointer: Any, index: Any, offset: int) -> Any:
    long = ir.IntType(64)
    start = builder.mul(builder.sext(index, long), long(kind.shape.rows * kind.shape.width))
    return builder.gep(builder.gep(pointer, [start], inbounds=True), [long(offset)], inbounds=True)


def _row_address(builder: Any, kind: Tiles, pointer: Any, index: Any, row: int) -> Any:
    address = _address(builder, kind, pointer, index, row * kind.shape.width)
    return builder.bitcast(address, kind.stored.vector.as_pointer())


def _scalar(builder: Any, kind: Tiles, where: Any, row: int, lane: int, part: int) -> Any:
    pointer, index = where
    offset = row * kind.shape.width + kind.shape.position(lane, part)
    return builder.fpext(builder.load(_address(builder, kind, pointer, index, offset)), kind.shape.scalar)


@type_callable(operator.getitem)
def _type_load(context: Any) -> Callable:
    return lambda tiles, index: Tile(tiles.shape) if isinstance(tiles, Tiles) else None


@lower_builtin(operator.getitem, Tiles, types.Integer)
def _load(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    kind = signature.args[0]
    addresses = [_row_address(builder, kind, arguments[0], arguments[1], row) for row in range(kind.shape.rows)]
    rows = [builder.load(address, align=kind.stored.bits // 8) for address in addresses]
    return _join(builder, [builder.fpext(row, kind.shape.vector) for row in rows])


@type_callable(operator.setitem)
def _type_store(context: Any) -> Callable:
    return lambda tiles, index, tile: types.none if isinstance(tiles, Tiles) and tile == Tile(tiles.shape) else None


@lower_builtin(operator.setitem, Tiles, types.Integer, Tile)
def _store(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    kind, (pointer, index, tile) = signature.args[0], arguments
    for row, vector in enumerate(_split(builder, tile)):
        address = _row_address(builder, kind, pointer, index, row)
        builder.store(builder.fptrunc(vector, kind.stored.vector), address, align=kind.stored.bits // 8)
    return context.get_dummy_value()


@type_callable(operator.getitem)
def _type_index(context: Any) -> Callable:
    return lambda indices, index: types.int64 if isinstance(indices, Indices) else None


@lower_builtin(operator.getitem, Indices, types.Integer)
def _index(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.sext(builder.load(builder.gep(arguments[0], [arguments[1]], inbounds=True)), ir.IntType(64))


def _elementwise(operation: Callable, instruction: str) -> None:
    @type_callable(operation)
    def _type(context: Any) -> Callable:
        return lambda a, b: a if isinstance(a, Tile) and a == b else None

    @lower_builtin(operation, Tile, Tile)
    def _lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = zip(*(_split(builder, tile) for tile in arguments), strict=True)
        return _join(builder, [getattr(builder, instruction)(a, b, flags=FUSE) for a, b in pairs])


_elementwise(operator.add, "fadd")
_elementwise(operator.sub, "fsub")
_elementwise(operator.mul, "fmul")  # real by real, whatever the algebra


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
        sums = _split(builder, arguments[0])
        for inner, vector in enumerate(_split(builder, arguments[3])):
            for index, before in enumerate(sums):
                row, unit = divmod(index, shape.parts)
                weight = _broadcast(builder, _scalar(builder, blocks, arguments[1:3], row, inner, unit), shape)
                sums[index] = builder.fadd(before, builder.fmul(weight, vector, flags=FUSE), flags=FUSE)
        return _join(builder, sums)

    return total(total, blocks, entry, tile), generate


@intrinsic
def finish(typing: Any, total: Sum) -> Any:
    """The tile that a sum stands for."""
    shape = total.shape

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        sums = _split(builder, arguments[0])
        rows = sums[:: shape.parts]
        for row in range(shape.rows):
            for unit in range(1, shape.parts):
                term = _times_unit(builder, shape, unit, sums[row * shape.parts + unit])
                rows[row] = builder.fadd(rows[row], term, flags=FUSE)
        return _join(builder, rows)

    return Tile(shape)(total), generate


@intrinsic
def multiply_add(typing: Any, block: Tile, tile: Tile, base: Tile) -> Any:
    """base + block @ tile, for one block against many tiles: its signed broadcasts leave the loop."""
    shape = base.shape
    if (block.shape.rows, block.shape.lanes, tile.shape.lanes) != (shape.rows, tile.shape.rows, shape.lanes):
        return None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        weights, tiles, rows = (_split(builder, value) for value in arguments)
        for (inner, vector), unit in product(enumerate(tiles), range(shape.parts)):
            moved = _shuffle(builder, vector, [shape.position(lane, part ^ unit) for lane, part in shape.slots()])
            for row in range(shape.rows):
                weight = _shuffle(builder, weights[row], [block.shape.position(inner, unit)] * shape.width)
                weight = _signed(builder, weight, [SIGN[unit][part] for _, part in shape.slots()])
                rows[row] = builder.fadd(rows[row], builder.fmul(weight, moved, flags=FUSE), flags=FUSE)
        return _join(builder, rows)

    return base(block, tile, base), generate


@intrinsic
def times_hermitian(typing: Any, blocks: Tiles, entry: Any, tile: Tile) -> Any:
    """blocks[entry] @ tile for a Hermitian block, whose diagonal is real."""
    shape = tile.shape
    if not blocks.shape.rows == blocks.shape.lanes == shape.rows:
        return None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        rows: list = [ir.Constant(shape.vector, None)] * shape.rows
        for (inner, vector), unit in product(enumerate(_split(builder, arguments[2])), range(shape.parts)):
            turned = _times_unit(builder, shape, unit, vector)
            for row in range(shape.rows):
                if row != inner or not unit:
                    weight = _broadcast(builder, _scalar(builder, blocks, arguments[:2], row, inner, unit), shape)
                    rows[row] = builder.fadd(rows[row], builder.fmul(weight, turned, flags=FUSE), flags=FUSE)
        return _join(builder, rows)

    return tile(blocks, entry, tile), generate


@intrinsic
def outer(typing: Any, left: Tile, right: Tile) -> Any:
    """The block left @ right†."""
    if left.shape.lanes != right.shape.lanes:
        return None
    shape = left.shape._replace(lanes=right.shape.rows)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        rights, rows = _split(builder, arguments[1]), []
        for row in _split(builder, arguments[0]):
            # Part c is <left, e_c right> = -<e_c left, right> for c > 0, which moves the shuffles out of a row's loop.
            turned = [row, *(builder.fneg(_times_unit(builder, left.shape, c, row)) for c in range(1, shape.parts))]
            terms = [builder.fmul(turned[part], rights[lane], flags=FUSE) for lane, part in shape.slots()]
            rows.append(_totals(builder, terms))
        return _join(builder, rows)

    return Tile(shape)(left, right), generate


@intrinsic
def adjoint(typing: Any, blocks: Tiles, entry: Any) -> Any:
    """blocks[entry]†"""
    shape = blocks.shape._replace(rows=blocks.shape.lanes, lanes=blocks.shape.rows)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        slots, rows = shape.slots(), []
        for row in range(shape.rows):
            scalars = [_scalar(builder, blocks, arguments, lane, row, part) for lane, part in slots]
            rows.append(_signed(builder, _vector_of(builder, scalars), [-1 if part else 1 for _, part in slots]))
        return _join(builder, rows)

    return Tile(shape)(blocks, entry), generate


@intrinsic
def spread(typing: Any, numbers: Any, like: Tiles) -> Any:
    """The tile with the double `numbers[lane]` in every real of each lane."""
    shape = like.shape

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        loaded = [builder.load(builder.gep(arguments[0], [INT(lane)])) for lane, _ in shape.slots()]
        return _join(builder, [_vector_of(builder, loaded)] * shape.rows)

    return Tile(shape)(numbers, like), generate


@intrinsic
def collect(typing: Any, numbers: Any, index: Any, tile: Tile) -> Any:
    """Add the reals of each lane to the double `numbers[index, lane]`."""
    shape = tile.shape

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        start = builder.gep(arguments[0], [builder.mul(arguments[1], arguments[1].type(shape.lanes))])
        for row in _split(builder, arguments[2]):
            for position, (lane, _) in enumerate(shape.slots()):
                address = builder.gep(start, [INT(lane)])
                term = builder.extract_element(row, INT(position))
                builder.store(builder.fadd(builder.load(address), term), address)
        return context.get_dummy_value()

    return types.none(numbers, index, tile), generate
