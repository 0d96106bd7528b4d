"""What one rank sends in one iteration on a split lattice: as counted, and by a model."""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any
from unittest import mock

import numpy as np
import torch.distributed as dist

from torchmg.krylov.trail import Trail
from torchmg.nn.aggregates import split_layers
from torchmg.setup.coarsening import fermions
from torchmg.setup.families import FERMIONS
from torchmg.split import Split

KINDS = ("messages", "bytes", "reductions", "gathers")
COLLECTIVES = {"all_reduce": "reductions", "all_gather": "gathers", "all_to_all_single": "all-to-all"}
SINGLE, DOUBLE = 8, 16


@contextmanager
def counting() -> Iterator[Counter]:
    """The calls of `torch.distributed` within this block. Messages and bytes are those that this rank sends."""
    counts, send = Counter[str](), dist.batch_isend_irecv

    def sending(operations: list) -> Any:
        sizes = [operation.tensor.nbytes for operation in operations if operation.op is dist.isend]
        counts.update(messages=len(sizes), bytes=sum(sizes))
        return send(operations)

    def counted(function: Callable, kind: str) -> Callable:
        return lambda *arguments, **options: (counts.update([kind]), function(*arguments, **options))[1]

    with ExitStack() as patches:
        patches.enter_context(mock.patch.object(dist, "batch_isend_irecv", sending))
        for name, kind in COLLECTIVES.items():
            patches.enter_context(mock.patch.object(dist, name, counted(getattr(dist, name), kind)))
        yield counts


def of_one_iteration(solver: Any, f: Any) -> Counter:
    """The second iteration's, as the difference between two solves that are cut short.

    Their errors are not estimated, since that would take messages of its own in only one of them.
    """
    totals = []
    for limit in (1, 1, 2):  # The first derives the matrices.
        with counting() as counts, mock.patch.object(Trail, "error_of", return_value=None):
            solver.solve(f, rtol=1e-14, max_iterations=limit, throw=False)
        totals.append(counts)
    return totals[2] - totals[1]


@dataclass(frozen=True)
class Layer:
    """A layer's work in one iteration. A hop leads from the sites of one parity to the others, and is one exchange."""

    shape: tuple[int, ...]
    is_split: bool
    visits: int
    hops: int
    reductions: int = 0
    messages: int = 0
    """Of each hop, like the bytes."""
    bytes: int = 0


def halo(shape: Sequence[int], ranks: Sequence[int], site: int, depth: int = 1, projected: bool = False) -> dict:
    """One hop's messages and bytes. Two ranks along an axis are each other's neighbour on both sides."""
    block = [extent // count for extent, count in zip(shape, ranks, strict=True)]
    cuts = [(extent, count) for extent, count in zip(block, ranks, strict=True) if count > 1]
    slices = [2 * depth if count > 2 or projected else min(2 * depth, extent) for extent, count in cuts]
    sites = sum(n * math.prod(block) // extent for n, (extent, _) in zip(slices, cuts, strict=True)) // 2
    return {"messages": sum(min(count - 1, 2) for _, count in cuts), "bytes": sites * site}


def wilson_layers(
    lattice: Sequence[int], ranks: Sequence[int], colours: int, batch: int, width: int = 0
) -> list[Layer]:
    """GCR around the K-cycle. S takes two hops; a step applies it once, and the smoother once more than its degree."""
    recipe, split = FERMIONS["wilson"].facts[len(lattice)].recipe, imagined(ranks)
    first, later = (width, width) if width else recipe.widths
    plan = fermions.further_boxes(
        (fermions.first_boxes(tuple(lattice), recipe, None), first), 2, recipe.sides[1], later, split
    )
    half_spinor = colours * len(lattice) // 2 * batch * SINGLE
    layers = [
        Layer(
            tuple(lattice), True, 1, 2 * (recipe.degrees[0] + 2), 3, **halo(lattice, ranks, half_spinor, projected=True)
        )
    ]
    for index, (shape, width) in enumerate(plan):
        visits, steps = recipe.visit_steps**index, recipe.visit_steps
        hops = visits * (2 + steps * 2 * (recipe.degrees[1] + 2)) * (index + 1 < len(plan))
        if index < split_layers(2, split, plan):
            layers.append(
                Layer(
                    shape,
                    True,
                    visits,
                    hops,
                    visits * (2 * steps - 1),
                    **halo(shape, ranks, 2 * width * batch * SINGLE),
                )
            )
        else:
            layers.append(Layer(shape, False, visits, hops))
    return layers


def wilson(*problem: Any) -> Counter:
    layers = wilson_layers(*problem)
    return Counter(
        messages=sum(layer.hops * layer.messages for layer in layers),
        bytes=sum(layer.hops * layer.bytes for layer in layers),
        reductions=sum(layer.reductions for layer in layers),
        gathers=next(layer.visits for layer in layers if not layer.is_split),
    )


def bicgstab(lattice: Sequence[int], ranks: Sequence[int], colours: int, batch: int) -> Counter:
    hop = halo(lattice, ranks, colours * len(lattice) // 2 * batch * SINGLE, projected=True)
    return Counter(messages=4 * hop["messages"], bytes=4 * hop["bytes"], reductions=3)


def staggered(
    lattice: Sequence[int], ranks: Sequence[int], colours: int, batch: int, is_hisq: bool, network: bool
) -> Counter:
    """CG with S in double precision, and a network in single precision whose first coarse layer is gathered."""
    degree = FERMIONS["hisq" if is_hisq else "staggered"].facts[len(lattice)].recipe.degrees[0] * network
    hop = halo(lattice, ranks, colours * batch, 3 if is_hisq else 1)
    size = (2 * DOUBLE + 4 * degree * SINGLE) * hop["bytes"]
    return Counter(
        messages=(2 + 4 * degree) * hop["messages"], bytes=size, reductions=2 + network, gathers=int(network)
    )


def imagined(ranks: Sequence[int]) -> Split:
    """A split that has no processes."""
    return Split(size=math.prod(ranks), mesh="imagined", ranks=np.arange(math.prod(ranks)).reshape(ranks))
