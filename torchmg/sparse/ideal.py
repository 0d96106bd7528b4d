"""The steps of approximate ideal restriction (AIR) on a matrix of numbers. All of it runs on the host.

Split the unknowns into coarse and fine points. The restriction R = (1, -D_cf D_ff⁻¹) is *ideal*: after its coarse
correction no error is left on the coarse points, whatever the interpolation, and relaxing the fine points removes the
rest. Here a few steps of Jacobi's iteration stand for D_ff⁻¹. They start from the transposed interpolation, so that R
keeps constants as the left near-null vector, which regions of high conductance need.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from types import ModuleType
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from torchmg.sparse.graphs import Dependence
from torchmg.sparse.lazy import without_collection
from torchmg.sparse.pattern import Pattern
from torchmg.sparse.structure import SAMPLE, SAMPLE_STRIDE, Indices, Rows, Unsorted, run, threads, transposed

WINDOW, LENGTHS = 4096, 64
"""Rows are sorted by length within windows of so many, and so many lengths are told apart."""
APART = 8
"""Each thread's counter has a line of the cache to itself."""


class Strength(NamedTuple):
    """Which couplings count as strong. Each is first divided by its row's diagonal element."""

    opposed: float
    """The factor on one that has the diagonal's own sign."""
    share: float
    """The share of the row's strongest that it needs."""
    least: float
    """A row whose strongest is below this has none."""


class Truncation(NamedTuple):
    least_weight: float
    """The smallest weight that the restriction keeps. That of a coarse point itself is 1."""
    least_coupling: float
    """A coupling of the coarse operator below this share of its row's largest is added to the diagonal instead."""


@dataclass(frozen=True)
class Draft:
    """A matrix in the making. Its `values`, of any type, lie beside the columns of its `rows`."""

    rows: Rows
    values: NDArray

    @property
    def height(self) -> int:
        return len(self.rows.starts)

    @cached_property
    def entries(self) -> int:
        return int((self.rows.ends - self.rows.starts).sum())

    def column_sums(self, weights: NDArray, width: int) -> NDArray:
        """The sum of the rows, each times its weight."""
        sums = np.zeros((threads(), width), weights.dtype)
        run(_kernels().column_sums, self.height, 10 * self.height, *self.rows, self.values, weights, sums, width)
        return sums.sum(axis=0)

    def with_rows_times(self, factors: NDArray) -> "Draft":
        """For a matrix whose rows follow each other without gaps."""
        return Draft(self.rows, self.values * factors.repeat(self.rows.ends - self.rows.starts))

    def with_columns_times(self, factors: NDArray) -> "Draft":
        order = np.arange(self.height, dtype=np.int32)
        pattern, values = self.sorted(order, np.arange(len(factors), dtype=np.int32))
        scaled = (values * factors[pattern.columns]).astype(values.dtype)
        return Draft(Rows.of(pattern.offsets, pattern.columns), scaled)

    def sorted(
        self, order: Indices, places: Indices, colours: tuple[int, ...] | None = None
    ) -> tuple[Pattern, NDArray]:
        """The pattern and its values, with row `order[i]` as row i, and column j moved to `places[j]`."""
        targets = np.empty(len(self.values), np.int32)
        pattern = Pattern(*self.rows.sorted(order, places, targets), len(places), colours)
        values = np.empty(pattern.entries, self.values.dtype)
        run(_kernels().scatter, self.height, 2 * len(values), *self.rows[:2], targets, self.values, values)
        return pattern, values


@dataclass(frozen=True)
class Reduction:
    """A square matrix with the `inverses` of its diagonal, and its coarse points.

    Those are the rows `centres`, and `numbers` has each row's place among them, or -1.
    """

    matrix: Draft
    inverses: NDArray
    centres: Indices
    numbers: Indices

    @classmethod
    def of(cls, matrix: Draft, inverses: NDArray, visit: Indices, strength: Strength) -> "Reduction":
        """With Ruge and Stüben's coarse points, numbered as in `visit`."""
        kernels, size = _kernels(), matrix.height
        bounds = np.zeros(size + 1, np.int32)
        np.cumsum(matrix.rows.ends - matrix.rows.starts, out=bounds[1:])
        needs, serves = np.empty(bounds[-1] + 1, np.int32), np.empty(bounds[-1], np.int32)
        need_ends, serve_starts, serve_ends = np.zeros((3, size), np.int32)
        needed = bounds[:-1], needs, need_ends
        run(kernels.strong, size, 4 * len(needs), *matrix.rows, matrix.values, inverses, np.array(strength), *needed)
        run(kernels.served, size, 0, *needed, need_ends > bounds[:-1], serve_starts, serves, serve_ends)
        return cls.onto(matrix, inverses, Dependence(*needed, serve_starts, serves, serve_ends).split(visit))

    @classmethod
    def onto(cls, matrix: Draft, inverses: NDArray, centres: Indices) -> "Reduction":
        numbers = np.full(matrix.height, -1, np.int32)
        numbers[centres] = np.arange(len(centres))
        return cls(matrix, inverses, centres, numbers)

    def colour_order(self, visit: Indices) -> tuple[Indices, tuple[int, ...]]:
        """The rows sorted by colour, and the bounds of the colours. Those of the coarse points come first, so that a
        reverse sweep relaxes the fine points before them. Nearby rows of one colour are sorted by length, so that a
        processor foresees where each ends."""
        size = self.matrix.height
        colours = np.full(size, -1, np.int32)
        run(_kernels().colour, size, 0, *self.matrix.rows, visit, self.numbers, np.zeros(size, np.int64), colours)
        colours += (self.numbers < 0) * (colours.max() + 1)
        counts = np.bincount(colours)
        lengths = np.minimum(self.matrix.rows.ends - self.matrix.rows.starts, LENGTHS - 1)[visit]
        windows = np.arange(size) // max(WINDOW, size * LENGTHS // 2**16 + 1)
        visit = visit[np.argsort((windows * LENGTHS + lengths).astype(np.uint16), kind="stable")]
        keys = colours.astype(np.min_scalar_type(len(counts)))[visit]  # NumPy sorts short integers by radix.
        return visit[np.argsort(keys, kind="stable")], (0, *counts[counts > 0].cumsum().tolist())

    @cached_property
    def parents(self) -> Indices:
        """The coarse point that each row copies in the interpolation, or -1."""
        matrix, parents = self.matrix, np.empty(self.matrix.height, np.int32)
        arguments = *matrix.rows, matrix.values, self.inverses, self.numbers, parents
        run(_kernels().one_point, matrix.height, 4 * matrix.height, *arguments)
        return parents

    @cached_property
    def _children(self) -> Unsorted:
        return transposed(copying(self.parents, len(self.centres)))[0]

    @cached_property
    def _factors(self) -> NDArray:
        return -self.inverses * (self.numbers < 0)

    def restriction(self, steps: int, truncation: Truncation, dtype: DTypeLike) -> Draft:
        """So many steps from the sums over each coarse point's children.

        A dropped weight goes to the parent of its column. Otherwise some of a residual would be lost, and the lowest
        modes would magnify that loss.
        """
        matrix, result = self.matrix, self._rows_of_restriction(steps, truncation, dtype, 1)
        sums = (self.parents >= 0).astype(matrix.values.dtype)
        for _ in range(steps):
            sums += self._factors * matrix.column_sums(sums, matrix.height)
        deficits = sums - result.column_sums(np.ones(result.height, sums.dtype), matrix.height)
        arguments = *result.rows, result.values, self.parents, deficits
        run(_kernels().restore_sums, result.height, 20 * result.height, *arguments)
        return result

    def estimated_entries(self, steps: int, truncation: Truncation, dtype: DTypeLike) -> float:
        """Those of the coarse operator, from a sample of its rows."""
        stride = min(len(self.centres) // SAMPLE | 1, SAMPLE_STRIDE)
        return (
            stride
            * self.coarse(self._rows_of_restriction(steps, truncation, dtype, stride), truncation, stride).entries
        )

    def coarse(self, restriction: Draft, truncation: Truncation, stride: int = 1) -> Draft:
        """R D A, for an R with the rows of every so many coarse points. Each row begins with its diagonal element."""
        matrix, size = self.matrix, len(self.centres) + 2
        factors = *restriction.rows, restriction.values, *matrix.rows, matrix.values, self.parents
        settings = np.array([size, truncation.least_coupling, stride], float)
        scratch = np.zeros(size * threads(), matrix.values.dtype), np.empty(size * threads(), np.int32)
        return self._made(_kernels().coarse_rows, (*factors, settings, *scratch), matrix.values.dtype, stride)

    def _rows_of_restriction(self, steps: int, truncation: Truncation, dtype: DTypeLike, stride: int) -> Draft:
        matrix, size = self.matrix, self.matrix.height + 1
        given = *matrix.rows, matrix.values, self._factors, self.centres, *self._children[:2]
        settings = np.array([size, steps, truncation.least_weight, stride], float)
        scratch = np.zeros(2 * size * threads(), matrix.values.dtype), np.empty(2 * size * threads(), np.int32)
        return self._made(_kernels().restriction, (*given, settings, *scratch), dtype, stride)

    def _made(
        self, kernel: Callable[..., None], arguments: tuple[NDArray | int, ...], dtype: DTypeLike, stride: int
    ) -> Draft:
        """A matrix with a row for every so many coarse points. Room that is not written to takes no memory."""
        count, room = -(-len(self.centres) // stride), 2 * self.matrix.entries // stride + 1
        while True:
            used = np.zeros(APART * threads(), np.int64)
            rows = Rows(np.empty(count, np.int64), np.empty(count, np.int64), np.empty(room * threads(), np.int32))
            values = np.empty(len(rows.columns), dtype)
            run(kernel, count, 100 * count, *arguments, used, room, *rows, values)
            if used.max() <= room:
                return Draft(rows, values)
            room *= 4


def copying(parents: Indices, width: int) -> Unsorted:
    """The pattern in which each row has the column of its parent, unless that is -1."""
    has_parent = parents >= 0
    offsets = np.zeros(len(parents) + 1, np.int32)
    np.cumsum(has_parent, out=offsets[1:])
    return Unsorted(offsets, parents[has_parent], width)


@cache
def _kernels() -> ModuleType:
    with without_collection():
        from torchmg.sparse.compiled import ideal_kernels
    return ideal_kernels
