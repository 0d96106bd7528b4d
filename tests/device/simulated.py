"""A simulated GPU, "sim". Importing this changes torch and Triton for the rest of the process.

`memory` holds its tensors, and `operations` computes with them. This module adds what `torch.cuda` has beside, runs
Triton's kernels in the interpreter, and tells Lightning and torchmg of the device.
"""

import os
import sys
import time
from contextlib import contextmanager, nullcontext
from functools import partial

import torch
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

from tests.device import memory, operations
from tests.device.memory import DEVICE_TYPE, usage
from tests.device.operations import capturing, counts
from torchmg.runtime import devices
from torchmg.sparse.selftest import timing


class Graph:
    """As in CUDA, a capture runs nothing, and a graph keeps addresses but not the memory at them."""

    def __init__(self):
        self.kernels = []

    def capture_begin(self, pool=None, capture_error_mode="global"):
        if not Runtime.side_streams:
            raise RuntimeError("CUDA graphs must be captured on a non-default stream")
        capturing.append(self)

    def capture_end(self):
        capturing.remove(self)

    def replay(self):
        counts.update(graphs=1, kernels=len(self.kernels))
        for run in self.kernels:
            run()


class Event:
    """The simulated device finishes each operation before the host goes on, so it has always reached an event."""

    def __init__(self, enable_timing=False):
        self.timed = enable_timing

    def record(self):
        self.time = time.perf_counter()

    def query(self):
        return True

    def synchronize(self):
        counts["waits"] += 1

    def elapsed_time(self, end_event):
        if not (self.timed and end_event.timed):
            raise ValueError("Both events must be created with argument 'enable_timing=True'.")
        return 1e3 * (end_event.time - self.time)


class Runtime:
    """`torch.sim`. A test holds the signatures that torchmg uses to those of `torch.cuda`."""

    CUDAGraph, Event, side_streams = Graph, Event, 0

    def Stream(self, device=None):
        return object()

    @contextmanager
    def stream(self, stream):
        Runtime.side_streams += 1
        try:
            yield
        finally:
            Runtime.side_streams -= 1

    def current_stream(self, device=None):
        return "default stream"

    def device(self, device):
        return nullcontext()

    def synchronize(self, device=None):
        counts["waits"] += 1

    def mem_get_info(self, device=None):
        return usage.capacity - usage.now, usage.capacity

    def memory_allocated(self, device=None):
        return usage.now

    def memory_reserved(self, device=None):
        return usage.now

    def empty_cache(self):
        pass

    def get_device_name(self, device=None):
        return "simulated device"

    def current_device(self):
        return 0

    def device_count(self):
        return 1

    def is_available(self):
        return True

    is_initialized = is_available

    def _is_in_bad_fork(self):
        return False

    def manual_seed_all(self, seed):
        pass

    def get_rng_state(self, device=None):
        return torch.get_rng_state()

    def set_rng_state(self, state, device=None):
        torch.set_rng_state(state)

    def get_amp_supported_dtype(self):
        return [torch.bfloat16]


@contextmanager
def counting():
    """What happens on the device within the block. "peak" is the most memory in use beyond that at its start."""
    before, start, result = counts.copy(), usage.baseline(), type(counts)()
    usage.peak = start
    yield result
    result.update(counts - before, peak=usage.peak - start)


def _interpret_triton():
    assert "triton" not in sys.modules or os.environ.get("TRITON_INTERPRET") == "1", "Triton was imported too early"
    os.environ["TRITON_INTERPRET"] = "1"
    from triton.runtime.interpreter import InterpretedFunction

    from tests.device import traffic
    from tests.device.interpreter import interpret

    def run(kernel, *arguments, **options):
        tensors = [argument for argument in arguments if isinstance(argument, torch.Tensor)]
        if not any(map(memory.is_simulated, tensors)):
            return interpret(kernel, *arguments, **options)
        if not all(map(memory.is_simulated, tensors)):
            raise ValueError("Pointer argument cannot be accessed from Triton (cpu tensor?)")
        addresses = [
            traffic.Address(argument) if isinstance(argument, torch.Tensor) else argument for argument in arguments
        ]
        start = partial(traffic.run, interpret, kernel, addresses, options)
        if capturing:
            return capturing[-1].kernels.append(start)
        operations.launched(f"triton.{kernel.__name__}")
        return start()

    InterpretedFunction.run = run


def register_with_lightning():
    from pytorch_lightning.accelerators import Accelerator, AcceleratorRegistry

    class Simulated(Accelerator):
        parse_devices = staticmethod(lambda devices: [0])
        get_parallel_devices = staticmethod(lambda devices: [DEVICE])
        auto_device_count = staticmethod(lambda: 1)
        is_available = staticmethod(lambda: True)
        name = staticmethod(lambda: DEVICE_TYPE)

        def setup_device(self, device):
            pass

        def teardown(self):
            pass

    AcceleratorRegistry.register(DEVICE_TYPE, Simulated)


_setup_privateuseone_for_python_backend(DEVICE_TYPE, Runtime())
DEVICE = torch.device(DEVICE_TYPE, 0)
torch.autograd.set_multithreading_enabled(False)  # The spare device type has no threads for autograd.
memory.register()
operations.register()
devices.GPU_TYPES.append(DEVICE_TYPE)
timing.CALLS, timing.HEAD_STARTS = 1, (1,)  # It has no queue to fill, and its times say nothing.
_interpret_triton()
