"""Products with matrices whose rows are divided among ranks. Each is given the primitive for one rank."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchmg import inputs, transforms
from torchmg.sparse import blocks as algebra
from torchmg.sparse.matrix import BlockMatrix, uploaded
from torchmg.sparse.pattern import Pattern
from torchmg.sparse.recording import off_the_tape
from torchmg.sparse.split_pattern import SplitPattern, fetched, inner_of, terms


def inner(matrix: BlockMatrix) -> BlockMatrix:
    """The part that needs no other rank, without a copy."""
    pattern = matrix.pattern
    return _pieces(matrix, pattern)[0] if isinstance(pattern, SplitPattern) else matrix


def multiply(
    local: Callable, matrix: BlockMatrix, pattern: SplitPattern, x: Tensor, add: Tensor | None, sign: int
) -> Tensor:
    """The inner entries are multiplied while the ghosts are on their way."""
    off_the_tape()
    arrived, (within, beyond) = pattern.ghosts.start(x), _pieces(matrix, pattern)
    y = _times(local, within, x, add, sign)
    rows = uploaded(pattern, "border", pattern.border[0], x)
    return add_rows(y, rows, _times(local, beyond, arrived(), None, sign))


def add_rows(y: Tensor, rows: Tensor, values: Tensor) -> Tensor:
    """y with the values added to these distinct rows. It is overwritten unless it is differentiated."""
    if transforms.tracked(y, values):
        return y.index_add(0, rows, values)
    inputs.reals(y).flatten(1).index_add_(0, rows, inputs.reals(values).flatten(1))  # Torch is far faster on reals.
    return y


def product(local: Callable, left: BlockMatrix, right: BlockMatrix, pattern: SplitPattern) -> BlockMatrix:
    sources = {False: right.blocks[inner_of(right.pattern).entries :]}
    if isinstance(left.pattern, SplitPattern):
        rows = fetched(left.pattern, right.pattern)
        sources[True] = rows.way(right.blocks.index_select(0, pattern.team.uploaded(rows.sent)))
    within = local(inner(left), inner(right), pattern.inner).blocks
    totals = [within, within.new_zeros((pattern.outer.entries, *within.shape[1:]))]
    factors = left.pattern, right.pattern
    for term in pattern.derived("terms", lambda: terms(*factors, pattern.ghosts), *factors):
        blocks = left.blocks.tensor_split([inner_of(left.pattern).entries])[term.is_fetched]
        chosen = sources[term.is_fetched].index_select(0, uploaded(term.right, "entries", term.entries, blocks))
        pair = BlockMatrix(term.left, blocks, left.quaternion), BlockMatrix(term.right, chosen, left.quaternion)
        totals[term.outer] = totals[term.outer] + local(*pair, (pattern.inner, pattern.outer)[term.outer]).blocks
    return BlockMatrix(pattern, torch.cat(totals), left.quaternion)


def adjoint(local: Callable, matrix: BlockMatrix, pattern: SplitPattern) -> BlockMatrix:
    flipped, sent, way, order = pattern.reflection
    within, beyond = _pieces(matrix.uncached(), pattern)
    arrived = way(beyond.blocks.index_select(0, uploaded(pattern, "sent", sent, beyond.blocks)))
    mirrored = algebra.adjoint(arrived.index_select(0, uploaded(pattern, "arrived", order, arrived)), matrix.quaternion)
    return BlockMatrix(flipped, torch.cat([local(within).blocks, mirrored]), matrix.quaternion)


def _pieces(matrix: BlockMatrix, pattern: SplitPattern) -> tuple[BlockMatrix, ...]:
    """The inner part, and the outer one on the rows of the border."""
    if (key := ("pieces", transforms.tracked(matrix.blocks))) not in matrix.prepared:
        parts: tuple[Pattern, Pattern] = pattern.inner, pattern.border[1]
        matrix.prepared[key] = tuple(
            BlockMatrix(part, blocks, matrix.quaternion, matrix.hermitian and part is pattern.inner)
            for part, blocks in zip(parts, matrix.blocks.tensor_split([pattern.inner.entries]), strict=True)
        )
    return matrix.prepared[key]


def _times(local: Callable, matrix: BlockMatrix, x: Tensor, add: Tensor | None, sign: int) -> Tensor:
    """A rank may have no entries. It must still depend on x, to take part in the messages of the backward pass."""
    if matrix.pattern.entries:
        return local(matrix, x, add=add, sign=sign)
    y = (
        matrix.blocks.new_zeros((matrix.pattern.height, matrix.block_shape[0], x.shape[2]))
        if add is None
        else add.clone()
    )
    return y + (x[:0].sum() + matrix.blocks.sum()) if transforms.tracked(x, matrix.blocks) else y
