"""Refuses work that cannot fit in memory, before it starts."""

import contextlib
from pathlib import Path

import torch

from torchmg.inputs import InputError

ALWAYS_FITS = 2**26
CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def require(size: int, what: str, device: torch.device | None = None) -> None:
    """`size` is a low estimate of the further bytes needed. A GPU's allocator speaks for itself."""
    if size > ALWAYS_FITS and (device is None or device.type == "cpu") and size > (free := available()):
        raise InputError(f"{what} needs at least {in_units(size)} of memory, and {in_units(free)} is available")


def available() -> int:
    """What the machine with its swap, the container and `ulimit -v` all allow."""
    import psutil

    process, swap = psutil.Process(), psutil.swap_memory().free
    used, bounds = process.memory_info(), [psutil.virtual_memory().available + swap]
    if hasattr(psutil, "RLIMIT_AS") and (limit := process.rlimit(psutil.RLIMIT_AS)[0]) != psutil.RLIM_INFINITY:
        bounds.append(limit - used.vms)
    for name in CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            bounds.append(int(Path(name).read_text()) + swap - used.rss)
    return max(0, min(bounds))


def in_units(size: int) -> str:
    return f"{min(size, 10**300) / 1e9:.3g} GB" if size >= 1e9 else f"{size / 1e6:.3g} MB"
