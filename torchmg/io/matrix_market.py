"""Matrix Market files. SciPy's reader refuses common spellings and reads "1,5" as 1, so this one is our own."""

from __future__ import annotations

import re
import reprlib
from collections.abc import Collection
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from torchmg.io import text
from torchmg.runtime import inputs
from torchmg.runtime.inputs import InputError

if TYPE_CHECKING:
    from scipy.sparse import coo_array

BANNER = re.compile(r"\s*%+\s*MatrixMarket\b(.*)", re.IGNORECASE)
NO_BANNER = "the first line must be like '%%MatrixMarket matrix coordinate real symmetric'"
SIZES = re.compile(r"^[ \t]*([^%#\s].*)", re.MULTILINE)
NUMBERS_PER_VALUE = {"real": 1, "double": 1, "integer": 1, "unsigned-integer": 1, "complex": 2, "pattern": 0}
MIRRORS = {"general": None, "symmetric": np.positive, "hermitian": np.conj, "skew-symmetric": np.negative}
EMPTY_ROWS = 10**6
"""How many more rows than entries a file may claim, since rows cost memory that no data vouches for."""


@dataclass(frozen=True)
class Header:
    """What the banner and the line of sizes say. The entries start at `end`, and `has_vectors` after them."""

    form: str
    field: str
    symmetry: str
    height: int
    width: int
    count: int
    has_vectors: bool
    end: int

    def entries(self, content: str) -> NDArray:
        first_line = content.count("\n", 0, self.end) + 1
        return text.table(content[self.end :], first_line, self.count if self.has_vectors else None)


def check_start(start: str) -> Header | None:
    """Refuses a file that starts with this text, if no ending could mend it. The header is given once it is whole."""
    if len(start.lstrip().lstrip("%").lstrip()) > len("MatrixMarket") and not BANNER.match(start):
        raise InputError(NO_BANNER)
    start = text.whole_lines(start)
    if not (banner := BANNER.match(start)) or not SIZES.search(start, banner.end()):
        return None
    header = _header(start)
    is_short = len(start) - header.end <= text.FIRST_PIECE
    may_have_more = not header.has_vectors and start.count("\n", header.end) - 1 > header.count
    if (is_short or may_have_more) and len(header.entries(start)) > header.count:
        raise InputError(f"the header announces {header.count} entries and the file has more")
    return header


def _header(content: str) -> Header:
    banner = BANNER.match(content)
    words = banner[1].lower().split() if banner else []
    if banner is None or len(words) < 4:
        raise InputError(NO_BANNER)
    choices: tuple[Collection[str], ...] = ("matrix",), ("coordinate", "array"), NUMBERS_PER_VALUE, MIRRORS
    _, form, field, symmetry = (
        inputs.choice(word[:40], known, "each word of the banner") for word, known in zip(words, choices, strict=False)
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
        raise InputError(f"the line of sizes must hold {wanted}, not {reprlib.repr(sizes)}")
    height, width, *more = map(int, sizes)
    if mirror is not None and height != width:
        raise InputError(f"a {symmetry} matrix must be square, and {height} × {width} is not square")
    skip = symmetry == "skew-symmetric"
    count = more[0] if coordinate else height * width if mirror is None else height * (height + 1 - 2 * skip) // 2
    # Two further sizes are the LIS library's, and announce vectors after the matrix.
    return Header(form, field, symmetry, height, width, count, any(more[1:]), line.end())


def parse(content: str) -> coo_array:
    import scipy.sparse

    header = _header(content)
    form, field, symmetry = header.form, header.field, header.symmetry
    height, width, count = header.height, header.width, header.count
    coordinate = form == "coordinate"
    mirror = MIRRORS[symmetry]
    skip = symmetry == "skew-symmetric"
    if count > len(content):
        raise InputError(f"the file is truncated: the header claims {count} entries, in {len(content)} characters")
    data = header.entries(content)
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
