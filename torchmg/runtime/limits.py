"""Refuses work that cannot fit in memory, before it starts."""

import torch

from torchmg.runtime import cgroups, devices, inputs, spare
from torchmg.runtime.inputs import InputError

ALWAYS_FITS = 2**26
"""Work that needs fewer bytes than this is not checked, since asking for the free memory takes time."""
DOUBT = 20
"""The percentage of the true peak by which an estimate may miss it. The benchmark's `estimates` measures them."""
SOLVE_VECTORS = 16
"""About the most that a solve holds for each right-hand side, counted in vectors of double precision."""
SMALLEST_BATCH = 4
"""With fewer right-hand sides a GPU would read its memory in pieces that are partly unused."""


def require(size: int, what: str, device: torch.device | None = None) -> None:
    """`size` estimates the further bytes needed on the device, by default the host. If they may not fit, it warns."""
    gpu = device if device is not None and devices.is_gpu(device) else None
    if size <= ALWAYS_FITS or not (gpu or device is None or device.type == "cpu"):
        return
    free, where = available() if gpu is None else devices.free_memory(gpu), f" on {gpu}" * bool(gpu)
    least, most = size * 100 // (100 + DOUBT), size * 100 // (100 - DOUBT)
    if gpu is not None and most > free:
        spare.release(gpu)
        free = devices.free_memory(gpu)
    if least > free:
        raise InputError(f"{what} needs at least {in_units(least)} of memory{where}, and {in_units(free)} is available")
    if most > free:
        inputs.warn(
            f"{what} needs {in_units(least)} to {in_units(most)} of memory{where}, and {in_units(free)} is available, "
            "so it may run out",
            RuntimeWarning,
        )


def affordable_batch(wanted: int, size: int, device: torch.device) -> int:
    """So many vectors of `size` bytes, or fewer if solving for them could take more than half of a GPU's memory.

    That is judged by all its memory and not by what is free, so that the same call gives the same bits each time.
    """
    if wanted <= SMALLEST_BATCH or not devices.is_gpu(device):
        return wanted
    fitting = devices.total_memory(device) // 2 // (SOLVE_VECTORS * size)
    return wanted if wanted <= fitting else max(fitting // SMALLEST_BATCH, 1) * SMALLEST_BATCH


def available() -> int:
    """What the machine with its swap, the job's control groups and `ulimit -v` all allow."""
    import psutil

    process, swap = psutil.Process(), psutil.swap_memory().free
    used, bounds = process.memory_info(), [psutil.virtual_memory().available + swap]
    if hasattr(psutil, "RLIMIT_AS") and (limit := process.rlimit(psutil.RLIMIT_AS)[0]) != psutil.RLIM_INFINITY:
        bounds.append(limit - used.vms)
    return int(max(0, min(*bounds, cgroups.headroom(used.rss, swap))))


def in_units(size: int) -> str:
    return f"{min(size, 10**300) / 1e9:.3g} GB" if size >= 1e9 else f"{size / 1e6:.3g} MB"
