"""The arrays of numbers in a MATLAB file. SciPy reads the versions up to 7, and h5py version 7.3."""

from __future__ import annotations

import io
import math
import re
import struct
import warnings
import zlib
from collections.abc import Iterator
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from numpy.typing import NDArray

from torchmg.io import matrix_contents, text
from torchmg.operators import given
from torchmg.runtime import limits, signals
from torchmg.runtime.inputs import InputError

if TYPE_CHECKING:
    import h5py
    from scipy.sparse import sparray

Variable: TypeAlias = "NDArray | sparray"
Variables: TypeAlias = "dict[str, Variable]"
"""Each has two axes. A struct's fields have names like Problem.A."""

HEADER_BYTES = 128
VERSION_5, VERSION_7_3 = (b"\x00\x01IM", b"\x01\x00MI"), (b"\x00\x02IM", b"\x02\x00MI")
"""The last bytes of the header, in either byte order."""
NAME = re.compile(rb"[A-Za-z]\w*\0")
ARRAY, COMPRESSED = 14, 15
PLAIN_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
"""The types of the elements of version 5 that hold numbers or letters."""
CHARACTERS, SPARSE, LAST_NUMERIC = 4, 5, 15
"""Classes of arrays."""
COMPLEX_FLAG = 0x800
DEEPEST = 4
"""Structs are searched down to this depth."""
COPIES = 3


def is_recognised(start: bytes) -> bool:
    return start[HEADER_BYTES - 4 : HEADER_BYTES] in VERSION_5 + VERSION_7_3 or _is_version_4(start) or _is_cut(start)


def _is_cut(start: bytes) -> bool:
    return start.startswith((b"MATLAB 5.0 MAT-file", b"MATLAB 7.3 MAT-file")) and len(start) < HEADER_BYTES


def _is_version_4(start: bytes) -> bool:
    """It has no signature, but five integers of a narrow range and then a name."""
    for order, machine in (("<", 0), (">", 1)) if len(start) > 20 else ():
        kind, _, _, is_complex, length = struct.unpack_from(f"{order}5I", start)
        if kind // 100 == 10 * machine and is_complex < 2 and NAME.fullmatch(start[20 : 20 + length]):
            return True
    return False


def read(data: bytes) -> Variables:
    version = data[HEADER_BYTES - 4 : HEADER_BYTES]
    try:
        with signals.held():  # The finalisers of both libraries would swallow Ctrl-C.
            found = [*(_by_h5py(data) if version in VERSION_7_3 else _by_scipy(data, version in VERSION_5))]
        return {name: _checked(array) for name, array in found if math.prod(array.shape)}
    except InputError:
        raise
    except Exception as error:  # Damage surfaces as nearly any exception from either library.
        raise InputError(f"the MATLAB file is truncated or damaged ({str(error)[:200]})") from None


def _checked(array: Variable) -> Variable:
    """With numbers of floating point in this machine's byte order. MATLAB stores whole numbers in fewer bytes."""
    dtype = array.dtype.newbyteorder("=") if array.dtype.kind in "fc" else np.dtype(float)
    if isinstance(array, np.ndarray):
        return array.astype(dtype, copy=False)
    if array.format == "csc" and (np.diff(array.indptr) < 0).any():  # SciPy checks this only if it has entries.
        raise ValueError("the starts of a sparse matrix's columns do not rise")
    matrix_contents.check_shape(array.shape[0], array.shape[1], array.nnz)
    return given.checked(array).astype(dtype, copy=False)


def _by_scipy(data: bytes, is_version_5: bool) -> Iterator[tuple[str, Variable]]:
    import scipy.io

    if is_version_5:
        _check_elements(memoryview(data)[HEADER_BYTES:], "<" if data[HEADER_BYTES - 2] == ord("I") else ">")
    with warnings.catch_warnings(action="ignore"):  # They concern variables of other kinds, which are left out.
        variables = scipy.io.loadmat(io.BytesIO(data), spmatrix=False)
    for name, value in variables.items():
        if not name.startswith("__"):
            yield from _arrays_in(name, value)


def _arrays_in(name: str, value: object) -> Iterator[tuple[str, Variable]]:
    import scipy.sparse

    if scipy.sparse.issparse(value):
        yield name, value
    elif type(value) is np.ndarray and value.dtype.names and value.size == 1 and name.count(".") < DEEPEST:
        for field in value.dtype.names:
            yield from _arrays_in(f"{name}.{field}", value[field].item())
    elif isinstance(value, np.ndarray) and value.dtype.kind in "biufc" and value.ndim == 2:
        yield name, value


def _check_elements(data: memoryview, order: str) -> None:
    """SciPy trusts the tags of version 5, and crashes the process on a wrong one. It also unpacks without a limit."""
    room = max(text.ALWAYS_ALLOWED, text.MAX_EXPANSION * len(data))
    size = 0
    for kind, body in _elements(data, order):
        if kind != COMPRESSED:
            _check_array(kind, body, order)
            continue
        unpacker = zlib.decompressobj()
        unpacked = unpacker.decompress(body, room + 1 - size)
        size += len(unpacked)
        text.check_expansion(len(data), size)
        limits.require(COPIES * size, "reading it")
        if not unpacker.eof:
            raise ValueError("a compressed variable is incomplete")
        for inner_kind, inner in _elements(memoryview(unpacked), order):
            _check_array(inner_kind, inner, order)


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    position = 0
    while position < len(data):
        kind, size = struct.unpack_from(f"{order}2I", data, position)
        start = position + 8
        position = start + size + (0 if kind == COMPRESSED else -size % 8)
        if kind >> 16:  # Up to four bytes fit into the tag itself.
            position = start
            start -= 4
            size, kind = divmod(kind, 2**16)
        if start + size > min(position, len(data)):
            raise ValueError("a variable reaches beyond the end")
        yield kind, data[start : start + size]


def _check_array(kind: int, body: memoryview, order: str) -> None:
    parts = [*_elements(body, order)] if kind == ARRAY else None
    if parts is None or any(part not in (*PLAIN_TYPES, ARRAY) for part, _ in parts):
        raise ValueError("an element has an unknown type")
    if not parts:
        return
    flags, _ = struct.unpack(f"{order}2I", parts[0][1])
    array_class = flags & 0xFF
    inner = [part for kind, part in parts if kind == ARRAY]
    if CHARACTERS <= array_class <= LAST_NUMERIC:  # Flags, extents and a name come before its data.
        expected = 4 + 2 * (array_class == SPARSE) + bool(flags & COMPLEX_FLAG)
        if inner or len(parts) != expected:
            raise ValueError("an array lacks a part, or has one too many")
    if array_class <= LAST_NUMERIC:
        extents = np.frombuffer(parts[1][1], f"{order}u4").tolist()
        is_too_large = array_class != SPARSE and math.prod(extents) > len(body) + matrix_contents.EMPTY_ROWS
        if len(extents) < 2 or is_too_large:
            raise ValueError(f"an array claims the extents {extents}")
    for part in inner:
        _check_array(ARRAY, part, order)


def _by_h5py(data: bytes) -> Iterator[tuple[str, Variable]]:
    try:
        import h5py
    except ImportError:
        raise InputError("MATLAB's version 7.3 needs h5py: pip install h5py, or save the file with -v7") from None
    with h5py.File(h5py.h5f.open_file_image(data), "r") as file:
        yield from _Hdf5(len(data)).arrays_in(file, "")


def _check_type(stored: h5py.h5d.DatasetID | h5py.h5a.AttrID) -> None:
    """HDF5 converts numbers from any layout of bits, and can write past its memory if that layout is damaged."""
    import h5py

    if stored.dtype.hasobject or stored.get_type() != h5py.h5t.py_create(stored.dtype):
        raise ValueError("an array has numbers of an unknown type")


class _Hdf5:
    """Reads version 7.3, where a struct and a sparse matrix are groups, and all axes are reversed."""

    def __init__(self, file_size: int) -> None:
        self.file_size = file_size
        self.unpacked = 0

    def arrays_in(self, group: h5py.Group, prefix: str) -> Iterator[tuple[str, Variable]]:
        import h5py

        for name, member in self._members(group).items():
            if "MATLAB_sparse" in member.attrs:
                yield prefix + name, self._sparse(member)
            elif isinstance(member, h5py.Group):
                yield from self.arrays_in(member, f"{prefix}{name}.") if prefix.count(".") < DEEPEST else ()
            elif self._holds_numbers(member):
                yield prefix + name, self._numbers(member).T

    @staticmethod
    def _members(group: h5py.Group) -> dict[str, h5py.Group | h5py.Dataset]:
        """Names that start with # are MATLAB's own. Links could lead to other files."""
        import h5py

        names = [name for name in group if not name.startswith("#")]
        return {name: group[name] for name in names if isinstance(group.get(name, getlink=True), h5py.HardLink)}

    @staticmethod
    def _holds_numbers(dataset: h5py.Dataset) -> bool:
        """Text, objects and empty arrays are stored as integers too."""
        marks = {"MATLAB_empty", "MATLAB_object_decode", "MATLAB_int_decode"}
        is_numeric = dataset.dtype.kind in "iufc" or dataset.dtype.names == ("real", "imag")
        return is_numeric and dataset.ndim == 2 and marks.isdisjoint(dataset.attrs)

    def _numbers(self, dataset: h5py.Dataset) -> NDArray:
        if dataset.external or dataset.is_virtual:
            raise ValueError("an array's numbers are stored elsewhere")
        _check_type(dataset.id)
        self.unpacked += dataset.nbytes
        text.check_expansion(self.file_size, self.unpacked)
        limits.require(COPIES * self.unpacked, "reading it")
        values = dataset[()]
        return values["real"] + 1j * values["imag"] if values.dtype.names else values

    def _sparse(self, group: h5py.Group) -> sparray:
        import scipy.sparse

        parts = {name: self._numbers(dataset).ravel() for name, dataset in self._members(group).items()}
        starts = parts["jc"].astype(np.int64)
        rows = parts.get("ir", np.zeros(0)).astype(np.int64)  # A matrix without entries has only its columns' starts.
        _check_type(group.attrs.get_id("MATLAB_sparse"))
        shape = int(group.attrs["MATLAB_sparse"]), len(starts) - 1
        return scipy.sparse.csc_array((parts.get("data", np.zeros(0)), rows, starts), shape=shape)
