"""What every step on the GPU does first and last."""

import gc
from collections.abc import Callable
from functools import wraps
from importlib import import_module
from typing import Concatenate, ParamSpec

import torch

from experiments.gpu_report.steps import Outcome
from torchmg.runtime import devices
from torchmg.sparse import backends, health

Arguments = ParamSpec("Arguments")


def opened(name: str) -> torch.device:
    if name == "sim":
        import_module("tests.device.simulated")
    return devices.numbered(torch.device(name))


def on_device(
    step: Callable[Concatenate[torch.device, Arguments], Outcome],
) -> Callable[Concatenate[str, Arguments], Outcome]:
    """A step that has not stayed on Triton's kernels fails, however good its results are."""

    @wraps(step)
    def run(name: str, /, *arguments: Arguments.args, **options: Arguments.kwargs) -> Outcome:
        device = opened(name)
        outcome = step(device, *arguments, **options)
        devices.synchronise(device)  # CUDA reports an error only when the host waits, which must be within this step.
        gc.collect()
        devices.runtime(device).empty_cache()  # Other processes need the memory.
        if backends.name_for(device) == "triton" or outcome.status == "failed":
            return outcome
        reason = health.failure(device) or f"{backends.VARIABLE} has chosen the torch back end"
        return Outcome("failed", reason, outcome.figures)

    return run
