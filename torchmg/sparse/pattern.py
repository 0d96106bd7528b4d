"""Where the blocks of a sparse matrix are."""

from __future__ import annotations

import zlib
from collections.abc import Callable, Hashable
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Literal, TypeVar
from weakref import WeakKeyDictionary, WeakValueDictionary

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchmg.runtime import devices, transforms
from torchmg.sparse import indexing, structure
from torchmg.sparse.structure import MAX_ENTRIES
from torchmg.sparse.tables import HOST, Table, worker

if TYPE_CHECKING:
    import scipy.sparse

    from torchmg.split.exchange import Ghosts

Indices = NDArray[np.int32]
IndexName = Literal["offsets", "columns", "rows", "diagonal", "above", "mirror"]
"""The arrays of a pattern that kernels read. "above" has each row's first entry beyond the diagonal, and "mirror" the
second part of `transposition`."""
T = TypeVar("T")
NO_DIAGONAL = "the matrix must be square, with every diagonal block stored"


class Pattern:
    """An immutable compressed-row pattern, kept on the host. A device gets what it needs of it once.

    Row i holds the entries `offsets[i]` to `offsets[i + 1]`, whose `columns` ascend. A pattern that is relaxed has its
    rows sorted by colour: `colours` lists the first row of each and then the row count. The constructor trusts its
    arguments; indices from outside go through `checked`.
    """

    ghosts: Ghosts | None = None
    """Only a `SplitPattern` has columns on other ranks."""
    repeats: tuple[Pattern, Indices] | None = None
    """If it is the result of `repeated`: the pattern of one copy, and the places that came with it."""

    def __init__(self, offsets: NDArray, columns: NDArray, width: int, colours: tuple[int, ...] | None = None) -> None:
        self._set_sizes(len(offsets) - 1, width, len(columns), colours)
        self.offsets: Indices = np.ascontiguousarray(offsets, dtype=np.int32)
        self.columns: Indices = np.ascontiguousarray(columns, dtype=np.int32)

    def _set_sizes(self, height: int, width: int, entries: int, colours: tuple[int, ...] | None) -> None:
        if entries > MAX_ENTRIES:
            raise ValueError(f"a matrix of {entries} blocks is beyond the limit of {MAX_ENTRIES}")
        self.height = height
        self.width = int(width)
        self.entries = entries
        self.colours = colours
        self._derived: dict[Hashable, Any] = {}
        self._diagonals = [_of_size.setdefault(size, _OfOneSize()) for size in (self.height, self.width, self.entries)]

    @staticmethod
    def of_tensors(offsets: Tensor, columns: Tensor, width: int, colours: tuple[int, ...] | None = None) -> Pattern:
        """A pattern that stays on the device on which it has been worked out."""
        with transforms.outside():
            if columns.is_cpu:
                return Pattern(offsets.numpy(), columns.numpy(), width, colours)
            tables = Table.of(offsets.int()), Table.of(columns.int())
        return LazyPattern(*tables, (len(offsets) - 1, width), len(columns), colours)

    @classmethod
    def of(cls, matrix: scipy.sparse.csr_array, colours: tuple[int, ...] | None = None) -> Pattern:
        """The pattern of a SciPy matrix, whose entries are sorted in place."""
        matrix.sort_indices()
        return cls(matrix.indptr, matrix.indices, matrix.shape[1], colours)

    @classmethod
    def permutation(cls, order: NDArray) -> Pattern:
        """The pattern whose row i has the one column `order[i]`."""
        return cls(np.arange(len(order) + 1), order, len(order))

    @staticmethod
    def check_bounds(offsets: NDArray, columns: NDArray, width: int) -> None:
        if any(array.ndim != 1 or array.dtype.kind != "i" for array in (offsets, columns)):
            raise ValueError("sparse indices must be one-dimensional integer arrays")
        if len(offsets) < 2 or offsets[0] != 0 or offsets[-1] != len(columns) or (offsets[1:] < offsets[:-1]).any():
            raise ValueError("sparse row offsets must rise from 0 to the number of entries")
        if len(columns) and (columns.min() < 0 or columns.max() >= width):
            raise ValueError(f"a sparse column index lies outside 0 to {width - 1}")

    @classmethod
    def checked(cls, offsets: NDArray, columns: NDArray, width: int) -> Pattern:
        """A pattern from untrusted indices, which compiled kernels would follow without looking."""
        cls.check_bounds(offsets, columns, width)
        pattern = cls(offsets, columns, width)
        if (np.diff(pattern.keys()) <= 0).any():
            raise ValueError("sparse column indices must ascend within each row")
        return pattern

    @classmethod
    def from_table(cls, table: NDArray, width: int, colours: tuple[int, ...] | None = None) -> Pattern:
        """The pattern whose row i has the columns `table[i]`, given in any order and with any repeats."""
        return cls(*structure.from_table(table, width), width, colours)

    def __reduce__(self) -> str | tuple:
        return Pattern, (self.offsets, self.columns, self.width, self.colours)

    def __deepcopy__(self, memo: dict) -> Pattern:
        return self

    def derived(self, key: Hashable, compute: Callable[[], T], *others: Pattern) -> T:
        """`compute()`, remembered under `key` for as long as this pattern and the `others` that it depends on live."""
        table: Any = self._derived
        for other in others:
            table, key = table.setdefault(key, WeakKeyDictionary()), other
        if key not in table:
            table[key] = compute()
        return table[key]

    def table(self, name: Literal["offsets", "columns"]) -> Table:
        return Table.of(getattr(self, name))

    def indices(self, name: IndexName, device: torch.device) -> Tensor:
        """One of its arrays on a device, in 32 bits."""

        def compute() -> Tensor:
            with transforms.outside():  # Cached indices outlive the call, and whatever mode it was made in.
                return self._indices(name, device)

        return self.derived((name, device), compute)

    def _indices(self, name: IndexName, device: torch.device) -> Tensor:
        if name == "above":
            return self.indices("diagonal", device) + 1
        values = self.rows() if name == "rows" else self.transposition[1] if name == "mirror" else getattr(self, name)
        return torch.from_numpy(values).to(device)

    def compressed(self, device: torch.device) -> indexing.Compressed:
        return indexing.Compressed(self.indices("offsets", device), self.indices("columns", device), self.width)

    def longest_row(self, device: torch.device) -> int:
        return self.derived("longest row", lambda: int(self._at_hand(device).diff().max()) if self.height else 0)

    def _at_hand(self, device: torch.device) -> Tensor:
        """The offsets, wherever they cost least to read for work on this device."""
        return self.indices("offsets", HOST)

    @cached_property
    def checksum(self) -> int:
        return zlib.crc32(self.columns.data, zlib.crc32(self.offsets.data))

    def rows(self) -> Indices:
        """The row of each entry."""
        return np.repeat(np.arange(self.height, dtype=np.int32), np.diff(self.offsets))

    def keys(self) -> NDArray[np.int64]:
        """Each entry's ascending position in the flattened dense matrix."""
        return self.rows().astype(np.int64) * self.width + self.columns

    @cached_property
    def diagonal(self) -> Indices:
        """The entry that holds each row's diagonal block."""
        found = structure.diagonal(self.offsets, self.columns)
        if self.height != self.width or found.min(initial=0) < 0:
            raise ValueError(NO_DIAGONAL)
        return found

    @cached_property
    def transposition(self) -> tuple[Pattern, Indices]:
        """The transposed pattern, and for each of its entries the entry here that it mirrors."""
        if self.entries != self.height and self.mirrors is not None:  # A permutation would be searched in vain.
            return self, self.mirrors
        flipped, sources = structure.transposed(self, sources=True)
        return Pattern(*flipped, self.colours if self.height == self.width else None), sources

    @property
    def transposed(self) -> Pattern:
        return self.transposition[0]

    @cached_property
    def mirrors(self) -> Indices | None:
        """For each entry (i, j) the entry (j, i), or None if the pattern is not symmetric."""
        if self.height != self.width:
            return None
        found = structure.mirrors(self.offsets, self.columns)
        return found if found.min(initial=0) >= 0 else None

    def colour_order(self) -> tuple[Indices, tuple[int, ...]]:
        """The rows of a symmetric pattern, sorted by a greedy colouring, and the bounds of the colours."""
        return structure.Rows.of(self.offsets, self.columns).colour_order()

    def head(self, rows: int, device: torch.device = HOST) -> Pattern:
        """The first rows, for work on this device."""
        if not 0 <= rows <= self.height:
            raise ValueError(f"a matrix of {self.height} rows has not {rows} of them")
        return self.derived(("head", rows), lambda: self._head(rows, int(self._at_hand(device)[rows])))

    def _head(self, rows: int, entries: int) -> Pattern:
        return Pattern(self.offsets[: rows + 1], self.columns[:entries], self.width)

    def repeated(self, count: int) -> tuple[Pattern, Indices]:
        """Uncoupled copies, in which row i of copy m is row `i * count + m`, so that the colours stay sorted.

        The second result has the place of each new entry in a list of the copies' entries, one copy after the other.
        """

        def compute() -> tuple[Pattern, Indices]:
            if count * self.entries > MAX_ENTRIES:
                raise ValueError(f"a matrix of {count * self.entries} blocks is beyond the limit of {MAX_ENTRIES}")
            lengths = np.diff(self.offsets).repeat(count)
            offsets = np.concatenate([[0], lengths.cumsum()], dtype=np.int32)
            entries = np.arange(offsets[-1], dtype=np.int32)
            entries += (self.offsets[:-1].repeat(count) - offsets[:-1]).repeat(lengths)
            copies = np.tile(np.arange(count, dtype=np.int32), self.height).repeat(lengths)
            colours = self.colours and tuple(count * bound for bound in self.colours)
            pattern = Pattern(offsets, self.columns[entries] * count + copies, count * self.width, colours)
            places = copies * self.entries + entries
            pattern.repeats = Pattern(self.offsets, self.columns, self.width), places  # `self` would close a cycle.
            return pattern, places

        return self.derived(("repeated", count), compute)

    def times(self, *others: Pattern, colours: tuple[int, ...] | None = None, device: torch.device = HOST) -> Pattern:
        """The pattern of the product with one or two others. A GPU works it out, unless the host has all factors."""
        factors = self, *others
        for factor in factors:
            if getattr(factor, "ghosts", None) is not None:
                return factor.multiplied(factors, colours)  # type: ignore[attr-defined]
        if devices.is_gpu(device) and any(isinstance(factor, LazyPattern) for factor in factors):
            with transforms.outside():
                result = others[-1].compressed(device)
                for factor in reversed(factors[:-1]):
                    result = indexing.product(factor.compressed(device), result)
            return Pattern.of_tensors(*result, colours)
        width = others[-1].width
        return Pattern(*structure.product(self, *others).sorted(None, np.arange(width, dtype=np.int32)), width, colours)

    def check_colours(self) -> None:
        """Refuse a colouring under which two threads could relax coupled rows at once."""
        bounds = np.asarray(self.colours)
        if bounds.ndim != 1 or len(bounds) < 2 or bounds[0] or bounds[-1] != self.height or (np.diff(bounds) < 1).any():
            raise ValueError("colour bounds must rise from 0 to the number of rows")
        colour = np.repeat(np.arange(len(bounds) - 1, dtype=np.int32), np.diff(bounds))
        if np.count_nonzero(colour[self.rows()] == colour[self.columns]) != len(self.diagonal):
            raise ValueError("two coupled rows have the same colour")

    def to_scipy(self, values: NDArray | None = None) -> scipy.sparse.csr_array:
        import scipy.sparse

        values = np.ones(self.entries, bool) if values is None else values
        return scipy.sparse.csr_array((values, self.columns, self.offsets), shape=(self.height, self.width))


class LazyPattern(Pattern):
    """A pattern of known size whose arrays are tables: each device that needs them makes its own, the host included.

    Lattices have such patterns, and so has what a GPU derives from them.
    """

    def __init__(
        self,
        offsets: Table,
        columns: Table,
        shape: tuple[int, int],
        entries: int,
        colours: tuple[int, ...] | None = None,
        *,
        symmetric: bool = False,
    ) -> None:
        """If it is known to be `symmetric`, the host need not look."""
        self._set_sizes(*shape, entries, colours)
        self._tables = {"offsets": offsets, "columns": columns}
        self._symmetric = symmetric

    @classmethod
    def regular(
        cls,
        columns: Table,
        shape: tuple[int, int],
        row_length: int,
        colours: tuple[int, ...] | None = None,
        *,
        symmetric: bool = False,
    ) -> LazyPattern:
        """The pattern whose rows all have one length. Its `columns` are flat, and in 32 bits."""
        offsets = Table(partial(indexing.counting, shape[0] + 1, step=row_length))
        return cls(offsets, columns, shape, shape[0] * row_length, colours, symmetric=symmetric)

    @cached_property
    def offsets(self) -> Indices:  # type: ignore[override]
        return self._tables["offsets"].host

    @cached_property
    def columns(self) -> Indices:  # type: ignore[override]
        return self._tables["columns"].host

    def table(self, name: Literal["offsets", "columns"]) -> Table:
        return self._tables[name]

    @property
    def transposed(self) -> Pattern:
        if self._symmetric:
            return self
        # A permutation is flipped more quickly than its entries' mirror images are looked up.
        may_be_symmetric = self.height == self.width and self.entries != self.height
        return self if may_be_symmetric and self.mirrors is not None else self._flipped[0]

    @property
    def transposition(self) -> tuple[Pattern, Indices]:
        return self.transposed, self._flipped[1].host

    @cached_property
    def _flipped(self) -> tuple[Pattern, Table]:
        (offsets, columns), width = self._tables.values(), self.width

        def compute(device: torch.device) -> tuple[Tensor, ...]:
            return indexing.transposed(indexing.Compressed(offsets.on(device), columns.on(device), width))

        new_offsets, new_columns, sources = Table.several(3, compute)
        colours = self.colours if self.height == width else None
        return LazyPattern(new_offsets, new_columns, (width, self.height), self.entries, colours), sources

    def _indices(self, name: IndexName, device: torch.device) -> Tensor:
        if name in self._tables:
            return self._tables[name].on(device)
        if name == "above" or not devices.is_gpu(device):
            return super()._indices(name, device)
        if name == "mirror":
            return self._flipped[1].on(device)
        if name == "rows":
            return indexing.rows(self.indices("offsets", device), self.entries)
        rows = indexing.rows(self.indices("offsets", device), self.entries)
        found = (rows == self.indices("columns", device)).nonzero().flatten()
        if not len(found) == self.height == self.width:
            raise ValueError(NO_DIAGONAL)
        return found.int()

    def _at_hand(self, device: torch.device) -> Tensor:
        return self.indices("offsets", worker(device))

    def _head(self, rows: int, entries: int) -> Pattern:
        offsets = self._tables["offsets"].then(lambda values: values[: rows + 1])
        columns = self._tables["columns"].then(lambda values: values[:entries])
        return LazyPattern(offsets, columns, (rows, self.width), entries)


def renumbered(matrix: scipy.sparse.csr_array, places: Indices) -> scipy.sparse.csr_array:
    """The matrix with column j moved to `places[j]`. It takes over the matrix's values."""
    return type(matrix)((matrix.data, places[matrix.indices], matrix.indptr), shape=matrix.shape)


class _OfOneSize(dict):
    """Block-diagonal patterns of one size. Only patterns of that size hold it, so it is released with the last."""


_of_size: WeakValueDictionary[int, _OfOneSize] = WeakValueDictionary()


def diagonal_pattern(size: int, group: int = 1) -> Pattern:
    """The pattern in which each `group` consecutive rows couple to each other and to nothing else."""
    known = _of_size.setdefault(size, _OfOneSize())

    def columns(device: torch.device) -> Tensor:
        return indexing.counting(size, device).view(-1, 1, group).expand(-1, group, -1).flatten()

    if group not in known:
        colours = (0, size) if group == 1 else None
        known[group] = LazyPattern.regular(Table(columns), (size, size), group, colours, symmetric=True)
    return known[group]
