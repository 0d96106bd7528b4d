"""Resident memory, as Linux counts it. Elsewhere it is not measured."""

import ctypes
import gc
import math
import multiprocessing
import re
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import torch

from experiments import harness
from torchmg.sparse.compiled import memory


class Gauge:
    """Megabytes of host memory beyond those in use when the gauge was made."""

    def __init__(self) -> None:
        self.before = _settled()
        try:
            Path("/proc/self/clear_refs").write_text("5")  # forget the peak so far
        except OSError:
            self.before = math.nan

    def peak(self) -> float:
        return _status("VmHWM") - self.before

    def now(self) -> float:
        return _status("VmRSS") - self.before

    def held(self) -> float:
        return _settled() - self.before


def in_a_new_process(suite: Callable[[harness.Run], None], run: harness.Run) -> None:
    """For suites about peaks of memory, which are higher in a process that has run large jobs before."""
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, initializer=torch.set_num_threads, initargs=(run.config.threads,)) as pool:
        pool.submit(suite, run).result()


def _settled() -> float:
    """What is in use once every allocator has returned its free memory."""
    gc.collect()
    memory.release()
    if sys.platform == "linux":
        getattr(ctypes.CDLL(None), "malloc_trim", int)(0)
    return _status("VmRSS")


def _status(key: str) -> float:
    found = sys.platform == "linux" and re.search(rf"{key}:\s+(\d+)", Path("/proc/self/status").read_text())
    return int(found[1]) * 1.024e-3 if found else math.nan
