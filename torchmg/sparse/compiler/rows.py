"""The generator of code for the sum along a row of a matrix."""

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import intrinsic

from torchmg.sparse.compiler.arithmetic import add_product
from torchmg.sparse.compiler.lowering import Lowering, Values
from torchmg.sparse.compiler.tiles import Indices, Sum, Tiles, load_index, load_rows, prefetch_tile
from torchmg.sparse.compiler.vector_ir import lines_beyond, prefetch


@intrinsic
def add_row(
    typing: Context, total: Sum, blocks: Tiles, columns: Indices, begin: types.Integer, end: types.Integer, x: Tiles
) -> Lowering | None:
    """total + Σ blocks[entry] @ x[columns[entry]] over the entries from `begin` to `end`."""
    shape = total.shape
    if (blocks.shape.rows, blocks.shape.lanes, x.shape.lanes) != (shape.rows, x.shape.rows, shape.lanes):
        return None
    size = blocks.shape.rows * blocks.shape.width * blocks.stored.bits // 8

    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values) -> ir.Value:
        start, values, indices, first, last, vectors = arguments
        place = cgutils.alloca_once_value(builder, start)
        if size <= 8:
            prefetch_tile(builder, blocks, values, first)
            prefetch(builder, lines_beyond(builder, builder.gep(indices, [first]), 1))
        with cgutils.for_range(builder, last, start=first) as loop:
            if size > 8:
                prefetch_tile(builder, blocks, values, loop.index)
            rows = load_rows(builder, x, vectors, load_index(builder, indices, loop.index))
            builder.store(add_product(builder, total, builder.load(place), blocks, (values, loop.index), rows), place)
            body = builder.block
        body.terminator.set_metadata("llvm.loop", _not_unrolled(builder.module))
        return builder.load(place)

    return total(total, blocks, columns, begin, end, x), generate


def _not_unrolled(module: ir.Module) -> ir.MDValue:
    """An unrolled loop has two exits to mispredict, and rows are short. A loop's metadata must begin with itself."""
    node = ir.MDValue(module, [], name=str(len(module.metadata)))
    node.operands = node, module.add_metadata(["llvm.loop.unroll.disable"])
    return node
