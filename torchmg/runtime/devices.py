"""What differs on a GPU: which devices are one, their free memory, and the precision of their matrix products."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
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


def as_current(device: torch.device) -> AbstractContextManager[object]:
    """Within this block a GPU is the current one. Afterwards the earlier one is, whatever was chosen meanwhile."""
    return runtime(device).device(numbered(device)) if is_gpu(device) else nullcontext()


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


SWITCH = "fp32_precision"
"""The name of PyTorch's newer switches, which it has had since release 2.9."""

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
    """The steps that restore the settings.

    PyTorch has an older switch, and a newer one for each library. Reading the older raises if they disagree.
    """
    libraries = torch.backends.cuda.matmul, getattr(torch.backends.mkldnn, "matmul", None)
    newer = [library for library in libraries if hasattr(library, SWITCH)]
    is_rounding = any(_switch(library) in ("tf32", "bf16") for library in newer)
    if not is_rounding and torch.get_float32_matmul_precision() == "highest":
        return []
    with _without_inheritance():
        undo = [partial(_set_switch, library, _switch(library)) for library in newer]
    for library in newer:
        _set_switch(library, "ieee")
    older = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("highest")
    return [partial(torch.set_float32_matmul_precision, older), *undo]


@contextmanager
def _without_inheritance() -> Iterator[None]:
    """A switch that is "none" reads as the more general one that it follows. Within this block it reads as "none"."""
    with ExitStack() as stack:
        for general in (torch.backends, torch.backends.cudnn):  # The second holds for all of CUDA.
            if hasattr(general, SWITCH):
                stack.callback(_set_switch, general, _switch(general))
                _set_switch(general, "none")
        yield


def _switch(library: object) -> str:
    return getattr(library, SWITCH)


def _set_switch(library: object, value: str) -> None:
    setattr(library, SWITCH, value)
