"""Fermion propagators, against the usual even-odd solvers on the same kernels."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse.linalg
import torch
from torch import Tensor

import torchmg as mg
from experiments import harness
from experiments.benchmark import machine, peers
from experiments.benchmark.memory import Gauge
from torchmg import sparse
from torchmg.operators import Dirac, Wilson
from torchmg.runtime import inputs
from torchmg.solving.checked import plain_krylov

FLOPS = 1320 + 48
"""For a site of the four-dimensional SU(3) Wilson operator: the customary count for its hops, and the mass term."""

NETWORKS = {"torchmg, untrained": False, "torchmg, grown": True}
"""The rows of a table of staggered fermions, and whether each grows."""


def scan(run: harness.Run) -> None:
    """One set-up at the lightest mass, and `update` for the others."""
    config, rows = run.config.wilson_scan, []
    if not (path := harness.ROOT / config["file"]).exists():
        harness.note(f"there is no {path}")
        return
    operators = [mg.wilson(mg.load_gauge(path), mass=mass).to(run.config.device) for mass in config["masses"]]
    solvers = mg.fit(operators[0], steps=0), mg.fit(operators[0], **config["fit"])
    for operator in operators:
        f = harness.noise(operator)
        counts = [solver.update(operator).solve(f).iterations for solver in solvers]
        rows.append([harness.setting(operator.mass), *counts, plain_krylov(operator, f).iterations])
    run.table("wilson-scan", ["m", "untrained", "trained", "plain BiCGStab"], rows)


def wilson(run: harness.Run) -> None:
    links, config = run.links(**run.config.qcd).to(run.config.device), run.config.wilson
    compile_for(run, mg.wilson, links)
    for mass in config["masses"]:
        operator = mg.wilson(links, mass=mass)
        f, point = harness.noise(operator), mg.source(operator)
        baseline = partial(plain_krylov, operator, max_iterations=config["limit"])
        if their_columns := _all_columns(partial(baseline, single=True), point):
            break
        harness.note(f"BiCGStab fails at m = {mass}")
    assert their_columns, "BiCGStab fails at every mass"
    gauge = Gauge()
    solver, setting_up = harness.timed(partial(set_up, operator))
    one, columns = timed_solve(solver.solve, f, run.config.runs), timed_solve(solver.solve, point)
    rows = [["torchmg, untrained", setting_up, *one, *columns, gauge.peak()]]
    del solver
    theirs = [timed_solve(partial(baseline, single=single), f) for single in (True, False)]
    rows.append(["plain BiCGStab, mixed precision", None, *theirs[0], *their_columns, None])
    rows.append(["plain BiCGStab, double precision", None, *theirs[1], None, None, None])
    header = [f"m = {mass}", "set-up, s", "one solve, s", "iterations", f"{len(point)} columns, s", "iterations"]
    run.table("wilson", [*header, "peak MB"], rows)
    _operator_speed(run, operator)


def _all_columns(solve: Callable[[Tensor], mg.Solution], fields: Tensor) -> tuple[float, int] | None:
    """Batch by batch, to give up at the first that fails."""
    results = []
    for batch in fields.split(sparse.batch_size(fields)):
        results.append(timed_solve(solve, batch))
        if results[-1][0] == math.inf:
            return None
    return sum(seconds for seconds, _ in results), max(count for _, count in results)


def _operator_speed(run: harness.Run, operator: Wilson) -> None:
    rows, sites, runs = [], operator.layout.sites, 4 * run.config.runs
    for dtype, batch in ((torch.complex128, 1), (torch.complex64, 1), (torch.complex64, 4)):
        x = operator.noise(batch, inputs.generator(0), dtype)
        apply, size = (
            partial(operator.action(dtype).times, x),
            2 * x.nbytes + 2 * operator.links.numel() * dtype.itemsize,
        )
        seconds, share = harness.timed(apply, runs=runs)[1], machine.triad_share(apply, size, x.device, runs)
        name = f"torchmg, {torch.finfo(dtype).bits}-bit, batch of {batch}"
        rows.append([name, 1e3 * seconds, FLOPS * sites * batch / seconds / 1e9, share])
    f, matrix = harness.noise(operator), operator.to_scipy()
    on_fields = harness.timed(partial(operator, f), runs=runs)[1]
    theirs = harness.timed(partial(matrix.dot, f.numpy(force=True).ravel()), runs=runs)[1]
    for name, seconds in (("torchmg, 64-bit, as D(field)", on_fields), ("SciPy CSR, 64-bit", theirs)):
        rows.append([name, 1e3 * seconds, FLOPS * sites / seconds / 1e9, None])
    run.table("wilson-operator", ["product", "ms", "GFLOP/s", "share of triad bandwidth"], rows)


def schwinger(run: harness.Run) -> None:
    """Two-dimensional U(1). Each mass has its own set-up."""
    config = run.config.schwinger
    rows: list[list[Any]] = []
    links = run.links(**config["field"]).to(run.config.device)
    makers: dict[str, tuple[Callable[..., Dirac], float]] = {
        "Wilson": (mg.wilson, critical_mass(links)),
        "staggered": (mg.staggered, 0.0),
    }
    for name, (make, critical) in makers.items():
        compile_for(run, make, links)
        for distance in config["distances"]:
            operator = make(links, mass=critical + distance)
            f, (solver, setting_up) = harness.noise(operator), harness.timed(partial(set_up, operator))
            baselines = (partial(plain_krylov, operator, single=single) for single in {False, name == "Wilson"})
            theirs = min(timed_solve(baseline, f, run.config.runs) for baseline in baselines)
            ours = timed_solve(solver.solve, f, run.config.runs)
            rows.append([name, harness.setting(distance), setting_up, *ours, *theirs, None])
        rows[-1][-1] = mg.fit(operator, **config["fit"]).solve(f).iterations
    header = ["fermion", "m - m_c", "set-up, s", "one solve, s", "iterations", "plain Krylov, s", "iterations"]
    run.table("schwinger", [*header, "our iterations after training"], rows)


def critical_mass(links: Tensor) -> float:
    """Minus the leftmost eigenvalue at m = 0, by shift-invert Arnoldi from the origin, which lies left of them all."""
    matrix = mg.wilson(links, mass=0.0).to_scipy().tocsc()
    values = scipy.sparse.linalg.eigs(matrix, 12, sigma=0.0, v0=np.ones(matrix.shape[0]), tol=1e-6)[0]
    return -float(values.real.min())


def staggered(run: harness.Run) -> None:
    links = run.links(**run.config.qcd).to(run.config.device)
    compile_for(run, mg.staggered, links)
    operator = mg.staggered(links, **run.config.staggered)
    f, point = harness.noise(operator), mg.source(operator)
    rows: list[list[Any]] = []
    for name, grow in NETWORKS.items():
        solver, setting_up = harness.timed(partial(set_up, operator, grow))
        seconds, iterations = timed_solve(solver.solve, f, run.config.runs)
        # An application is two hops on half the sites. A cycle has one for each degree, down and up, and CG one more.
        applications = iterations * (2 * len(solver.network.levels[0].smoother.steps) + 1)
        rows.append([name, setting_up, seconds, iterations, applications, timed_solve(solver.solve, point)[0]])
    plain = partial(plain_krylov, operator)
    seconds, iterations = timed_solve(plain, f)
    rows.append(["plain CG", None, seconds, iterations, iterations, timed_solve(plain, point)[0]])
    header = ["solver", "set-up, s", "one solve, s", "iterations", "applications of D†D", "3 columns, s"]
    run.table("staggered", header, rows)


def compile_for(run: harness.Run, make: Callable[..., Dirac], links: Tensor) -> None:
    if run.config.quick:
        return
    operator = make(links[(slice(None), *[slice(8 if len(links) == 4 else 96)] * len(links))], mass=0.3)
    solver = mg.fit(operator, steps=0)
    for f in (harness.noise(operator), harness.noise(operator, 4)):
        solver.solve(f), plain_krylov(operator, f), plain_krylov(operator, f, single=True)


def set_up(operator: Dirac, grow: bool = False) -> mg.Solver:
    return harness.ready_solver(operator, harness.noise(operator), steps=0, grow=grow)


def timed_solve(solve: Callable[[Tensor], mg.Solution], f: Tensor, runs: int = 1) -> tuple[float, int]:
    solution, seconds = harness.timed(partial(solve, f), runs=runs)
    harness.note(f"{solution}: {seconds:.3g} s")
    return seconds if solution.residual <= peers.RTOL else math.inf, solution.iterations
