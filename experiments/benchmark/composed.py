"""What it costs to compose a V-cycle from the public layers, and to put plain torch into it."""

import statistics
from collections.abc import Callable
from functools import partial

from torch import Tensor, nn

import torchmg as mg
from experiments import harness


class TorchJacobi(nn.Module):
    """Damped Jacobi, as a user would write it."""

    damping: Tensor

    def __init__(self, operator: mg.Operator) -> None:
        super().__init__()
        self.operator = operator
        self.register_buffer("damping", 0.8 / operator.diagonal().real.float())

    def forward(self, rhs: Tensor, start: Tensor | None = None, reverse: bool = False) -> Tensor:
        return self.damping * rhs if start is None else start + self.damping * (rhs - self.operator(start))


def v_cycle(operator: mg.Operator, own: int = -1) -> nn.Module:
    """With `TorchJacobi` on layer `own`, if there is one."""
    interpolation = mg.coarsen(operator)
    if interpolation is None:
        return mg.GaussSeidel(operator)
    smoother = TorchJacobi(operator) if own == 0 else mg.GaussSeidel(operator)
    return mg.Level(operator, smoother, interpolation, v_cycle(mg.galerkin(operator, interpolation), own - 1))


def hooked(operator: mg.Operator) -> mg.Solver:
    solver = mg.Solver(v_cycle(operator))
    for layer in solver.network.modules():
        layer.register_forward_hook(lambda module, arguments, output: output.clone())
    return solver


SOLVERS: dict[str, Callable[[mg.Operator], mg.Solver]] = {
    "`fit(steps=0, learner=None)`": partial(mg.fit, steps=0, learner=None),
    "composed by hand": lambda operator: mg.Solver(v_cycle(operator)),
    "with a torch smoother on the lattice": lambda operator: mg.Solver(v_cycle(operator, 0)),
    "with a torch smoother on the first coarse layer": lambda operator: mg.Solver(v_cycle(operator, 1)),
    "with a hook on every layer": hooked,
}


def main(run: harness.Run) -> None:
    """The solvers take turns, so that a change in the machine's speed reaches them all."""
    set_ups: dict[str, list[float]] = {name: [] for name in SOLVERS}
    solves: dict[str, list[float]] = {name: [] for name in SOLVERS}
    iterations = {}
    for turn in range(run.config.runs + 1):
        for name, make in SOLVERS.items():
            operator = run.laplacian(run.config.composed).to(run.config.device)
            operator(f := harness.noise(operator))
            solver, making = harness.timed(partial(make, operator))
            first_pass = harness.timed(partial(solver.solve, f, max_iterations=1, throw=False))[1]
            solution, seconds = harness.timed(partial(solver.solve, f), runs=run.config.runs)
            if turn:  # The first turn compiles.
                set_ups[name].append(making + first_pass)
                solves[name].append(seconds)
                iterations[name] = solution.iterations
    times = {name: (statistics.median(set_ups[name]), statistics.median(solves[name])) for name in SOLVERS}
    set_up, solve = next(iter(times.values()))
    rows = [[name, iterations[name], f"{a / set_up:.1f}", f"{b / solve:.1f}"] for name, (a, b) in times.items()]
    harness.note(f"fit takes {set_up:.3g} s, and its solve {solve:.3g} s")
    run.table("composed", ["V-cycle", "iterations", "set-up, against `fit`'s", "solve, against `fit`'s"], rows)
