"""A small caching allocator for CPU vectors.

The system allocator returns large blocks to the kernel, and faulting their pages back in is slower than the sweep that
fills them. Freed buffers wait here instead, up to `RETAINED` bytes or as many as are in use, and as long as they
hardly raise the peak. They come from NumPy, which asks for huge pages.
"""

import math
import weakref
from collections.abc import Callable, Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchmg.runtime import forks
from torchmg.sparse.recording import recording

RETAINED = 256 * 2**20
SLACK = 32 * 2**20
"""Waiting buffers may raise the peak by so many bytes, so that steps with vectors of different sizes find them all."""
SMALL = 128 * 2**10
CACHE_LINE = 64
DTYPES = {torch.float16: "f2", torch.float32: "f4", torch.float64: "f8", torch.complex64: "c8", torch.complex128: "c16"}

_free: list[NDArray[np.uint8]] = []
_in_use: list[int] = []
"""Its sum is the bytes that are lent out. Appending to it needs no lock."""
_peak = 0
"""The most bytes that have been lent out at once."""
_lock = forks.lock()


def empty(shape: Sequence[int], dtype: torch.dtype) -> Tensor:
    size = math.prod(shape) * dtype.itemsize
    if (tape := recording.get()) is not None:
        tape.nbytes += size
    if size < SMALL:
        return torch.empty(shape, dtype=dtype, device="cpu")
    return torch.from_numpy(_lent(_take(size + CACHE_LINE), shape, DTYPES[dtype], _give_back))


def for_result(shape: Sequence[int], dtype: torch.dtype) -> Tensor:
    """`empty` for what kernels alone will fill.

    A tape that is being recorded owns that memory, and uses it again once the tensor has gone. A replay does all in the
    same order, so it needs no more memory than the first call, and finds as much of it in the cache.
    """
    size = math.prod(shape) * dtype.itemsize
    if (tape := recording.get()) is None or size < SMALL:
        return empty(shape, dtype)
    if not (idle := tape.idle.setdefault(size, [])):
        idle.append(_lent(_take(size + CACHE_LINE), (size,), "u1", _give_back))
        tape.owned[idle[0].ctypes.data] = idle[0]
        tape.nbytes += size
    return torch.from_numpy(_lent(idle.pop(), shape, DTYPES[dtype], idle.append))


def _lent(buffer: NDArray, shape: Sequence[int], kind: str, give_back: Callable[[NDArray], None]) -> NDArray:
    """An aligned array in the buffer, which is given back once that array has gone."""
    lease: NDArray = np.ndarray(tuple(shape), kind, buffer, offset=-buffer.ctypes.data % CACHE_LINE)
    weakref.finalize(lease, give_back, buffer).atexit = False
    return lease


def _take(size: int) -> NDArray[np.uint8]:
    global _peak
    with _lock:
        count = len(_in_use)
        lent = sum(_in_use[:count]) + size
        _in_use[:count] = [lent]
        _peak = max(_peak, lent)
        for index in reversed(range(len(_free))):  # the latest is the likeliest to be in the processor's cache
            if _free[index].size == size:
                return _free.pop(index)
        _keep(_peak + SLACK - lent)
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
    global _peak
    with _lock:
        _free.clear()
        _peak = 0
