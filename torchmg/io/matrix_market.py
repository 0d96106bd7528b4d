"""Matrix Market files. SciPy's reader refuses common spellings and reads "1,5" as 1, so this one is our own."""

from __future__ import annotations

import re
import reprlib
from collections.abc import Collection
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from torchmg.io import coordinate_list, matrix_contents, text
from torchmg.io.matrix_contents import MIRRORS, Contents
from torchmg.runtime import inputs
from torchmg.runtime.inputs import InputError

if TYPE_CHECKING:
    from scipy.sparse import coo_array

BANNER = re.compile(r"\s*%+\s*MatrixMarket\b(.*)", re.IGNORECASE)
NO_BANNER = (
    "the first line must be like '%%MatrixMarket matrix coordinate real symmetric', since the file is in no other "
    "format that is read"
)
SIZES = coordinate_list.FIRST_LINE
NUMBERS_PER_VALUE = {"real": 1, "double": 1, "integer": 1, "unsigned-integer": 1, "complex": 2, "pattern": 0}
LONGEST_LINE = 1024
"""As the format's definition has it."""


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
    has_source: bool
    end: int

    def entries(self, content: str) -> NDArray:
        first_line = content.count("\n", 0, self.end) + 1
        return text.table(content[self.end :], first_line, self.count if self.has_vectors else None)


def check_start(start: str) -> Header | None:
    """Refuses a file that starts with this text, if no ending could mend it. The header is given once it is whole."""
    whole = text.whole_lines(start)
    if not SIZES.search(whole):
        line = SIZES.search(start)
        if line and len(line[1]) > LONGEST_LINE and not BANNER.match(start):
            raise InputError(NO_BANNER)
        return None
    start = whole
    try:
        header = _header(start)
    except InputError:
        if coordinate_list.could_start(start):
            return None
        raise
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
    return Header(form, field, symmetry, height, width, count, any(more[1:]), any(more[1:2]), line.end())


def parse(content: str) -> Contents:
    """Without a usable banner, the text is read as a bare list of entries if that can mean only one matrix."""
    try:
        header = _header(content)
    except InputError as fault:
        if not coordinate_list.could_start(content):
            raise
        if not BANNER.match(content):
            return coordinate_list.parse(content, "it has no Matrix Market banner")
        try:
            return coordinate_list.parse(content, f"its header is wrong ({fault})")
        except InputError:
            raise fault from None
    if header.count > len(content):
        claim = f"the header claims {header.count} entries, in {len(content)} characters"
        raise InputError(f"the file is truncated: {claim}")
    data = header.entries(content)
    coordinate_list.check_count(header.count, len(data))
    matrix_contents.check_shape(header.height, header.width, header.count)
    entries, assumed = _coordinates(header, data) if header.form == "coordinate" else (_array(header, data), ())
    matrix, of_symmetry = matrix_contents.completed(entries, header.symmetry)
    source = _right_hand_side(header, content) if header.has_source else None
    return Contents("Matrix Market", matrix, source, assumed + of_symmetry)


def _rows_of(header: Header, data: NDArray, numbers: int) -> NDArray:
    if len(data) and data.shape[1] != numbers:
        kind = f"{header.field} {header.form}"
        raise InputError(f"each entry of a {kind} file has {numbers} numbers, not {data.shape[1]}")
    return data.reshape(len(data), numbers)


def _coordinates(header: Header, data: NDArray) -> tuple[coo_array, tuple[str, ...]]:
    import scipy.sparse

    shape = header.height, header.width
    assumed: tuple[str, ...] = ()
    numbers = 2 + NUMBERS_PER_VALUE[header.field]
    if len(data) > 1 and data.shape[1] in (3, 4) and data.shape[1] != numbers:  # A single line may have been cut.
        numbers = data.shape[1]
        field = coordinate_list.FIELDS[numbers]
        assumed += (f"it is called {header.field} but has {numbers} numbers on each line, so it was read as {field}",)
    data = _rows_of(header, data, numbers)
    origin = 0 if coordinate_list.counts_from_zero(data, *shape) else 1
    if origin == 0:
        assumed += ("its indices were read as counting from 0, since they include 0 and stay below the size",)
    places = coordinate_list.places_of(data, *shape, origin)
    return scipy.sparse.coo_array((coordinate_list.values_of(data), places), shape=shape), assumed


def _array(header: Header, data: NDArray) -> coo_array:
    import scipy.sparse

    data = _rows_of(header, data, NUMBERS_PER_VALUE[header.field] or 1)
    if header.symmetry == "general":
        columns, rows = np.divmod(np.arange(header.count), max(header.height, 1))
    else:
        columns, rows = np.triu_indices(header.height, header.symmetry == "skew-symmetric")
    values = data[:, 0] + 1j * data[:, 1] if header.field == "complex" else data[:, 0]
    return scipy.sparse.coo_array((values, (rows, columns)), shape=(header.height, header.width))


def _right_hand_side(header: Header, content: str) -> NDArray:
    """The LIS library's: after the entries, a line with the index and the value for each row."""
    lines = SIZES.findall(content, header.end)[header.count : header.count + header.height]
    try:
        data = text.table("\n".join(lines))
    except InputError as error:
        raise InputError(f"in its right-hand side, {error}") from None
    if len(data) != header.height or data.shape[1] not in (2, 3):
        raise InputError(f"the file is truncated or damaged: it announces a right-hand side of {header.height} rows")
    values = data[:, 1] if data.shape[1] == 2 else data[:, 1] + 1j * data[:, 2]
    source = np.zeros_like(values)
    source[matrix_contents.indices(data[:, 0], header.height)] = values
    return source[:, None]
