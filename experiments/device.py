"""What a GPU would have to do, counted on the tests' simulated one: bytes, launches, memory and registers."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import partial
from itertools import groupby
from typing import Any

import torchmg as mg
from experiments import harness
from tests.device import counts, defaults
from torchmg import sparse
from torchmg.operators import as_native
from torchmg.runtime import inputs

OPERATORS: dict[str, tuple[str, Callable[..., Any]]] = {
    "SU(2) Laplacian": ("su2", partial(mg.covariant_laplacian, delta_m2=1e-6)),
    "U(1) Wilson": ("u1", partial(mg.wilson, mass=0.0)),
    "U(1) staggered": ("u1", partial(mg.staggered, mass=0.01)),
}


def hops(run: harness.Run) -> None:
    links, rows = mg.hot(run.config.hop["shape"], group="su3"), []
    cases = {
        "Wilson hop": (counts.of_a_hop, mg.wilson(links, mass=0.1)),
        "Wilson operator with the clover term": (counts.of_a_product, mg.wilson(links, mass=0.1, csw=1.0)),
        "staggered hop": (counts.of_a_hop, mg.staggered(links, mass=0.1)),
    }
    for name, (count, operator) in cases.items():
        for batch in run.config.hop["batches"]:
            launches, moved, sectors = count(operator, batch)
            rows.append([name, batch, launches, f"{moved:,.0f}", f"{sectors:,.0f}", 1e9 * moved / run.config.bandwidth])
    header = ["4D, SU(3), complex64", "columns", "launches", "bytes", "bytes in whole sectors", "estimate, ns"]
    run.table("device-hops", header, rows)


def iterations(run: harness.Run) -> None:
    rows = []
    for name, (group, make) in OPERATORS.items():
        operator = make(run.links(group=group, **run.config.iteration))
        counted = counts.of_an_iteration(mg.fit(operator, steps=0), harness.noise(operator))
        numbers = [counted[key] for key in ("kernels", "graphs", "waits")]
        rows.append([name, *numbers, counted["bytes"] / 1e6, 1e6 * counted["bytes"] / run.config.bandwidth])
    lattice = harness.lattice_name(run.config.iteration["shape"])
    run.table("device-iteration", [lattice, "kernels", "graph launches", "waits", "MB", "estimate, µs"], rows)


def memory(run: harness.Run) -> None:
    case, rows = run.config.memory, []
    links = run.links(case["shape"], "su3", case["beta"], case["sweeps"])
    for capacity in case["capacities"]:
        peaks = counts.peak_memory(links, capacity, mass=case["mass"])
        rows.append(
            ["plenty" if capacity is None else f"{capacity / 1e3:g} kB a site", *(peak / 1e3 for peak in peaks)]
        )
    run.table("device-memory", ["the device's memory", "set-up", "one column", "12 columns"], rows)


def agreement(run: harness.Run) -> None:
    case, rows = run.config.agreement, []
    makers = {name: partial(make, run.links(group=group, **case)) for name, (group, make) in OPERATORS.items()}
    matrix = mg.conductance(case["shape"], disorder=2.0, boundary="dirichlet").to_scipy()
    for name, make in (makers | {"a matrix of conductances": partial(mg.as_operator, matrix)}).items():
        rows.append([name])
        for device, backend in (("cpu", nullcontext), ("sim", sparse.torch_backend), ("sim", nullcontext)):
            with backend():
                operator = make().to(device)
                solution = mg.fit(operator, steps=0).solve(harness.noise(as_native(operator, "noise")))
            assert not solution.fallbacks, solution.fallbacks
            rows[-1].append(str(solution.iterations))
    run.table("device-agreement", [harness.lattice_name(case["shape"]), "Numba", "torch", "Triton"], rows)


def registers(run: harness.Run) -> None:
    forms, rows = defaults.forms_in_use(run.config.compiled), []
    found = [row for architecture in defaults.ARCHITECTURES for row in defaults.compiled(forms, architecture)]
    binaries = sorted({row["binary"]: row for row in found}.values(), key=lambda row: row["kernel"])
    for name, group in groupby(binaries, key=lambda row: row["kernel"]):
        kernels = list(group)
        sides = [[row for row in kernels if row["single"] == single] for single in (True, False)]
        most = [max((row[key] for row in side), default=None) for side in sides for key in ("registers", "spilled")]
        rows.append([f"`{name}`", len(kernels), *most])
    header = ["kernel", "binaries", "single: registers", "bytes spilled", "double or mixed: registers", "bytes spilled"]
    run.table("device-registers", header, rows)


PARTS = {part.__name__: part for part in (hops, iterations, memory, agreement, registers)}


def main(argv: Sequence[str] | None = None) -> None:
    run = harness.start("device", argv)
    for name in run.config.only or PARTS:
        PARTS[inputs.choice(name, PARTS, "a part")](run)


if __name__ == "__main__":
    main()
