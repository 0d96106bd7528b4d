"""All solvers on one system."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
import torch
from matplotlib.figure import Figure
from numpy.typing import NDArray

import torchmg as mg
from experiments import harness
from experiments.benchmark import hypre, peers
from experiments.benchmark.memory import Gauge
from torchmg.operators import NativeOperator
from torchmg.solving.checked import plain_krylov

TRAINED, UNTRAINED, OWN_CG, SCIPY = "torchmg, trained", "torchmg, untrained", "plain CG", "SciPy CG"
PEERS = (OWN_CG, SCIPY, peers.DIRECT, "hypre", "PyAMG")
"""The other programs, in the order of the tables. The names of their entries start with these."""
HEADER = ["solver", "set-up, s", "training, s", "one solve, s", "iterations", "peak MB"]
MANY = 1000
"""Of a program that runs with several settings, a table shows the quickest for one solve and for so many."""
TRIAL_STEPS = 20
"""So many plain steps are timed, to find how many fit into the time after which a solver is given up."""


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
    """`make` builds the operator anew, so that no set-up finds patterns that an earlier one computed.

    Races of one name share their entries throughout a run, so that no two tables disagree about a peer.
    """

    run: harness.Run
    name: str
    make: Callable[[], NativeOperator]
    converts: bool = False
    """Whether `make` starts from the peers' matrix, and so counts as set-up."""

    def __post_init__(self) -> None:
        harness.note(self.name)
        operator, self.runs = self.make(), self.run.config.runs
        self.entries: dict[str, Entry] = self.run.measured.setdefault(self.name, {})
        self.matrix, self.f = scipy.sparse.csr_matrix(operator.to_scipy()), harness.noise(operator)
        self.flat, self.block = self.f.numpy(force=True).ravel(), operator.layout.components

    def ours(self, **options: Any) -> mg.Solver:
        """Enters torchmg untrained and trained, and returns the trained solver."""
        self.entries[UNTRAINED] = self._fitted(self.runs, **options | {"steps": 0, "learner": None})[0]
        entry, solver = self._fitted(1, **options)
        entry.set_up, entry.training = self[UNTRAINED].set_up, entry.set_up - self[UNTRAINED].set_up
        self.entries[TRAINED] = entry
        return solver

    def strong_peers(self, direct: bool = True) -> None:
        """Enters plain CG on our kernels, the direct solver, and hypre, unless an earlier suite has."""
        if OWN_CG in self.entries:
            return
        self.entries[OWN_CG] = self._plain()
        if direct:
            self.entries[peers.DIRECT] = self._peer(peers.direct)
            time.sleep(0.5)  # for the BLAS threads to stop spinning
        for found in hypre.results(self.matrix, self.flat, self.block, self.run.config.threads, self.runs):
            name = f"hypre, strength {found.setting.strength}" + ", aggressive" * found.setting.aggressive
            self.entries[name] = Entry(found.set_up, found.solve, found.iterations or None)
        harness.note(f"  {self.entries}")

    def python_peers(self, solver: mg.Solver) -> None:
        """Enters SciPy's CG and PyAMG."""
        # Where CG on our kernels is given up, SciPy's would take hours.
        field = {SCIPY: peers.scipy_cg} if self[OWN_CG].solve < math.inf else {}
        builders = peers.pyamg_builders(self.null_vectors(solver), self.block)
        for name, peer in (field | {name: peers.with_cg(build) for name, build in builders.items()}).items():
            self.entries[name] = self._peer(peer)
            harness.note(f"  {name}: {self[name]}")
        time.sleep(0.5)  # for the BLAS threads to stop spinning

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

    def shown(self) -> dict[str, Entry]:
        """Ours first, and each other program in its quickest settings."""
        names = [UNTRAINED, TRAINED]
        for program in PEERS:
            if settings := [name for name in self.entries if name.startswith(program)]:
                names += [min(settings, key=lambda name: self[name].total(count)) for count in (1, MANY)]
        return {name: self[name] for name in names}

    def rows(self) -> list[list[Any]]:
        rows: list[list[Any]] = [[f"**{self.name}**", *[None] * (len(HEADER) - 1)]]
        for name, e in self.shown().items():
            if e.solve == math.inf:
                rows.append([name.partition(",")[0], None, None, "given up", None, None])
            else:
                set_up = None if name in (OWN_CG, SCIPY) else e.set_up
                rows.append([name, set_up, e.training or None, e.solve, e.iterations, e.peak])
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

    def _plain(self) -> Entry:
        solve = partial(plain_krylov, self.make())
        solve(self.f, max_iterations=2)
        trial = partial(solve, self.f, max_iterations=TRIAL_STEPS)
        step = min(harness.timed(trial)[1] for _ in range(3)) / TRIAL_STEPS  # One slow trial would cut the solve short.
        return Entry(0.0, *self.time_solve(partial(solve, max_iterations=math.ceil(peers.PATIENCE / step))))

    def _peer(self, peer: peers.Peer) -> Entry:
        gauge = Gauge()
        solve, set_up = harness.timed(partial(peer, self.matrix), runs=self.runs, budget=2)
        (x, iterations), seconds = harness.timed(partial(solve, self.flat), runs=self.runs, budget=3)
        return Entry(set_up, self._checked(seconds, x), iterations, gauge.peak())

    def _checked(self, seconds: float, x: NDArray) -> float:
        residual = np.linalg.norm(self.flat - self.matrix @ x) / np.linalg.norm(self.flat)
        return seconds if residual <= peers.RTOL else math.inf


def plot(races: list[Race]) -> Figure:
    """The time for n right-hand sides, one after the other, with each program in its quickest setting for n."""
    figure, solves = Figure((4.3 * len(races) + 2, 4.2), layout="constrained"), np.logspace(0, 3)
    lines: dict[str, Any] = {}
    for axes, race in zip(figure.subplots(1, len(races), squeeze=False)[0], races, strict=True):
        for colour, program in enumerate((UNTRAINED, TRAINED, *PEERS)):
            entries = [e for name, e in race.entries.items() if name.startswith(program) and e.solve < math.inf]
            if entries:
                totals = [min(entry.total(count) for entry in entries) for count in solves]
                style = "-" if program in (UNTRAINED, TRAINED) else "--"
                (lines[program],) = axes.loglog(solves, totals, style, color=f"C{colour}")
        axes.set(title=race.name, xlabel="solves", ylabel="seconds in all")
    figure.legend(lines.values(), lines.keys(), loc="outside right center", fontsize="small")
    return figure
