"""Compiles forms of the primitives for GPUs that are not here, by the path that a launch takes, and compares what
their PTX computes with the reference.

Triton's interpreter must be off, so the tests run this in a process of its own: it reads pickled forms from the file
that it is given, and prints a line of JSON for each kernel and architecture.
"""

import json
import pickle
import sys
from functools import partial
from itertools import product
from pathlib import Path

import torch
import triton
from triton.backends.compiler import GPUTarget

from tests.device import binaries, ptx
from torchmg.sparse.gpu import primitives, tape
from torchmg.sparse.selftest import comparison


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
    driver, kernels, known = AbsentDriver(), {}, {}
    triton.runtime.driver.set_active(driver)

    def compile_and_run(launch):
        compiled = launch.kernel.warmup(*launch.arguments, grid=launch.grid, **launch.constants)
        kernels[compiled.hash] = compiled
        ptx.run(compiled, launch)

    tape.Launch.run = compile_and_run
    for (number, form), driver.architecture in product(enumerate(forms), architectures):
        kernels.clear()
        outcome = comparison.run(form, partial(getattr(primitives, form.primitive), form), torch.device("cpu"))
        assert kernels, f"{form} {outcome.flaw}"
        for key, compiled in kernels.items():
            known[key] = known.get(key) or binaries.described(compiled)
            single = all(dtype.to_real() == torch.float32 for dtype in form.dtypes)
            names = {"form": str(form), "kernel": compiled.name, "binary": key, "single": single}
            yield {**names, "number": number, "triton": triton.__version__, "flaw": outcome.flaw, **known[key]}


if __name__ == "__main__":
    for row in compile_forms(pickle.loads(Path(sys.argv[1]).read_bytes()), [int(word) for word in sys.argv[2:]]):
        print(json.dumps(row), flush=True)
