"""hypre's BoomerAMG as a peer. It needs MPI's compiler and hypre's headers, as in Debian's `libhypre-dev`."""

import math
import os
import shutil
import statistics
import subprocess
import tempfile
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from experiments import harness
from experiments.benchmark import peers


class Setting(NamedTuple):
    """All else is as hypre comes."""

    strength: float
    aggressive: int
    """The number of levels of aggressive coarsening."""
    most_iterations: int = 1000
    gmres: bool = False
    air: int = 0
    """The distance of an approximate ideal restriction, or 0 for the transposed interpolation."""


WITH_CG = tuple(Setting(*pair) for pair in product((0.25, 0.5), (0, 1)))
WITH_GMRES = (
    *(setting._replace(most_iterations=100, gmres=True) for setting in WITH_CG),
    *(Setting(0.25, 0, 100, True, distance) for distance in (1, 2)),
)
BUDGET = 10
"""Seconds after which a setting is not run again."""
ENVIRONMENT = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
IN_A_CONTAINER = {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"}


@dataclass(frozen=True)
class Result:
    setting: Setting
    set_up: float
    solve: float
    iterations: int

    @property
    def total(self) -> float:
        return self.set_up + self.solve


def results(
    matrix: Any, f: NDArray, block_size: int, ranks: int, runs: int, settings: Sequence[Setting] = WITH_CG
) -> list[Result]:
    """One for each setting, or none without hypre. A solve that misses the tolerance takes for ever."""
    if np.iscomplexobj(matrix):
        (matrix, f), block_size = real_form(matrix, f), 2 * block_size
    with tempfile.TemporaryDirectory() as folder:
        if (program := BoomerAMG.compiled(Path(folder), ranks)) is None:
            harness.note("hypre is not installed, so it is left out")
            return []
        time.sleep(0.1)  # for our threads to stop spinning
        return program.results(matrix, f, block_size, runs, settings)


def real_form(matrix: Any, f: NDArray) -> tuple[Any, NDArray]:
    """hypre's usual build is real, so the real and the imaginary part of each unknown become two unknowns."""
    real = scipy.sparse.kron(matrix.real, np.eye(2)) + scipy.sparse.kron(matrix.imag, [[0, -1], [1, 0]])
    (real := scipy.sparse.csr_array(real)).eliminate_zeros()
    return real, f.view(np.float64)


@dataclass(frozen=True)
class BoomerAMG:
    folder: Path
    ranks: int

    @classmethod
    def compiled(cls, folder: Path, ranks: int) -> "BoomerAMG | None":
        """None if hypre is not installed. HYPRE_DIR names its prefix, if that is not /usr."""
        prefix = Path(os.environ.get("HYPRE_DIR", "/usr"))
        headers = [*prefix.glob("include/HYPRE.h"), *prefix.glob("include/hypre/HYPRE.h")]
        if not (headers and shutil.which("mpicc") and shutil.which("mpirun")):
            return None
        source, flags = Path(__file__).with_name("boomeramg.c"), [f"-I{headers[0].parent}", f"-L{prefix / 'lib'}"]
        flags.append(f"-Wl,-rpath,{prefix / 'lib'}")
        subprocess.run(["mpicc", "-O2", source, *flags, "-lHYPRE", "-lm", "-o", folder / "boomeramg"], check=True)
        return cls(folder, ranks)

    def results(self, matrix: Any, f: NDArray, block_size: int, runs: int, settings: Sequence[Setting]) -> list[Result]:
        """For each of the settings. Those that are quickest, in all or for the solve, are the median of `runs`."""
        arrays = {"offsets": (matrix.indptr, "i4"), "columns": (matrix.indices, "i4"), "values": (matrix.data, "f8")}
        for name, (array, dtype) in (arrays | {"rhs": (f, "f8")}).items():
            array.astype(dtype).tofile(self.folder / name)
        found = {setting: [self._run(matrix, f, block_size, setting)] for setting in settings}
        for setting in {min(found, key=lambda s: found[s][0].total), min(found, key=lambda s: found[s][0].solve)}:
            while len(found[setting]) < runs and sum(result.total for result in found[setting]) < BUDGET:
                found[setting].append(self._run(matrix, f, block_size, setting))
        return [_median(results) for results in found.values()]

    def _run(self, matrix: Any, f: NDArray, block_size: int, setting: Setting) -> Result:
        arguments = self.folder, block_size, *setting[:2], peers.RTOL, *map(int, setting[2:])
        command = ["mpirun", "-n", self.ranks, self.folder / "boomeramg", *arguments]
        environment = os.environ | ENVIRONMENT | IN_A_CONTAINER
        with subprocess.Popen([*map(str, command)], env=environment, stdout=subprocess.PIPE) as process:
            try:
                printed = process.communicate(timeout=peers.PATIENCE)[0]
            except subprocess.TimeoutExpired:
                process.terminate()  # which mpirun passes on to the ranks
                return Result(setting, math.inf, math.inf, 0)
        if process.returncode:
            raise RuntimeError(f"hypre has failed with the status {process.returncode}")
        set_up, solve, iterations = map(float, printed.split()[-3:])
        x = np.concatenate([np.fromfile(self.folder / f"x.{rank}") for rank in range(self.ranks)])
        residual = float(np.linalg.norm(f - matrix @ x) / np.linalg.norm(f))
        # hypre stops by its running residual, so the recomputed one may be up to twice the tolerance.
        return Result(setting, set_up, solve if residual <= 2 * peers.RTOL else math.inf, int(iterations))


def _median(results: list[Result]) -> Result:
    set_up, solve = (statistics.median(getattr(result, name) for result in results) for name in ("set_up", "solve"))
    return replace(results[0], set_up=set_up, solve=solve)
