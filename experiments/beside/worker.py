"""Measures whichever torchmg is first on the path. It reads a case from each line, and answers with a line of JSON."""

import json
import statistics
import sys
import time
from collections.abc import Callable
from typing import Any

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


if __name__ == "__main__":
    torch.set_num_threads(int(sys.argv[1]))
    for line in sys.stdin:
        print(json.dumps(measure(**json.loads(line))), flush=True)
