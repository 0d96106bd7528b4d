"""The primitives on CPU tensors. `reference` says what each computes."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from torchmg.sparse.compiled import kernels
from torchmg.sparse.compiled.launch import Recording, launch, recording, run, threads
from torchmg.sparse.compiled.memory import empty
from torchmg.sparse.matrix import BlockMatrix, Splitting
from torchmg.sparse.pattern import Indices, Pattern

BATCH = 4
"""The best number of right-hand sides to solve together: four single-precision doublets fill a 512-bit register."""
MAX_LANES = 8
"""Wider batches are cut up, since a kernel's registers grow with the width."""


def multiply(matrix: BlockMatrix, x: Tensor, base: Tensor | None, sign: int) -> Tensor:
    if x.shape[2] > MAX_LANES:
        return torch.cat([multiply(matrix, part, bases, sign) for part, bases in _narrowed(x, base)], dim=2)
    pattern, blocks = matrix.pattern, _plain(matrix.blocks)
    y = empty((pattern.height, matrix.block_shape[0], x.shape[2]), torch.promote_types(blocks.dtype, x.dtype))
    launch(
        kernels.multiply, matrix.quaternion, [(0, pattern.height)], _work(matrix, x),
        pattern.offsets, pattern.offsets[1:], pattern.columns, blocks, _plain(x),
        y if base is None else _plain(base), y, 0 if base is None else sign,
    )  # fmt: skip
    return y


def sweep(
    splitting: Splitting, rhs: Tensor, start: Tensor | None, reverse: bool, remainder: bool
) -> tuple[Tensor, Tensor | None]:
    if rhs.shape[2] > MAX_LANES:
        xs, rests = zip(*(sweep(splitting, *pair, reverse, remainder) for pair in _narrowed(rhs, start)), strict=True)
        return torch.cat(xs, dim=2), torch.cat(rests, dim=2) if remainder else None
    matrix, pattern = splitting.matrix, splitting.matrix.pattern
    blocks, work = _plain(matrix.blocks), _work(matrix, rhs)
    fresh, stale = _halves(pattern, reverse)
    spans = list(pairwise(pattern.colours or ()))
    x = empty(rhs.shape, rhs.dtype)
    defects = empty(rhs.shape, rhs.dtype) if remainder else x
    launch(
        kernels.sweep, matrix.quaternion, spans[::-1] if reverse else spans, work,
        *fresh, *stale, pattern.columns, blocks, splitting.inverses, _plain(rhs),
        x if start is None else _plain(start), x, defects, start is not None, remainder,
    )  # fmt: skip
    if not remainder:
        return x, None
    # The sweep has subtracted the fresh entries already, so the matrix is read once in all.
    rows = [(0, pattern.height)]
    launch(kernels.multiply, matrix.quaternion, rows, work, *stale, pattern.columns, blocks, x, defects, defects, -1)
    return x, defects


def sample(pattern: Pattern, left: Tensor, right: Tensor, quaternion: bool, base: Tensor | None, sign: int) -> Tensor:
    if left.shape[2] > MAX_LANES:
        for lefts, rights in zip(left.split(BATCH, dim=2), right.split(BATCH, dim=2), strict=True):
            base = blocks = sample(pattern, lefts, rights, quaternion, base, sign)
        return blocks
    blocks = _new_blocks(pattern, left, right, quaternion)
    _sample(pattern, (pattern.offsets, pattern.offsets[1:]), left, right, quaternion, base, sign, blocks)
    return blocks


def sample_halves(
    pattern: Pattern, fresh: tuple[Tensor, Tensor], stale: tuple[Tensor, Tensor], quaternion: bool, reverse: bool
) -> Tensor:
    if fresh[0].shape[2] > MAX_LANES:
        parts = zip(*(vectors.split(BATCH, dim=2) for vectors in (*fresh, *stale)), strict=True)
        return torch.stack([sample_halves(pattern, p[:2], p[2:], quaternion, reverse) for p in parts]).sum(dim=0)
    blocks = _new_blocks(pattern, *fresh, quaternion)
    for entries, (left, right) in zip(_halves(pattern, reverse), (fresh, stale), strict=True):
        _sample(pattern, entries, left, right, quaternion, None, -1, blocks)
    return blocks


def product(left: BlockMatrix, right: BlockMatrix, pattern: Pattern) -> Tensor:
    blocks = empty((pattern.entries, left.blocks.shape[1], right.blocks.shape[2]), left.blocks.dtype)
    slots = np.full(threads() * pattern.width, -1, dtype=np.int32)
    work = _work(left, right.blocks) * right.pattern.entries // right.pattern.height
    launch(
        kernels.product, left.quaternion, [(0, pattern.height)], work,
        left.pattern.offsets, left.pattern.columns, _plain(left.blocks),
        right.pattern.offsets, right.pattern.columns, _plain(right.blocks),
        pattern.offsets, pattern.columns, blocks, slots, pattern.width,
    )  # fmt: skip
    return blocks


def mirror(pattern: Pattern, blocks: Tensor, quaternion: bool) -> Tensor:
    count, rows, columns = blocks.shape
    result = empty(blocks.shape if quaternion else (count, columns, rows), blocks.dtype)
    launch(kernels.mirror, quaternion, [(0, count)], blocks.numel(), pattern.transposition[1], _plain(blocks), result)
    return result


def gather(pattern: Pattern, x: Tensor, factors: Tensor, dtype: torch.dtype) -> Tensor:
    if x.shape[2] > MAX_LANES:
        parts = zip(x.split(BATCH, dim=2), factors.split(BATCH), strict=True)
        return torch.cat([gather(pattern, *part, dtype) for part in parts], dim=2)
    y = empty((pattern.height, *x.shape[1:]), dtype)
    _over_sites(kernels.gather, y, pattern.columns, _plain(x), _numbers(factors), y)
    return y


def dot(a: Tensor, b: Tensor) -> Tensor:
    sums = _sums(a)
    _over_sites(kernels.dot, a, _plain(a), _plain(b), sums)
    return sums.sum(dim=0)


def combine(x: Tensor, factors: Tensor, y: Tensor, out: Tensor | None) -> Tensor:
    out = empty(x.shape, x.dtype) if out is None else out
    _over_sites(kernels.combine, x, _plain(x), _numbers(factors), _plain(y), out)
    return out


def advance(steps: Tensor, direction: Tensor, image: Tensor, x: Tensor, residual: Tensor, rounded: Tensor) -> Tensor:
    sums = _sums(x)
    _over_sites(kernels.advance, x, _numbers(steps), _plain(direction), _plain(image), x, residual, rounded, sums)
    return sums.sum(dim=0)


def replayed(function: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    """Records the kernels that the first call launches, and runs them all in one call from then on."""
    recorded: list = []

    def call(x: Tensor) -> Tensor:
        if x.shape[2] > MAX_LANES:
            return function(x)
        if not recorded:
            source, tape = empty(x.shape, x.dtype).copy_(x), Recording()
            token = recording.set(tape)
            try:
                result = function(source)
            finally:
                recording.reset(token)
            program = np.array(tape.lines, dtype=np.int64)
            recorded.extend((source, result, program, program == source.data_ptr(), tape))
            return result
        source, result, program, reads_source, _ = recorded
        if x.shape != source.shape or x.dtype != source.dtype:
            return function(x)
        x = _plain(x)
        run(np.where(reads_source, x.data_ptr(), program))
        return result

    return call


def _plain(tensor: Tensor) -> Tensor:
    """The tensor with its values in memory as they read, in C order."""
    return tensor.resolve_conj().resolve_neg().contiguous()


def _numbers(tensor: Tensor) -> Tensor:
    return _plain(tensor.to(torch.float64))


def _sums(vectors: Tensor) -> Tensor:
    return torch.zeros((threads(), vectors.shape[2]), dtype=torch.float64, device="cpu")


def _work(matrix: BlockMatrix, vectors: Tensor) -> int:
    rows, columns = matrix.block_shape
    return matrix.pattern.entries * rows * columns * vectors.shape[2]


def _over_sites(kernel: Callable, like: Tensor, *arguments: object) -> None:
    launch(kernel, False, [(0, len(like))], like.numel(), *arguments)


def _narrowed(vectors: Tensor, optional: Tensor | None) -> list[tuple[Tensor, Tensor | None]]:
    starts = range(0, vectors.shape[2], BATCH)
    return [(vectors[..., i : i + BATCH], None if optional is None else optional[..., i : i + BATCH]) for i in starts]


def _halves(pattern: Pattern, reverse: bool) -> tuple[tuple[Indices, Indices], tuple[Indices, Indices]]:
    """Each row's (first, last) entries that couple to rows relaxed before it, and the others."""
    split = pattern.derived("above", lambda: pattern.diagonal + 1) if reverse else pattern.diagonal
    lower, upper = (pattern.offsets, split), (split, pattern.offsets[1:])
    return (upper, lower) if reverse else (lower, upper)


def _new_blocks(pattern: Pattern, left: Tensor, right: Tensor, quaternion: bool) -> Tensor:
    return empty((pattern.entries, left.shape[1], 1 if quaternion else right.shape[1]), left.dtype)


def _sample(
    pattern: Pattern, entries: tuple[Indices, Indices], left: Tensor, right: Tensor, quaternion: bool,
    base: Tensor | None, sign: int, blocks: Tensor,
) -> None:  # fmt: skip
    launch(
        kernels.sample, quaternion, [(0, pattern.height)], blocks.numel() * left.shape[2] * 2,
        *entries, pattern.columns, _plain(left), _plain(right), blocks if base is None else _plain(base), blocks,
        base is not None, sign < 0,
    )  # fmt: skip
