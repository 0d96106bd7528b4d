"""What a GPU would have to do, counted on the tests' simulated one: bytes, instructions, launches and memory."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import partial
from itertools import groupby, product
from typing import Any

import torchmg as mg
from experiments import harness
from experiments.storage import storage
from tests.device import counts, defaults, host_time, instructions
from tests.device.crossings import crossings
from tests.device.host_work import host
from torchmg import sparse
from torchmg.operators import as_native
from torchmg.runtime import inputs
from torchmg.sparse.forms import Form

ARCHITECTURE = 80
"""That of the A100, whose data sheet gives the estimates."""
OPERATORS: dict[str, tuple[str, Callable[..., Any]]] = {
    "SU(2) Laplacian": ("su2", partial(mg.covariant_laplacian, delta_m2=1e-6)),
    "U(1) Wilson": ("u1", partial(mg.wilson, mass=0.0)),
    "U(1) staggered": ("u1", partial(mg.staggered, mass=0.01)),
}


def hops(run: harness.Run) -> None:
    links, found = mg.hot(run.config.hop["shape"], group="su3"), {}
    wilson, clover = (mg.wilson(links, mass=0.1, csw=csw) for csw in (0.0, 1.0))
    cases = {
        "Wilson hop": partial(counts.of_a_hop, wilson),
        "Wilson hop in the network": counts.in_16_bits()(partial(counts.of_a_hop, wilson)),
        "Wilson operator with the clover term": partial(counts.of_a_product, clover),
        "staggered hop": partial(counts.of_a_hop, mg.staggered(links, mass=0.1)),
    }
    for (name, count), batch in product(cases.items(), run.config.hop["batches"]):
        found[name, batch] = count(batch)
    binaries = defaults.compiled([call.form for call in found.values()], ARCHITECTURE)
    rows = []
    for ((name, batch), call), binary in zip(found.items(), binaries, strict=True):
        executed = instructions.of_a_hop(call.form, binary)
        numbers = [f"{number:,.0f}" for number in (call.moved, call.sectors, executed)]
        times = 1e9 * call.moved / run.config.bandwidth, 1e9 * executed / run.config.instruction_rate
        rows.append([name, batch, *numbers, *times])
    header = ["4D, SU(3), complex64", "columns", "bytes", "bytes in whole sectors", "instructions"]
    run.table("device-hops", [*header, "ns for the bytes", "ns for the instructions"], rows)


def tritons(run: harness.Run) -> None:
    forms = [*instructions.HOPS, *instructions.PRODUCTS]
    columns = {}
    for release in (None, *defaults.other_releases()):
        binaries = defaults.compiled(forms, ARCHITECTURE, release)
        columns[binaries[0]["triton"]] = [_figure(form, binary) for form, binary in zip(forms, binaries, strict=True)]
    releases = sorted(columns)
    rows = zip(map(_figure_name, forms), *map(columns.get, releases), strict=True)
    run.table("device-tritons", ["Triton", *releases], [list(row) for row in rows])


def _figure_name(form: Form) -> str:
    return f"barriers in `{form}`" if form.primitive == "hop" else f"instructions for a multiply-add in `{form}`"


def _figure(form: Form, binary: dict[str, Any]) -> float:
    return binary["barriers"] if form.primitive == "hop" else instructions.of_a_complex_product(form, binary)


def iterations(run: harness.Run) -> None:
    rows = []
    for name, (group, make) in OPERATORS.items():
        operator = make(run.links(group=group, **run.config.iteration))
        counted = counts.of_an_iteration(mg.fit(operator, steps=0), harness.noise(operator))
        executed = instructions.of_launches(counted["asked"], ARCHITECTURE)
        waiting = host_time.assumed_seconds({kind: counted[kind] for kind in ("graphs", "waits")})
        times = [counted["bytes"] / run.config.bandwidth, executed / run.config.instruction_rate, waiting]
        numbers = [counted[key] for key in ("kernels", "graphs", "waits")]
        rows.append([name, *numbers, counted["bytes"] / 1e6, *(1e6 * time for time in (*times, max(times)))])
    header = [harness.lattice_name(run.config.iteration["shape"]), "kernels", "graph launches", "waits", "MB"]
    run.table("device-iteration", [*header, "µs: bytes", "instructions", "host", "estimate"], rows)


def repeated_solves(run: harness.Run) -> None:
    host_time.repeated_solves(run, OPERATORS)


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
    assert not [row for row in found if row["flaw"]]
    binaries = sorted({row["binary"]: row for row in found}.values(), key=lambda row: row["kernel"])
    for name, group in groupby(binaries, key=lambda row: row["kernel"]):
        kernels = list(group)
        sides = [[row for row in kernels if row["single"] == single] for single in (True, False)]
        most = [max((row[key] for row in side), default=None) for side in sides for key in ("registers", "spilled")]
        rows.append([f"`{name}`", len(kernels), *most])
    header = ["kernel", "binaries", "single: registers", "bytes spilled", "double or mixed: registers", "bytes spilled"]
    run.table("device-registers", header, rows)


PARTS = {
    part.__name__: part
    for part in (host, hops, tritons, iterations, repeated_solves, crossings, storage, memory, agreement, registers)
}
"""They run in this order. `host` is first, since its set-ups must find no pattern that another part has left."""


def main(argv: Sequence[str] | None = None) -> None:
    run = harness.start("device", argv)
    wanted = [inputs.choice(name, PARTS, "a part") for name in run.config.only or PARTS]
    for name in sorted(wanted, key=list(PARTS).index):
        PARTS[name](run)


if __name__ == "__main__":
    main()
