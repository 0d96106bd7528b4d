"""An estimate of a sparse factorisation's size and work, from one breadth-first search of the matrix's graph.

The front of that search separates the graph, and a factor is dense along separators. Only the cycles that close on a
front count towards its width, since trees and chains are eliminated without fill. So a percolation cluster is told
from the lattice that it lies on.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from torchmg.runtime import inputs
from torchmg.setup import costs
from torchmg.sparse import BlockMatrix
from torchmg.sparse.band import narrow_band
from torchmg.sparse.structure import Rows

DISSECTION, FRONTS, DENSE_WORK = 2.2, 3.5, 10.0
"""Nested dissection of a mesh whose fronts have width w, and reach half of that after r steps, fills in about
`DISSECTION` log₂ w + `FRONTS` w / r entries of L for each site, with `DENSE_WORK` w² / r operations. The three are
fitted to SuperLU's factors of meshes, clusters and networks in two and three dimensions. The fill is then mostly
right within a factor of two, and too high for a graph with a few long edges."""
FACTOR_COLUMN, FACTOR_ENTRY = 11_000, 800
SOLVE_COLUMN, SOLVE_ENTRY = 290, 36
"""SuperLU's time for each column and each real number of L and U, as the bytes that a kernel would move meanwhile."""
BAND_COLUMN, BAND_ENTRY, BAND_SPEED = 4300, 45, 0.25
"""The same for LAPACK's band: a column of the factorisation, a number in a solve, and its share of SuperLU's speed."""
ROUND_CALLS, REDUCTION_PASSES, SOLVE_PASSES = (8, 6), 100, 6
"""Estimates for cyclic reduction on a GPU: the calls of a round in the factorisation and in a solve, and how often each
of the two moves the band's bytes, or takes as long."""
PEAK_BYTES = 24
"""The memory that factoring takes for each real number of L and U."""


class Fill(NamedTuple):
    columns: int
    numbers: float
    """The real numbers in L and U together."""
    flops: float
    depth: float = 0
    """The steps across the graph, where a search has counted them."""

    @property
    def memory(self) -> int:
        return int(PEAK_BYTES * self.numbers)

    @property
    def factor_seconds(self) -> float:
        moved = FACTOR_COLUMN * self.columns + FACTOR_ENTRY * self.numbers
        return moved / costs.CPU.bandwidth + self.flops / costs.HOST_FLOPS

    @property
    def solve_seconds(self) -> float:
        return (SOLVE_COLUMN * self.columns + SOLVE_ENTRY * self.numbers) / costs.CPU.bandwidth


class BandFill(Fill):
    """For a batch whose members have a narrow band."""

    @property
    def memory(self) -> int:
        return int(8 * self.numbers)

    @property
    def factor_seconds(self) -> float:
        return BAND_COLUMN * self.columns / costs.CPU.bandwidth + self.flops / (BAND_SPEED * costs.HOST_FLOPS)

    @property
    def solve_seconds(self) -> float:
        return BAND_ENTRY * self.numbers / costs.CPU.bandwidth


class DeviceBandFill(Fill):
    """For such a batch on a GPU, which takes none of the host's memory."""

    @property
    def memory(self) -> int:
        return 0

    @property
    def factor_seconds(self) -> float:
        return self._seconds(ROUND_CALLS[0], REDUCTION_PASSES)

    @property
    def solve_seconds(self) -> float:
        return self._seconds(ROUND_CALLS[1], SOLVE_PASSES)

    def _seconds(self, calls: int, passes: int) -> float:
        rounds = math.log2(max(self.depth, 2))
        return rounds * calls / costs.GPU.calls + passes * 8 * self.numbers / costs.GPU.bandwidth


def _of_a_band(matrix: BlockMatrix) -> Fill | None:
    if (band := narrow_band(matrix)) is None:
        return None
    parts = 1 + band.is_complex
    numbers = band.columns * (band.width + 1) * parts
    kind = DeviceBandFill if band.stays_on_its_device else BandFill
    return kind(band.columns, numbers, numbers * band.width * parts, 2 * len(band.order) / (band.width / band.side + 1))


def of_a_plane_mesh(matrix: BlockMatrix) -> Fill:
    """The fill of a square mesh with as many cycles. It takes no search, and few graphs have much less."""
    if (band := _of_a_band(matrix)) is not None:
        return band
    entries, sites = int(_nonzero(matrix).sum()), matrix.pattern.height
    cycles = min(max((entries - sites) / 2 - sites, 1), sites)
    meshes = 1 if matrix.pattern.repeats is None else sites // matrix.pattern.repeats[0].height
    side = math.sqrt(max(cycles / meshes, 1))
    return _fill(matrix, entries, cycles, side, side / 2)


def estimated(matrix: BlockMatrix) -> Fill:
    """For a square matrix whose pattern is symmetric and holds the diagonal. The matrix remembers it."""
    if (band := _of_a_band(matrix)) is not None:
        return band
    if "fill" not in matrix.prepared:
        pattern = matrix.pattern
        kept = _nonzero(matrix).numpy(force=True)
        kept[pattern.diagonal] = True
        offsets = np.concatenate([[0], np.cumsum(kept)], dtype=np.int32)[pattern.offsets]
        matrix.prepared["fill"] = _of_graph(matrix, offsets, pattern.columns[kept])
    return matrix.prepared["fill"]


def of_terms(terms: list[BlockMatrix]) -> Fill:
    """For the sum of such matrices."""
    graph = terms[0].pattern.to_scipy()
    for term in terms[1:]:
        graph = graph + term.pattern.to_scipy()
    return _of_graph(terms[0], graph.indptr.astype(np.int32), graph.indices.astype(np.int32))


def _of_graph(matrix: BlockMatrix, offsets: NDArray, columns: NDArray) -> Fill:
    """All arrays below list the sites in the order of the search, and hold places in that order."""
    visit = _from_the_edge(offsets, columns)
    own = np.arange(len(visit), dtype=visit.dtype)
    places = np.empty_like(visit)
    places[visit] = own
    neighbours = places[columns]
    # When the search reaches a site, its front consists of the sites since that site's first neighbour.
    first = np.minimum.reduceat(neighbours, offsets[:-1])[visit]
    fronts = np.maximum(own - first, 1)
    # Each further neighbour that was reached earlier closes a cycle.
    is_earlier = neighbours < np.repeat(places, np.diff(offsets))
    earlier = np.add.reduceat(is_earlier, offsets[:-1], dtype=np.int32)[visit]
    cycles = np.cumsum(np.maximum(earlier - 1, 0))
    widths = np.minimum(fronts, cycles - cycles[first])
    width = max(int(widths.max()), 1)
    # The search goes one step further for each whole front, and starts again in each component.
    steps = np.cumsum(1 / fronts)
    steps -= np.maximum.accumulate(np.where(first == own, steps - 1, 0))
    radius = float(steps[np.argmax(2 * widths >= width)])
    on_cycles = float((widths / fronts).sum())
    return _fill(matrix, len(columns), on_cycles, width, radius)._replace(depth=float(steps.max()))


def _fill(matrix: BlockMatrix, entries: int, on_cycles: float, width: float, radius: float) -> Fill:
    """About so many sites lie `on_cycles`, and their fronts reach half of their `width` after `radius` steps."""
    side, parts = matrix.block_shape[0], 1 + matrix.blocks.is_complex()
    height = matrix.pattern.height
    in_l = on_cycles * (DISSECTION * math.log2(width) + FRONTS * width / radius)
    blocks = min(entries + 2 * in_l, height**2)
    flops = min(DENSE_WORK * on_cycles * width**2 / radius, height**3)
    return Fill(height * side, blocks * side**2 * parts, flops * side**3 * parts**2)


def _nonzero(matrix: BlockMatrix) -> torch.Tensor:
    return inputs.reals(matrix.blocks).flatten(1).any(dim=1)


def _from_the_edge(offsets: NDArray, columns: NDArray) -> NDArray:
    """The sites in breadth-first order from the one that a first search finds last. Fronts around an inner site would
    be up to twice as wide."""
    far = Rows.of(offsets, columns).breadth_first()[-1]
    # The search starts at row 0, so a new one is put in front that leads to the far site alone.
    offsets = np.concatenate([[0], offsets + 1], dtype=np.int32)
    columns = np.concatenate([[far + 1], columns + 1], dtype=np.int32)
    return Rows.of(offsets, columns).breadth_first()[1:] - 1
