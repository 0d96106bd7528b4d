"""How long a device takes for a call, without the time that Python takes to launch it."""

import time
from collections.abc import Callable
from typing import NamedTuple

import torch

from torchmg.runtime import devices

CALLS = 10
"""Calls between two events on a GPU. Their launches and the copies before them must fit in its queue of about 1,000."""
HEAD_STARTS = (32, 128, 512)
"""The numbers of copies that keep a GPU busy while the host queues the calls. The first that suffices is used."""


class Timing(NamedTuple):
    seconds: float
    includes_host: bool
    """Whether the GPU may have waited for Python, as it must in a call that returns a number to the host."""


def on_cpu(call: Callable[[], object], least_seconds: float) -> Timing:
    calls, seconds = 1, 0.0
    while seconds < least_seconds:
        calls *= 2
        start = time.perf_counter()
        for _ in range(calls):
            call()
        seconds = time.perf_counter() - start
    return Timing(seconds / calls, False)


def on_gpu(call: Callable[[], object], device: torch.device, filler: Callable[[], object]) -> Timing:
    """Python can take longer to launch a kernel than the GPU takes to run it, so the calls queue up behind `filler`.

    If the GPU has not reached the first call when the last is queued, then it runs them without a gap.
    """
    gpu = devices.runtime(device)
    with gpu.device(device):
        call()  # The allocator takes memory from the driver in the first call only.
        for copies in HEAD_STARTS:
            start, stop = gpu.Event(enable_timing=True), gpu.Event(enable_timing=True)
            for _ in range(copies):
                filler()
            start.record()
            for _ in range(CALLS):
                call()
            stop.record()
            host_was_late = start.query()
            stop.synchronize()
            if not host_was_late:
                break
    return Timing(start.elapsed_time(stop) / 1e3 / CALLS, host_was_late)


def copier(size: int, device: torch.device) -> Callable[[], object]:
    """A call that reads `size` bytes on the device, and writes as many."""
    source = torch.ones(size, dtype=torch.uint8, device=device)
    target = torch.empty_like(source)
    return lambda: target.copy_(source)
