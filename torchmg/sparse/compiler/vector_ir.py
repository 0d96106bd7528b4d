"""Building blocks of LLVM vector code."""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

from llvmlite import ir
from numba.core import cgutils
from numba.core.registry import cpu_target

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


def multiplied_onto(builder: ir.IRBuilder, total: ir.Value | None, a: ir.Value, b: ir.Value) -> ir.Value:
    """total + a b in one instruction, or a b without a total."""
    term = builder.fmul(a, b, flags=FUSE)
    return term if total is None else builder.fadd(total, term, flags=FUSE)


def plus_i_times(builder: ir.IRBuilder, a: ir.Value, b: ir.Value) -> ir.Value:
    """a + i b for complex numbers."""
    width = a.type.count
    swapped = shuffle(builder, b, [place ^ 1 for place in range(width)])
    return multiplied_onto(builder, a, swapped, ir.Constant(a.type, [-1.0, 1.0] * (width // 2)))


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


def side_by_side(builder: ir.IRBuilder, vectors: Sequence[ir.Value], width: int) -> ir.Value:
    """The first `width` numbers of each of one or two vectors."""
    picks = [index * vectors[0].type.count + place for index in range(len(vectors)) for place in range(width)]
    return shuffle(builder, vectors[0], picks, vectors[-1])


def has_feature(name: str) -> bool:
    """Whether the processor that code is generated for has the instructions that LLVM knows by this name."""
    return f"+{name}" in cpu_target.target_context.codegen().magic_tuple()[2].split(",")


def fence(builder: ir.IRBuilder, vectors: Sequence[ir.Value]) -> None:
    """Makes the compiler finish these vectors here, and start no later load before. It emits no instruction.

    With the 16 registers of AVX2, the compiler would otherwise put sums off until their terms no longer fit.
    """
    count = 8 if vectors[0].type.element == ir.FloatType() else 4
    if not has_feature("avx2") or has_feature("avx512f") or vectors[0].type.count % count:
        return
    for vector, first in product(vectors, range(0, vectors[0].type.count, count)):
        register = shuffle(builder, vector, range(first, first + count))
        builder.asm(ir.FunctionType(ir.VoidType(), [register.type]), "", "x,~{memory}", [register], side_effect=True)


class Line(NamedTuple):
    """A cache line that will be needed soon."""

    address: ir.Value
    is_written: bool


def lines_beyond(
    builder: ir.IRBuilder, address: ir.Value, size: int, distance: int = AHEAD, is_written: bool = False
) -> list[Line]:
    """Those of `size` bytes that lie at this distance beyond the address."""
    start = builder.bitcast(address, ir.IntType(8).as_pointer())
    return [Line(builder.gep(start, [INT(offset)]), is_written) for offset in range(distance, distance + size, 64)]


def prefetch(builder: ir.IRBuilder, lines: Sequence[Line]) -> None:
    """A prefetch cannot fault, even beyond an array."""
    for address, is_written in lines:
        kind = ir.FunctionType(ir.VoidType(), [address.type, INT, INT, INT])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, INT(int(is_written)), INT(3), INT(1)])


def prefetch_share(builder: ir.IRBuilder, lines: Sequence[Line], step: int, steps: int) -> None:
    """Prefetches one step's share of the lines, which are spread evenly over so many steps."""
    prefetch(builder, lines[step * len(lines) // steps : (step + 1) * len(lines) // steps])
