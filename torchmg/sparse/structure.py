"""Products, orders and colourings of patterns. They are compiled and run on the host; `indexing` has some for a GPU."""

from collections.abc import Callable
from functools import cache
from types import ModuleType
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from torchmg.sparse.lazy import without_collection
from torchmg.sparse.recording import recording_to

Indices = NDArray[np.int32]

MAX_ENTRIES = 2**31 - 1
SAMPLE, SAMPLE_STRIDE = 400, 61
"""Sizes are estimated from at least so many rows, at most so far apart. A prime does not keep step with a lattice."""
WINDOW, SHORT = 1024, 32
"""Rows are sorted by length within windows of so many, whose neighbours stay in the cache. That is done only if they
are on average shorter than `SHORT`."""


class Rows(NamedTuple):
    """A pattern in the making: row i has the distinct `columns` from `starts[i]` to `ends[i]`, in any order."""

    starts: NDArray
    ends: NDArray
    columns: Indices

    @classmethod
    def of(cls, offsets: NDArray, columns: NDArray) -> "Rows":
        bounds = offsets.astype(np.int64)
        return cls(bounds[:-1], bounds[1:], np.ascontiguousarray(columns, np.int32))

    def sorted(self, order: Indices | None, places: Indices, targets: NDArray | None = None) -> tuple[Indices, Indices]:
        """The offsets and ascending columns with row `order[i]` as row i, and column j moved to `places[j]`.

        `targets`, as long as the columns here, is told where each of them has gone.
        """
        kernels = _kernels()
        order = np.arange(len(self.starts), dtype=np.int32) if order is None else order
        lengths, offsets = (self.ends - self.starts)[order], np.zeros(len(order) + 1, np.int32)
        if (total := int(lengths.sum())) > MAX_ENTRIES:
            raise ValueError(f"a matrix of {total} blocks is beyond the limit of {MAX_ENTRIES}")
        np.cumsum(lengths, out=offsets[1:])
        columns, keys = np.empty(total, np.int32), np.empty(threads() * (kernels.RANKED + kernels.LANES), np.int32)
        told = (False, self.starts) if targets is None else (True, targets)
        rows = np.empty(len(order), np.int32)
        rows[order] = np.arange(len(order), dtype=np.int32)
        run(
            kernels.renumber,
            len(order),
            8 * total,
            rows,
            self.starts,
            self.columns,
            places,
            offsets,
            columns,
            keys,
            *told,
        )
        return offsets, columns

    def colour_order(self, visit: Indices | None = None, by_length: bool = False) -> tuple[Indices, tuple[int, ...]]:
        """The rows of a symmetric graph, sorted by a greedy colouring and then as in `visit`, and the bounds.

        `by_length` sorts nearby short rows by their entries on each side of the diagonal. A processor then foresees
        where the loops of a sweep end.
        """
        size, lengths = len(self.starts), self.ends - self.starts
        visit = np.arange(size, dtype=np.int32) if visit is None else visit
        colours = np.full(size, size, np.int32)
        run(_kernels().colour, size, 0, *self, visit, colours, np.full(size + 1, -1, np.int32))
        keys = colours.astype(np.uint16)[visit]  # NumPy sorts these by radix. More colours need 2³¹ entries.
        order, bounds = visit[np.argsort(keys, kind="stable")], (0, *np.bincount(colours).cumsum().tolist())
        if by_length and size > WINDOW and lengths.mean() < SHORT and np.bincount(lengths).max() < 0.9 * size:
            windows = np.unique(np.r_[bounds, :size:WINDOW]).astype(np.int32)
            keys = np.empty(size, np.int64)
            run(_kernels().length_keys, len(windows) - 1, 10 * size, *self, colours, windows, order, keys)
            keys.sort()
            order = order[keys & 2**31 - 1]
        return order, bounds

    def breadth_first(self) -> Indices:
        """An order of the rows in which neighbours are close."""
        visit = np.empty(len(self.starts) + 1, np.int32)
        run(_kernels().breadth_first, len(self.starts), 0, *self, np.zeros(len(visit), bool), visit)
        return visit[:-1]


class Compressed(Protocol):
    """Compressed rows: a `Pattern`, or `Unsorted`."""

    @property
    def offsets(self) -> Indices: ...
    @property
    def columns(self) -> Indices: ...
    @property
    def width(self) -> int: ...


class Unsorted(NamedTuple):
    """Compressed rows whose columns come in any order, and may be repeated."""

    offsets: Indices
    columns: Indices
    width: int

    def transposed(self) -> "Unsorted":
        return transposed(self)[0]


def transposed(pattern: Compressed, sources: bool = False) -> tuple[Unsorted, Indices]:
    """The transposed pattern, with sorted rows. With `sources`, also the entry from which each of its entries comes."""
    offsets, columns = np.zeros(pattern.width + 2, np.int32), np.empty(len(pattern.columns), np.int32)
    height = len(pattern.offsets) - 1
    origins = np.empty(len(columns) * sources, np.int32)
    arguments = pattern.offsets, pattern.columns, pattern.width, offsets, columns, sources, origins
    run(_kernels().transpose, height, 0, *arguments)
    return Unsorted(offsets[:-1], columns, height), origins


def product(*factors: Compressed, estimate: float | None = None) -> Rows:
    """The rows of the product of two or three patterns, which may be `Unsorted`."""
    estimate = estimated_entries(*factors) if estimate is None else estimate
    room = int(0.1 * len(factors[0].columns) + 1.5 * estimate) // threads() + factors[-1].width
    rows, needed = _reach(factors, 1, room)
    return rows if needed <= room else _reach(factors, 1, needed)[0]


def from_table(table: NDArray, width: int) -> tuple[Indices, Indices]:
    """The offsets and ascending columns of the rows `table[i]`, whose columns come in any order and may repeat."""
    bounds, each = np.arange(0, table.size + 1, table.shape[1], dtype=np.int32), np.arange(width + 1, dtype=np.int32)
    given = Unsorted(bounds, np.ascontiguousarray(table, np.int32).ravel(), width)
    return product(given, Unsorted(each, each[:-1], width), estimate=table.size).sorted(None, each[:-1])


def estimated_entries(*factors: Compressed) -> float:
    """The number of entries in their `product`, estimated from a sample of its rows."""
    height = len(factors[0].offsets) - 1
    rows = _reach(factors, min(height // SAMPLE | 1, SAMPLE_STRIDE), 0)[0]
    return float((rows.ends - rows.starts).mean()) * height if height else 0.0


def offsets(rows: Indices, height: int) -> Indices:
    """Where each row starts and ends among entries whose `rows` ascend."""
    result = np.full(height + 1, len(rows), np.int32)
    run(_kernels().starts, len(rows), len(rows), rows, result)
    return result


def diagonal(offsets: Indices, columns: Indices) -> Indices:
    """The entry on the diagonal of each row, or -1."""
    entries = np.empty(len(offsets) - 1, np.int32)
    run(_kernels().diagonal, len(entries), len(columns), offsets, columns, entries)
    return entries


def mirrors(offsets: Indices, columns: Indices) -> Indices:
    """For each entry (i, j) of a square pattern the entry (j, i), or -1."""
    entries = np.full(len(columns), -1, np.int32)
    run(_kernels().mirrors, len(offsets) - 1, 4 * len(columns), offsets, columns, entries)
    return entries


def slots(pattern: Compressed, rows: Indices, columns: Indices, order: Indices, sites: Indices) -> tuple[NDArray, bool]:
    """Where the numbers of a matrix go among the pattern's flattened blocks, and whether no two go to one place.

    Row i of the pattern is the site `order[i]`, and `sites` has the pattern's row for each unknown.
    """
    size = len(sites) // len(order)
    result, taken = np.empty(len(rows), np.int64), np.zeros(len(pattern.columns) * size**2, bool)
    arguments = rows, columns, sites, order, size, pattern.offsets, pattern.columns, result, taken
    run(_kernels().slots, len(rows), 4 * len(rows), *arguments)
    return result, int(np.count_nonzero(taken)) == len(rows)


def run(kernel: Callable[..., None], count: int, work: int, *arguments: NDArray | int) -> None:
    """A kernel over `count` rows of contiguous arrays. `work` is a rough count of its operations, which decides
    whether threads are worth waking. With none, one thread does the rows in order."""
    launch = _launch()
    with recording_to(None):
        pointers = (launch.Pointer(given) if isinstance(given, np.ndarray) else int(given) for given in arguments)
        launch.launch(kernel, False, [(0, count)], int(work), *pointers)


def threads() -> int:
    return _launch().threads()


def _reach(factors: tuple[Compressed, ...], stride: int, room: int) -> tuple[Rows, int]:
    """The rows, which are whole if the room that a thread needed is no more than it had."""
    count, inner = -(-(len(factors[0].offsets) - 1) // stride), factors[1].width + 1
    span, used = inner + factors[-1].width + 1, np.zeros(threads(), np.int64)
    rows = Rows(np.empty(count, np.int64), np.empty(count, np.int64), np.empty(room * len(used), np.int32))
    run(
        _kernels().reach, count, 40 * len(factors[0].columns) // stride,
        *(part for factor in (*factors, factors[-1])[:3] for part in (factor.offsets, factor.columns)),
        len(factors) == 3, inner, span, np.zeros(span * len(used), np.int32), np.empty(span * len(used), np.int32),
        stride, used, room, *rows,
    )  # fmt: skip
    return rows, int(used.max())


@cache
def _launch() -> ModuleType:
    with without_collection():
        from torchmg.sparse.compiler import launch
    return launch


@cache
def _kernels() -> ModuleType:
    with without_collection():
        from torchmg.sparse.compiled import pattern_kernels
    return pattern_kernels
