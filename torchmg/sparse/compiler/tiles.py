"""Numba types for small matrices held in SIMD registers, with their loads, stores and elementwise operations.

A tile is a `rows × lanes` matrix of real, complex or quaternion numbers, and each row is one LLVM vector. Kernels
written with tiles are specialised by their argument types, for every block shape, batch width and precision.
"""

import operator
from collections.abc import Callable
from typing import NamedTuple

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.datamodel import DataModelManager
from numba.core.typing import Context, Signature
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from torchmg.sparse.compiler.lowering import Lowering, Values
from torchmg.sparse.compiler.vector_ir import (
    AHEAD,
    FUSE,
    INT,
    Line,
    broadcast,
    join,
    lines_beyond,
    prefetch,
    shuffle,
    split,
)


class Shape(NamedTuple):
    parts: int  # 1, 2 or 4 reals per number
    rows: int
    lanes: int
    bits: int

    @property
    def width(self) -> int:
        return self.parts * self.lanes

    @property
    def padded(self) -> int:
        """The power of two that holds a row."""
        return 1 << (self.width - 1).bit_length()

    @property
    def scalar(self) -> ir.Type:
        return {16: ir.HalfType, 32: ir.FloatType, 64: ir.DoubleType}[self.bits]()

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
        self.shape, self.vectors, self.vector = shape, shape.rows, shape.vector
        super().__init__(f"Tile{tuple(shape)}")


class Sum(types.Type):
    """A sum of block × tile products, with one vector for each row and unit, or if `paired` for each row of complex
    numbers. The real and the imaginary part of a weight are then loaded together, and used in one multiply-add.

    The vectors are padded with zeros to a power of two: LLVM's own code for other widths is up to ten times slower.
    """

    def __init__(self, shape: Shape, paired: bool = False) -> None:
        self.shape, self.paired = shape, paired
        self.vectors = shape.rows if paired else shape.rows * shape.parts
        self.vector = ir.VectorType(shape.scalar, shape.padded * (2 if paired else 1))
        super().__init__(f"Sum{(*shape, paired)}")


@register_model(Tiles)
class _PointerModel(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, kind: Tiles) -> None:
        super().__init__(manager, kind, kind.stored.scalar.as_pointer())


@register_model(Indices)
class _IndexModel(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, kind: Indices) -> None:
        super().__init__(manager, kind, INT.as_pointer())


@register_model(Tile)
@register_model(Sum)
class _RegisterModel(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, kind: Tile | Sum) -> None:
        super().__init__(manager, kind, ir.ArrayType(kind.vector, kind.vectors))


def _address(builder: ir.IRBuilder, kind: Tiles, pointer: ir.Value, index: ir.Value, offset: int) -> ir.Value:
    long = ir.IntType(64)
    start = builder.mul(builder.sext(index, long), long(kind.shape.rows * kind.shape.width))
    return builder.gep(builder.gep(pointer, [start], inbounds=True), [long(offset)], inbounds=True)


def _row_address(builder: ir.IRBuilder, kind: Tiles, pointer: ir.Value, index: ir.Value, row: int) -> ir.Value:
    address = _address(builder, kind, pointer, index, row * kind.shape.width)
    return builder.bitcast(address, kind.stored.vector.as_pointer())


def load_rows(builder: ir.IRBuilder, kind: Tiles, pointer: ir.Value, index: ir.Value) -> list[ir.Value]:
    addresses = [_row_address(builder, kind, pointer, index, row) for row in range(kind.shape.rows)]
    rows = [builder.load(address, align=kind.stored.bits // 8) for address in addresses]
    return [builder.fpext(row, kind.shape.vector) for row in rows]


def store_rows(builder: ir.IRBuilder, kind: Tiles, pointer: ir.Value, index: ir.Value, rows: list[ir.Value]) -> None:
    for row, vector in enumerate(rows):
        address = _row_address(builder, kind, pointer, index, row)
        builder.store(builder.fptrunc(vector, kind.stored.vector), address, align=kind.stored.bits // 8)


def for_broadcasts(builder: ir.IRBuilder, kind: Tiles, where: Values) -> tuple[Tiles, Values]:
    """A tile whose numbers can be loaded one by one. One in 16 bits is first converted as a whole, onto the stack."""
    if kind.stored.bits > 16:
        return kind, where
    wide, size = Tiles(kind.shape, kind.shape.bits), kind.shape.rows * kind.shape.width
    room = cgutils.alloca_once(builder, wide.shape.scalar, size)
    room.align = 64
    for first in range(0, size, 16):
        numbers = load_reals(builder, kind, where, first, min(16, size - first))
        builder.store(numbers, builder.bitcast(builder.gep(room, [INT(first)]), numbers.type.as_pointer()), align=4)
    # The compiler would keep the numbers in registers and shuffle them, unless it thinks that this code reads them.
    builder.asm(ir.FunctionType(ir.VoidType(), [room.type]), "", "r,~{memory}", [room], side_effect=True)
    return wide, (room, INT(0))


def lines_ahead(
    builder: ir.IRBuilder,
    kind: Tiles,
    pointer: ir.Value,
    index: ir.Value,
    distance: int = AHEAD,
    is_written: bool = False,
) -> list[Line]:
    size = kind.shape.rows * kind.shape.width * kind.stored.bits // 8
    return lines_beyond(builder, _address(builder, kind, pointer, index, 0), size, distance, is_written)


def prefetch_tile(builder: ir.IRBuilder, kind: Tiles, pointer: ir.Value, index: ir.Value) -> None:
    prefetch(builder, lines_ahead(builder, kind, pointer, index))


@intrinsic
def look_ahead(typing: Context, tiles: Tiles, index: types.Integer) -> Lowering:
    """Prefetches ahead of a tile, where tiles are read or written in order."""

    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values) -> ir.Value:
        prefetch_tile(builder, tiles, *arguments)
        return context.get_dummy_value()

    return types.none(tiles, index), generate


def load_index(builder: ir.IRBuilder, pointer: ir.Value, index: ir.Value) -> ir.Value:
    return builder.sext(builder.load(builder.gep(pointer, [index], inbounds=True)), ir.IntType(64))


def load_scalar(builder: ir.IRBuilder, kind: Tiles, where: Values, row: int, lane: int, part: int) -> ir.Value:
    pointer, index = where
    offset = row * kind.shape.width + kind.shape.position(lane, part)
    return builder.fpext(builder.load(_address(builder, kind, pointer, index, offset)), kind.shape.scalar)


def load_repeated(builder: ir.IRBuilder, kind: Tiles, where: Values, row: int, lane: int, count: int) -> ir.Value:
    """A complex number of a tile, so many times. It is repeated as one word, which a load does at no cost."""
    address = _address(builder, kind, where[0], where[1], row * kind.shape.width + 2 * lane)
    if kind.stored.bits == 64:
        pair = builder.load(builder.bitcast(address, ir.VectorType(kind.stored.scalar, 2).as_pointer()), align=8)
        return shuffle(builder, pair, [0, 1] * count)
    word = builder.load(builder.bitcast(address, ir.IntType(2 * kind.stored.bits).as_pointer()), align=2)
    stored = builder.bitcast(broadcast(builder, word, count), ir.VectorType(kind.stored.scalar, 2 * count))
    return builder.fpext(stored, ir.VectorType(kind.shape.scalar, 2 * count))


def load_reals(builder: ir.IRBuilder, kind: Tiles, where: Values, offset: int, count: int) -> ir.Value:
    """So many reals that follow each other in a tile, as a vector."""
    vector = ir.VectorType(kind.stored.scalar, count)
    address = builder.bitcast(_address(builder, kind, where[0], where[1], offset), vector.as_pointer())
    return builder.fpext(builder.load(address, align=kind.stored.bits // 8), ir.VectorType(kind.shape.scalar, count))


@type_callable(operator.getitem)
def _type_load(context: Context) -> Callable[..., types.Type | None]:
    return lambda tiles, index: Tile(tiles.shape) if isinstance(tiles, Tiles) else None


@lower_builtin(operator.getitem, Tiles, types.Integer)
def _load(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values) -> ir.Value:
    return join(builder, load_rows(builder, signature.args[0], *arguments))


@type_callable(operator.setitem)
def _type_store(context: Context) -> Callable[..., types.Type | None]:
    return lambda tiles, index, tile: types.none if isinstance(tiles, Tiles) and tile == Tile(tiles.shape) else None


@lower_builtin(operator.setitem, Tiles, types.Integer, Tile)
def _store(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values) -> ir.Value:
    store_rows(builder, signature.args[0], arguments[0], arguments[1], split(builder, arguments[2]))
    return context.get_dummy_value()


@type_callable(operator.getitem)
def _type_index(context: Context) -> Callable[..., types.Type | None]:
    return lambda indices, index: types.int64 if isinstance(indices, Indices) else None


@lower_builtin(operator.getitem, Indices, types.Integer)
def _index(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values) -> ir.Value:
    return load_index(builder, *arguments)


@type_callable(operator.setitem)
def _type_set_index(context: Context) -> Callable[..., types.Type | None]:
    return lambda indices, index, value: types.none if isinstance(indices, Indices) else None


@lower_builtin(operator.setitem, Indices, types.Integer, types.Integer)
def _set_index(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values) -> ir.Value:
    pointer, index, value = arguments
    builder.store(context.cast(builder, value, signature.args[2], types.int32), builder.gep(pointer, [index]))
    return context.get_dummy_value()


def _elementwise(operation: Callable, instruction: str) -> None:
    @type_callable(operation)
    def _type(context: Context) -> Callable[..., types.Type | None]:
        return lambda a, b: a if isinstance(a, Tile) and a == b else None

    @lower_builtin(operation, Tile, Tile)
    def _lower(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values) -> ir.Value:
        pairs = zip(*(split(builder, tile) for tile in arguments), strict=True)
        return join(builder, [getattr(builder, instruction)(a, b, flags=FUSE) for a, b in pairs])


_elementwise(operator.add, "fadd")
_elementwise(operator.sub, "fsub")
_elementwise(operator.mul, "fmul")  # real by real, whatever the algebra
