"""Compiles forms of the primitives for GPUs that are not here, by the path that a launch takes.

Triton's interpreter must be off, so the tests run this in a process of its own: it reads pickled forms from the file
that it is given, and prints a line of JSON for each kernel and architecture.
"""

import json
import pickle
import sys
from pathlib import Path

import torch
import triton
from triton.backends.compiler import GPUTarget

from tests.device import binaries
from torchmg.sparse.gpu import primitives, tape
from torchmg.sparse.selftest.samples import SampleArguments


class AbsentDriver:
    """Triton keeps compiled kernels by device, so each architecture is a device here."""

    architecture = 0

    def get_current_device(self):
        return self.architecture

    def get_current_stream(self, device):
        return 0

    def get_current_target(self):
        return GPUTarget("cuda", self.architecture, 32)


def compile_forms(forms, architectures):
    driver, launches, known = AbsentDriver(), [], {}
    triton.runtime.driver.set_active(driver)
    tape.Launch.run = lambda launch: launches.append(launch)
    for number, form in enumerate(forms):
        launches.clear()
        for arguments in SampleArguments(form, torch.device("cpu")).calls():
            getattr(primitives, form.primitive)(form, *arguments)
        for driver.architecture in architectures:
            kernels = [one.kernel.warmup(*one.arguments, grid=one.grid, **one.constants) for one in launches]
            for key, compiled in {compiled.hash: compiled for compiled in kernels}.items():
                known[key] = known.get(key) or binaries.described(compiled)
                single = all(dtype.to_real() == torch.float32 for dtype in form.dtypes)
                names = {"form": str(form), "kernel": compiled.name, "binary": key, "single": single}
                yield {**names, "number": number, "triton": triton.__version__, **known[key]}


if __name__ == "__main__":
    for row in compile_forms(pickle.loads(Path(sys.argv[1]).read_bytes()), [int(word) for word in sys.argv[2:]]):
        print(json.dumps(row), flush=True)
