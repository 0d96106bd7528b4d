"""Gauss-Seidel on a matrix whose rows are divided among ranks. It is the same sweep as on one rank."""

from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import torch
from torch import Tensor

from torchmg.sparse import parts
from torchmg.sparse.distributed.split_products import inner
from torchmg.sparse.matrix import BlockMatrix, Splitting
from torchmg.sparse.pattern import Pattern
from torchmg.sparse.products import residual
from torchmg.sparse.relaxation import sweep_down, sweep_up


@dataclass(frozen=True)
class Stage:
    """Some colours, whose `rows` are coupled to each other only within a rank. A rank may have none of them."""

    rows: slice
    before: BlockMatrix | None
    within: Splitting | None
    after: BlockMatrix | None


def stages_of(matrix: BlockMatrix, bounds: tuple[int, ...]) -> list[Stage]:
    height, stages = matrix.pattern.height, []
    for index, (first, last) in enumerate(pairwise(bounds)):
        rows, within = range(first, last), None
        before = parts.submatrix(matrix, rows, range(first), ("before", index)) if index else None
        after = (
            parts.submatrix(matrix, rows, range(last, height), ("after", index)) if index < len(bounds) - 2 else None
        )
        if rows:
            own = parts.submatrix(inner(matrix), rows, rows)
            colours = tuple(sorted({row - first for row in matrix.pattern.colours or () if first <= row <= last}))
            coloured = partial(Pattern, own.pattern.offsets, own.pattern.columns, len(rows), colours)
            pattern = own.pattern.derived("coloured", coloured)
            within = Splitting.of(BlockMatrix(pattern, own.blocks, matrix.quaternion, hermitian=True))
        stages.append(Stage(slice(first, last), before, within, after))
    return stages


def sweep(stages: list[Stage], rhs: Tensor, start: Tensor | None, up: bool) -> Tensor:
    """Down the stages or `up`, with an exchange of ghosts before each."""
    done = rhs[:0]
    for stage in stages[::-1] if up else stages:
        solved, unsolved = (stage.after, stage.before) if up else (stage.before, stage.after)
        left, own = rhs[stage.rows], None if start is None else start[stage.rows]
        if solved is not None:
            left = residual(solved, done, left)
        if unsolved is not None and start is not None:
            left = residual(unsolved, start[: stage.rows.start] if up else start[stage.rows.stop :], left)
        if stage.within is None:
            x = left
        elif up:
            x = sweep_up(stage.within, left, own)
        elif own is None:
            x = sweep_down(stage.within, left)[0]
        else:
            x = own + sweep_down(stage.within, residual(stage.within.matrix, own, left))[0]
        done = torch.cat([x, done] if up else [done, x])
    return done
