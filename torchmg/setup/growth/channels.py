"""One step down by channels: the directions in which the slow errors vary most on each aggregate.

A coarse site holds `WIDTH` channels, and an aggregate has as many sites as its errors call for, which may be none. So
all blocks have one shape, and the usual kernels serve.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchmg import sparse
from torchmg.lattice.geometry import inverse_order
from torchmg.setup.growth.aggregates import Aggregation
from torchmg.sparse import BlockMatrix, Pattern, blocks, eigen, structure

WIDTH = 4
LARGEST_SHARE = 0.5
"""An aggregate has at most this share of its unknowns as channels. With more, the smoothed ones could be dependent."""
RESOLVED = 1e-15
"""A variance below this share of an aggregate's largest is rounding."""
DAMPING, POWER_STEPS = 1.4, 12
"""Channels are smoothed by one step of Jacobi, damped by the first number over the top of the spectrum. That is 4/3 in
smoothed aggregation, and so many steps of the power method find a top that is a little too low."""


@dataclass(frozen=True)
class Channels:
    """An interpolation, the colours of its coarse sites, the aggregate of each, and the errors on them."""

    weights: BlockMatrix
    colours: tuple[int, ...]
    owners: NDArray
    errors: Tensor


@dataclass(frozen=True, eq=False)
class LocalErrors:
    """Errors `(sites, components, count)` that are orthonormal in energy, cut up by aggregates.

    They are weighted by the diagonal. A direction's variance is then large where relaxation is slow to remove it, on
    every layer alike, so that one threshold serves the whole network.
    """

    aggregation: Aggregation
    errors: Tensor

    @cached_property
    def _roots(self) -> Tensor:
        return blocks.root(blocks.with_diagonal_shift(self.aggregation.matrix.diagonal()))

    @cached_property
    def _pieces(self) -> Tensor:
        """The weighted errors on each aggregate, `(aggregates, unknowns, count)`, filled up with zeros."""
        table, is_member = (self._uploaded(a) for a in (self.aggregation.table, self.aggregation.is_member))
        pieces = (self._roots @ self.errors).index_select(0, table.flatten())
        return pieces.mul_(is_member.view(-1, 1, 1)).view(len(table), -1, self.errors.shape[2])

    @cached_property
    def _spectra(self) -> tuple[Tensor, Tensor]:
        """The variances on each aggregate, largest first, and the mixtures of errors that have them."""
        found = [eigen.eigh(pieces.mH @ pieces) for pieces in self._pieces.split(eigen.EIGH_BATCH)]
        return torch.cat([values.flip(1) for values, _ in found]), torch.cat([vectors.flip(2) for _, vectors in found])

    @cached_property
    def _worth(self) -> NDArray:
        """For each aggregate and each site that it could have, the variance of that site's first channel."""
        variances = self._spectra[0]
        firsts = variances[:, : variances.shape[1] // WIDTH * WIDTH : WIDTH].numpy(force=True)
        unknowns = self.aggregation.sizes * self.errors.shape[1]
        most = np.maximum(LARGEST_SHARE * unknowns // WIDTH, unknowns >= WIDTH)
        is_possible = (np.arange(firsts.shape[1]) < most[:, None]) & (firsts > RESOLVED * firsts[:, :1])
        return firsts * is_possible

    def counts(self, threshold: float) -> NDArray:
        """The sites of each aggregate."""
        return (self._worth > threshold).sum(axis=1)

    def threshold_within(self, numbers: float) -> float:
        """The lowest threshold at which the coarse operator holds at most so many numbers, or else has one site."""
        values = np.unique(self._worth[self._worth > 0])
        # The thresholds lie between the values, so that rounding cannot put a site on the other side.
        thresholds = np.concatenate([values[:1] / 2, (values[:-1] + values[1:]) / 2])
        neighbours = self.aggregation.neighbours.to_scipy(np.ones(self.aggregation.neighbours.entries))
        low, high = 0, len(thresholds) - 1
        while low < high:
            middle = (low + high) // 2
            counts = self.counts(thresholds[middle])
            if counts @ (neighbours @ counts) * WIDTH**2 <= numbers:
                high = middle
            else:
                low = middle + 1
        return float(thresholds[low]) if len(thresholds) else 0.0

    def channels(self, counts: NDArray) -> Channels:
        """So many sites for each aggregate, of which there must be one at least."""
        aggregation = self.aggregation
        bases = blocks.orthonormal(self._pieces @ self._spectra[1][..., : counts.max() * WIDTH])
        owners = np.repeat(np.arange(len(counts)), counts)
        unsorted = Pattern(np.r_[0, counts.cumsum()], np.arange(len(owners)), len(owners))
        couplings = structure.product(unsorted.transposition[0], aggregation.neighbours, unsorted)
        order, colours = couplings.colour_order()
        places = inverse_order(order)
        coarse = Pattern(*couplings.sorted(order, places), len(order), colours)
        sites = unsorted.times(Pattern.permutation(places))
        ranks = (np.arange(len(owners)) - unsorted.offsets[owners])[order]
        overlaps = (bases.mH @ self._pieces).view(-1, WIDTH, self.errors.shape[2])
        errors = overlaps.index_select(0, self._uploaded(owners[order] * counts.max() + ranks))
        weights = self._smoothed(self._tentative(bases, sites, ranks), aggregation.reach.times(sites))
        sparse.galerkin_pattern(aggregation.matrix.pattern, weights.pattern, colours, coarse)
        return Channels(weights, colours, owners[order], errors)

    def _tentative(self, bases: Tensor, sites: Pattern, ranks: NDArray) -> BlockMatrix:
        """The weighted channels, each confined to its aggregate. A site has its rank among those of its aggregate."""
        aggregation, components = self.aggregation, self.errors.shape[1]
        pattern = Pattern(np.arange(len(aggregation.labels) + 1), aggregation.labels, sites.height).times(sites)
        places = np.flatnonzero(aggregation.is_member)[inverse_order(aggregation.table[aggregation.is_member])]
        most = bases.shape[2] // WIDTH
        all_blocks = bases.reshape(-1, components, most, WIDTH).transpose(1, 2).flatten(0, 1)
        chosen = self._uploaded(places[pattern.rows()] * most + ranks[pattern.columns])
        return BlockMatrix(pattern, all_blocks.index_select(0, chosen))

    def _smoothed(self, weighted: BlockMatrix, pattern: Pattern) -> BlockMatrix:
        """(1 - ω d⁻¹ D) times the channels. That lowers their energy, and hardly changes the errors that they span."""
        matrix = self.aggregation.matrix
        unweighting = sparse.block_diagonal(blocks.inverse(self._roots), False)
        jacobi = sparse.block_diagonal(sparse.Splitting.of(matrix).inverses, False)
        image = sparse.product(matrix, sparse.product(unweighting, weighted, weighted.pattern), pattern)
        result = sparse.product(unweighting, weighted, pattern)
        result.blocks.sub_(sparse.product(jacobi, image, pattern).blocks, alpha=DAMPING / self._top(jacobi))
        return result

    def _top(self, jacobi: BlockMatrix) -> float:
        """The largest eigenvalue of d⁻¹ D. The search starts from the errors, since noise would depend on the gauge."""
        vector = self.errors.sum(dim=2, keepdim=True)
        signs = 1 - 2 * np.random.default_rng(0).integers(2, size=(len(vector), 1, 1))
        vector = vector * self._uploaded(signs) / (self._roots @ vector).norm(dim=1, keepdim=True).clamp(min=1e-300)
        for _ in range(POWER_STEPS):
            image = sparse.multiply(self.aggregation.matrix, vector)
            energy = sparse.dot(vector, image)
            vector = sparse.multiply(jacobi, image)
        return float(sparse.dot(vector, image) / energy)

    def _uploaded(self, array: NDArray) -> Tensor:
        return torch.as_tensor(array, device=self.errors.device)
