"""What `update` costs after a small change, beside a set-up."""

import gc
import statistics
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchmg as mg
from experiments import harness
from experiments.benchmark import problems
from torchmg.operators import OperatorLike

ANGLE = 0.002
"""Links are turned by about this angle, and a matrix's diagonal is raised by up to its square."""

Make = Callable[[], OperatorLike]


def main(run: harness.Run) -> None:
    rows = []
    for case in run.config.updates:
        title, before, after = _matrices(**case) if "problem" in case else _gauge_operators(run, **case)
        runs = [_once(run, before, after) for _ in range(1 + run.config.runs)][1:]  # The first loads the kernels.
        set_up, call, whole, *iterations = map(statistics.median, zip(*runs, strict=True))
        rows.append([title, set_up, call / set_up, whole / set_up, *map(round, iterations)])
        harness.note(str(rows[-1]))
    header = ["operator", "set-up, s", "the call", "with what it leaves to the solve", "iterations before", "after"]
    run.table("updates", header, rows)


def _once(run: harness.Run, before: Make, after: Make) -> tuple[float, ...]:
    gc.collect()  # so that no set-up finds the patterns of an earlier one
    solver, set_up = harness.timed(lambda: mg.fit(before(), steps=0).to(run.config.device))
    left, iterations = _left_to_the_solve(solver)
    updated, call = harness.timed(lambda: solver.update(after().to(run.config.device)))  # type: ignore[union-attr]
    later_left, later_iterations = _left_to_the_solve(updated)
    return set_up + left, call, call + later_left, iterations, later_iterations


def _left_to_the_solve(solver: mg.Solver) -> tuple[float, int]:
    """How much longer the first solve takes than the second, and its iterations."""
    solve = partial(solver.solve, harness.noise(solver.operator))
    solution, first = harness.timed(solve)
    return first - harness.timed(solve)[1], solution.iterations


def _matrices(problem: str, size: Any) -> tuple[str, Make, Make]:
    made = getattr(problems, problem)(size)
    changed = made.matrix.copy()
    changed.setdiag(changed.diagonal() * (1 + ANGLE**2 * np.random.default_rng(0).random(changed.shape[0])))
    return made.title, partial(mg.as_operator, made.matrix), partial(mg.as_operator, changed)


def _gauge_operators(run: harness.Run, operator: str, field: dict, options: dict) -> tuple[str, Make, Make]:
    links, make = run.links(**field), partial(getattr(mg, operator), **options)
    name = f"{harness.lattice_name(field['shape'])} {harness.group_name(field['group'])} {operator.replace('_', ' ')}"
    return name + " with a clover term" * ("csw" in options), partial(make, links), partial(make, _turned(links))


def _turned(links: Tensor) -> Tensor:
    noise = torch.randn(links.shape, dtype=links.dtype, generator=torch.Generator().manual_seed(0))
    generators, colours = noise - noise.mH, links.shape[-1]
    if colours > 1:
        generators -= generators.diagonal(dim1=-2, dim2=-1).mean(dim=-1)[..., None, None] * torch.eye(colours)
    return torch.matrix_exp(ANGLE * generators) @ links
