"""Lists of rows, columns and values that have no usable banner, so that their numbers must tell what they are."""

import re

import numpy as np
from numpy.typing import NDArray

from torchmg.io import matrix_contents, text
from torchmg.io.matrix_contents import Contents
from torchmg.runtime.inputs import InputError

FIRST_LINE = re.compile(r"^[ \t]*([^%#\s].*)", re.MULTILINE)
"""The first that is neither blank nor a comment."""
SIZE = re.compile(r"\+?\d{1,18}", re.ASCII)
FIELDS = {2: "pattern", 3: "real", 4: "complex"}
"""By the numbers on a line."""
SAMPLE = 2**12
"""So many characters of the entries are taken to show what kind of text it is."""


def could_start(start: str) -> bool:
    """Whether the first lines each hold two indices and a value, or the sizes and then such entries."""
    if (first := FIRST_LINE.search(start)) is None:
        return False
    try:
        line = text.table(first[1])
        others = text.table(text.whole_lines(start[first.end() : first.end() + SAMPLE]))
    except InputError:
        return False
    is_indexed = all(_are_whole(table[:, :2]) for table in (line, others))
    return is_indexed and line.shape[1] in (3, 4) and (not others.size or others.shape[1] in FIELDS)


def announced_sizes(start: str) -> tuple[int, int, int] | None:
    """The rows, columns and entries, if the first line could give them."""
    first = FIRST_LINE.search(start)
    words = re.split("[%#]", first[1])[0].split() if first else []
    if len(words) != 3 or not all(map(SIZE.fullmatch, words)):
        return None
    height, width, count = map(int, words)
    return height, width, count


def parse(content: str, cause: str) -> Contents:
    """`cause` says why there is no banner to go by. The text `could_start` such a list."""
    import scipy.sparse

    first = FIRST_LINE.search(content)
    assert first is not None
    data = text.table(content[first.end() :], content.count("\n", 0, first.end()) + 1)
    sizes = announced_sizes(content)
    if sizes is not None and data.size and _are_sizes(sizes, data):
        height, width, count = sizes
        check_count(count, len(data))
        origin = _origin_within(data, height, width)
        extent = "the sizes on its first line"
    else:
        data = text.table(content)
        origin = int(data[:, :2].min() > 0)
        height = width = _size_of(data, origin)
        extent = f"{height} rows, since it has no line of sizes, which would also show if it were truncated"
    matrix_contents.check_shape(height, width, len(data))
    entries = scipy.sparse.coo_array((values_of(data), places_of(data, height, width, origin)), shape=(height, width))
    field = FIELDS[data.shape[1]]
    if (entries.row != entries.col).any() and not matrix_contents.has_both_triangles(entries):
        raise InputError(
            "it holds one triangle, so the matrix may be symmetric or triangular. Start the file with "
            f"'%%MatrixMarket matrix coordinate {field} symmetric', or general, and a line of rows, columns and entries"
        )
    assumed = f"{cause}, so it was read as a {field} general matrix, with indices from {origin} and {extent}"
    return Contents("coordinates", entries, assumed=(assumed,))


def check_count(announced: int, found: int) -> None:
    if found != announced:
        cause = ": it is truncated" if found < announced else ""
        raise InputError(f"the header announces {announced} entries and the file has {found}{cause}")


def counts_from_zero(data: NDArray, height: int, width: int) -> bool:
    """Whether there is an index 0, and none that only a count from 1 would reach."""
    return bool(len(data) and data[:, :2].min() == 0 and data[:, 0].max() < height and data[:, 1].max() < width)


def places_of(data: NDArray, height: int, width: int, origin: int) -> tuple[NDArray, NDArray]:
    return matrix_contents.indices(data[:, 0], height, origin), matrix_contents.indices(data[:, 1], width, origin)


def values_of(data: NDArray) -> NDArray:
    field = FIELDS[data.shape[1]]
    if field == "pattern":
        return np.ones(len(data))
    return data[:, 2] + 1j * data[:, 3] if field == "complex" else data[:, 2]


def _are_whole(numbers: NDArray) -> bool:
    return bool((np.isfinite(numbers) & (numbers >= 0) & (numbers == np.floor(numbers))).all())


def _are_sizes(sizes: tuple[int, int, int], others: NDArray) -> bool:
    """Either sign is enough, so that the sizes of a truncated or damaged file are not taken for an entry."""
    height, width, count = sizes
    bound_all = others[:, 0].max() <= height and others[:, 1].max() <= width
    return bool(height and bound_all) or (count == len(others) and max(height, width) > 1)


def _origin_within(data: NDArray, height: int, width: int) -> int:
    if counts_from_zero(data, height, width):
        return 0
    if data[:, 0].max() < height and data[:, 1].max() < width:
        raise InputError("its indices may count from 0 or from 1, since neither end of their range occurs")
    return 1


def _size_of(data: NDArray, origin: int) -> int:
    """Without sizes, only a list that fills every row and column of a square cannot be some other table."""
    unclear = "it has no line of rows, columns and entries, and"
    if len(data) == data.shape[1] or data.shape[1] not in (3, 4):
        raise InputError(f"{unclear} may be a dense matrix as well as a list of entries")
    rows = np.unique(data[:, 0])
    columns = np.unique(data[:, 1])
    whole = origin + np.arange(len(rows))
    if not (np.array_equal(rows, whole) and np.array_equal(columns, whole)):
        raise InputError(
            f"{unclear} its indices do not cover the rows and columns of a square matrix; is it truncated?"
        )
    return len(rows)
