"""Reading and writing that every format shares."""

import glob
import io
import math
import os
import pickle
import secrets
import shutil
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchmg.runtime import inputs, limits, signals
from torchmg.runtime.inputs import InputError
from torchmg.storage.targets import check_writable

PathLike = str | os.PathLike
NPY_MAGIC, ZIP_MAGIC = b"\x93NUMPY", b"PK\x03\x04"
ZIP_FOLDER_FLAG = 0x10
KEPT_OF_A_NAME = 100
"""The bytes of a file's name that go into the name of its unfinished copy."""

in_progress: set[Path] = set()


def head(path: Path, size: int = 16) -> bytes:
    with path.open("rb") as file:
        return file.read(size)


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Adds the file's name to errors about its contents."""
    try:
        yield
    except InputError as error:
        error.args = (f"{path}: {error}",)
        raise error from None


@contextmanager
def atomic(path: PathLike) -> Iterator[IO[bytes]]:
    """A file that replaces `path` only once it is complete and on disk."""
    target = check_writable(path).resolve()
    with unfinished(partial_name(target)) as partial, naming(path):
        with partial.open("x+b") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        put_in_place(partial, target)


def partial_name(target: Path) -> Path:
    return target.with_name(f".{_shortened(target.name)}.{secrets.token_hex(4)}.partial")


def _shortened(name: str) -> str:
    """The start of a name, in whole characters. File systems count their limit in bytes."""
    name = name[:KEPT_OF_A_NAME]
    while len(os.fsencode(name)) > KEPT_OF_A_NAME:
        name = name[:-1]
    return name


def put_in_place(partial: Path, target: Path) -> None:
    if target.exists():
        partial.chmod(target.stat().st_mode)
    partial.replace(target)


@contextmanager
def naming(path: PathLike) -> Iterator[None]:
    """Adds the file's name to an `OSError`, since the error of a full disk has none."""
    try:
        yield
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from None


@contextmanager
def unfinished(partial: Path) -> Iterator[Path]:
    """A file or folder that is removed if it is still `in_progress` when this block ends, or when the job does."""
    in_progress.add(partial)
    try:
        yield partial
    finally:
        remove_unfinished(partial)


def remove_unfinished(*paths: Path) -> None:
    """Removes these unfinished files, or all of them if none is given."""
    for path in in_progress & set(paths or in_progress):
        shutil.rmtree(path, ignore_errors=True) if path.is_dir() else path.unlink(missing_ok=True)
        in_progress.discard(path)


def remove_partial(path: Path) -> None:
    """Removes what a killed process has left of writing this file. No other process may be writing it now."""
    if len(os.fsencode(path.name)) < KEPT_OF_A_NAME - 3:  # Longer names may share what is kept of them.
        for partial in path.parent.glob(f".{glob.escape(path.name)}.{'?' * 8}.partial"):
            partial.unlink(missing_ok=True)


@contextmanager
def utf8_named(folder: Path | None) -> Iterator[Path | None]:
    """The folder under a name that TensorBoard accepts: its own, or if that is not UTF-8, a temporary link."""
    if folder is None or not any("\ud800" <= letter <= "\udfff" for letter in str(folder.absolute())):
        yield folder
        return
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch:
        (link := Path(scratch, "folder")).symlink_to(folder.absolute())
        yield link


def require_memory(path: Path, copies: int) -> None:
    limits.require(copies * path.stat().st_size, f"reading {path}")


def write_torch(contents: object, path: Path) -> None:
    buffer = io.BytesIO()  # torch's own writer reports a full disk as an internal error
    with signals.held():  # A writer that torch has left unfinished can abort the process when it is collected.
        torch.save(contents, buffer)
    with atomic(path) as file:
        file.write(buffer.getbuffer())


def read_torch(path: Path) -> Any:
    """What `torch.save` wrote, if it is only tensors and plain values: no code from the file is run."""
    require_memory(path, 1)
    with signals.held(), path.open("rb") as file:  # The finaliser of a zip file would swallow Ctrl-C.
        try:
            _check_members(file)
            file.seek(0)
            contents = torch.load(file, map_location="cpu", weights_only=True)
            _check_sizes(contents, path.stat().st_size, set())
            return contents
        except pickle.UnpicklingError:
            raise InputError(f"{path} holds more than tensors and plain values, so it is not loaded") from None
        except Exception as error:  # damage surfaces as nearly any exception from the two readers
            raise InputError(f"{path} is truncated, damaged or not a torch file ({error})") from None


def _check_members(file: IO[bytes]) -> None:
    with zipfile.ZipFile(file) as archive:
        members = archive.infolist()
        if any(member.compress_type != zipfile.ZIP_STORED for member in members):
            raise zipfile.BadZipFile("torch does not compress")
        if any(member.file_size and member.external_attr & ZIP_FOLDER_FLAG for member in members):
            raise zipfile.BadZipFile("data is marked as a folder")  # torch would leave its tensor uninitialised.
        # torch does not verify the checksums that it writes, and can be told to write none.
        if any(member.CRC for member in members) and (name := archive.testzip()):
            raise zipfile.BadZipFile(f"wrong checksum for {name}")


def _check_sizes(contents: object, size: int, seen: set[int]) -> None:
    """Refuses a tensor that is larger than its file. With strides of zero, a few bytes can claim any size."""
    if isinstance(contents, Tensor) and (claimed := contents.numel() * contents.itemsize) > max(size, 2**20):
        raise ValueError(f"a tensor claims {claimed} bytes and the file has {size}")
    if isinstance(contents, dict | list | tuple) and id(contents) not in seen:
        seen.add(id(contents))
        for item in contents.values() if isinstance(contents, dict) else contents:
            _check_sizes(item, size, seen)


def read_tensor(path: PathLike) -> Tensor:
    """The one array in a `.npy` or `.pt` file, told apart by content."""
    path = Path(path)
    if head(path).startswith(ZIP_MAGIC):
        contents = read_torch(path)
        if not isinstance(contents, Tensor):
            raise InputError(f"{path} must hold one tensor, not a {type(contents).__name__}")
        return inputs.as_tensor(contents.detach(), str(path))
    if not head(path).startswith(NPY_MAGIC):
        raise InputError(f"{path} is neither a .npy nor a .pt file")
    with reading(path):
        return inputs.as_tensor(_read_npy(path), "the array")


def _read_npy(path: Path) -> NDArray:
    """`np.load` can turn Ctrl-C into a TypeError."""
    shape, is_fortran, dtype, start = npy_header(path)
    limits.require(size := math.prod(shape) * dtype.itemsize, "the array")
    data = np.empty(size, np.uint8)
    with path.open("rb") as file:
        file.seek(start)
        expect_size(file.readinto(data.data), size)
    return data.view(dtype).reshape(shape, order="F" if is_fortran else "C")


def npy_header(path: Path) -> tuple[tuple[int, ...], bool, np.dtype, int]:
    """The shape, whether the order is Fortran's, the number type, and where the numbers start."""
    with path.open("rb") as file:
        try:
            version = np.lib.format.read_magic(file)
            read = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
            shape, fortran, dtype = read(file)
        except Exception as error:  # the header is a Python literal, with all the ways in which one can be wrong
            raise InputError(f"the .npy header is truncated or damaged ({error})") from None
        if dtype.kind not in "biufc" or min(shape, default=0) < 0:
            raise InputError(f"expected an array of numbers, not {dtype} of shape {shape}")
        expect_size(path.stat().st_size - file.tell(), math.prod(shape) * dtype.itemsize)
        return shape, fortran, dtype, file.tell()


def write_npy(tensor: Tensor, path: PathLike) -> None:
    """`np.save` writes through a C stream of its own, and overlooks a disk that fills up during its last block."""
    values = np.require(tensor.numpy(force=True), requirements="C")
    with atomic(path) as file:
        np.lib.format.write_array_header_1_0(file, np.lib.format.header_data_from_array_1_0(values))
        file.write(values.reshape(-1).view(np.uint8).data)


def expect_size(found: int, claimed: int) -> None:
    if found != claimed:
        fault = "truncated" if found < claimed else "longer than its header says"
        raise InputError(f"the file is {fault}: the header needs {claimed} bytes of data and there are {found}")
