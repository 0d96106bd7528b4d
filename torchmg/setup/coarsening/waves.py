"""Coarse layers that carry the waves of Helmholtz's equation with their right phase, on any mesh.

A coarse wave that runs 1% too fast is out of phase after 50 wavelengths, which is why the interpolations of a Laplacian
fail. Here an interpolation starts as the constant on each aggregate, and is filtered by a polynomial in d⁻¹ D. That is
1 at zero, where the waves are, and small on all that the aggregates cannot hold. The error of the phase goes with the
square of what it lets through. The aggregates grow until the last layer has about three points a wavelength.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchmg import sparse
from torchmg.krylov.arnoldi import dominant_mode
from torchmg.lattice.geometry import inverse_order
from torchmg.nn.architecture import Architecture
from torchmg.nn.constraint import NearNull
from torchmg.nn.hierarchy import Hierarchy, StepDown
from torchmg.nn.jacobi_steps import JacobiSteps, chebyshev_dampings
from torchmg.nn.smoothers import ESTIMATE_MARGIN, ESTIMATE_STEPS
from torchmg.operators import NativeOperator
from torchmg.operators.wave_numbers import by_diagonal, row_sums, stretching, wave_share
from torchmg.sparse import BlockMatrix, Pattern
from torchmg.sparse.aggregation import aggregated
from torchmg.sparse.matrix import to_device
from torchmg.split import WHOLE

if TYPE_CHECKING:
    import scipy.sparse

OVERSAMPLING = 2.6
"""The last layer has an unknown for each mode of the Laplacian below so many times k². With a fifth fewer the
iterations double, and with a third more they halve while the factor grows by half."""
WIDEST_FILTER = 50
"""The most that one step down may divide the top of the Laplacian's spectrum by."""
FEWEST_UNKNOWNS, OF_A_SMALL_ONE = 300, 0.1
"""A smaller last layer saves no time, and has too few modes to count them by noise. A small operator keeps this share
of its unknowns instead."""
FILTER_DEGREE, SMOOTHER_DEGREE = 2.0, 1.3
"""The degree of a polynomial is so many times the square root of the condition number that it covers."""
NEGLIGIBLE = 1e-4
"""Weights below this share of the sum of their row's magnitudes are dropped."""
SLOWING, STRETCHED, FINER = 5.0, 0.15, 4
"""A perfectly matched layer moves eigenvalues off the real axis, where the polynomials grow. So its rows are divided by
1 + `SLOWING` times their `stretching`, and where that is above `STRETCHED` the aggregates are `FINER` times smaller."""
FAINT = 1e-6
"""Couplings below this share of the diagonal do not count. A penalty that fixes a value leaves such."""
WIDEST_SCALE = 14
"""The largest logarithm of a factor on a row. Under a drift the factors would grow without a bound."""
MOMENTS, PROBES = 8, 4
"""Counting modes takes so many moments for each square root of a condition number, on so many noise vectors."""


@dataclass(frozen=True)
class ModeCount:
    """How many eigenvalues of a layer's Laplacian, divided by its diagonal, lie below each of the `edges`."""

    edges: NDArray
    counts: NDArray

    @classmethod
    def of(cls, laplacian: BlockMatrix, lowest_edge: float, generator: torch.Generator) -> ModeCount:
        """By the kernel polynomial method."""
        size = laplacian.pattern.height
        radius = float(row_sums(laplacian.with_blocks(laplacian.blocks.abs())).max()) - 1
        radius = max(radius, 1.0)
        noise = torch.randn((size, 1, PROBES), generator=generator, device="cpu").sign().to(laplacian.blocks)

        def mapped(x: Tensor) -> Tensor:
            return sparse.residual(laplacian, x, x) / radius

        orders = np.arange(1, math.ceil(MOMENTS * math.sqrt(2 * radius / lowest_edge)))
        earlier, latest = noise, mapped(noise)
        overlaps = []
        for _ in orders:
            overlaps.append(sparse.dot(noise, latest).mean())
            earlier, latest = latest, 2 * mapped(latest) - earlier
        moments = torch.stack(overlaps).numpy(force=True) * np.sinc(orders / (len(orders) + 1))
        angles = np.linspace(0, np.pi, 4 * len(orders))
        counts = (size * angles + 2 * np.sin(np.outer(angles, orders)) @ (moments / orders)) / np.pi
        return cls(1 - radius * np.cos(angles), np.maximum.accumulate(counts))

    def below(self, edge: float) -> float:
        return float(np.interp(edge, self.edges, self.counts))

    def edge_of(self, count: float) -> float:
        return float(np.interp(count, self.counts, self.edges))


@dataclass(frozen=True)
class Layer:
    """What is read from one layer's matrix."""

    scaled: BlockMatrix
    """s d⁻¹ D"""
    scales: Tensor
    """s, which is 1 outside a perfectly matched layer."""
    volumes: NDArray
    """For how many sites each counts in an aggregate."""
    graph: scipy.sparse.csr_array
    """The Laplacian's couplings over its diagonal, made symmetric. Those that act one way only are left out."""
    visit: NDArray
    """The rows in breadth-first order."""

    @classmethod
    def of(cls, matrix: BlockMatrix) -> Layer:
        scaled = by_diagonal(matrix)
        pattern = matrix.pattern
        graph = pattern.to_scipy(_couplings(scaled).numpy(force=True)).copy()
        graph.eliminate_zeros()
        stretches = stretching(scaled)
        scales = 1 / (1 + SLOWING * stretches)
        volumes = np.where((stretches > STRETCHED).flatten().numpy(force=True), FINER, 1)
        slowed = sparse.product(sparse.block_diagonal(scales.to(scaled.blocks.dtype), False), scaled, pattern)
        return cls(
            slowed, scales, volumes, graph, sparse.structure.Rows.of(graph.indptr, graph.indices).breadth_first()
        )

    def modes(self, lowest_edge: float, generator: torch.Generator) -> ModeCount:
        import scipy.sparse

        laplacian = scipy.sparse.eye_array(self.graph.shape[0], format="csr") - self.graph
        pattern = Pattern.of(laplacian)
        blocks = to_device(laplacian.data, self.scaled.blocks.device)[:, None, None]
        return ModeCount.of(BlockMatrix(pattern, blocks), lowest_edge, generator)

    def top(self, generator: torch.Generator) -> float:
        """Of the spectrum of s d⁻¹ D."""
        blocks = self.scaled.blocks
        noise = torch.randn((self.scaled.pattern.height, 1, 1), generator=generator, device="cpu").to(blocks)
        found = dominant_mode(lambda x: sparse.multiply(self.scaled, x), lambda x: x, noise, ESTIMATE_STEPS, WHOLE)
        return ESTIMATE_MARGIN * found[0]

    def constants(self, size: int) -> BlockMatrix:
        """The constant on each aggregate of so many sites. Sites without couplings belong to none."""
        from scipy.sparse.csgraph import connected_components

        attracting = self.graph.maximum(0)
        attracting.eliminate_zeros()
        is_coupled = np.diff(attracting.indptr) > 0
        labels = aggregated(attracting, self.volumes, self.visit, size)
        # Small islands share aggregates, which would couple the members of a batch.
        islands, island = connected_components(attracting, directed=False)
        labels = labels.astype(np.int64) * islands + island
        found, columns = np.unique(labels[is_coupled], return_inverse=True)
        pattern = Pattern(np.r_[0, is_coupled.cumsum()], columns, len(found))
        return BlockMatrix(pattern, self.scaled.blocks.new_ones((pattern.entries, 1, 1)))


def _couplings(scaled: BlockMatrix) -> Tensor:
    """Those of a layer's `graph`, for each entry of d⁻¹ D."""
    pattern = scaled.pattern
    rows = sparse.uploaded(pattern, "rows", pattern.rows(), scaled.blocks)
    # Beside a Dirichlet wall a row's couplings add up to less than the diagonal, which then stays as it is.
    diagonal = (1 - row_sums(scaled)).abs().clamp(min=1).flatten()
    entries = scaled.blocks.flatten() / diagonal.index_select(0, rows)
    mirrored = entries.index_select(0, to_device(pattern.transposition[1], entries.device))
    couplings = -(entries + mirrored).real.sign() * (entries * mirrored).abs().sqrt()
    couplings[sparse.uploaded(pattern, "diagonal", pattern.diagonal, couplings)] = 0
    return couplings.where(couplings.abs() > FAINT, 0)


@torch.no_grad()
def layers(
    operator: NativeOperator, architecture: Architecture, dtype: torch.dtype, generator: torch.Generator
) -> Hierarchy:
    """For an operator that has a `wave_share`. The last layer is solved exactly."""
    share = wave_share(operator)
    assert share is not None
    hierarchy = Hierarchy(operator, architecture, dtype, ending="exact", algebraic=True)
    layer = Layer.of(matrix := operator.matrix(operator.exact_dtype))
    smoothing: list[tuple[NDArray, Tensor]] = []
    for unknowns in planned_sizes(layer, share, generator):
        if hierarchy.steps:
            layer = Layer.of(matrix := hierarchy.coarsest.matrix(operator.exact_dtype))
        step, dampings = step_down(matrix, layer, unknowns, generator, dtype)
        hierarchy.add(step)
        smoothing.append((dampings, layer.scales))
    hierarchy.smoothers = lambda relaxed, depth: JacobiSteps.of(relaxed, *smoothing[depth])
    return hierarchy


def planned_sizes(layer: Layer, share: float, generator: torch.Generator) -> list[float]:
    """The unknowns of each coarse layer, given the finest and its `wave_share`."""
    edge = OVERSAMPLING * share
    modes = layer.modes(edge, generator)
    edge = max(edge, modes.edge_of(min(FEWEST_UNKNOWNS, OF_A_SMALL_ONE * len(layer.visit))))
    depth = max(math.ceil(math.log(2 / edge) / math.log(WIDEST_FILTER)), 1)
    return [modes.below(2 * (edge / 2) ** (step / depth)) for step in range(1, depth + 1)]


def step_down(
    matrix: BlockMatrix, layer: Layer, unknowns: float, generator: torch.Generator, dtype: torch.dtype
) -> tuple[StepDown, NDArray]:
    """To about so many unknowns, with the dampings of the Jacobi steps that remove what those cannot hold."""
    ratio = matrix.pattern.height / unknowns
    edge = layer.modes(2 / WIDEST_FILTER, generator).edge_of(unknowns)
    top = layer.top(generator)
    weights = layer.constants(max(round(ratio), 2))
    for damping in chebyshev_dampings(edge, top, round(FILTER_DEGREE * math.sqrt(top / edge))):
        factor = layer.scaled.with_blocks(-damping * layer.scaled.blocks).shifted(1.0)
        weights = sparse.product(factor, weights, factor.pattern.times(weights.pattern))
    weights, colours = _by_colour(_trimmed(weights), matrix.pattern)
    factors = to_device(_symmetrising(matrix, layer), matrix.blocks.device)
    rows = sparse.uploaded(weights.pattern, "rows", weights.pattern.rows(), factors)
    left = weights.with_blocks((factors[rows, None, None] * weights.blocks).conj().resolve_conj().to(dtype))
    weights = weights.with_blocks(weights.blocks.to(dtype))
    ones = weights.blocks.new_ones((weights.pattern.width, 1, 1))
    near_null = NearNull(weights, sparse.multiply(weights, ones), ones)
    lowest = edge * (1 - 1 / OVERSAMPLING)  # D's eigenvalues lie up to k² below the Laplacian's.
    dampings = chebyshev_dampings(lowest, top, round(SMOOTHER_DEGREE * math.sqrt(top / lowest)))
    return StepDown(weights, colours, near_null, restriction=sparse.adjoint(left)), dampings


def _trimmed(weights: BlockMatrix) -> BlockMatrix:
    pattern = weights.pattern
    sizes = weights.with_blocks(weights.blocks.abs())
    totals = row_sums(sizes)[sparse.uploaded(pattern, "rows", pattern.rows(), weights.blocks)]
    is_kept = (sizes.blocks > NEGLIGIBLE * totals).flatten()
    kept = is_kept.numpy(force=True)
    offsets = np.r_[0, kept.cumsum()][pattern.offsets]
    return BlockMatrix(Pattern(offsets, pattern.columns[kept], pattern.width), weights.blocks[is_kept])


def _by_colour(weights: BlockMatrix, couplings: Pattern) -> tuple[BlockMatrix, tuple[int, ...]]:
    """The weights with their coarse sites sorted by colour, and the bounds of the colours."""
    pattern = weights.pattern
    order, colours = pattern.transposition[0].times(couplings, pattern).colour_order()
    permutation = BlockMatrix(Pattern.permutation(inverse_order(order)), weights.blocks.new_ones((len(order), 1, 1)))
    return sparse.product(weights, permutation, pattern.times(permutation.pattern)), colours


def _symmetrising(matrix: BlockMatrix, layer: Layer) -> NDArray:
    """Factors g on the rows that make the matrix equal to its transpose, so that Aᵀ g is the restriction that belongs
    to an interpolation A. They follow from the couplings along a spanning forest, and leave a diagonal near 1."""
    pattern, size = matrix.pattern, matrix.pattern.height
    places = inverse_order(layer.visit)
    own = np.arange(size)
    neighbours = layer.graph.tocoo()
    earliest = places.copy()
    np.minimum.at(earliest, neighbours.row, places[neighbours.col])
    parents = layer.visit[earliest]
    links = np.searchsorted(pattern.keys(), own * size + parents)
    needed = np.stack([links, pattern.transposition[1][links], pattern.diagonal])
    upward, downward, diagonal = matrix.blocks.flatten()[to_device(needed, matrix.blocks.device)].numpy(force=True)
    logs = np.log(downward / upward)
    # Each round doubles the length of the path along which the logarithms have been added up.
    while not np.array_equal(further := parents[parents], parents):
        logs = logs + logs[parents]
        parents = further
    logs += np.log(diagonal)
    means = np.bincount(parents, logs.real)[parents] / np.bincount(parents)[parents]
    return np.exp((logs.real - means).clip(-WIDEST_SCALE, WIDEST_SCALE) + 1j * logs.imag) / diagonal
