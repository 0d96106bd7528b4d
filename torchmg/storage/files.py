"""Reading and writing that every format shares."""

import glob
import io
import math
import os
import pickle
import secrets
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch
from torch import Tensor

from torchmg import inputs, limits
from torchmg.inputs import InputError

PathLike = str | os.PathLike
NPY_MAGIC, ZIP_MAGIC = b"\x93NUMPY", b"PK\x03\x04"


def head(path: Path, size: int = 16) -> bytes:
    with path.open("rb") as file:
        return file.read(size)


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Errors in the contents name the file."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{path}: {error}") from None


def check_writable(path: PathLike) -> Path:
    """Refuse a path that cannot be written, before the work that it is to receive."""
    path = Path(path)
    if path.is_dir():
        raise InputError(f"cannot write {path}: it is a folder")
    if not path.parent.is_dir():
        raise InputError(f"cannot write {path}: there is no folder {path.parent}")
    if not os.access(path.parent, os.W_OK):
        raise InputError(f"cannot write {path}: its folder is read-only")
    return path


@contextmanager
def atomic(path: PathLike) -> Iterator[IO[bytes]]:
    """A file that replaces `path` only once it is complete and on disk."""
    target = check_writable(path).resolve()
    partial = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.partial")
    try:
        with partial.open("x+b") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            partial.chmod(target.stat().st_mode)
        partial.replace(target)
    except OSError as error:  # a full disk does not say which file it stopped
        raise OSError(error.errno, error.strerror or str(error), str(path)) from None
    finally:
        partial.unlink(missing_ok=True)


def remove_partial(path: Path) -> None:
    """What a killed process has left of writing this file, which no other may be writing now."""
    for partial in path.parent.glob(f".{glob.escape(path.name[:100])}.{'?' * 8}.partial"):
        if len(path.name) < 100:  # longer names may share what is kept of them
            partial.unlink(missing_ok=True)


def require_memory(path: Path, copies: int) -> None:
    limits.require(copies * path.stat().st_size, f"reading {path}")


def write_torch(contents: Any, path: Path) -> None:
    buffer = io.BytesIO()  # torch's own writer reports a full disk as an internal error
    torch.save(contents, buffer)
    with atomic(path) as file:
        file.write(buffer.getbuffer())


def read_torch(path: Path) -> Any:
    """What `torch.save` wrote, if it is only tensors and plain values: no code from the file is run."""
    require_memory(path, 1)
    with path.open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                if any(member.compress_type != zipfile.ZIP_STORED for member in archive.infolist()):
                    raise zipfile.BadZipFile("torch does not compress")
                # torch does not verify the checksums that it writes, and can be told to write none.
                if any(member.CRC for member in archive.infolist()) and (member := archive.testzip()):
                    raise zipfile.BadZipFile(f"wrong checksum for {member}")
            file.seek(0)
            contents = torch.load(file, map_location="cpu", weights_only=True)
            _check_sizes(contents, path.stat().st_size, set())
            return contents
        except pickle.UnpicklingError:
            raise InputError(f"{path} holds more than tensors and plain values, so it is not loaded") from None
        except Exception as error:  # damage surfaces as nearly any exception from the two readers
            raise InputError(f"{path} is truncated, damaged or not a torch file ({error})") from None


def _check_sizes(contents: Any, size: int, seen: set[int]) -> None:
    """With strides of zero, a few bytes can claim any size."""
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
    with path.open("rb") as file, reading(path):
        try:
            version = np.lib.format.read_magic(file)
            read = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
            shape, _, dtype = read(file)
        except Exception as error:  # the header is a Python literal, with all the ways in which one can be wrong
            raise InputError(f"the .npy header is truncated or damaged ({error})") from None
        if dtype.kind not in "biufc" or min(shape, default=0) < 0:
            raise InputError(f"expected an array of numbers, not {dtype} of shape {shape}")
        expect_size(path.stat().st_size - file.tell(), math.prod(shape) * dtype.itemsize)
        limits.require(math.prod(shape) * dtype.itemsize, "the array")
        file.seek(0)
        return inputs.as_tensor(np.load(file, allow_pickle=False), "the array")


def write_npy(tensor: Tensor, path: PathLike) -> None:
    with atomic(path) as file:
        np.save(file, tensor.numpy(force=True))


def expect_size(found: int, claimed: int) -> None:
    if found != claimed:
        fault = "truncated" if found < claimed else "longer than its header says"
        raise InputError(f"the file is {fault}: the header needs {claimed} bytes of data and there are {found}")
