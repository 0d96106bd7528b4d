"""Matrix Market files. SciPy's reader refuses common spellings and reads "1,5" as 1, so this one is our own."""

from __future__ import annotations

import re
from collections.abc import Collection
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from torchmg.io import text
from torchmg.runtime import inputs
from torchmg.runtime.inputs import InputError

if TYPE_CHECKING:
    from scipy.sparse import coo_array

BANNER = re.compile(r"\s*%+\s*MatrixMarket\b(.*)", re.IGNORECASE)
SIZES = re.compile(r"^[ \t]*([^%#\s].*)", re.MULTILINE)
NUMBERS_PER_VALUE = {"real": 1, "double": 1, "integer": 1, "unsigned-integer": 1, "complex": 2, "pattern": 0}
MIRRORS = {"general": None, "symmetric": np.positive, "hermitian": np.conj, "skew-symmetric": np.negative}
EMPTY_ROWS = 10**6
"""How many more rows than entries a file may claim, since rows cost memory that no data vouches for."""


def parse(content: str) -> coo_array:
    import scipy.sparse

    banner = BANNER.match(content)
    words = banner[1].lower().split() if banner else []
    if banner is None or len(words) < 4:
        raise InputError("the first line must be like '%%MatrixMarket matrix coordinate real symmetric'")
    choices: tuple[Collection[str], ...] = ("matrix",), ("coordinate", "array"), NUMBERS_PER_VALUE, MIRRORS
    _, form, field, symmetry = (
        inputs.choice(word, known, "each word of the banner") for word, known in zip(words, choices, strict=False)
    )
    line = SIZES.search(content, banner.end())
    sizes = line[1].partition("%")[0].split() if line else []
    coordinate = form == "coordinate"
    mirror = MIRRORS[symmetry]
    if (
        line is None
        or len(sizes) not in ((3, 5) if coordinate else (2,))
        or not all(re.fullmatch(r"\+?\d{1,18}", s) for s in sizes)
    ):
        wanted = "rows, columns and entries" if coordinate else "rows, columns"
        raise InputError(f"the line of sizes must hold {wanted}, not {sizes[:6]}")
    height, width, *more = map(int, sizes)
    if mirror is not None and height != width:
        raise InputError(f"a {symmetry} matrix must be square, and {height} × {width} is not square")
    skip = symmetry == "skew-symmetric"
    count = more[0] if coordinate else height * width if mirror is None else height * (height + 1 - 2 * skip) // 2
    if count > len(content):
        raise InputError(f"the file is truncated: the header claims {count} entries, in {len(content)} characters")
    # Two further sizes are the LIS library's, and announce vectors after the matrix.
    data = text.table(content[line.end() :], content.count("\n", 0, line.end()) + 1, count if any(more[1:]) else None)
    numbers = 2 * coordinate + NUMBERS_PER_VALUE[field]
    if len(data) != count:
        cause = ": it is truncated" if len(data) < count else ""
        raise InputError(f"the header announces {count} entries and the file has {len(data)}{cause}")
    if count and data.shape[1] != numbers:
        raise InputError(f"each entry of a {field} {form} file has {numbers} numbers, not {data.shape[1]}")
    if max(height, width) > count + EMPTY_ROWS:
        raise InputError(f"the header claims {height} × {width} for only {count} entries")
    data = data.reshape(count, numbers)
    if coordinate:
        rows, columns = _indices(data[:, 0], height), _indices(data[:, 1], width)
    else:
        columns, rows = np.divmod(np.arange(count), max(height, 1)) if mirror is None else np.triu_indices(height, skip)
    values = (
        np.ones(count) if field == "pattern" else data[:, -2] + 1j * data[:, -1] if field == "complex" else data[:, -1]
    )
    if mirror is not None:
        if (rows > columns).any() and (rows < columns).any():
            raise InputError(f"a {symmetry} file must hold one triangle; if it holds both, call it general")
        off = rows != columns
        rows, columns = np.append(rows, columns[off]), np.append(columns, rows[off])
        values = np.append(values, mirror(values[off]))
    return scipy.sparse.coo_array((values, (rows, columns)), shape=(height, width))


def _indices(numbers: NDArray, size: int) -> NDArray:
    bad = ~((numbers >= 1) & (numbers <= size) & (numbers == np.floor(numbers)))
    if bad.any():
        raise InputError(f"entry {bad.argmax() + 1} has the index {numbers[bad.argmax()]:g}, outside 1 to {size}")
    return numbers.astype(np.int64) - 1
