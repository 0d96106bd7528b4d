"""A small caching allocator for CPU vectors.

The system allocator returns large blocks to the kernel, and faulting their pages back in is slower than the sweep that
fills them. Freed buffers wait here instead, up to `RETAINED` bytes or as many as are in use. They come from NumPy,
which asks for huge pages.
"""

import math
import weakref
from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchmg.runtime import forks
from torchmg.sparse.recording import recording

RETAINED = 256 * 2**20
SMALL = 128 * 2**10
CACHE_LINE = 64
DTYPES = {torch.float32: "f4", torch.float64: "f8", torch.complex64: "c8", torch.complex128: "c16"}

_free: list[NDArray[np.uint8]] = []
_in_use: list[int] = []
"""Its sum is the bytes that are lent out. Appending to it needs no lock."""
_lock = forks.lock()


def empty(shape: Sequence[int], dtype: torch.dtype) -> Tensor:
    size = math.prod(shape) * dtype.itemsize
    if (tape := recording.get()) is not None:
        tape.nbytes += size
    if size < SMALL:
        return torch.empty(shape, dtype=dtype, device="cpu")
    buffer = _take(size + CACHE_LINE)
    lease: NDArray = np.ndarray(tuple(shape), DTYPES[dtype], buffer, offset=-buffer.ctypes.data % CACHE_LINE)
    weakref.finalize(lease, _give_back, buffer).atexit = False
    return torch.from_numpy(lease)


def _take(size: int) -> NDArray[np.uint8]:
    with _lock:
        count = len(_in_use)
        _in_use[:count] = [sum(_in_use[:count]) + size]
        for index in reversed(range(len(_free))):  # the latest is the likeliest to be in the processor's cache
            if _free[index].size == size:
                return _free.pop(index)
        _keep(max(RETAINED, sum(waiting.size for waiting in _free) - size))  # A large job's peak does not grow.
    return np.empty(size, np.uint8)


def _give_back(buffer: NDArray[np.uint8]) -> None:
    # The garbage collector can call this while its own thread holds the lock; the buffer is then simply freed.
    _in_use.append(-buffer.size)
    if _lock.acquire(blocking=False):
        try:
            _free.append(buffer)
            _keep(max(RETAINED, sum(_in_use)))
        finally:
            _lock.release()


def _keep(size: int) -> None:
    excess = sum(waiting.size for waiting in _free) - size
    while excess > 0:
        excess -= _free.pop(0).size


def release() -> None:
    """Return the waiting buffers to the system."""
    with _lock:
        _free.clear()
