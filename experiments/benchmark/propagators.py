"""From links to a whole propagator, and the heat bath that made the links."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

import torchmg as mg
from experiments import harness
from experiments.benchmark.machine import ratio
from experiments.benchmark.memory import Gauge
from torchmg import sparse
from torchmg.modules.derived import constants
from torchmg.runtime import inputs
from torchmg.sparse.compaction import compacting

HOP_FLOPS = 1320
"""The usual count for a site and a column of SU(3) in four dimensions."""
TERMS, DENSE = 12, 2048
"""The pairs of hops that are timed together, and the side of the dense matrices."""


def main(run: harness.Run) -> None:
    links = run.links(**run.config.qcd).to(run.config.device)
    rows = [_row(links, **case) for case in run.config.propagators]
    header = ["lattice", "operator", "set-up, s", "12 columns, s", "iterations", "µs per site", "peak kB per site"]
    run.table("propagators", header, rows)
    field = {name: run.config.qcd[name] for name in ("group", "beta")}
    sweep = partial(mg.heatbath, run.config.qcd["shape"], start=links, device=run.config.device, **field)
    _, one, more = (harness.timed(partial(sweep, sweeps=count))[1] for count in (1, 1, 11))
    name = f"{harness.lattice_name(run.config.qcd['shape'])} {harness.group_name(field['group'])}"
    run.table("heat-bath", ["field", "a sweep with two of over-relaxation, s"], [[name, (more - one) / 10]])


def hop(run: harness.Run) -> None:
    """Hops between the parities for four columns in single precision, beside a product of dense real matrices."""
    operator = mg.wilson(run.links(**run.config.qcd).to(run.config.device), mass=0.0)
    side = min(DENSE, operator.evens)
    square, rows = torch.randn(side, side, device=run.config.device), []
    with constants():
        x = sparse.copy(operator.noise(4, inputs.generator(0), torch.complex64, operator.evens))
        series = partial(operator.reduction(x.dtype).polynomial, [0.1] * (TERMS + 1), x)
        flops = 2 * TERMS * HOP_FLOPS * len(x) * x.shape[2]
        for name, hops in {"32 bits": series, "16 bits, as in a smoother": compacting()(series)}.items():
            share = ratio(lambda: square @ square, hops, 3 * run.config.runs) * flops / (2 * side**3)
            rows.append([name, flops / harness.timed(hops, runs=3 * run.config.runs)[1] / 1e9, share])
    run.table("hop", ["links and spinors stored in", "GFLOP/s", "share of SGEMM"], rows)


def _row(links: Tensor, operator: str, options: dict[str, float], repeats: Any = (1, 1, 1, 1)) -> list[Any]:
    make = partial(getattr(mg, operator), **options)
    small = make(links[:, :8, :8, :8, :8], **dict.fromkeys(options, 0.1))  # compiles the kernels
    mg.fit(small, steps=0).solve(mg.source(small))
    links = links.repeat(1, *repeats, 1, 1)
    gauge = Gauge()
    solver, set_up = harness.timed(lambda: mg.fit(make(links), steps=0))
    solution, solve = harness.timed(lambda: solver.solve(mg.source(solver.operator)))
    sites, name = links[0, ..., 0, 0].numel(), ", ".join(f"{key} = {value:g}" for key, value in options.items())
    row = [harness.lattice_name(links.shape[1:-2]), name, set_up, solve, solution.iterations]
    harness.note(str(row))
    return [*row, 1e6 * (set_up + solve) / sites, 1e3 * gauge.peak() / sites]
