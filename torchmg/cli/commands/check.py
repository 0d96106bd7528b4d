import os
import platform
import sys
from dataclasses import dataclass
from importlib import import_module
from typing import Literal

import torch

import torchmg as mg
from torchmg.cli import report
from torchmg.cli.options import checked_device
from torchmg.runtime import devices
from torchmg.runtime.inputs import InputError
from torchmg.sparse import backends
from torchmg.sparse.selftest import survey


@dataclass(frozen=True)
class Options:
    """Compare every kernel with the reference, and measure its bandwidth.

    Args:
        device: Such as cpu or cuda. By default the GPU, if there is one.
        backend: By default the one that the device uses. On the CPU, triton runs in Triton's interpreter.
    """

    device: str | None = None
    backend: Literal["auto", "torch", "numba", "triton"] = "auto"


def run(options: Options) -> report.Summary:
    device = devices.numbered(checked_device(options.device or ("cuda" if torch.cuda.is_available() else "cpu")))
    gpu = devices.is_gpu(device)
    name = backends.name_for(device) if options.backend == "auto" else options.backend
    if name == "numba" and gpu:
        raise InputError(f"the numba back end runs on the CPU, not on {device}")
    interpreted = name == "triton" and _start_triton(gpu)
    with report.stage("kernels") as progress:
        rows = survey.survey(name, device, not interpreted, progress)
    for row in (failed := [row for row in rows if row.flaw]):
        report.complain(f"{row.kernel}: {row.flaw}")
    return {
        "agree": not failed,
        "device": f"{device}, {devices.runtime(device).get_device_name(device) if gpu else platform.machine()}",
        "backend": f"{name}, in its interpreter, whose speed says nothing" if interpreted else name,
        "versions": {"torchmg": mg.__version__, "python": platform.python_version(), "torch": str(torch.__version__)}
        | ({} if name == "torch" else {name: import_module(name).__version__}),
        "kernels": report.Table(
            {
                "kernel": [row.kernel for row in rows],
                "error": [float(f"{row.error:.1e}") for row in rows],
                "bandwidth_GB/s": [row.bandwidth and float(f"{row.bandwidth / 1e9:.3g}") for row in rows],
                "result": ["FAILED" if row.flaw else "ok" for row in rows],
            }
        ),
    }


def _start_triton(gpu: bool) -> bool:
    """Whether it interprets its kernels. That is settled when Triton is imported."""
    if not gpu and "triton" not in sys.modules:
        os.environ["TRITON_INTERPRET"] = "1"
    try:
        backends.named("triton")
    except ImportError as error:
        raise InputError(
            f"{error}. CUDA builds of torch bring it; beside a CPU build, install the extra 'triton'"
        ) from None
    interpreted = bool(import_module("triton").knobs.runtime.interpret)
    if not (gpu or interpreted):
        raise InputError("Triton is already loaded without its interpreter; set TRITON_INTERPRET=1")
    return interpreted
