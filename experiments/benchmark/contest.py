"""Ways of fitting one operator, timed in turn."""

import gc
import statistics
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torchmg as mg
from experiments import harness
from torchmg.operators import NativeOperator

PLAIN_LIMIT = 100_000


class Cost(NamedTuple):
    first: float
    """Seconds from the operator to its first solution."""
    later: float
    """Seconds for each further one."""
    iterations: int

    def total(self, solves: Any) -> Any:
        return self.first + (solves - 1) * self.later


def contest(
    make: Callable[[], NativeOperator],
    ways: dict[Any, dict[str, Any]],
    runs: int,
    budget: float = 2.0,
    converts: bool = False,
) -> tuple[dict[Any, Cost], dict[Any, str]]:
    """Medians for each set of `fit`'s arguments, over the runs that fit into its budget; and what each has chosen.

    If `make` converts a matrix that the other solvers take as it is, its time counts as set-up.
    """
    found: dict[Any, list[Cost]] = {name: [] for name in ways}
    chosen = {}
    for _ in range(runs):
        for name, options in ways.items():
            if sum(cost.first for cost in found[name]) < budget:
                cost, chosen[name] = _once(make, options, runs, converts)
                found[name].append(cost)
    return {name: _median(costs) for name, costs in found.items()}, chosen


def _median(costs: list[Cost]) -> Cost:
    first, later, iterations = map(statistics.median, zip(*costs, strict=True))
    return Cost(first, later, round(iterations))


def _once(make: Callable[[], NativeOperator], options: dict[str, Any], runs: int, converts: bool) -> tuple[Cost, str]:
    gc.collect()  # so that no set-up finds the patterns of an earlier one
    operator, converting = harness.timed(make)
    f = harness.noise(operator)
    if not converts:
        operator(f)  # This builds its matrix, which the other solvers get for free too.
    limit = {"max_iterations": PLAIN_LIMIT} if options.get("coarsening") == "none" else {}
    solver, set_up = harness.timed(partial(mg.fit, operator, **options))
    solve = partial(solver.solve, f, **limit)
    solution, first = harness.timed(solve)
    if not limit or first < 1:  # Plain steps keep nothing from one solve to the next.
        solution, later = harness.timed(solve, runs=2 * runs, budget=0.3)
    else:
        later = first
    return Cost(converting * converts + set_up + first, later, solution.iterations), _way_of(solver)


def _way_of(solver: mg.Solver) -> str:
    network = solver.network
    if network.is_direct:
        return "direct"
    if network.krylov_alone or network.written_by:
        return network.written_by or "plain"
    return (
        "quick" if network.set_up_options["start"] == "quick" else "trained" if "steps of t" in str(solver) else "full"
    )
