"""Building blocks of LLVM vector code."""

from collections.abc import Sequence

from llvmlite import ir
from numba.core import cgutils

INT = ir.IntType(32)
FUSE = ("contract", "nsz")
AHEAD = 2048
"""So many bytes beyond what is read are fetched, since the processor's own prefetching stops at the end of a page."""


def split(builder: ir.IRBuilder, value: ir.Value) -> list[ir.Value]:
    return [builder.extract_value(value, index) for index in range(value.type.count)]


def join(builder: ir.IRBuilder, vectors: Sequence[ir.Value]) -> ir.Value:
    value = ir.Constant(ir.ArrayType(vectors[0].type, len(vectors)), None)
    for index, vector in enumerate(vectors):
        value = builder.insert_value(value, vector, index)
    return value


def shuffle(builder: ir.IRBuilder, vector: ir.Value, picks: Sequence[int], second: ir.Value | None = None) -> ir.Value:
    """Picks beyond `vector` come from `second`, or are zero."""
    second = ir.Constant(vector.type, None) if second is None else second
    return builder.shuffle_vector(vector, second, ir.Constant(ir.VectorType(INT, len(picks)), list(picks)))


def resized(builder: ir.IRBuilder, vector: ir.Value, width: int) -> ir.Value:
    """The vector, cut to this width or padded with zeros."""
    return shuffle(builder, vector, [min(index, vector.type.count) for index in range(width)])


def vector_of(builder: ir.IRBuilder, scalars: Sequence[ir.Value]) -> ir.Value:
    vector = ir.Constant(ir.VectorType(scalars[0].type, len(scalars)), None)
    for index, scalar in enumerate(scalars):
        vector = builder.insert_element(vector, scalar, INT(index))
    return vector


def broadcast(builder: ir.IRBuilder, scalar: ir.Value, width: int) -> ir.Value:
    return shuffle(builder, vector_of(builder, [scalar]), [0] * width)


def signed(builder: ir.IRBuilder, vector: ir.Value, signs: Sequence[int]) -> ir.Value:
    return builder.fmul(vector, ir.Constant(vector.type, [float(sign) for sign in signs]), flags=FUSE)


def totals(builder: ir.IRBuilder, vectors: list[ir.Value]) -> ir.Value:
    """The vector of the sums of `vectors`, by a tree of pairwise additions that share their shuffles."""
    count, width = len(vectors), vectors[0].type.count
    padded = 1 << (width - 1).bit_length()
    vectors = [resized(builder, vector, padded) for vector in vectors]
    while len(vectors) > 1 or padded > 1:
        size = vectors[0].type.count * min(len(vectors), 2)
        pairs = list(zip(vectors[::2], [*vectors[1::2], None], strict=False))
        if padded == 1:
            vectors = [shuffle(builder, a, range(size), b) for a, b in pairs]
            continue
        halves = [[shuffle(builder, a, range(start, size, 2), b) for start in (0, 1)] for a, b in pairs]
        vectors, padded = [builder.fadd(even, odd, flags=FUSE) for even, odd in halves], padded // 2
    return shuffle(builder, vectors[0], range(count))


def prefetch(builder: ir.IRBuilder, address: ir.Value, size: int) -> None:
    """Prefetches `size` bytes that lie `AHEAD` of the address. A prefetch cannot fault, even beyond an array."""
    start = builder.bitcast(address, ir.IntType(8).as_pointer())
    kind = ir.FunctionType(ir.VoidType(), [start.type, INT, INT, INT])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    for offset in range(AHEAD, AHEAD + size, 64):
        builder.call(function, [builder.gep(start, [INT(offset)]), INT(0), INT(3), INT(1)])
