"""The devices on which the Triton back end has failed, and why. The torch back end takes over there."""

import torch

from torchmg.runtime import inputs

failures: dict[torch.device, str] = {}


def failure(device: torch.device) -> str | None:
    return failures.get(device)


def give_up(device: torch.device, reason: str) -> None:
    if device not in failures:
        failures[device] = f"{reason}, so {device} uses the slower torch back end"
        inputs.warn(f"{failures[device]}. `torchmg check --device {device}` makes a table for a bug report")


def summary(error: BaseException) -> str:
    """One line for an error. A compiler's message can be pages long, and ends with the cause."""
    lines = [line.strip() for line in str(error).splitlines() if line.strip(" ^")]
    text = "" if not lines else lines[-1] if len(lines) > 6 else lines[0]
    return f"{type(error).__name__}: {text[:200]}".removesuffix(": ")
