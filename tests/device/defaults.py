"""The forms of kernels that default calls use, found by making those calls on the CPU, and their compilation."""

import json
import os
import pickle
import subprocess
import sys
import tempfile
import warnings
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import scipy.sparse

import torchmg as mg
from torchmg.sparse import backends, forms
from torchmg.sparse.selftest import survey

ARCHITECTURES = (80, 90)
OTHERS = Path(sys.prefix) / "tritons"
"""`make test-compiled` installs here the other releases of Triton that our range of torch brings."""


def other_releases():
    return sorted(folder.name for folder in OTHERS.glob("[0-9]*"))


def elasticity_like():
    """Blocks of 3, with six near-null vectors."""
    line = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(12, 12))
    matrix = scipy.sparse.kron(scipy.sparse.kronsum(line, line), np.eye(3) + 0.2, "csr")
    return mg.as_operator(matrix, block_size=3, near_null=np.random.default_rng(0).normal(size=(6, 432)))


def links(shape, group):
    return mg.heatbath(shape, group=group, beta=6.0, sweeps=2)


OPERATORS = {
    "U(1), 2D": lambda: mg.covariant_laplacian(links((96, 96), "u1"), delta_m2=1e-4),
    "SU(2), 2D": lambda: mg.covariant_laplacian(links((96, 96), "su2"), delta_m2=1e-4),
    "SU(3), 4D": lambda: mg.covariant_laplacian(links((8, 8, 8, 8), "su3"), delta_m2=1e-4),
    "conductances": lambda: mg.conductance((96, 96), disorder=2.0, boundary="dirichlet"),
    "spin glass": lambda: mg.spin_glass((64, 64), delta_m2=1e-3),
    "blocks": elasticity_like,
    "Wilson, 2D": lambda: mg.wilson(links((64, 64), "u1"), mass=0.05),
    "staggered, 2D": lambda: mg.staggered(links((128, 128), "u1"), mass=0.05),
    "clover, 4D": lambda: mg.wilson(links((8, 8, 8, 16), "su3"), mass=0.1, csw=1.0),
    "staggered, 4D": lambda: mg.staggered(links((8, 8, 8, 16), "su3"), mass=0.3),
}


def forms_in_use(names=None):
    """Those of a set-up, a training step, and solves for one column and for a propagator, with a GPU's batches."""
    found, numba, depth = dict.fromkeys(survey.usual_forms()), backends.named("numba"), []

    def noted(name, primitive, *arguments, **options):
        if not depth:  # Numba's primitives call each other for wide batches, which Triton's do not.
            found[getattr(forms, name)(*arguments, **options)] = None
        depth.append(name)
        try:
            return primitive(*arguments, **options)
        finally:
            depth.pop()

    with ExitStack() as patches, warnings.catch_warnings():
        warnings.simplefilter("ignore", mg.FallbackWarning)
        for name in {form.primitive for form in found}:
            patches.enter_context(mock.patch.object(numba, name, partial(noted, name, getattr(numba, name))))
        for name in OPERATORS if names is None else names:
            solver = mg.fit(OPERATORS[name](), steps=1)
            sources = mg.source(solver.operator)
            solver.solve(sources[0]), solver.solve(sources[:4])
    return list(found)


def compiled(wanted, architecture, release=None):
    """A row for each kernel of these forms, from `ahead_of_time`. A `release` of Triton is a folder in `OTHERS`."""
    environment = {name: value for name, value in os.environ.items() if name != "TRITON_INTERPRET"}
    if release:
        environment["PYTHONPATH"] = os.pathsep.join([str(OTHERS / release), environment.get("PYTHONPATH", "")])
    with tempfile.NamedTemporaryFile() as file:
        Path(file.name).write_bytes(pickle.dumps(wanted))
        command = [sys.executable, "-m", "tests.device.ahead_of_time", file.name, str(architecture)]
        done = subprocess.run(command, env=environment, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]
    return [json.loads(line) for line in done.stdout.splitlines()]
