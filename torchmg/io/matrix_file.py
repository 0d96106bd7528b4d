"""Files of sparse matrices and of right-hand sides, told apart by content."""

from __future__ import annotations

import zipfile
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from numpy.typing import NDArray
from torch import Tensor

from torchmg.io import (
    coordinate_list,
    harwell_boeing,
    matlab,
    matlab_variables,
    matrix_contents,
    matrix_market,
    petsc,
    tables,
    text,
)
from torchmg.io.matrix_contents import Contents
from torchmg.runtime import inputs, limits, signals
from torchmg.runtime.inputs import InputError
from torchmg.storage import files

if TYPE_CHECKING:
    from scipy.sparse import sparray, spmatrix

Kind = Literal["npz", "MATLAB", "PETSc", "Harwell-Boeing", "text"]
FORMATS = "Matrix Market, Harwell-Boeing, Rutherford-Boeing, MATLAB, PETSc or .npz"
HEADER_BYTES = 2**11
"""They hold the header of any format but Matrix Market, whose comments can be long."""
BINARY_COPIES = 5
"""While a binary file is read, it takes about so many times its size in memory."""
OCTAVE = "# Created by Octave"


@dataclass(frozen=True)
class Hints:
    """What a user can say about a file that does not tell it."""

    variable: str | None = None
    scalar_type: petsc.ScalarType | None = None


NO_HINTS = Hints()


def kind_of(path: Path) -> Kind:
    if files.head(path).startswith(files.ZIP_MAGIC):
        return "npz"
    start = text.first_bytes(path, HEADER_BYTES)
    if matlab_variables.is_recognised(start):
        return "MATLAB"
    if petsc.is_recognised(start):
        return "PETSc"
    return "Harwell-Boeing" if harwell_boeing.is_recognised(text.read_start(path, HEADER_BYTES)) else "text"


def holds_matrix(path: Path) -> bool:
    with files.reading(path):
        if (kind := kind_of(path)) == "npz":
            return b".npy" in files.head(path, 64)  # the name of the first member
        if kind != "text":
            return True
        start = text.read_start(path, text.FIRST_PIECE)
    return start.lstrip().startswith(("%", OCTAVE)) or coordinate_list.could_start(start)


def holds_fields(path: Path) -> bool:
    """Whether the file could be right-hand sides and cannot be an operator."""
    if not path.stat().st_size:  # Reading it then says so.
        return True
    try:
        if holds_array(path):
            shape = files.read_tensor(path).shape
            return not (len(shape) > 3 and shape[0] == len(shape) - 3 and shape[-1] == shape[-2])
        if (kind := kind_of(path)) == "MATLAB":
            return not matlab.square_names(_variables(path))
        if kind == "PETSc":
            return petsc.starts_with_fields(text.first_bytes(path, HEADER_BYTES))
        content = text.read_start(path, text.FIRST_PIECE)
    except InputError:
        return False
    if header := kind == "Harwell-Boeing" and harwell_boeing.HEADER.search(content):
        return len(set(header["sizes"].split()[:2])) == 2
    if banner := matrix_market.BANNER.match(content):
        sizes = matrix_market.SIZES.search(content, banner.end())
        return sizes is not None and len(set(sizes[1].split()[:2])) == 2
    is_text = "\0" not in content and not content.startswith("BEGIN_HEADER")
    has_numbers = path.suffix.lower() in (".txt", ".csv") or any(map(str.isdecimal, content))
    return is_text and has_numbers and not _is_list_with_sizes(path, content)


def _is_list_with_sizes(path: Path, start: str) -> bool:
    """A table of whole numbers can start as such a list does, so the file is read to its end."""
    sizes = coordinate_list.announced_sizes(start)
    if sizes is None or sizes[0] != sizes[1]:
        return False
    try:
        return _of_text(path).matrix.nnz == sizes[2]
    except InputError:
        return False


def contents(path: Path, hints: Hints = NO_HINTS) -> Contents:
    """The caller tells the user what has been `assumed`."""
    kind = kind_of(path)
    _check_variable(hints, kind)
    if hints.scalar_type is not None and kind != "PETSc":
        raise InputError("scalar_type applies only to a PETSc file")
    if kind == "npz":
        with signals.held():  # The finaliser of a zip file would swallow Ctrl-C.
            return Contents("SciPy .npz", _read_npz(path))
    if kind == "MATLAB":
        return matlab.contents(_variables(path), hints.variable)
    if kind == "PETSc":
        return petsc.parse(text.read_bytes(path, BINARY_COPIES), hints.scalar_type)
    return harwell_boeing.parse(text.read_text(path, len)) if kind == "Harwell-Boeing" else _of_text(path)


def read(path: Path, hints: Hints = NO_HINTS) -> sparray | spmatrix:
    """The matrix, with a warning for each thing that had to be assumed."""
    found = contents(path, hints)
    _warn(path, found.assumed)
    return found.matrix


def _warn(path: Path, assumed: tuple[str, ...]) -> None:
    for sentence in assumed:
        inputs.warn(f"{path}: {sentence}")


def _check_variable(hints: Hints, kind: Kind) -> None:
    if hints.variable is not None and kind != "MATLAB":
        raise InputError(f"only a MATLAB file has variables, so there is no {hints.variable!r} in this one")


def _variables(path: Path) -> matlab_variables.Variables:
    return matlab_variables.read(text.read_bytes(path, BINARY_COPIES))


def _of_text(path: Path) -> Contents:
    content = text.read_text(path, matrix_market.check_start)
    if not content.strip():
        raise InputError("the file is empty")
    if content.startswith(OCTAVE):  # Its lists of entries would otherwise be read, without their names and sizes.
        raise InputError("this is Octave's text format, which is not read; write the file with save -v7")
    return matrix_market.parse(content)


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
    matrix_contents.check_shape(matrix.shape[0], matrix.shape[-1], matrix.data.size)
    return matrix


def holds_array(path: Path) -> bool:
    """Whether fields in this file have a shape of their own, as those in a text file have not."""
    return files.head(path).startswith((files.NPY_MAGIC, files.ZIP_MAGIC))


def read_fields(
    path: files.PathLike, unknowns: int, hints: Hints = NO_HINTS, remedy: str = "save one in a file of its own"
) -> Tensor:
    """The array in a `.npy` or `.pt` file, or the vectors of so many `unknowns` in any other, as rows.

    The `remedy` tells the user how to choose between several variables.
    """
    path = Path(path)
    if holds_array(path):
        return files.read_tensor(path)
    with files.reading(path):
        table, assumed = _table(path, unknowns, hints, remedy)
        if table is None:
            raise InputError("the file holds a matrix, and no right-hand sides")
        if not table.size:
            raise InputError("the file holds no numbers")
        _check_shape(len(table), table.shape[1], unknowns)
    _warn(path, assumed)
    return inputs.as_tensor(table.T if len(table) == unknowns else table, "the right-hand side")


def _table(path: Path, unknowns: int, hints: Hints, remedy: str) -> tuple[NDArray | None, tuple[str, ...]]:
    kind = kind_of(path)
    _check_variable(hints, kind)
    if kind == "MATLAB":
        return matlab.fields(_variables(path), unknowns, hints.variable, remedy), ()
    if kind == "PETSc":
        return petsc.parse_fields(text.read_bytes(path, BINARY_COPIES), hints.scalar_type)
    if kind == "Harwell-Boeing":
        found = contents(path)
    else:
        content = text.read_text(path, partial(_check_start, unknowns=unknowns))
        if not matrix_market.BANNER.match(content):
            return _plain_table(content, unknowns), ()
        found = matrix_market.parse(content)
    is_operator = kind == "Harwell-Boeing" and found.matrix.shape[0] == found.matrix.shape[1]
    if found.right_hand_sides is not None or is_operator:
        return found.right_hand_sides, found.assumed
    return matrix_contents.as_columns(found.matrix), found.assumed


def _plain_table(content: str, unknowns: int) -> NDArray:
    table = tables.parse(content)
    # pandas writes the numbers of unnamed columns above them. A row too many looks the same, so it is not guessed.
    if len(table) == unknowns + 1 and table[0].tolist() == list(range(table.shape[1])):
        raise InputError(
            f"it must have {unknowns} rows, one per unknown, not {len(table)}. If its first row only numbers the "
            "columns, as pandas does, name them, or save it with header=False"
        )
    return table


def _check_start(start: str, unknowns: int) -> None:
    if not matrix_market.BANNER.match(start):
        tables.check_start(start, unknowns)
    elif (header := matrix_market.check_start(start)) is not None:
        _check_shape(header.height, header.width, unknowns)


def _check_shape(height: int, width: int, unknowns: int) -> None:
    if height != unknowns and not tables.is_transposed(width, unknowns):
        raise InputError(f"it must have {unknowns} rows, one per unknown, not {height}")
