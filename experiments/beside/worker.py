"""Measures whichever torchmg is first on the path. It reads a case from each line, and answers with a line of JSON."""

import gc
import json
import statistics
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import scipy.sparse
import torch

import torchmg as mg


def timed(function: Callable[[], Any]) -> tuple[Any, float]:
    begin = time.perf_counter()
    return function(), time.perf_counter() - begin


def measure(
    links: str, operator: str, options: dict[str, Any], fit: dict[str, Any], solves: int, point: bool
) -> dict[str, Any]:
    if operator == "heatbath":
        start = torch.load(links, weights_only=True)
        seconds = timed(lambda: mg.heatbath(start.shape[1:-2], start=start, sweeps=solves, **options, **fit))[1]
        return {"solve": seconds / solves, "from": mg.__file__}
    D = getattr(mg, operator)(torch.load(links, weights_only=True), **options)
    f = torch.randn(D.field_shape, dtype=D.dtype, generator=torch.Generator().manual_seed(1))
    D(f)
    solver, set_up = timed(lambda: mg.fit(D, **fit))
    if not point:  # What the first solve derives is part of the set-up. A propagator is solved for once.
        set_up += timed(lambda: solver.solve(f, max_iterations=1, throw=False))[1]
    times, f = [], mg.source(D) if point else f
    for _ in range(solves):
        solution, taken = timed(lambda: solver.solve(f))
        times.append(taken)
    return {
        "iterations": solution.iterations,
        "set-up": set_up,
        "solve": statistics.median(times),
        "from": mg.__file__,
    }


def totals(matrix: str, medium: str | None, counts: list[int]) -> dict[str, Any]:
    """The seconds for so many solves, with the set-up that `solves=` chooses."""
    A = scipy.sparse.load_npz(matrix)
    result: dict[str, Any] = {"from": mg.__file__}
    for count in counts:
        gc.collect()  # so that no set-up finds the patterns of an earlier one
        D, shape = A, A.shape[:1]
        if medium is not None:
            bonds, potential, mass2 = torch.load(medium, weights_only=True)
            D = mg.medium(bonds, potential=potential, mass2=mass2)
            shape = D.field_shape
        f = torch.randn(
            shape,
            dtype=torch.float64 if A.dtype == float else torch.complex128,
            generator=torch.Generator().manual_seed(1),
        )
        solver, set_up = timed(partial(mg.fit, D, solves=count))
        first, *later = (timed(partial(solver.solve, f, throw=False))[1] for _ in range(8))
        result[f"total for {count}"] = set_up + first + (count - 1) * statistics.median(later)
        del solver, D
    return result


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)  # A fallback has been paid for all the same.
    torch.set_num_threads(int(sys.argv[1]))
    for line in sys.stdin:
        request = json.loads(line)
        print(json.dumps((totals if "matrix" in request else measure)(**request)), flush=True)
