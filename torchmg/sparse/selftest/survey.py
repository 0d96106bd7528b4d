"""Every kernel of a back end against the reference, in its usual forms, and how fast it moves memory."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import torch
from numpy.typing import NDArray
from torch import Tensor

from torchmg.runtime import devices
from torchmg.sparse import backends, health, packing, reference
from torchmg.sparse.directions import GROUP, Directions
from torchmg.sparse.forms import COMPLEX_FACTORS, SECTOR, SMALL_SWEEP, Form, for_rows, of_hop
from torchmg.sparse.hopping import Clover, Hopping
from torchmg.sparse.matrix import BlockMatrix, Splitting
from torchmg.sparse.pattern import Pattern
from torchmg.sparse.selftest import comparison, timing
from torchmg.sparse.selftest.samples import SITES, SampleArguments

GPU_BYTES, CPU_BYTES = 2**28, 2**25
"""What a timed call moves: several times a GPU's last cache, and about a processor's."""
SECONDS = 0.05
"""How long a kernel is timed for on a CPU."""


class Row(NamedTuple):
    kernel: str
    error: float
    flaw: str | None
    bandwidth: float | None
    """Bytes a second, with each argument and result counted once."""


def usual_forms() -> list[Form]:
    """The forms that scalar media, SU(2) and SU(3) Laplacians, fermions and their coarse layers use."""
    real, single, double = torch.float32, torch.complex64, torch.complex128
    blocks = [(real, 1, False), (single, 2, True), (single, 3, False), (single, 8, False)]
    forms = [
        for_rows(Form("multiply", (torch.float64, real), (1, 1)), 5, 1),
        for_rows(Form("multiply", (double, single), (2, 2), True), 5, 1),
    ]
    for dtype, side, quaternion in blocks:
        rows = partial(Form, dtypes=(dtype, dtype), block=(side, side), quaternion=quaternion)
        entries = 18 if side == 8 else 8
        forms += [for_rows(rows("multiply"), entries, batch) for batch in (1, 12)]
        forms += [for_rows(rows("sweep_down"), entries, 1), for_rows(rows("sweep_up"), entries, 12)]
        forms += [rows("product", block=(side, side, 1 if quaternion else side), lanes=4)]
        forms += [rows("sampled_product", dtypes=(dtype,), lanes=SECTOR), rows("mirror", dtypes=(dtype,))]
    forms += [for_rows(Form("multiply", (single, single), (8, 8), compact=True), 18, batch) for batch in (1, 12)]
    forms += [for_rows(Form("multiply", (single, single), (6, 6)), 1, batch) for batch in (1, 12)]
    small = [Form(name, (single, single), (2, 2), True, variant="small") for name in ("sweep_down", "sweep_up")]
    forms += [for_rows(form, 8, 1) for form in small]
    forms += [Form("sampled_triangles", (single,), (2, 2), True, SECTOR), of_hop(single, (2, 1), 1)]
    forms += [of_hop(single, (4, 3), batch, compact=compact) for compact in (False, True) for batch in (1, 12)]
    forms += [of_hop(single, (4, 3), batch, "then clover", True) for batch in (1, 12)]
    forms += [of_hop(double, (4, 3), 1, "plus clover")]
    forms += [Form("gather", (double, single)), Form("scale", (single, single))]
    forms += [Form(name, (single,) * 3) for name in ("combine", "complex_combine")]
    forms += [Form("dot", (double, double)), Form("dots", (single, double, single), width=16)]
    forms += [Form("complex_dot", (single, single)), Form("advance", (single, double, double, double, single))]
    forms += [
        Form("complex_dots", (single, single)),
        Form("scale", (single, single), variant=COMPLEX_FACTORS),
        Form("advance", (single,) * 5, variant=COMPLEX_FACTORS),
        Form("quotient", (), variant=COMPLEX_FACTORS),
        Form("orthogonalise", (single,)),
        Form("concatenate", (single,)),
        Form("quotient", ()),
        Form("fingerprint", ()),
    ]
    order = list(dict.fromkeys(form.primitive for form in forms))
    return sorted(forms, key=lambda form: order.index(form.primitive))


def survey(name: backends.Name, device: torch.device, timed: bool, progress: Callable[[int, int], None]) -> list[Row]:
    """On the CPU the torch back end is the reference, so it is compared with Numba's."""
    backend, rows = backends.named(name), []
    other = backends.named("numba") if name == "torch" and device.type == "cpu" else reference
    forms = [form for form in usual_forms() if name == "triton" or not _is_for_triton_alone(form)]
    with torch.no_grad():
        for form in forms:
            primitive = getattr(backend, form.primitive)
            primitive = partial(primitive.unchecked, form) if name == "triton" else primitive
            error, flaw = comparison.run(form, primitive, device, getattr(other, form.primitive))
            speed = _bandwidth(form, primitive, device, min(backend.BATCH, 12)) if timed and flaw is None else None
            rows.append(Row(str(form), error, flaw, speed))
            progress(len(rows), len(forms) + 1)
        return rows if name == "torch" else [*rows, replay(backend, device)]


def _is_for_triton_alone(form: Form) -> bool:
    """Only it has kernels for small layers and for 16 bits, and Numba's hash is not the others'."""
    return form.variant == "small" or form.compact or form.primitive == "fingerprint"


def replay(backend: backends.Backend, device: torch.device) -> Row:
    """A few replays of a step that changes its own input, against as many calls."""
    form, results = Form("multiply", (torch.complex64,) * 2, (2, 2), True, 8), []

    def step(matrix: BlockMatrix, x: Tensor) -> None:
        image = backend.multiply(matrix, x, x, -1)
        squares = backend.dot(image, image)
        backend.combine(x, backend.quotient(backend.dot(image, x), squares, -1, squares, zeros), image, x)

    for replayed in (False, True):
        matrix, x, *_ = next(SampleArguments(form, device).calls())
        zeros, once = x.new_zeros(x.shape[2], dtype=torch.float64), partial(step, matrix, x)
        take = backend.replayed(once, device) if replayed else once
        for _ in range(3):
            take()
        results.append(x)
    error = float((results[0] - results[1]).abs().max() / results[0].abs().max())
    flaw = health.failure(device) or (None if error == 0 else "differs from the step itself")
    return Row("replay of a step" + " (CUDA graph)" * devices.is_gpu(device), error, flaw, None)


def _bandwidth(form: Form, primitive: Callable, device: torch.device, batch: int) -> float | None:
    if form.primitive == "quotient":  # It has one number for each right-hand side.
        return None
    moved, taken = measured(form, primitive, device, GPU_BYTES if devices.is_gpu(device) else CPU_BYTES, batch)
    return moved / taken.seconds


def measured(
    form: Form, primitive: Callable, device: torch.device, size: int, batch: int = 12
) -> tuple[int, timing.Timing]:
    """The bytes and the time of a call that moves about `size` bytes."""
    sites = sites_for(form, primitive, device, size, batch)
    call, moved = _repeatable(form, primitive, SampleArguments(form, device, sites, batch))
    if devices.is_gpu(device):
        return moved, timing.on_gpu(call, device, timing.copier(size, device))
    return moved, timing.on_cpu(call, SECONDS)


def sites_for(form: Form, primitive: Callable, device: torch.device, size: int, batch: int = 12) -> int:
    """With so many sites a call moves about `size` bytes. The kernels that serve only small arguments get those."""
    sites = SMALL_SWEEP // 2
    if form.variant == "small" or form.primitive == "quotient":
        return sites
    moved = _repeatable(form, primitive, SampleArguments(form, device, sites, batch))[1]
    pairs = math.ceil(sites * size / moved / 2)  # A hop needs as many even sites as odd ones.
    return max(2 * pairs, SITES)


def _repeatable(form: Form, primitive: Callable, samples: SampleArguments) -> tuple[Callable[[], object], int]:
    """A call that does the same work however often it is made, and the bytes of its arguments and results."""
    calls = samples.calls()
    arguments = next(calls)
    earlier = GROUP - 1 if form.primitive == "orthogonalise" else 0
    for _ in range(earlier):
        primitive(*arguments)
        arguments = next(calls)

    def call() -> object:
        if earlier:  # The device counts the kept directions, and would go on to slots that have no memory.
            arguments[0].used.fill_(earlier)
        return primitive(*arguments)

    sizes = {id(part): part.nbytes for part in _arrays((arguments, call()))}
    return call, sum(sizes.values())


def _arrays(thing: Any) -> Iterator[Tensor | NDArray]:
    parts = {
        tuple: lambda: thing,
        Pattern: lambda: (thing.offsets, thing.columns),
        BlockMatrix: lambda: (thing.pattern, packing.packed_blocks(thing) if thing.compact else thing.blocks),
        Splitting: lambda: (thing.matrix, thing.inverses),
        Clover: lambda: (thing.matrix.blocks,),
        Hopping: lambda: (packing.packed_links(thing),) if thing.compact else (thing.neighbours, thing.links),
        Directions: lambda: tuple(thing.groups),
    }
    if hasattr(thing, "nbytes"):
        yield thing
    for part in parts.get(type(thing), tuple)():
        yield from _arrays(part)
