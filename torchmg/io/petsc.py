"""PETSc's binary files: big-endian objects, one after another. They do not state the type of their numbers."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, get_args

import numpy as np
from numpy.typing import NDArray

from torchmg.io import matrix_contents
from torchmg.io.matrix_contents import Contents
from torchmg.runtime import inputs
from torchmg.runtime.inputs import InputError

if TYPE_CHECKING:
    from scipy.sparse import coo_array

ScalarType = Literal["float32", "float64", "complex64", "complex128"]
VECTOR, MATRIX, INDEX_SET = 1211214, 1211216, 1211218
HEADER_LENGTHS = {VECTOR: 2, MATRIX: 4, INDEX_SET: 2}
DENSE = -1
"""In place of the number of entries."""
ABSURD_SINGLE, ABSURD_DOUBLE = 1e25, 1e70
"""The last digits of a longer number, read as a number of their own, often exceed these. No real matrix does."""
ORDINARY, TELLING_COUNT = 1e12, 8
"""Such digits lie within this factor of 1 three times in ten. If so many different ones all do, they are numbers."""


@dataclass(frozen=True)
class Stored:
    """One object, with its values still as bytes."""

    kind: int
    shape: tuple[int, int]
    integers: NDArray
    """A sparse matrix's row lengths and columns."""
    values: memoryview


def _index_size(start: bytes) -> int | None:
    return next((size for size in (4, 8) if int.from_bytes(start[:size]) in (VECTOR, MATRIX)), None)


def is_recognised(start: bytes) -> bool:
    return _index_size(start) is not None


def starts_with_fields(start: bytes) -> bool:
    """Whether its first object is a vector, or a matrix that is not square."""
    size = _index_size(start) or 4
    return int.from_bytes(start[:size]) == VECTOR or start[size : 2 * size] != start[2 * size : 3 * size]


def parse(data: bytes, scalar_type: ScalarType | None) -> Contents:
    """The first matrix. By PETSc's custom, a vector after it is the right-hand side, and a second one a guess."""
    objects, dtype, assumed = _understood(data, scalar_type)
    matrices = [one for one in objects if one.kind == MATRIX]
    if not matrices:
        raise InputError("this PETSc file holds vectors and no matrix")
    if len(matrices) > 1:
        assumed += (f"it holds {len(matrices)} matrices, of which the first was read",)
    vectors = [one for one in objects if one.kind == VECTOR and one.shape[0] == matrices[0].shape[0]]
    source = _values(vectors[0], dtype)[:, None] if vectors else None
    return Contents(f"PETSc, {dtype.name}", _matrix(matrices[0], dtype), source, assumed)


def parse_fields(data: bytes, scalar_type: ScalarType | None) -> tuple[NDArray | None, tuple[str, ...]]:
    """Right-hand sides as columns, if there are any, and what was assumed for them."""
    objects, dtype, assumed = _understood(data, scalar_type)
    if any(one.kind == MATRIX for one in objects):
        contents = parse(data, scalar_type)
        if contents.right_hand_sides is None and len(set(contents.matrix.shape)) > 1:
            return matrix_contents.as_columns(contents.matrix), contents.assumed
        return contents.right_hand_sides, contents.assumed
    vectors = [_values(one, dtype) for one in objects if one.kind == VECTOR]
    if len(set(map(len, vectors))) > 1:
        raise InputError("the file's vectors differ in length")
    return np.stack(vectors, axis=1), assumed


def _understood(data: bytes, scalar_type: ScalarType | None) -> tuple[list[Stored], np.dtype, tuple[str, ...]]:
    """The objects, the type of their numbers, and a sentence if that is not certain."""
    if scalar_type is not None:
        dtype = np.dtype(inputs.choice(scalar_type, get_args(ScalarType), "scalar_type"))
        if (objects := _objects(data, dtype.itemsize)) is None:
            raise InputError(f"the file is truncated or damaged, or its numbers are not {scalar_type}")
        return objects, dtype, ()
    for size in (8, 16, 4):
        if (objects := _objects(data, size)) is not None:
            return objects, *_type_of(b"".join(one.values for one in objects), size)
    raise InputError(
        "the file is truncated or damaged: its length does not fit its PETSc headers, in single or double precision"
    )


def _objects(data: bytes, scalar_size: int) -> list[Stored] | None:
    """None unless they fill the file exactly, with numbers of so many bytes."""
    index_size = _index_size(data) or 4
    objects: list[Stored] = []
    position = 0
    while position < len(data):
        kind = int.from_bytes(data[position : position + index_size])
        if kind not in HEADER_LENGTHS or position + HEADER_LENGTHS[kind] * index_size > len(data):
            return None
        _, height, *others = np.frombuffer(data, f">i{index_size}", HEADER_LENGTHS[kind], position).tolist()
        width, entries = others or (1, DENSE)
        integers, values = (0, height * width) if entries == DENSE else (height + entries, entries)
        if kind == INDEX_SET:
            integers, values = height, 0
        start = position + HEADER_LENGTHS[kind] * index_size
        middle = start + integers * index_size
        position = middle + values * scalar_size
        if min(height, width, values) < 0 or position > len(data):
            return None
        indices = np.frombuffer(data, f">i{index_size}", integers, start)
        objects.append(Stored(kind, (height, width), indices, memoryview(data)[middle:position]))
    return objects


def _type_of(values: bytes, size: int) -> tuple[np.dtype, tuple[str, ...]]:
    """A real number has the size of a complex one of half the precision. Its second half mostly tells them apart."""
    if size == 4:
        singles = np.frombuffer(values, ">f4")
        if len(singles) > 1 and _are_usual(singles[::2]) and not _are_usual(singles[1::2]):
            raise InputError(
                "the file seems to be truncated: it has the length for single precision, and numbers that look like "
                "halves of longer ones. If it is whole, give the scalar_type float32"
            )
        return np.dtype("float32"), ()
    halves = np.frombuffer(values, f">f{size // 2}")[1::2]
    if size == 16:
        if not _are_below(halves, ABSURD_DOUBLE):
            raise InputError("its numbers seem to be of quadruple precision, which is not read; write it in double")
        return np.dtype("complex128"), () if halves.any() else (_assumption("complex128", "quadruple precision"),)
    if not _are_below(halves, ABSURD_SINGLE):
        return np.dtype("float64"), ()
    sizes = np.unique(np.abs(halves[halves != 0]))
    if len(sizes) >= TELLING_COUNT and sizes[0] > 1 / ORDINARY and sizes[-1] < ORDINARY:
        return np.dtype("complex64"), (_assumption("complex64", "float64"),)
    return np.dtype("float64"), (_assumption("float64", "complex64"),)


def _are_below(numbers: NDArray, bound: float) -> bool:
    with np.errstate(invalid="ignore"):
        return bool((np.abs(numbers) < bound).all())


def _are_usual(singles: NDArray) -> bool:
    sizes = np.abs(singles[singles != 0])
    return bool(len(sizes)) and _are_below(sizes, ABSURD_SINGLE) and bool(sizes.min() > 1 / ABSURD_SINGLE)


def _assumption(chosen: str, other: str) -> str:
    return f"its numbers were read as {chosen}, though {other} has the same size; scalar_type says which they are"


def _values(stored: Stored, dtype: np.dtype) -> NDArray:
    return np.frombuffer(stored.values, dtype.newbyteorder(">")).astype(dtype)


def _matrix(stored: Stored, dtype: np.dtype) -> coo_array:
    import scipy.sparse

    height, width = stored.shape
    values = _values(stored, dtype)
    matrix_contents.check_shape(height, width, len(values))
    if not len(stored.integers):
        return scipy.sparse.coo_array(values.reshape(stored.shape))
    lengths, columns = np.split(stored.integers.astype(np.int64), [height])
    if ((lengths < 0) | (lengths > len(values))).any() or lengths.sum() != len(values):
        raise InputError(f"the file is damaged: the lengths of its rows do not add up to its {len(values)} entries")
    places = np.arange(height).repeat(lengths), matrix_contents.indices(columns, width, 0)
    return scipy.sparse.coo_array((values, places), shape=stored.shape)
