"""How good `solution.error` is and what it costs, and the time slices of propagators."""

import statistics
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager
from functools import partial
from itertools import product
from typing import Any
from unittest.mock import patch

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import torch
from numpy.typing import NDArray
from torch import Tensor

import torchmg as mg
from experiments import harness
from experiments.benchmark.direct import problem_of
from torchmg.operators import Dirac, NativeOperator
from torchmg.solving import checked

WAYS: dict[str, dict[str, Any]] = {"multigrid": {"steps": 0, "learner": None}, "direct": {"coarsening": "direct"}}
TOLERANCES = (1e-4, 1e-6, None)
TURNS = 31
REFERENCE_STEPS = 20_000


def estimates(run: harness.Run) -> None:
    rows = []
    with warnings.catch_warnings(action="ignore", category=mg.FallbackWarning):
        for title, operator in _operators(run):
            systems = list(_systems(operator))
            row = [title]
            for options in WAYS.values():
                solver = mg.fit(operator, **options)
                row += [_ratios(solver, systems), _extra_time(solver, systems[0][0])]
            rows.append(row)
            harness.note(str(row))
    run.table("errors", ["system", *(f"{way}: {what}" for way in WAYS for what in ("estimate / error", "time"))], rows)


def slices(run: harness.Run) -> None:
    links = run.links(**run.config.slices["field"]).to(run.config.device)
    rows = []
    for case in run.config.slices["quarks"]:
        operator = getattr(mg, case["operator"])(links, **case["options"])
        f = mg.source(operator)[0]
        right = _by_local_steps(operator, f, case["momentum"])
        for way, options in (("multigrid", {"steps": 0}), ("plain", {"coarsening": "none"})):
            solver = mg.fit(operator, **options)
            with warnings.catch_warnings(action="ignore", category=mg.FallbackWarning):
                solutions = [solver.solve(f, rtol=rtol, max_iterations=10_000) for rtol in (1e-8, None)]
            row: list[object] = [
                ", ".join([case["operator"], *(f"{k} = {v:g}" for k, v in case["options"].items())]),
                way,
            ]
            for solution in solutions:
                squares = (mg.pion_correlator(operator, x) for x in (solution.x - right, right))
                row += [solution.iterations, f"{float(torch.div(*squares).max().sqrt()):.0e}"]
            rows.append([*row[:4], len(solutions[0].untrusted_times), *row[4:]])
            harness.note(str(rows[-1]))
    header = ["quark", "method", "rtol = 1e-8: iterations", "worst slice", "slices marked"]
    run.table("slices", [*header, "default: iterations", "worst slice"], rows)


def _operators(run: harness.Run) -> Iterator[tuple[str, NativeOperator]]:
    config, device = run.config.errors, run.config.device
    name = harness.lattice_name(config["shape"])
    yield f"{name} SU(2) Laplacian, δm² = 1e-6", run.laplacian(config["shape"]).to(device)
    links = run.links(config["shape"], "u1", 6.0, 100).to(device)
    yield f"{name} U(1) Wilson, m = -0.04", mg.wilson(links, mass=-0.04)
    yield f"{name} U(1) staggered, m = 0.01", mg.staggered(links, mass=0.01)
    for case in config["matrices"]:
        if (problem := problem_of(run, case)) is not None:
            yield problem.title, problem.operator().to(device)


def _systems(operator: NativeOperator) -> Iterator[tuple[Tensor, NDArray]]:
    """Noise, a constant, a point and the image of noise, each with SuperLU's solution refined in extended precision."""
    matrix, noise = operator.to_scipy(), harness.noise(operator)
    factor = scipy.sparse.linalg.splu(scipy.sparse.csc_array(matrix))
    wide = matrix.astype(np.result_type(matrix.dtype, np.longdouble))
    point = torch.zeros_like(noise)
    point.view(-1)[point.numel() // 2 + 3] = 1
    for f in (noise, torch.ones_like(noise), point, operator(noise)):
        rhs = f.flatten().numpy(force=True)
        x = np.zeros(len(rhs), wide.dtype)
        for _ in range(5):
            x += factor.solve((rhs - wide @ x).astype(matrix.dtype))
        yield f, x.astype(matrix.dtype)


def _ratios(solver: mg.Solver, systems: list[tuple[Tensor, NDArray]]) -> str:
    ratios = []
    for (f, right), rtol in product(systems, TOLERANCES):
        solution = solver.solve(f, rtol=rtol, throw=False)
        error = float(np.linalg.norm(solution.x.flatten().numpy(force=True) - right) / np.linalg.norm(right))
        if solution.error is not None:
            ratios.append(solution.error / error)
    return f"{harness.cell(min(ratios))} to {harness.cell(max(ratios))}" if ratios else "unknown"


def without_estimates() -> AbstractContextManager:
    return patch.object(checked, "estimator_for", lambda *_: None)


def _extra_time(solver: mg.Solver, f: Tensor) -> str:
    """In turns, so that a drift of the machine's speed cancels."""
    solve = partial(solver.solve, f, throw=False)
    times, ratios = [], []
    for _ in range(TURNS):
        judged = harness.timed(solve, runs=3)[1]
        with without_estimates():
            times.append(harness.timed(solve, runs=3)[1])
        ratios.append(judged / times[-1])
    return f"{harness.cell(1e3 * statistics.median(times))} ms {statistics.median(ratios) - 1:+.0%}"


def _by_local_steps(operator: Dirac, f: Tensor, momentum: float) -> Tensor:
    """Richardson's iteration on the normal equations with momentum. Its coefficients are fixed and its steps local, so
    far slices converge as near ones do, unless too much momentum carries rounding errors there."""
    image = harness.noise(operator)
    for _ in range(30):
        image = operator.H(operator(image / image.norm()))
    step = 1.5 / float(image.norm())
    x, change = torch.zeros_like(f), torch.zeros_like(f)
    for _ in range(REFERENCE_STEPS):
        change = momentum * change + step * operator.H(f - operator(x))
        x = x + change
        if (mg.pion_correlator(operator, change) < 1e-22 * mg.pion_correlator(operator, x)).all():
            return x
    raise ArithmeticError(f"the reference for {operator!r} has not converged")
