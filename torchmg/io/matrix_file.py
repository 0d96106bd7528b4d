"""Files of sparse matrices and of right-hand sides, told apart by content."""

from __future__ import annotations

import zipfile
from pathlib import Path
from typing import TYPE_CHECKING

from torch import Tensor

from torchmg.io import matrix_market, tables, text
from torchmg.runtime import inputs, limits
from torchmg.runtime.inputs import InputError
from torchmg.storage import files

if TYPE_CHECKING:
    from scipy.sparse import sparray, spmatrix


def holds_matrix(path: Path) -> bool:
    if files.head(path).startswith(files.ZIP_MAGIC):
        return b".npy" in files.head(path, 64)  # the name of the first member
    with files.reading(path):
        return text.read_text(path, 256).lstrip().startswith("%")


def holds_fields(path: Path) -> bool:
    """Whether the file could be right-hand sides and cannot be an operator."""
    if not path.stat().st_size:  # Reading it then says so.
        return True
    start = files.head(path, 64)
    try:
        if start.startswith((files.NPY_MAGIC, files.ZIP_MAGIC)):
            shape = files.read_tensor(path).shape
            return not (len(shape) > 3 and shape[0] == len(shape) - 3 and shape[-1] == shape[-2])
        content = text.read_text(path, 2**16)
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
    import scipy.sparse

    if not files.head(path).startswith(files.ZIP_MAGIC):
        return matrix_market.parse(text.read_text(path))
    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
        text.check_expansion(path.stat().st_size, size)
        limits.require(2 * size, "reading it")
        with path.open("rb") as file:
            matrix = scipy.sparse.load_npz(file)
    except InputError:
        raise
    except Exception as error:  # damage surfaces as nearly any exception from the three readers
        raise InputError(f"the file is truncated, damaged or not from scipy.sparse.save_npz ({error})") from None
    if max(matrix.shape) > matrix.data.size + matrix_market.EMPTY_ROWS:
        raise InputError(f"the file claims the shape {matrix.shape} for only {matrix.data.size} entries")
    return matrix


def read_fields(path: files.PathLike) -> tuple[Tensor, bool]:
    """The array in a `.npy` or `.pt` file, or the columns of a text file as rows; and whether it was text."""
    path = Path(path)
    if files.head(path).startswith((files.NPY_MAGIC, files.ZIP_MAGIC)):
        return files.read_tensor(path), False
    with files.reading(path):
        content = text.read_text(path)
        if matrix_market.BANNER.match(content):
            matrix = matrix_market.parse(content)
            if matrix.shape[0] * matrix.shape[1] > 100 * (matrix.nnz + matrix_market.EMPTY_ROWS):
                raise InputError(f"{matrix.shape[1]} sparse columns of {matrix.shape[0]} rows are not right-hand sides")
            limits.require(8 * matrix.shape[0] * matrix.shape[1], "its dense form")
            columns = matrix.toarray()
        else:
            columns = tables.parse(content)
        if not columns.size:
            raise InputError("the file holds no numbers")
        return inputs.as_tensor(columns.T, "the right-hand side"), True
