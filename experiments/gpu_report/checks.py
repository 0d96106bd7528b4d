"""The steps for the machine, for single kernels and for the scenarios."""

import os
import platform
import subprocess
from collections.abc import Callable
from contextlib import chdir
from functools import cache, partial
from importlib import import_module
from pathlib import Path

import torch

import torchmg as mg
from experiments.gpu_report import ROOT
from experiments.gpu_report.device import on_device, opened
from experiments.gpu_report.steps import Outcome
from torchmg.runtime import devices
from torchmg.sparse import backends, health
from torchmg.sparse.forms import Form
from torchmg.sparse.selftest import comparison, survey, timing

WORKER_BYTES = 3 * 2**30
"""The memory allowed for each worker, on the GPU and on the host, for CUDA's context and a share of the work."""


def machine(name: str) -> Outcome:
    if name == "cuda" and not torch.cuda.is_available():
        reason = "finds no CUDA device" if torch.version.cuda else "is a build without CUDA"
        return Outcome("skipped", "there is no GPU", facts={"absent": f"torch {torch.__version__} {reason}"})
    device = opened(name)
    if name == "cuda" and import_module("triton").knobs.runtime.interpret:
        return Outcome("failed", "TRITON_INTERPRET is set, so no kernel would run on the GPU")
    host_memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    facts: dict[str, object] = {
        "description": _description(device),
        "room_for_workers": min(devices.free_memory(device), host_memory) // WORKER_BYTES,
        "forms": [str(form) for form in survey.usual_forms()],
        "scenarios": _scenario_names(),
    }
    return Outcome(facts=facts)


def _scenario_names() -> list[str]:
    """If they cannot be imported, each main scenario reports the cause, and the other steps still run."""
    try:
        return list(import_module("tests.device.scenarios").SCENARIOS)
    except Exception:
        return []


def _description(device: torch.device) -> str:
    card = f"{devices.runtime(device).get_device_name(device)} with {devices.total_memory(device) / 2**30:.0f} GiB"
    versions = [f"Python {platform.python_version()}"]
    versions += [f"{name} {import_module(name.lower()).__version__}" for name in ("torch", "Triton", "NumPy", "Numba")]
    if device.type == "cuda":
        driver_version = _printed_by("nvidia-smi", "--query-gpu=driver_version", "--format=csv,noheader")
        versions += [f"CUDA {torch.version.cuda}", f"driver {driver_version or 'unknown'}"]
    else:
        card += ", whose times say nothing"
    commit = _printed_by("git", "describe", "--always", "--dirty")
    return f"{card}; torchmg {mg.__version__}{commit and f' at {commit}'}, {', '.join(versions)}"


def _printed_by(*command: str) -> str:
    """The first line, or nothing if the program is absent or fails."""
    try:
        return subprocess.check_output(command, cwd=ROOT, text=True, timeout=5).partition("\n")[0]
    except (OSError, subprocess.SubprocessError):
        return ""


@on_device
def driver(device: torch.device) -> Outcome:
    """Triton compiles a module in C before its first kernel."""
    if device.type != "cuda":
        return Outcome(remark="the interpreter needs none")
    try:
        import_module("triton").runtime.driver.active.get_current_target()
    except Exception as error:
        return Outcome("failed", f"Triton needs a C compiler, Python's headers and libcuda ({health.summary(error)})")
    return Outcome()


@on_device
def copy(device: torch.device, size: int) -> Outcome:
    once = timing.copier(size, device)
    return _speed(2 * size, timing.on_gpu(once, device, once))


@on_device
@torch.no_grad()
def kernel(device: torch.device, index: int, size: int) -> Outcome:
    """Small arguments take every branch. Large ones fill the GPU, which a race between programs needs to show."""
    form, primitive = _primitive(index)
    small = comparison.run(form, primitive, device)
    if small.flaw:
        return Outcome("failed", small.flaw)
    sites = survey.sites_for(form, primitive, device, size)
    large = comparison.run(form, primitive, device, sites=sites)
    return Outcome.judged(large.flaw and f"on {sites} sites it {large.flaw}", {"error": max(small.error, large.error)})


@on_device
@torch.no_grad()
def speed(device: torch.device, index: int, size: int) -> Outcome:
    return _speed(*survey.measured(*_primitive(index), device, size))


def _primitive(index: int) -> tuple[Form, Callable]:
    form = survey.usual_forms()[index]
    return form, partial(getattr(backends.named("triton"), form.primitive).unchecked, form)


def _speed(moved: int, taken: timing.Timing) -> Outcome:
    remark = "timed with the host's work" if taken.includes_host else ""
    return Outcome(remark=remark, figures={"seconds": taken.seconds, "bandwidth": moved / taken.seconds})


@on_device
@torch.no_grad()
def graph(device: torch.device) -> Outcome:
    row = survey.replay(backends.named("triton"), device)
    return Outcome.judged(row.flaw, {"error": row.error})


@on_device
def scenario(device: torch.device, name: str) -> Outcome:
    """Its results on the GPU against those on the CPU."""
    scenarios = import_module("tests.device.scenarios")
    if device.type == "sim":
        _tell_lightning_of_the_simulation()
    results = []
    for place in (device.type, "cpu"):
        Path(place).mkdir()
        with chdir(place):
            results.append(scenarios.SCENARIOS[name][0](place))
    scenarios.compare(*results, device.type)
    return Outcome()


@cache
def _tell_lightning_of_the_simulation() -> None:
    import_module("tests.device.simulated").register_with_lightning()
