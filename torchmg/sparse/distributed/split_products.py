"""Products with matrices whose rows are divided among ranks. Each is given the primitive for one rank."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchmg.runtime import inputs, transforms
from torchmg.sparse import blocks as algebra
from torchmg.sparse.backends import compiled_backend, is_compiled
from torchmg.sparse.distributed.split_pattern import SplitPattern, fetched, inner_of, terms
from torchmg.sparse.matrix import BlockMatrix, to_device, uploaded
from torchmg.sparse.pattern import Pattern
from torchmg.sparse.recording import off_the_tape
from torchmg.sparse.vectors import concatenate, empty_like


def inner(matrix: BlockMatrix) -> BlockMatrix:
    """The part that needs no other rank, without a copy."""
    pattern = matrix.pattern
    return _pieces(matrix, pattern)[0] if isinstance(pattern, SplitPattern) else matrix


def multiply(
    local: Callable, matrix: BlockMatrix, pattern: SplitPattern, x: Tensor, add: Tensor | None, sign: int
) -> Tensor:
    """The inner entries are multiplied while the ghosts are on their way."""
    off_the_tape()
    arrived, (within, beyond) = pattern.ghosts.start(x, empty_like), _pieces(matrix, pattern)
    y = _times(local, within, x, add, sign)
    return add_to_border(local, y, pattern, beyond, arrived(), sign)


def add_to_border(
    local: Callable, y: Tensor, pattern: SplitPattern, beyond: BlockMatrix, ghosts: Tensor, factor: float
) -> Tensor:
    """Adds factor × beyond × ghosts to y on the border, in place unless that is differentiated."""
    is_tracked = transforms.tracked(y, beyond.blocks, ghosts)
    if is_compiled(y) and y.shape[2] <= compiled_backend().BATCH and not is_tracked:
        compiled_backend().add_product(beyond, ghosts, pattern.border[0], y, factor)
        return y
    rows = pattern.derived(("border", y.device), lambda: to_device(pattern.border[0].astype(np.int64), y.device))
    values = _times(local, beyond, ghosts, None, 1)
    if is_tracked:  # Torch is far faster on reals.
        total = inputs.reals(y).flatten(1).index_add(0, rows, inputs.reals(values).flatten(1), alpha=factor)
        return torch.view_as_complex(total.view(*y.shape, 2)) if y.is_complex() else total.view(y.shape)
    inputs.reals(y).flatten(1).index_add_(0, rows, inputs.reals(values).flatten(1), alpha=factor)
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
        part = local(*pair, (pattern.inner, pattern.outer)[term.outer]).blocks
        totals[term.outer] = (
            totals[term.outer] + part if transforms.tracked(within, part) else totals[term.outer].add_(part)
        )
    return BlockMatrix(pattern, _joined(*totals), left.quaternion)


def adjoint(local: Callable, matrix: BlockMatrix, pattern: SplitPattern) -> BlockMatrix:
    flipped, sent, way, order = pattern.reflection
    within, beyond = _pieces(matrix.uncached(), pattern)
    arrived = way(beyond.blocks.index_select(0, uploaded(pattern, "sent", sent, beyond.blocks)))
    mirrored = algebra.adjoint(arrived.index_select(0, uploaded(pattern, "arrived", order, arrived)), matrix.quaternion)
    return BlockMatrix(flipped, _joined(local(within).blocks, mirrored), matrix.quaternion)


def _joined(within: Tensor, beyond: Tensor) -> Tensor:
    """The blocks of both parts, in memory that earlier vectors have left."""
    if not (len(within) and len(beyond)):
        return within if len(within) else beyond
    return concatenate(within, beyond)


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
