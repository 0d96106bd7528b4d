"""The steps for whole solves."""

import statistics
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from importlib import import_module
from typing import TypeVar

import torch
from torch import Tensor

import torchmg as mg
from experiments.gpu_report import peers
from experiments.gpu_report.device import on_device, opened
from experiments.gpu_report.peers import RTOL
from experiments.gpu_report.problems import DRIFT, Case, Problem, distance, rows_of
from experiments.gpu_report.steps import Outcome
from torchmg.operators import NativeOperator
from torchmg.runtime import devices

T = TypeVar("T")

CPU = torch.device("cpu")
RUNS, SECONDS = 5, 1.0
"""A time is the median of so many runs, or of as many as start within so many seconds."""


@on_device
def rehearse(device: torch.device, case: dict, file: str) -> Outcome:
    """Solves for noise, which compiles the kernels. The answer becomes the known solution of the timed problem."""
    given = Case(**case)
    links = given.links(device)
    operator = given.made(links, device)
    noise = _noise(operator, given.columns)
    solution = mg.fit(operator, steps=0).solve(noise, rtol=RTOL)

    links = None if links is None else links.cpu()
    epsilon0 = float(operator.epsilon0) if "delta_m2" in given.options else None  # type: ignore[arg-type]
    on_the_host = given.made(links, CPU, epsilon0)  # The judge's matrix owes nothing to the GPU.
    matrix = on_the_host.to_scipy()
    x = rows_of(solution.x, given.columns)
    f = (matrix @ x.T).T.copy()
    torch.save(Problem(links, epsilon0, matrix, on_the_host.is_hermitian(), f, x), file, pickle_protocol=5)

    residual = distance(f, rows_of(noise, given.columns))
    flaw = None if residual <= DRIFT * RTOL else f"SciPy finds the residual {residual:.1e}"
    return Outcome.judged(flaw, {"iterations": solution.iterations})


def rehearse_cpu(name: str, case: dict) -> Outcome:
    """Numba's kernels do not depend on the size, so a small lattice compiles them."""
    given = replace(Case(**case), shape=case["small"])
    operator = given.made(given.links(CPU), CPU)
    mg.fit(operator, steps=0).solve(_noise(operator, given.columns), rtol=RTOL, max_iterations=30, throw=False)
    return Outcome()


@on_device
def on_gpu(device: torch.device, case: dict, file: str) -> Outcome:
    return _with_torchmg(device, Case(**case), file)


def on_cpu(name: str, case: dict, file: str) -> Outcome:
    return _with_torchmg(CPU, Case(**case), file)


def with_torch(name: str, case: dict, file: str) -> Outcome:
    return _with_peer(peers.torch_cg, opened(name), file)


def with_cupy(name: str, case: dict, file: str) -> Outcome:
    if name != "cuda":
        return Outcome("skipped", "needs a real GPU")
    import_module("cupy")  # Its absence shows before the problem is read.
    return _with_peer(peers.cupy_cg, opened(name), file)


def _with_torchmg(device: torch.device, case: Case, file: str) -> Outcome:
    problem = _saved(file)

    def set_up(operator: NativeOperator) -> mg.Solver:
        """With one iteration, which derives whatever matrices are still missing."""
        solver = mg.fit(operator, steps=0)
        solver.solve(f, max_iterations=1, throw=False)
        return solver

    # The first set-up loads and checks the kernels. The timed one starts from an operator that has derived nothing.
    first, second = (case.made(problem.links, device, problem.epsilon0) for _ in range(2))
    f = torch.from_numpy(problem.f).view(case.columns, *first.field_shape).to(device)
    set_up(first)
    del first
    solver, set_up_seconds = _timed(partial(set_up, second), device, runs=1)
    solver.solve(f, max_iterations=5, throw=False)  # The rest of a solve's kernels, and its graph.
    solution, seconds = _timed(partial(solver.solve, f, rtol=RTOL), device)
    figures = {"set-up": set_up_seconds, "seconds": seconds, "iterations": solution.iterations}
    outcome = problem.judged(solution.x, figures)
    return replace(outcome, remark="; ".join(filter(None, [outcome.remark, *solution.fallbacks])))


def _with_peer(peer: Callable[[peers.System, torch.device], peers.Solve], device: torch.device, file: str) -> Outcome:
    """The set-up of a peer would only be the upload of its matrix, which is not counted for torchmg either."""
    problem = _saved(file)
    solve = peer(peers.System.of(problem.matrix, problem.is_hermitian, problem.f[0]), device)
    solve(peers.BETWEEN_TESTS)
    (x, iterations), seconds = _timed(partial(solve, peers.MAX_ITERATIONS), device)
    return problem.judged(x, {"seconds": seconds, "iterations": iterations})


def _saved(file: str) -> Problem:
    """The file is this run's own, in a private folder."""
    return torch.load(file, weights_only=False)


def _noise(operator: NativeOperator, columns: int) -> Tensor:
    generator = torch.Generator().manual_seed(1)
    return torch.randn((columns, *operator.field_shape), dtype=operator.dtype, generator=generator).to(operator.device)


def _timed(function: Callable[[], T], device: torch.device, runs: int = RUNS) -> tuple[T, float]:
    times: list[float] = []
    while len(times) < runs and sum(times) < SECONDS:
        devices.synchronise(device)
        start = time.perf_counter()
        result = function()
        devices.synchronise(device)
        times.append(time.perf_counter() - start)
    return result, statistics.median(times)
