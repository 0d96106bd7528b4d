"""Files of which each rank reads or writes only its own block. The ranks need a shared file system."""

import math
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import DTypeLike, NDArray
from torch import Tensor

from torchmg.runtime import inputs, limits
from torchmg.runtime.inputs import InputError
from torchmg.split import Split, local
from torchmg.split.tensors import sharded_axes
from torchmg.storage import files


@dataclass(frozen=True)
class Block:
    """The `values` in a window on an array of shape `whole`, which a file has in C order. `len` is of its bytes."""

    values: NDArray
    whole: tuple[int, ...]
    window: tuple[slice, ...]

    def __len__(self) -> int:
        return math.prod(self.whole) * self.values.itemsize

    def runs(self, start: int) -> Iterator[tuple[NDArray, int]]:
        """The bytes of each stretch that is unbroken in the file, and its position if the array is at `start`."""
        shape = self.values.shape
        cut = max((axis for axis, extent in enumerate(shape) if extent < self.whole[axis]), default=0)
        firsts = [part.start + np.arange(shape[axis] if axis < cut else 1) for axis, part in enumerate(self.window)]
        positions = start + self.values.itemsize * np.ravel_multi_index(np.ix_(*firsts), self.whole).ravel()
        return zip(self.values.reshape(len(positions), -1).view(np.uint8), positions.tolist(), strict=True)


def in_file_order(values: NDArray, split: Split) -> Any:
    """A field `(t, z, y, x, numbers)`, as lattice formats order it, for a file to `write`."""
    if not split:
        return values.tobytes()
    *extents, numbers = values.shape
    whole, window = split.whole(extents[::-1])[::-1], split.window(extents[::-1])[::-1]
    return Block(np.ascontiguousarray(values), (*whole, numbers), (*window, slice(0, numbers)))


def read(path: Path, start: int, dtype: DTypeLike, whole: Sequence[int], window: Sequence[slice]) -> NDArray:
    """A window on the array at this position. No other byte of it is read."""
    shape = [part.stop - part.start for part in window]
    limits.require(math.prod(shape) * np.dtype(dtype).itemsize, "this rank's part")
    block = Block(np.empty(shape, dtype), tuple(whole), tuple(window))
    with path.open("rb") as file:
        for run, position in block.runs(start):
            while len(run):
                if not (count := os.preadv(file.fileno(), [run.data], position)):
                    raise InputError("the file is truncated")
                run, position = run[count:], position + count
    return block.values


def read_npy(path: Path, split: Split, first: int) -> Tensor:
    """A rank's block of the array, whose lattice axes start at `first`."""
    with split.together():
        whole, fortran, dtype, start = files.npy_header(path)
        split.require_equal_blocks(whole[first : first + len(split.counts)])
        window, way = split.window(split.block(whole, first), first), -1 if fortran else 1
        values = read(path, start, dtype, whole[::way], window[::way])
    return inputs.as_tensor(values.T if fortran else values, "the array").to(split.device)


def write_npy(field: Tensor, path: files.PathLike) -> None:
    """Writes a `DTensor` as one `.npy` file, each rank its own block."""
    first = min(sharded_axes(field))
    split = Split.of(field, "the field", first, 0)
    values = local(field).numpy(force=True)
    header = {"descr": np.lib.format.dtype_to_descr(values.dtype), "fortran_order": False, "shape": tuple(field.shape)}
    with atomic(path, split) as file:
        np.lib.format.write_array_header_1_0(file, header)
        file.write(Block(np.ascontiguousarray(values), tuple(field.shape), split.window(values.shape, first)))


class SharedFile:
    """All ranks write the same things in the same order. The first stores bytes, and each its part of a `Block`."""

    def __init__(self, path: Path, split: Split) -> None:
        self.path, self.split, self.position = path, split, 0
        self.error: OSError | None = None
        """The first error in writing. It is raised at the end, where all ranks learn of it."""

    def write(self, data: bytes | Block) -> None:
        runs: Iterable[tuple[bytes | memoryview, int]]
        if isinstance(data, Block):
            runs = ((run.data, position) for run, position in data.runs(self.position))
        else:
            runs = [] if self.split.rank else [(data, self.position)]
        self.position += len(data)
        try:
            with self.path.open("r+b") as file:
                for run, position in runs if self.error is None else ():
                    file.seek(position)
                    file.write(run)
        except OSError as error:
            self.error = error

    def writelines(self, pieces: Iterable[bytes | Block]) -> None:
        for piece in pieces:
            self.write(piece)

    def in_turn(self, work: Callable[[IO[bytes]], None]) -> None:
        """One rank after the other calls `work(file)`, for formats that only one process may have open."""
        for rank in range(self.split.size):
            with self.split.together():
                if rank == self.split.rank:
                    with self.path.open("r+b") as file:
                        work(file)


@contextmanager
def atomic(path: files.PathLike, split: Split) -> Iterator[Any]:
    """`files.atomic`, or on a split lattice a `SharedFile` that replaces `path` once every rank's part is on disk."""
    if not split:
        with files.atomic(path) as file:
            yield file
        return
    with split.together():
        target = files.check_writable(path).resolve()
    with files.unfinished(Path(split.text_of(0, str(files.partial_name(target))))) as partial:
        with split.together(), files.naming(path):
            if not split.rank:
                partial.touch(exist_ok=False)
        with split.together():
            if not partial.exists():
                raise InputError(f"cannot write {path}: rank {split.rank} does not share a file system with the first")
        with files.naming(path):
            yield (shared := SharedFile(partial, split))
        with split.together(), files.naming(path), partial.open("r+b") as own:
            if shared.error is not None:
                raise shared.error
            os.fsync(own.fileno())
        with split.together(), files.naming(path):
            if not split.rank:
                files.put_in_place(partial, target)
