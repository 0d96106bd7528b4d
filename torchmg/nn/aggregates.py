"""Layers whose sites are aggregates, boxes of finer sites, each with many components as fermions need."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchmg import sparse
from torchmg.lattice import geometry
from torchmg.operators.stencil import Stencil
from torchmg.sparse import Pattern

MAX_WIDTH = 256


@dataclass(frozen=True, eq=False)
class Sites:
    """Sites, given by their C-order index in `shape`, with `width` components for each of their `chiralities`.

    Kernels hold a block in registers, so wide sites are split over several rows of `block` components.
    """

    shape: tuple[int, ...]
    sites: NDArray
    chiralities: int
    width: int
    colours: tuple[int, ...] = ()
    """The sites at which colours start and end."""
    swept: bool = False
    """Whether Gauss-Seidel sweeps the layer. Each of a site's rows is then in a colour of its own."""

    @cached_property
    def block(self) -> int:
        return max(side for side in range(1, sparse.MAX_BLOCK + 1) if self.width % side == 0)

    @property
    def site_rows(self) -> int:
        return self.chiralities * self.width // self.block

    @property
    def rows(self) -> int:
        return len(self.sites) * self.site_rows

    @property
    def even_rows(self) -> int:
        """All of them, unless every extent is even or 1."""
        return self.colours[1] * self.site_rows if len(self.colours) == 3 else self.rows

    @cached_property
    def row_table(self) -> NDArray:
        """The rows of each site."""
        if not self.swept:
            return np.arange(self.rows).reshape(-1, self.site_rows)
        spans = [np.arange(first * self.site_rows, last * self.site_rows) for first, last in pairwise(self.colours)]
        return np.concatenate([span.reshape(self.site_rows, -1).T for span in spans])

    @property
    def row_colours(self) -> tuple[int, ...]:
        return (*self.row_table[list(self.colours[:-1])].ravel().tolist(), self.rows)

    def owners(self, counts: tuple[int, ...]) -> NDArray:
        """The box of each site, in C order, for so many boxes along each axis."""
        places = zip(np.unravel_index(self.sites, self.shape), counts, self.shape, strict=True)
        return np.ravel_multi_index(tuple(place * count // extent for place, count, extent in places), counts)

    def smallest_box(self, counts: tuple[int, ...]) -> int:
        """Its components of one chirality."""
        return int(np.bincount(self.owners(counts), minlength=math.prod(counts)).min()) * self.width

    def coarsened(self, counts: tuple[int, ...], width: int, swept: Pattern | None = None) -> "Aggregates":
        """Aggregates on a checkerboard, or coloured for Gauss-Seidel from the pattern `swept` of this layer."""
        if swept is None:
            sites, colours = geometry.sort_by_colour(geometry.site_colours(counts))
        else:
            owners = np.empty(self.rows, np.int32)
            owners[self.row_table] = self.owners(counts)[:, None]
            members = Pattern(np.arange(self.rows + 1), owners, math.prod(counts))
            sites, colours = members.transposition[0].times(swept, members).colour_order()
        return Aggregates(self, Sites(counts, sites, self.chiralities, width, colours, swept is not None))


@dataclass(frozen=True, eq=False)
class Aggregates:
    """One step down. A column of the interpolation covers a "group", which is one chirality of one box."""

    fine: Sites
    coarse: Sites

    @cached_property
    def groups(self) -> NDArray:
        """The group of each fine row."""
        fine, boxes = self.fine, geometry.inverse_order(self.coarse.sites)[self.fine.owners(self.coarse.shape)]
        groups = np.empty(fine.rows, np.int64)
        chirality = np.arange(fine.chiralities).repeat(fine.width // fine.block)
        groups[fine.row_table] = boxes[:, None] * fine.chiralities + chirality
        return groups

    @cached_property
    def members(self) -> tuple[NDArray, NDArray]:
        """The fine rows of each group, filled up with row 0, and how many they are."""
        sizes = np.bincount(self.groups)
        table = np.zeros((len(sizes), sizes.max()), np.int64)
        table[np.arange(sizes.max()) < sizes[:, None]] = np.argsort(self.groups, kind="stable")
        return table, sizes

    @cached_property
    def pattern(self) -> Pattern:
        count = self.coarse.width // self.coarse.block
        columns = self.coarse.row_table.reshape(-1, count)[self.groups]
        return Pattern(np.arange(self.fine.rows + 1) * count, columns.ravel(), self.coarse.rows)

    @cached_property
    def couplings(self) -> Pattern:
        """The coarse pattern of a nearest-neighbour operator."""
        import scipy.sparse

        full = np.ones((self.coarse.site_rows,) * 2, bool)
        return Pattern.of(scipy.sparse.kron(Stencil(self.coarse.shape, (1,)).pattern.to_scipy(), full, "csr"))

    def __deepcopy__(self, memo: dict) -> "Aggregates":
        return self


def stacked_aggregates(operator: Any, plan: Callable[[Sites], tuple[tuple[int, ...], int] | None]) -> list[Aggregates]:
    """The steps down from a fermion's lattice. `plan` gives a layer's boxes along each axis and their width."""
    sites, components, schur = operator.layout.site_order, operator.layout.components, operator.reduced()
    if schur.has_entries:  # It is coarsened itself, and its coarse operators are swept by Gauss-Seidel.
        layer, pattern = (
            Sites(operator.grid.shape, sites[: operator.evens], 1, components),
            schur.matrix(schur.exact_dtype).pattern,
        )
    else:
        layer, pattern = Sites(operator.grid.shape, sites, 2, components // 2), None
    steps = []
    while choice := plan(layer):
        steps.append(layer.coarsened(*choice, swept=pattern))
        layer = steps[-1].coarse
        pattern = pattern and sparse.galerkin_pattern(pattern, steps[-1].pattern, layer.row_colours)
    return steps
