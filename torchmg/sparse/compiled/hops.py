"""The launch of Wilson's hop on the CPU, and the packed spinors that a long series of hops keeps between its terms.

A hop on a large lattice waits for memory. A *packed* spinor has the upper 16 bits of each float, which keeps its range
and two or three digits. That is enough within a smoother or a filter, whose own errors are far larger. Packed vectors
are int32 tensors `(sites, components / 2, 2 batch)`, so that nothing else takes them for numbers. Kernels and messages
see their bits as floats.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchmg.runtime import transforms
from torchmg.sparse import compaction
from torchmg.sparse.compiled import folded, halves, kernels
from torchmg.sparse.compiled.memory import for_result
from torchmg.sparse.compiler.launch import Pointer, launch
from torchmg.sparse.distributed.faces import SplitHopping
from torchmg.sparse.hopping import Clover, Hopping
from torchmg.sparse.matrix import BlockMatrix
from torchmg.sparse.recording import off_the_tape, plain

PACKED_BATCH = 4
"""With two or three columns the arithmetic takes longer than the memory does, so packing would gain nothing."""


class Links(NamedTuple):
    """A hopping term as the kernel takes it."""

    neighbours: Pointer
    links: Tensor | halves.Halves

    @classmethod
    def of(cls, hopping: Hopping) -> "Links":
        if "compiled" not in hopping.prepared:
            links = hopping.links.detach().contiguous().flatten(1, 2)
            hopping.prepared["compiled"] = Pointer(np.asarray(hopping.neighbours)), links
        neighbours, links = hopping.prepared["compiled"]
        return cls(neighbours, halves.as_read(links, hopping))


def into(
    y: Tensor,
    links: Links,
    spans: tuple[range, range],
    x: Tensor,
    base: Tensor | None,
    factors: tuple[float, float],
    sign: int,
    clover: Clover | None,
) -> Tensor:
    """Fills y with the hop onto the first of the `spans` from the second."""
    (rows, columns), (_, height, colours) = spans, links.links.shape
    spinors = [_as_tiles(vectors, colours) for vectors in (plain(x), y if base is None else plain(base), y)]
    numbers = torch.tensor(factors, dtype=spinors[0].dtype, device="cpu").view(2, 1, 1)
    more = () if clover is None else (halves.as_read(plain(clover.matrix.blocks), clover.matrix), clover.of_hop)
    launch(
        kernels.clover_hop if more else kernels.hop, False, [(0, len(rows))], y.numel() * height,
        *links, *spinors, numbers, rows.start, columns.start, base is not None, sign, *more,
    )  # fmt: skip
    return y


def packed(hopping: Hopping, clovers: Sequence[BlockMatrix], x: Tensor) -> Tensor:
    """x on the even sites, packed if the hops read 16-bit links and would gain. A single column is folded too, if the
    lattice allows that and the `clovers` that follow the hops have 16-bit copies."""
    if x.shape[2] not in (1, PACKED_BATCH) or not compaction.is_compacting() or transforms.tracked(x):
        return x
    if x.shape[2] == 1:
        have_copies = (isinstance(halves.as_read(plain(part.blocks), part), halves.Halves) for part in clovers)
        return folded.column(x) if _folded(hopping) is not None and all(have_copies) else x
    if _for_packed(hopping) is None:
        return x
    y, colours = _new(hopping, x.shape[1] // 2, x.shape[2]), hopping.links.shape[-1]
    launch(kernels.pack_spinors, False, [(0, len(x))], x.numel(), _as_tiles(plain(x), colours), _as_tiles(y, colours))
    return y


def of_packed(
    hopping: Hopping, parity: int, x: Tensor, base: Tensor | None, factors: tuple[float, float], clover: Clover | None
) -> Tensor:
    """The hop of a packed x. It is packed too, unless it is added to a `base` that is not."""
    if len(x) < hopping.evens:
        return _of_folded(hopping, parity, x, base, factors, clover)
    links, spans = _for_packed(hopping), hopping.spans(parity)
    assert links is not None
    if isinstance(hopping, SplitHopping):  # A whole packed spinor is no larger than the half that is sent otherwise.
        off_the_tape()
        ghosts, numbers, own = hopping.crossings.whole_spinors(*spans)[0], x.view(torch.float32), len(spans[1])
        ghosts.start(numbers, lambda like: numbers[own : own + len(like)])()
    rows, batch = x.shape[1], x.shape[2] // 2
    is_packed = base is None or base.dtype == x.dtype
    y = _new(hopping, rows, batch) if is_packed else for_result((len(spans[0]), 2 * rows, batch), torch.complex64)
    return into(y, links, spans, x, base, factors, 1, clover)


def _of_folded(
    hopping: Hopping, parity: int, x: Tensor, base: Tensor | None, factors: tuple[float, float], clover: Clover | None
) -> Tensor:
    term = _folded(hopping)
    assert term is not None and (clover is None or clover.of_hop)
    y = folded.hop(term, parity, x, base, factors, None if clover is None else clover.matrix)
    if base is not None and base.dtype != x.dtype:
        numbers = torch.tensor([factors[1]], dtype=torch.float64, device="cpu")
        tiles = [vectors.view(-1, 1, 4) for vectors in (y, plain(base))]
        launch(kernels.combine, False, [(0, len(tiles[0]))], y.numel(), 1, 1, tiles[0], numbers, tiles[1], tiles[0])
    return y


def _folded(hopping: Hopping) -> folded.Folded | None:
    if isinstance(hopping, SplitHopping):
        return None
    links = Links.of(hopping).links
    return folded.term_of(hopping, links) if isinstance(links, halves.Halves) else None


def _new(hopping: Hopping, rows: int, batch: int) -> Tensor:
    """For either parity, with room at the end for the spinors of other ranks."""
    ghosts = len(hopping.crossings.rows) if isinstance(hopping, SplitHopping) else 0
    sites = max(map(len, hopping.spans(0))) + ghosts
    return for_result((sites, rows, batch), torch.complex64).view(torch.int32)


def _as_tiles(vectors: Tensor, colours: int) -> Tensor:
    if vectors.dtype == torch.int32:
        return vectors.view(torch.complex64).view(len(vectors), colours, -1)
    return vectors.view(len(vectors), 2 * colours, -1)


def _for_packed(hopping: Hopping) -> Links | None:
    """None if the links have no 16-bit copy. On a split lattice they lead to the spinors of other ranks too."""
    own = Links.of(hopping)
    if not isinstance(hopping, SplitHopping):
        return own if isinstance(own.links, halves.Halves) else None
    return compaction.kept(hopping, compaction.WITH_CROSSINGS, lambda: _with_crossings(hopping, own))


def _with_crossings(hopping: SplitHopping, own: Links) -> Links | None:
    crossings = hopping.crossings
    if not crossings.team.all(isinstance(own.links, halves.Halves)):
        return None
    assert isinstance(own.links, halves.Halves)
    neighbours, parts = own.neighbours.array.copy(), own.links.parts.clone()
    for rows, columns in map(hopping.spans, range(2)):
        _, hops, places = crossings.whole_spinors(rows, columns)
        neighbours[crossings.rows[hops], crossings.steps[hops]] = columns.stop + places
    by_step = parts.view(*hopping.links.shape, 2)
    by_step[crossings.rows, crossings.steps] = torch.view_as_real(hopping.crossing_links.detach()).half()
    return Links(Pointer(neighbours), halves.Halves(parts, own.links.shape))
