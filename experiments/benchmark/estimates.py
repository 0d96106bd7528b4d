"""The memory that jobs announce before they start, beside what they take."""

import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import scipy.io

import torchmg as mg
from experiments import harness
from experiments.benchmark import problems
from experiments.benchmark.memory import Gauge
from torchmg.runtime import limits

Job = tuple[str, Callable[[], Any]]


def main(run: harness.Run) -> None:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        small, large = (_jobs(Path(folder), **sizes) for sizes in (run.config.warm_up, run.config.estimates))
        for _, job in small:  # Imports and compiled code are not the job's.
            job()
        for name, job in large:
            estimate, peak = _measured(job)
            rows.append([name, estimate, peak, estimate / max(peak, 1e-3)])
            harness.note(str(rows[-1]))
    run.table("estimates", ["job", "estimate, MB", "peak, MB", "ratio"], rows)


def _measured(job: Callable[[], Any]) -> tuple[float, float]:
    """A job may ask at several stages, each time for what it needs beyond what it has by then."""
    gauge, asked = Gauge(), [0.0]
    with patch.object(limits, "require", lambda size, *_: asked.append(gauge.now() + size / 1e6)):
        job()
    return max(asked), gauge.peak()


def _jobs(folder: Path, flat: int, cube: int, qcd: int) -> Iterator[Job]:
    plane, lattice, set_up = (flat, flat), (qcd,) * 4, partial(mg.fit, steps=0, learner=None)
    two, three, four = map(harness.lattice_name, (plane, (cube,) * 3, lattice))
    yield f"`heatbath`, {four} SU(3)", partial(mg.heatbath, lattice, group="su3", beta=6, sweeps=1, overrelaxation=0)
    links = mg.heatbath(lattice, group="su3", beta=6, sweeps=2, overrelaxation=0)
    mg.save_gauge(links, folder / "u.nersc")
    yield "`load_gauge`, the same as NERSC", partial(mg.load_gauge, folder / "u.nersc")
    clover = mg.wilson(links, mass=0.1, csw=1.0)
    yield "set-up, Wilson with the clover term", partial(set_up, clover)
    yield "12 columns with it", partial(set_up(clover).solve, mg.source(clover, "point"), rtol=1e-2)
    del clover
    yield "set-up, staggered", partial(set_up, mg.staggered(links, mass=0.1))
    yield "set-up, HISQ with its links", partial(set_up, mg.hisq(links, mass=0.1))
    yield "`smear`, stout", partial(mg.smear, links, "stout")
    yield "`smear`, HYP", partial(mg.smear, links, "hyp")
    yield "`fix_gauge`, Landau", partial(mg.fix_gauge, links, "landau", tolerance=0.1)
    yield "set-up, its Laplacian", partial(set_up, mg.covariant_laplacian(links, mass2=0.1))
    yield f"`hot`, {two} SU(2)", partial(mg.hot, plane)
    yield f"set-up, {two} U(1) Wilson", partial(set_up, mg.wilson(mg.hot(plane, group="u1"), mass=0.1))
    yield "the same, staggered", partial(set_up, mg.staggered(mg.hot(plane, group="u1"), mass=0.1))
    yield f"set-up, {two} U(1) Laplacian", partial(set_up, mg.covariant_laplacian(mg.hot(plane, group="u1"), mass2=0.1))
    laplacian = mg.covariant_laplacian(mg.hot(plane), mass2=0.1)
    yield f"set-up, {two} SU(2) Laplacian", partial(set_up, laplacian)
    yield "4 columns with it", partial(set_up(laplacian).solve, harness.noise(laplacian, 4), rtol=1e-2)
    yield "the same set-up and three training steps", partial(mg.fit, laplacian, steps=3)
    yield "the same with the exact gradient", partial(mg.fit, laplacian, steps=3, gradient="exact")
    yield f"`conductance`, {two}", partial(mg.conductance, plane, mass2=1e-2)
    yield "its 4 lowest modes", partial(mg.lowest_modes, mg.conductance(plane, disorder=0.1, mass2=1e-6), 4)
    del laplacian
    yield f"`conductance`, {three}, with its indices", partial(mg.conductance, (cube,) * 3, mass2=1e-2)
    yield "`percolation`, the same", partial(mg.percolation, (cube,) * 3, mass2=1e-2)
    for name, matrix in ((two, problems.poisson(plane)), (three, problems.poisson((cube,) * 3))):
        yield f"`as_operator`, Poisson {name}", partial(mg.as_operator, matrix)
        yield "its set-up", partial(set_up, mg.as_operator(matrix))
    scipy.io.mmwrite(folder / "A.mtx", matrix)
    yield "`load_matrix` of it", partial(mg.load_matrix, folder / "A.mtx")
    yield f"`sample`, {two} O(3)", partial(mg.sample, "o3", plane, beta=1.0, cycles=1, warm_up=0)
