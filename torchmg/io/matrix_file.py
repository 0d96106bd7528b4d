"""Files of sparse matrices and of right-hand sides, told apart by content."""

from __future__ import annotations

import zipfile
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from torch import Tensor

from torchmg.io import matrix_market, tables, text
from torchmg.runtime import inputs, limits, signals
from torchmg.runtime.inputs import InputError
from torchmg.storage import files

if TYPE_CHECKING:
    from scipy.sparse import sparray, spmatrix


def holds_matrix(path: Path) -> bool:
    if files.head(path).startswith(files.ZIP_MAGIC):
        return b".npy" in files.head(path, 64)  # the name of the first member
    with files.reading(path):
        return text.read_start(path, 256).lstrip().startswith("%")


def holds_fields(path: Path) -> bool:
    """Whether the file could be right-hand sides and cannot be an operator."""
    if not path.stat().st_size:  # Reading it then says so.
        return True
    start = files.head(path, 64)
    try:
        if start.startswith((files.NPY_MAGIC, files.ZIP_MAGIC)):
            shape = files.read_tensor(path).shape
            return not (len(shape) > 3 and shape[0] == len(shape) - 3 and shape[-1] == shape[-2])
        content = text.read_start(path, 2**16)
    except InputError:
        return False
    if banner := matrix_market.BANNER.match(content):
        sizes = matrix_market.SIZES.search(content, banner.end())
        return sizes is not None and len(set(sizes[1].split()[:2])) == 2
    return (
        "\0" not in content
        and not content.startswith("BEGIN_HEADER")
        and (path.suffix.lower() in (".txt", ".csv") or any(map(str.isdecimal, content)))
    )


def read(path: Path) -> sparray | spmatrix:
    if not files.head(path).startswith(files.ZIP_MAGIC):
        return matrix_market.parse(text.read_text(path, matrix_market.check_start))
    with signals.held():  # The finaliser of a zip file would swallow Ctrl-C.
        return _read_npz(path)


def _read_npz(path: Path) -> sparray | spmatrix:
    import scipy.sparse

    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
        text.check_expansion(path.stat().st_size, size)
        limits.require(2 * size, "reading it")
        with path.open("rb") as file:
            matrix = scipy.sparse.load_npz(file)
        # A checksum is compared at a member's end, which NumPy does not reach if the member's header is damaged.
        with zipfile.ZipFile(path) as archive:
            if name := archive.testzip():
                raise zipfile.BadZipFile(f"wrong checksum for {name}")
    except InputError:
        raise
    except Exception as error:  # damage surfaces as nearly any exception from the three readers
        raise InputError(f"the file is truncated, damaged or not from scipy.sparse.save_npz ({error})") from None
    if max(matrix.shape) > matrix.data.size + matrix_market.EMPTY_ROWS:
        raise InputError(f"the file claims the shape {matrix.shape} for only {matrix.data.size} entries")
    return matrix


def holds_array(path: Path) -> bool:
    """Whether fields in this file have a shape of their own, as those in a text file have not."""
    return files.head(path).startswith((files.NPY_MAGIC, files.ZIP_MAGIC))


def read_fields(path: files.PathLike, unknowns: int) -> Tensor:
    """The array in a `.npy` or `.pt` file, or the vectors of so many `unknowns` in a text file, as rows."""
    path = Path(path)
    if holds_array(path):
        return files.read_tensor(path)
    with files.reading(path):
        content = text.read_text(path, partial(_check_start, unknowns=unknowns))
        if matrix_market.BANNER.match(content):
            matrix = matrix_market.parse(content)
            if matrix.shape[0] * matrix.shape[1] > 100 * (matrix.nnz + matrix_market.EMPTY_ROWS):
                raise InputError(f"{matrix.shape[1]} sparse columns of {matrix.shape[0]} rows are not right-hand sides")
            limits.require(8 * matrix.shape[0] * matrix.shape[1], "its dense form")
            table = matrix.toarray()
        else:
            table = tables.parse(content)
        if not table.size:
            raise InputError("the file holds no numbers")
        # pandas writes the numbers of unnamed columns above them. A row too many looks the same, so it is not guessed.
        may_be_numbered = len(table) == unknowns + 1 and table[0].tolist() == list(range(table.shape[1]))
        if may_be_numbered:
            raise InputError(
                f"it must have {unknowns} rows, one per unknown, not {len(table)}. If its first row only numbers the "
                "columns, as pandas does, name them, or save it with header=False"
            )
        _check_shape(len(table), table.shape[1], unknowns)
        return inputs.as_tensor(table.T if len(table) == unknowns else table, "the right-hand side")


def _check_start(start: str, unknowns: int) -> None:
    if not matrix_market.BANNER.match(start):
        tables.check_start(start, unknowns)
    elif (header := matrix_market.check_start(start)) is not None:
        _check_shape(header.height, header.width, unknowns)


def _check_shape(height: int, width: int, unknowns: int) -> None:
    if height != unknowns and not tables.is_transposed(width, unknowns):
        raise InputError(f"it must have {unknowns} rows, one per unknown, not {height}")
