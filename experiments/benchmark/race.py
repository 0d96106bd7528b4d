"""All solvers on one system."""

import math
import time
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
import torch
from matplotlib.figure import Figure
from numpy.typing import NDArray

import torchmg as mg
from experiments import harness
from experiments.benchmark import peers
from experiments.benchmark.memory import Gauge
from torchmg.api.solving import plain_krylov
from torchmg.operators import NativeOperator

TRAINED, UNTRAINED, WRITTEN = "torchmg, trained", "torchmg, untrained", "torchmg, with a learner"
OWN_CG, SCIPY = "torchmg's plain CG", "SciPy CG"
HEADER = ["solver", "set-up s", "training s", "solve s", "iterations", "peak MB", "solves to pay off"]


@dataclass
class Entry:
    """Times in seconds and memory in MB. A solve that misses the tolerance takes for ever."""

    set_up: float
    solve: float
    iterations: int | None
    peak: float | None = None
    training: float = 0.0

    def total(self, solves: float = 1) -> float:
        return self.set_up + self.training + solves * self.solve


@dataclass
class Race:
    """`make` builds the operator anew, so that no set-up finds patterns that an earlier one computed."""

    name: str
    make: Callable[[], NativeOperator]
    runs: int
    converts: bool = False
    """Whether `make` starts from the peers' matrix, and so counts as set-up."""
    entries: dict[str, Entry] = field(default_factory=dict)

    def __post_init__(self) -> None:
        harness.note(self.name)
        operator = self.make()
        self.matrix, self.f = scipy.sparse.csr_matrix(operator.to_scipy()), harness.noise(operator)
        self.flat, self.block = self.f.numpy(force=True).ravel(), operator.layout.components

    def ours(self, **options: Any) -> mg.Solver:
        """Enters torchmg untrained, with a learner if it takes one by itself, and trained. Returns the trained one."""
        untrained = {**options, "steps": 0}
        entry, solver = self._fitted(self.runs, **untrained)
        written = solver.network.written_by
        del solver
        self.entries[UNTRAINED] = self._fitted(self.runs, **untrained | {"learner": None})[0] if written else entry
        if written:
            self.entries[WRITTEN] = entry
        entry, solver = self._fitted(1, **options)
        entry.set_up, entry.training = self[UNTRAINED].set_up, entry.set_up - self[UNTRAINED].set_up
        self.entries[TRAINED] = entry
        return solver

    def own_cg(self, operator: NativeOperator) -> None:
        plain_krylov(operator, self.f, max_iterations=2)
        self.entries[OWN_CG] = Entry(0.0, *self.time_solve(partial(plain_krylov, operator)))

    def others(self, solver: mg.Solver, without: Collection[str] = ()) -> None:
        builders = peers.pyamg_builders(self.null_vectors(solver), self.block)
        field = {SCIPY: peers.scipy_cg, **{name: peers.with_cg(build) for name, build in builders.items()}}
        for name, peer in {**field, peers.DIRECT: peers.direct}.items():
            if ("direct" if name == peers.DIRECT else name) not in without:
                self.entries[name] = self._peer(peer)
                harness.note(f"  {name}: {self[name]}")
        time.sleep(0.5)  # for the peers' BLAS threads to stop spinning

    def null_vectors(self, solver: mg.Solver) -> NDArray:
        """As many near-null vectors as a site has components, by three inverse iterations."""
        fields = harness.noise(solver.operator, self.block, seed=2)
        for _ in range(3):
            flat = torch.linalg.qr(solver.solve(fields, rtol=1e-6, throw=False).x.flatten(1).T).Q
            fields = flat.T.reshape(fields.shape)
        return np.ascontiguousarray(flat.numpy(force=True))

    def time_solve(self, solve: Callable[[torch.Tensor], mg.Solution]) -> tuple[float, int]:
        solution, seconds = harness.timed(partial(solve, self.f), runs=3 * self.runs)
        return self._checked(seconds, solution.x.numpy(force=True).ravel()), solution.iterations

    def __getitem__(self, name: str) -> Entry:
        return self.entries[name]

    def best_pyamg(self, measure: Callable[[Entry], float] = lambda entry: entry.solve) -> float:
        return min((measure(entry) for name, entry in self.entries.items() if "PyAMG" in name), default=math.nan)

    def rows(self) -> list[list[Any]]:
        """Paying off is against the faster of the two plain CGs, which need no set-up."""
        plain = min((self[name].solve for name in (OWN_CG, SCIPY) if name in self.entries), default=math.inf)
        rows: list[list[Any]] = [[f"**{self.name}**", *[None] * 6]]
        for name, e in self.entries.items():
            pays = None if name in (OWN_CG, SCIPY) or plain == math.inf else "never"
            if pays and e.solve < plain:
                pays = str(math.ceil(e.total(0) / (plain - e.solve)))
            setup = None if name in (OWN_CG, SCIPY) else e.set_up
            solve = e.solve if e.solve < math.inf else "not converged"
            rows.append([name, setup, e.training or None, solve, e.iterations, e.peak, pays])
        return rows

    def _fitted(self, runs: int, **options: Any) -> tuple[Entry, mg.Solver]:
        times: list[float] = []
        while len(times) < runs and sum(times) < 5:
            solver = operator = None
            gauge = Gauge()
            operator, converting = harness.timed(self.make)
            if not self.converts:
                operator(self.f)  # the peers get their matrix for free too
            solver, seconds = harness.timed(partial(harness.ready_solver, operator, self.f, **options))
            times.append(seconds + converting * self.converts)
        assert solver is not None
        entry = Entry(float(np.median(times)), *self.time_solve(partial(solver.solve, throw=False)), gauge.peak())
        harness.note(f"  {options}: {entry}")
        return entry, solver

    def _peer(self, peer: peers.Peer) -> Entry:
        gauge = Gauge()
        solve, set_up = harness.timed(partial(peer, self.matrix), runs=self.runs, budget=2)
        (x, iterations), seconds = harness.timed(partial(solve, self.flat), runs=self.runs, budget=3)
        return Entry(set_up, self._checked(seconds, x), iterations, gauge.peak())

    def _checked(self, seconds: float, x: NDArray) -> float:
        residual = np.linalg.norm(self.flat - self.matrix @ x) / np.linalg.norm(self.flat)
        return seconds if residual <= peers.RTOL else math.inf


def plot(races: list[Race]) -> Figure:
    """The time for n right-hand sides, one after the other, with set-up and training."""
    figure, solves = Figure((4.3 * len(races) + 2, 4.2), layout="constrained"), np.logspace(0, 3.5)
    lines: dict[str, Any] = {}
    for axes, race in zip(figure.subplots(1, len(races), squeeze=False)[0], races, strict=True):
        for name, entry in race.entries.items():
            if "PyAMG" not in name or entry.solve == race.best_pyamg():
                label, style = "best PyAMG" if "PyAMG" in name else name, "-" if "torchmg," in name else "--"
                colour = lines[label].get_color() if label in lines else f"C{len(lines)}"
                (lines[label],) = axes.loglog(solves, [entry.total(count) for count in solves], style, color=colour)
        axes.set(title=race.name, xlabel="solves", ylabel="seconds in all")
    figure.legend(lines.values(), lines.keys(), loc="outside right center", fontsize="small")
    return figure


class Targets:
    """Measured figures beside what the project aims for."""

    def __init__(self) -> None:
        self.rows: list[list[Any]] = []

    def at_least(self, measure: str, target: float, *values: float) -> None:
        self._add(measure, f"≥ {target:g}", values, all(value >= target for value in values))

    def at_most(self, measure: str, target: float, *values: float) -> None:
        self._add(measure, f"≤ {target:g}", values, all(value <= target for value in values))

    def _add(self, measure: str, target: str, values: tuple[float, ...], met: bool) -> None:
        self.rows.append([measure, ", ".join(map(harness.cell, values)), target, "yes" if met else "**no**"])

    def write(self, run: harness.Run, name: str) -> None:
        run.table(name, ["measure", "measured", "target", "met"], self.rows)
