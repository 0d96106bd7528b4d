"""The sites of a lattice file: all of them, or those of one rank."""

import math
import mmap
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from torchmg.runtime import limits
from torchmg.runtime.inputs import InputError
from torchmg.split import Split
from torchmg.storage import blocks, files


class LatticeFile:
    """`data` has the file's bytes. On a split lattice they are mapped, and only headers are read from them."""

    def __init__(self, path: Path, split: Split) -> None:
        self.path, self.split = path, split
        if split:
            with split.together(), path.open("rb") as file:
                self.data: mmap.mmap | bytes = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        else:
            limits.require(3 * path.stat().st_size, "reading it")
            self.data = path.read_bytes()

    def sites(
        self, data: memoryview, dtype: str, extents: Sequence[int], each: int, axes: Sequence[int] = (3, 2, 1, 0)
    ) -> NDArray:
        """The numbers of this rank's sites as they are stored, with the lattice's `axes` from slowest to fastest.

        `data` is the part of the file's that has all sites, with `each` so many numbers.
        """
        if len(extents) != 4 or min(extents) < 1:
            raise InputError(f"the extents {tuple(extents)} are not four positive numbers")
        files.expect_size(len(data), math.prod(extents) * each * np.dtype(dtype).itemsize)
        whole = [*(extents[axis] for axis in axes), each]
        if not self.split:
            return np.frombuffer(data, dtype).reshape(whole)
        self.split.require_equal_blocks(extents)
        window = self.split.window(self.split.block(extents))
        start = np.frombuffer(data, np.uint8).ctypes.data - np.frombuffer(self.data, np.uint8).ctypes.data
        with self.split.together():
            return blocks.read(self.path, start, dtype, whole, [*(window[axis] for axis in axes), slice(0, each)])


def site_numbers(stored: NDArray, split: Split) -> NDArray:
    """The position in the whole file of each site of a block `(t, z, y, x, ...)`."""
    shape = stored.shape[3::-1]
    return np.ravel_multi_index(split.coordinates(shape)[::-1], split.whole(shape)[::-1]).T.ravel()
