"""Helmholtz's equation for many sources: torchmg, SuperLU, and GMRES with a V-cycle on the shifted Laplacian."""

import multiprocessing
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
import pytorch_lightning as pl
import scipy.ndimage
import scipy.sparse
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

import torchmg as mg
from experiments import harness
from experiments.benchmark.peers import superlu
from torchmg.training.run import quiet

SOURCES, TIMED_SOURCES = 100, 4
TOLERANCE, MOST_ITERATIONS = 1e-8, 1000
POINTS, CONTRAST, CORRELATION = 10, 1.5, 5
"""The points in the shortest wave, the highest speed over the lowest, and the medium's correlation length in points."""
SMOOTHERS: dict[str, Callable[[mg.Operator], nn.Module]] = {
    "Gauss-Seidel": mg.GaussSeidel,
    "Jacobi": partial(mg.DampedJacobi, omega=0.7),
}
WARM_UP: dict[str, Any] = {
    "shape": [24, 24],
    "steps": 2,
    "peers": [{"layers": 3, "shift": 0.5, "smoother": name, "sources": n} for name in SMOOTHERS for n in (1, 4)],
}


@dataclass(frozen=True)
class Medium:
    """-Δ - k² on a grid, with Sommerfeld's condition on all walls."""

    shape: list[int]
    matrix: scipy.sparse.csr_array
    k: NDArray

    @classmethod
    def of(cls, shape: list[int]) -> "Medium":
        noise = np.random.default_rng(0).normal(size=shape)
        field = scipy.ndimage.gaussian_filter(noise, CORRELATION, mode="wrap").ravel()
        k = 2 * np.pi / POINTS / CONTRAST ** ((1 + np.tanh(field / field.std())) / 2)
        steps = [scipy.sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n)) for n in shape[::-1]]
        laplacian = reduce(scipy.sparse.kronsum, [step.T @ step for step in steps]).tocsr()
        walls = 2 * len(shape) - laplacian.diagonal()
        return cls(shape, scipy.sparse.csr_array(laplacian - scipy.sparse.diags_array(k**2 + 1j * k * walls)), k)

    def points(self) -> Tensor:
        """Sources at random sites, one in each row."""
        fields = torch.zeros((TIMED_SOURCES, len(self.k)), dtype=torch.complex128)
        fields[np.arange(TIMED_SOURCES), np.random.default_rng(1).choice(len(self.k), TIMED_SOURCES)] = 1
        return fields


class Known(NamedTuple):
    """Right-hand sides that were computed from their solutions."""

    f: Tensor
    x: Tensor

    def error_of(self, x: Tensor) -> float:
        exact = self.x[: len(x)]
        return float(((x.cpu() - exact).norm(dim=1) / exact.norm(dim=1)).max())


class Result(NamedTuple):
    set_up: float
    source: float
    iterations: int | None
    error: float

    def cells(self) -> list[Any]:
        return [self.set_up, self.source, self.set_up + SOURCES * self.source, self.iterations, self.error]


def main(run: harness.Run) -> None:
    list(_rows(run, **WARM_UP))  # compiles the kernels
    rows = []
    for case in run.config.waves:
        for row in _rows(run, **case):
            rows.append([harness.lattice_name(case["shape"]), *row])
            harness.note(str(rows[-1]))
    header = ["grid", "solver", "set-up, s", "a source, s", f"{SOURCES} sources, s", "iterations", "error"]
    run.table("waves", header, rows)


def _rows(
    run: harness.Run, shape: list[int], steps: int, peers: list[dict[str, Any]], all_weights: bool = True
) -> Iterator[list[Any]]:
    medium, device = Medium.of(shape), run.config.device
    points = medium.points().to(device)
    solver, set_up = harness.timed(lambda: harness.ready_solver(mg.as_operator(medium.matrix).to(device), points[0]))
    x = solver.solve(points, rtol=TOLERANCE / 100).x.cpu()
    known = Known(torch.from_numpy((medium.matrix @ x.numpy().T).T.copy()), x)
    yield ["torchmg", *_measured(solver, set_up, known, TIMED_SOURCES)]
    training = harness.timed(partial(_train, solver, steps, all_weights, points[0]))[1]
    name = f"torchmg, {'all weights' if all_weights else 'smoothers'} trained for {steps} steps"
    yield [name, *_measured(solver, set_up + training, known, TIMED_SOURCES)]
    del solver
    yield ["SuperLU", *_superlu_within(run.config.superlu_seconds, medium, known)]
    for peer in peers:
        yield _shifted_laplacian(medium, known, device, **peer)


def _measured(solver: mg.Solver, set_up: float, known: Known, sources: int) -> list[Any]:
    f = known.f[:sources].to(solver.operator.device)
    solve = partial(solver.solve, f, rtol=TOLERANCE, max_iterations=MOST_ITERATIONS, throw=False)
    solution, seconds = harness.timed(solve, runs=3)
    if not solution.converged:
        return [set_up, "did not converge", None, solution.iterations, known.error_of(solution.x)]
    return Result(set_up, seconds / sources, solution.iterations, known.error_of(solution.x)).cells()


def _train(solver: mg.Solver, steps: int, all_weights: bool, f: Tensor) -> None:
    """In place, and kept even if it does harm. With fixed interpolations the last layer is not factored again."""
    for interpolation in solver.network.interpolations:
        interpolation.requires_grad_(all_weights)
    with quiet():
        trainer = pl.Trainer(
            max_steps=steps,
            accelerator=f.device.type,
            devices=1,
            limit_val_batches=0,
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        )
        trainer.fit(mg.MultigridModule(solver, measure_every=0), mg.NoiseDataModule(solver.operator, batch_size=1))
    solver.solve(f, max_iterations=1, throw=False)


def _superlu_within(seconds: float, medium: Medium, known: Known) -> list[Any]:
    """It runs in a process of its own, since nothing else could stop it."""
    with multiprocessing.get_context("fork").Pool(1) as pool:
        try:
            set_up, solve, x = pool.apply_async(_superlu, (medium.matrix, known.f.numpy().T)).get(seconds)
        except multiprocessing.TimeoutError:
            return [f"did not finish in {seconds:g}", None, None, None, None]
    return Result(set_up, solve / TIMED_SOURCES, None, known.error_of(torch.from_numpy(x.T))).cells()


def _superlu(matrix: scipy.sparse.csr_array, f: NDArray) -> tuple[float, float, NDArray]:
    solve, set_up = harness.timed(partial(superlu, matrix))
    (x, _), seconds = harness.timed(partial(solve, f), runs=3)
    return set_up, seconds, x


def _shifted_laplacian(
    medium: Medium, known: Known, device: str, layers: int, shift: float, smoother: str, sources: int = TIMED_SOURCES
) -> list[Any]:
    """It is composed from torchmg's layers, so that it runs on the same kernels and in the same precision."""

    def cycle(operator: mg.Operator, shape: list[int], layers: int) -> nn.Module:
        if layers == 1:
            return mg.Exact(operator)
        up = mg.Interpolation(reduce(scipy.sparse.kron, map(_linear, shape)).astype(np.complex64)).to(device)
        coarser = cycle(mg.galerkin(operator, up), [n // 2 + 1 for n in shape], layers - 1)
        return mg.Level(operator, SMOOTHERS[smoother](operator), up, coarser)

    def ready_solver() -> mg.Solver:
        shifted = mg.as_operator(medium.matrix - scipy.sparse.diags_array(1j * shift * medium.k**2)).to(device)
        solver = mg.Solver(cycle(shifted, medium.shape, layers), operator=mg.as_operator(medium.matrix).to(device))
        solver.solve(known.f[0].to(device), max_iterations=1, throw=False)
        return solver

    with torch.no_grad():
        cells = _measured(*harness.timed(ready_solver), known, sources)
    return [f"shifted Laplacian: {layers} layers, shift {harness.setting(shift)}, {smoother}", *cells]


def _linear(n: int) -> scipy.sparse.csr_array:
    """From every second point of a line."""
    points = np.arange(n)
    return scipy.sparse.csr_array((np.full(2 * n, 0.5), (np.tile(points, 2), np.r_[points // 2, (points + 1) // 2])))
