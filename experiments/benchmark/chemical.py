"""Wilson fermions with a chemical potential, which a user writes as a stencil, beside the built-in operator."""

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor

import torchmg as mg
from experiments import harness
from experiments.benchmark.fermions import timed_solve
from torchmg.operators import NativeOperator
from torchmg.solving.checked import plain_krylov

HEADER = ["field", "operator", "μ", "set-up, s", "one solve, s", "iterations", "BiCGStab, s", "iterations"]


def main(run: harness.Run) -> None:
    rows = [row for case in run.config.chemical for row in _rows(run, **case)]
    run.table("chemical", HEADER, rows)


def _rows(run: harness.Run, field: dict[str, Any], mass: float, mu: list[float], limit: int) -> list[list[Any]]:
    links = run.links(**field).to(run.config.device)
    name = f"{harness.lattice_name(field['shape'])} {harness.group_name(field['group'])}, m = {mass:g}"
    built_in = mg.wilson(links, mass=mass)
    runs = run.config.runs
    if not run.config.quick:  # This compiles the kernels.
        for heavy in (mg.wilson(links, mass=0.5), mg.stencil(_blocks(links, 0.5, 0.0), like=built_in)):
            _with_network(heavy, 1)
            _plain(heavy, limit)
    rows = [[name, "built-in", "0", *_with_network(built_in, runs), *_plain(built_in, limit)]]
    for value in mu:
        stencil = partial(mg.stencil, _blocks(links, mass, value), boundary="antiperiodic")
        borrowing, label = stencil(like=built_in), harness.setting(value)
        rows.append(["", "stencil, `like=`", label, *_with_network(borrowing, runs), *_plain(borrowing, limit)])
        rows.append(["", "stencil alone", label, *_with_network(stencil(), runs), None, None])
    return rows


def _with_network(operator: NativeOperator, runs: int) -> list[float]:
    f = harness.noise(operator)
    solver, seconds = harness.timed(partial(harness.ready_solver, operator, f, steps=0))
    return [seconds, *timed_solve(solver.solve, f, runs)]


def _plain(operator: NativeOperator, limit: int) -> tuple[float, int]:
    return timed_solve(partial(plain_krylov, operator, single=True, max_iterations=limit), harness.noise(operator))


def _blocks(links: Tensor, mass: float, mu: float) -> dict[tuple[int, ...], Tensor]:
    """The hops forward in time carry exp(μ), and those backward exp(-μ)."""
    d = len(links)
    gammas, unit = torch.as_tensor(mg.wilson(links, mass=mass).gammas).to(links), torch.eye(d).to(links)
    blocks = {(0,) * d: (d + mass) * torch.eye(d * links.shape[-1]).to(links)}
    for axis in range(d):
        for sign, link in ((1, links[axis]), (-1, links[axis].roll(1, axis).mH)):
            hop = torch.einsum("st,...ab->...satb", unit - sign * gammas[axis], link).flatten(-4, -3).flatten(-2)
            offset = tuple(sign * (other == axis) for other in range(d))
            blocks[offset] = -0.5 * math.exp(sign * mu * (axis == d - 1)) * hop
    return blocks
