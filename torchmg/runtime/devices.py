"""What differs on a GPU: which devices are one, their free memory, and the precision of their matrix products."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from types import ModuleType

import torch

from torchmg.runtime import forks

GPU_TYPES = ["cuda"]
"""Device types whose module, such as `torch.cuda`, has CUDA's streams and graphs, and for which Triton compiles."""


def is_gpu(device: torch.device) -> bool:
    return device.type in GPU_TYPES


def runtime(device: torch.device) -> ModuleType:
    """`torch.cuda`"""
    return torch.get_device_module(device.type)


def numbered(device: torch.device) -> torch.device:
    """The device as its tensors name it: "cuda" is the current GPU."""
    if not is_gpu(device):
        return torch.device(device.type) if device.type == "cpu" else device
    return torch.device(device.type, runtime(device).current_device() if device.index is None else device.index)


def free_memory(device: torch.device) -> int:
    """What the driver has left on a GPU, and what torch has taken from it and is not using."""
    gpu = runtime(device)
    device = numbered(device)
    return gpu.mem_get_info(device)[0] + gpu.memory_reserved(device) - gpu.memory_allocated(device)


def total_memory(device: torch.device) -> int:
    return runtime(device).mem_get_info(numbered(device))[1]


def stream_of(device: torch.device) -> object:
    """The stream to which this thread sends its work for a GPU. Other devices have none."""
    return runtime(device).current_stream(device) if is_gpu(device) else None


def synchronise(device: torch.device) -> None:
    if is_gpu(device):
        runtime(device).synchronize(device)


_lock = forks.lock()
_users = 0
_undo: list[Callable[[], None]] = []


@contextmanager
def full_precision() -> Iterator[None]:
    """Matrix products keep all digits of single precision, whatever the program has allowed for its own layers.

    TF32 and bfloat16 keep three digits at most, which loses the near-null vectors. The setting belongs to the process,
    so the last thread to leave restores it.
    """
    global _users
    with _lock:
        if not _users:
            _undo[:] = _forbid_rounding()
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            for step in () if _users else _undo:
                step()


def _forbid_rounding() -> list[Callable[[], None]]:
    """The steps that restore the settings. PyTorch has an older and a newer switch, and raises if they disagree."""
    libraries = torch.backends.cuda.matmul, getattr(torch.backends.mkldnn, "matmul", None)
    newer = {library: getattr(library, "fp32_precision", None) for library in libraries}
    try:
        older = torch.get_float32_matmul_precision()
    except RuntimeError:  # The program uses the newer one.
        older = "highest"
    if older == "highest" and not {"tf32", "bf16"} & set(newer.values()):
        return []
    present = {library: value for library, value in newer.items() if value is not None}
    torch.set_float32_matmul_precision("highest")
    undo = [partial(setattr, library, "fp32_precision", value) for library, value in present.items()]
    return [partial(torch.set_float32_matmul_precision, older), *undo]
