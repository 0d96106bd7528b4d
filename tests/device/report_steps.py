"""Steps that go wrong, for the tests of the GPU report. Those that import no torch start at once."""

import os
import signal
import time
from pathlib import Path
from unittest import mock

from experiments.gpu_report.steps import Outcome


def passes(device):
    print("a library's chatter")
    return Outcome(figures={"process": os.getpid()})


def crashes(device):
    os.kill(os.getpid(), signal.SIGSEGV)


def hangs(device, note=None):
    if note:
        Path(note).write_text(str(os.getpid()))
    time.sleep(600)


def freezes(device):
    """Even its own timer cannot end it."""
    os.kill(os.getpid(), signal.SIGSTOP)


def raises(device):
    raise RuntimeError("CUDA error: an illegal memory access | was encountered\nand advice")


def lacks_a_package(device):
    raise ModuleNotFoundError(name="h5py")


def machine(device):
    facts = {"description": "Some card", "room_for_workers": 1, "forms": [], "scenarios": []}
    return Outcome(facts=facts)


def with_a_wrong_kernel(device, **arguments):
    from experiments.gpu_report import checks

    checks.opened(device)
    from torchmg.sparse.gpu import backend

    right = backend.scale.unchecked
    with mock.patch.object(backend.scale, "unchecked", lambda *given: 1.001 * right(*given)):
        return checks.kernel(device, **arguments)
