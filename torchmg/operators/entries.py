"""From the rows and columns of a user's numbers to a pattern of blocks that is sorted by colour."""

from weakref import WeakValueDictionary

import numpy as np
from numpy.typing import NDArray

from torchmg import sparse
from torchmg.lattice.geometry import inverse_order
from torchmg.operators import tiles
from torchmg.runtime import inputs, limits
from torchmg.runtime.inputs import InputError
from torchmg.sparse import Pattern, structure
from torchmg.sparse.structure import MAX_ENTRIES, Rows, Unsorted

INDEX_BYTES = 40
"""The memory that sorting takes for each row and entry, as the benchmark's suite `estimates` checks."""
CACHED_SITES = 10_000
"""Vectors of fewer sites stay in the processor's cache in any order."""
SCATTERED = 1 / 16
"""Sites are renumbered if neighbours are on average this share of all apart. In a random order it is a third."""
FILLED = 0.75
"""Consecutive unknowns count as one node if the entries fill this share of the blocks. Assembly leaves out some zeros
of a true node's blocks, and the blocks of false ones are at most two thirds full on a mesh."""


class Entries:
    """Where a matrix's numbers are, and where each goes among the blocks. `block_size` unknowns make a site.

    `sorting` is the order of the sites and the bounds of their colours. By default a greedy colouring gives them, which
    goes through the sites as they are numbered, or breadth first if they are scattered and it may `reorder`.
    """

    def __init__(
        self,
        size: int,
        rows: NDArray,
        columns: NDArray,
        block_size: int,
        sorting: tuple[NDArray, tuple] | None = None,
        reorder: bool = True,
    ) -> None:
        size, block_size = inputs.integer(size, "the matrix's size", 1), inputs.integer(block_size, "block_size", 1)
        if size % block_size:
            raise InputError(f"block_size must divide the size {size}, and {block_size} does not")
        block_size = tiles.side_for(block_size)  # A site that is too wide for the kernels takes several rows.
        if rows.shape != columns.shape or rows.ndim != 1 or max(size, len(rows)) > MAX_ENTRIES:
            raise InputError("a sparse matrix needs one row, column and number for each entry, and under 2³¹ of them")
        if len(rows) and not 0 <= min(rows.min(), columns.min()) <= max(rows.max(), columns.max()) < size:
            raise InputError(f"an index of the matrix lies outside 0 to {size - 1}")
        limits.require(INDEX_BYTES * (size + len(rows)), f"a matrix of {size} rows and {len(rows)} entries")
        self.size, self.block_size = size, block_size
        self.rows, self.columns = rows.astype(np.int32), columns.astype(np.int32)
        reorder = reorder and not sorting and size > CACHED_SITES * block_size
        if not (self._ascend() and self._sort(self._graph(), sorting, reorder)):
            self._sort(self._symmetric_graph(), sorting, reorder)
        if sorting:
            self.pattern.check_colours()
        self.slots, self.distinct = self._targets, True
        if not len(self.slots):
            sites = inverse_order(order := self.order.columns).repeat(block_size)
            self.slots, self.distinct = structure.slots(self.pattern, self.rows, self.columns, order, sites)

    def natural_block_size(self) -> int:
        """The size of the nodes, such as the displacements of one point, unless a block size has been given."""
        if self.block_size > 1:
            return self.block_size
        sizes = [size for size in range(2, sparse.MAX_BLOCK + 1) if self.size % size == 0]
        shares = {size: self.pattern.entries / (self._blocks_of(size) * size**2) for size in sizes}
        # A multiple of the true size may pass too, with emptier blocks.
        best = max(shares, key=lambda size: (round(shares[size], 2), size), default=1)
        return best if shares.get(best, 0) >= FILLED else 1

    def filled_blocks(self, is_nonzero: NDArray) -> NDArray | None:
        """A symmetric mask of the blocks that these numbers need, with the whole diagonal. None if that is all."""
        slots, filled = self.slots[is_nonzero], np.zeros(self.pattern.entries, bool)
        filled[slots if self.block_size == 1 else np.floor_divide(slots, self.block_size**2, out=slots)] = True
        filled[self.pattern.diagonal] = True
        empty = np.flatnonzero(~filled)
        filled[empty] = filled[self.pattern.transposition[1][empty]]
        return None if filled.all() else filled

    def pattern_of(self, filled: NDArray) -> tuple[Pattern, NDArray]:
        """The pattern of the blocks in this mask, which keeps the colours, and their places in the whole one."""

        def compute() -> tuple[Pattern, NDArray]:
            whole, places = self.pattern, np.flatnonzero(filled)
            offsets = np.searchsorted(places, whole.offsets)
            return Pattern(offsets, whole.columns[places], whole.width, whole.colours), places

        return self.pattern.derived(("filled", np.packbits(filled).tobytes()), compute)

    def _blocks_of(self, block_size: int) -> float:
        """An estimate of the number of blocks at this size."""
        nodes = Pattern(np.arange(self.size + 1), self.order.columns // block_size, self.size // block_size)
        return structure.estimated_entries(structure.transposed(nodes)[0], self.pattern, nodes)

    def _is_scattered(self) -> bool:
        sample = slice(None, None, structure.SAMPLE_STRIDE)
        distances = np.abs(self.rows[sample] - self.columns[sample])
        return bool(distances.sum() > SCATTERED * self.size * len(distances))

    def _ascend(self) -> bool:
        return bool((self.rows[1:] >= self.rows[:-1]).all())

    def _graph(self) -> Rows:
        """The graph of the sites, for entries that are listed row by row."""
        size, step = self.size, self.block_size
        numbers = Unsorted(structure.offsets(self.rows, size)[::step].copy(), self.columns, size)
        if step == 1 and ((self.columns[1:] > self.columns[:-1]) | (self.rows[1:] > self.rows[:-1])).all():
            return Rows.of(numbers.offsets, numbers.columns)
        return structure.product(
            numbers, Pattern(np.arange(size + 1), np.arange(size) // step, size // step), estimate=len(self.rows)
        )

    def _symmetric_graph(self) -> Rows:
        import scipy.sparse

        sites, ends = self.size // self.block_size, (self.rows // self.block_size, self.columns // self.block_size)
        graph = scipy.sparse.csr_array((np.ones(len(self.rows), bool), ends), (sites, sites))
        graph = graph + graph.T + scipy.sparse.eye_array(sites, dtype=bool)
        return Rows.of(graph.indptr, graph.indices)

    def _sort(self, graph: Rows, sorting: tuple[NDArray, tuple] | None, reorder: bool) -> bool:
        """Sorts the sites by colour. Returns whether the graph was symmetric, with a whole diagonal."""
        visit = graph.breadth_first() if reorder and self._is_scattered() else None
        order, colours = sorting or graph.colour_order(visit, by_length=reorder)
        self.order, places = Pattern.permutation(order), inverse_order(order)
        self.visit = None if visit is None else places[visit]
        own = graph.columns is self.columns  # Each number is then an entry, and sorting tells its slot.
        self._targets = np.empty(len(self.rows) * own, np.int64)
        sorted_rows = graph.sorted(self.order.columns, places, self._targets if own else None)
        self.pattern = pattern = Pattern(*sorted_rows, len(order), colours)
        return pattern.mirrors is not None and structure.diagonal(pattern.offsets, pattern.columns).min() >= 0

    def __deepcopy__(self, memo: dict) -> "Entries":
        return self


_in_use: WeakValueDictionary[tuple[int, int, int], Entries] = WeakValueDictionary()


def sorted_entries(size: int, rows: NDArray, columns: NDArray, block_size: int) -> Entries:
    """`Entries` in the default order. A matrix with the pattern of one that is still in use is not sorted again."""
    key = size, rows.size, inputs.integer(block_size, "block_size", 1)
    known = _in_use.get(key)
    if known is None or not (np.array_equal(known.columns, columns) and np.array_equal(known.rows, rows)):
        known = _in_use[key] = Entries(size, rows, columns, block_size)
    return known
