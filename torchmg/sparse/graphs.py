"""Coarse points and interpolation weights from the strong connections of a graph. All of it runs on the host."""

from dataclasses import dataclass
from functools import cache
from types import ModuleType

import numpy as np
from numpy.typing import NDArray

from torchmg.sparse.lazy import without_collection
from torchmg.sparse.pattern import Pattern
from torchmg.sparse.structure import Indices, Unsorted, run, threads


@dataclass(frozen=True)
class Dependence:
    """Row i needs `needs[starts[i]:need_ends[i]]`, and is needed by `serves[serve_starts[i]:serve_ends[i]]`."""

    starts: Indices
    needs: Indices
    need_ends: Indices
    serve_starts: Indices
    serves: Indices
    serve_ends: Indices

    def split(self, visit: Indices) -> Indices:
        """Coarse points, in the order of `visit`, such that each other row that needs any needs one of them.

        This is Ruge and Stüben's first pass: the point on which most others depend is taken next.
        """
        kernels, priority, needed = _kernels(), self.serve_ends - self.serve_starts, self.need_ends - self.starts
        state = np.where((priority > 0) | (needed > 0), np.uint8(kernels.UNDECIDED), np.uint8(kernels.FINE))
        highest, queue = 2 * int(priority.max()), np.empty(2 * (len(visit) + int(needed.sum())), np.int32)
        lists = self.starts, self.needs, self.need_ends, self.serve_starts, self.serves, self.serve_ends
        heads, tails = np.full((2, highest + 1), -1, np.int32)
        run(kernels.split, len(visit), 0, *lists, visit, state, priority, highest, heads, tails, queue)
        return visit[state[visit] == kernels.COARSE]


@dataclass(frozen=True)
class Strong:
    """Row i depends strongly on `needs[starts[i]:need_ends[i]]`, with `strengths`. It `serves` rows that need it."""

    starts: Indices
    needs: Indices
    need_ends: Indices
    serves: Indices
    serve_ends: Indices
    strengths: NDArray
    largest: NDArray

    @classmethod
    def of(cls, pattern: Pattern, values: NDArray, vector: NDArray, threshold: float, opposed: float) -> "Strong":
        """For symmetric real values a, a connection weighs -v_i a_ij v_j, or `opposed` times its negative.

        It is strong if it has the share `threshold` of the heaviest in its row.
        """
        size, entries = pattern.height, pattern.entries
        given = pattern.offsets, pattern.columns, values, vector, np.array([opposed, threshold]), np.empty(size)
        needs, need_ends, serves, serve_ends = (np.empty(count, np.int32) for count in (entries, size) * 2)
        strengths = np.empty(entries, np.float32)
        run(_kernels().strongest, size, 2 * entries, *given)
        run(_kernels().strong, size, 4 * entries, *given, needs, need_ends, strengths, serves, serve_ends)
        return cls(pattern.offsets[:-1], needs, need_ends, serves, serve_ends, strengths, given[-1])

    def count(self) -> int:
        return int((self.need_ends - self.starts).sum())

    def coupled(self, visit: Indices) -> Indices:
        """Those of these rows that depend on any."""
        return visit[(self.need_ends > self.starts)[visit]]

    def split(self, visit: Indices) -> Indices:
        return Dependence(self.starts, self.needs, self.need_ends, self.starts, self.serves, self.serve_ends).split(
            visit
        )

    def thinned(self, centres: Indices) -> Indices:
        """The coarse points without those within two strong steps of an earlier one, which is aggressive coarsening."""
        covered, kept = np.zeros(len(self.starts), np.uint8), np.empty(len(centres), bool)
        run(_kernels().thin, len(centres), 0, self.starts, self.serves, self.serve_ends, centres, covered, kept)
        return centres[kept]


class Weights:
    """Each row's interpolation weights from at most `most` coarse points, none below `smallest` times its largest.

    Weights spread outwards from the `centres`: a row takes the weighted mean over its strong neighbours that have any.
    """

    def __init__(self, graph: Strong, centres: Indices, most: int, smallest: float) -> None:
        size, self.width, self.graph, self.most, self.smallest = len(graph.starts), len(centres), graph, most, smallest
        self.centres = centres
        self.parents, self.weights = np.full((size, most), self.width, np.int32), np.zeros((size, most), np.float32)
        self.counts, self.resistances = np.zeros(size, np.int32), np.zeros(size)
        self.parents[centres, 0], self.weights[centres, 0], self.counts[centres] = np.arange(self.width), 1, 1
        self.fine = waiting = np.flatnonzero((self.counts == 0) & (graph.need_ends > graph.starts)).astype(np.int32)
        while len(waiting):
            self._average(waiting)
            before, waiting = len(waiting), waiting[self.counts[waiting] == 0]
            if len(waiting) == before:
                break
        self.complete = not len(waiting)

    def smooth(self, in_series: bool) -> None:
        """Each row that is not coarse looks at all its strong neighbours once more.

        With `in_series`, a neighbour that is weakly tied to its own coarse points counts less. Two rows that are
        tightly bound then get the same weights, as in extended+i interpolation.
        """
        if not in_series:
            self.resistances[:] = 0
        self._average(self.fine)

    def _average(self, rows: Indices) -> None:
        """Averages the weights of all these rows at once, which is a step of Jacobi's iteration."""
        graph, kernels, work = self.graph, _kernels(), 40 * len(rows)
        shape = len(rows), self.most
        new = np.empty(shape, np.int32), np.empty(shape, np.float32), np.empty(len(rows))
        both = rows, self.most, self.parents, self.weights, self.resistances, *new
        scratch = (np.zeros(threads() * (self.width + 1), dtype) for dtype in (np.float64, np.int32))
        run(
            kernels.average, len(rows), work, graph.starts, graph.needs, graph.need_ends, graph.strengths,
            graph.largest, *both, round(100 * self.smallest), self.width, *scratch,
        )  # fmt: skip
        run(kernels.put, len(rows), work, *both, self.width, self.counts)

    def unsorted(self) -> Unsorted:
        return Unsorted(self._offsets(), self.parents[self.parents < self.width], self.width)

    def packed(self, places: Indices) -> tuple[Pattern, NDArray]:
        """The pattern and its weights, with coarse point j as column `places[j]`."""
        offsets, places = self._offsets(), np.append(places, np.int32(self.width))
        columns, values = np.empty(offsets[-1], np.int32), np.empty(offsets[-1], np.float32)
        arguments = self.most, self.parents, self.weights, places, offsets, columns, values
        run(_kernels().pack, len(self.counts), 4 * len(columns), *arguments)
        return Pattern(offsets, columns, self.width), values

    def _offsets(self) -> Indices:
        offsets = np.zeros(len(self.counts) + 1, np.int32)
        np.cumsum(self.counts, out=offsets[1:])
        return offsets


def components(pattern: Pattern, blocks: NDArray) -> tuple[int, Indices]:
    """How many sets of unknowns the non-zero numbers of a symmetric matrix join, and the set of each unknown."""
    labels, joined = np.arange(pattern.height * blocks.shape[1], dtype=np.int32), np.ascontiguousarray(blocks != 0)
    run(_kernels().components, pattern.height, 0, pattern.offsets, pattern.columns, joined, blocks.shape[1], labels)
    return int(labels.max()) + 1, labels


def deepest_well(lefts: Indices, rights: Indices, levels: Indices, tops: Indices) -> int:
    """How far the highest point of a set of points can lie above every path from there to a point that is as high.

    Each point has its height in `tops`, each edge from `lefts` to `rights` has its own in `levels`, and a path is as
    high as its lowest edge. Heights must fit into 16 bits, so that they are sorted in linear time.
    """
    order = np.argsort(-levels.astype(np.int16), kind="stable").astype(np.int32)
    labels, depth = np.arange(len(tops), dtype=np.int32), np.zeros(1, np.int32)
    run(_kernels().deepest_well, len(order), 0, order, lefts, rights, levels, tops, labels, depth)
    return int(depth[0])


def stages_of(offsets: NDArray, columns: NDArray, smallest: int, largest: int) -> tuple[Indices, Indices]:
    """The stage and the group of each row of a lower triangle. A row needs only its group and earlier stages.

    Groups have at most the `smallest` size in the first stage, and twice as much in each next, up to the `largest`.
    """
    count = len(offsets) - 1
    stages, labels = np.zeros(count, np.int32), np.arange(count, dtype=np.int32)
    sizes, seen = np.ones(count, np.int32), np.full(count, -1, np.int32)
    indices = (np.ascontiguousarray(array, np.int32) for array in (offsets, columns))
    run(_kernels().stages, count, 0, *indices, smallest, largest, stages, labels, sizes, seen)
    return stages, labels


@cache
def _kernels() -> ModuleType:
    with without_collection():
        from torchmg.sparse.compiled import graph_kernels
    return graph_kernels
