"""Import, load and one solve, in a new process that has imported torch."""

import statistics
import subprocess
import sys

import torchmg as mg
from experiments import harness

STARTUP = """
import sys, time, torch
begin = time.perf_counter()
import torchmg
solver = torchmg.load(sys.argv[1], device=sys.argv[2])
solver.solve(torch.randn(solver.operator.field_shape, dtype=torch.complex128, device=sys.argv[2]))
print(time.perf_counter() - begin)
"""


def main(run: harness.Run) -> None:
    config, path = run.config, run.folder / "solver.safetensors"
    mg.fit(run.laplacian(**config.small), **config.fit).save(path)
    command = [sys.executable, "-c", STARTUP, str(path), config.device]
    times = [float(subprocess.run(command, capture_output=True, check=True).stdout) for _ in range(1 + config.runs)]
    row = [harness.lattice_name(config.small["shape"]), statistics.median(times[1:])]  # The first run warms caches.
    run.table("startup", ["SU(2) Laplacian", "seconds beyond importing torch"], [row])
