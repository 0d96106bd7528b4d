"""What has failed on each device, and why. The torch back end takes over from Triton there, and the CPU from `eigh`."""

import traceback

import torch

from torchmg.runtime import inputs

NEEDS_A_COMPILER = "Triton needs a C compiler and Python's header files; install gcc or clang, or name one in CC"

failures: dict[torch.device, str] = {}
eigh_failures: dict[torch.device, str] = {}


def failure(device: torch.device) -> str | None:
    return failures.get(device)


def give_up(device: torch.device, reason: str) -> None:
    if device not in failures:
        failures[device] = f"{reason}, so {device} uses the slower torch back end"
        inputs.warn(f"{failures[device]}. `torchmg check --device {device}` makes a table for a bug report")


def give_up_eigh(device: torch.device, flaw: str) -> None:
    eigh_failures[device] = f"torch.linalg.eigh {flaw} for a batch on {device}, so the CPU computes such batches"
    inputs.warn(eigh_failures[device])


def summary(error: BaseException) -> str:
    """One line for an error. A compiler's message can be pages long, and ends with the cause."""
    lines = [line.strip() for line in str(error).splitlines() if line.strip(" ^")]
    text = "" if not lines else lines[-1] if len(lines) > 6 else lines[0]
    line = f"{type(error).__name__}: {text[:200]}".removesuffix(": ")
    return f"{NEEDS_A_COMPILER}. {line}" if _is_from_building_c(error) else line


def _is_from_building_c(error: BaseException) -> bool:
    """Triton compiles a little C to launch its kernels. The error's type depends on what is missing for that."""
    modules = (frame.f_globals.get("__name__") for frame, _ in traceback.walk_tb(error.__traceback__))
    return "triton.runtime.build" in modules or (error.__cause__ is not None and _is_from_building_c(error.__cause__))
