"""What the readers of matrix files give, and what they share."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from torchmg.runtime import limits
from torchmg.runtime.inputs import InputError

if TYPE_CHECKING:
    from scipy.sparse import coo_array, sparray

MIRRORS = {"general": None, "symmetric": np.positive, "hermitian": np.conj, "skew-symmetric": np.negative}
EMPTY_ROWS = 10**6
"""How many more rows than entries a file may claim, since rows cost memory that no data vouches for."""


@dataclass(frozen=True)
class Contents:
    format: str
    matrix: sparray
    right_hand_sides: NDArray | None = None
    """As columns."""
    assumed: tuple[str, ...] = ()
    """A sentence for each thing that the file does not state, or states wrongly."""


def check_shape(height: int, width: int, count: int) -> None:
    if max(height, width) > count + EMPTY_ROWS:
        raise InputError(f"the file claims the shape {height} × {width} for only {count} entries")


def as_columns(matrix: sparray) -> NDArray:
    """Right-hand sides that are stored as a sparse matrix."""
    height, width = matrix.shape
    if height * width > 100 * (matrix.nnz + EMPTY_ROWS):
        raise InputError(f"{width} sparse columns of {height} rows are not right-hand sides")
    limits.require(8 * height * width, "its dense form")
    return matrix.toarray()


def indices(numbers: NDArray, size: int, first: int = 1) -> NDArray:
    """The file's indices, which start at `first`, as integers from 0."""
    last = size - 1 + first
    bad = ~((numbers >= first) & (numbers <= last) & (numbers == np.floor(numbers)))
    if bad.any():
        place = bad.argmax()
        raise InputError(f"entry {place + 1} has the index {numbers[place]:g}, outside {first} to {last}")
    return numbers.astype(np.int64) - first


def has_both_triangles(entries: coo_array) -> bool:
    return bool((entries.row > entries.col).any() and (entries.row < entries.col).any())


def completed(entries: coo_array, symmetry: str) -> tuple[coo_array, tuple[str, ...]]:
    """The whole matrix of a file that claims this symmetry, and what had to be assumed for it."""
    import scipy.sparse

    if (mirror := MIRRORS[symmetry]) is None:
        return entries, ()
    off = entries.row != entries.col
    rows = entries.row[off]
    columns = entries.col[off]
    values = entries.data[off]
    if not has_both_triangles(entries):
        places = np.append(entries.row, columns), np.append(entries.col, rows)
        return scipy.sparse.coo_array((np.append(entries.data, mirror(values)), places), shape=entries.shape), ()
    stored = scipy.sparse.csr_array((values, (rows, columns)), shape=entries.shape)
    mirrored = scipy.sparse.csr_array((mirror(values), (columns, rows)), shape=entries.shape)
    if (stored != mirrored).nnz:
        raise InputError(f"a {symmetry} file must hold one triangle; if it holds both, call it general")
    return entries, (f"it is called {symmetry} but holds both triangles, which agree, so neither was mirrored",)
