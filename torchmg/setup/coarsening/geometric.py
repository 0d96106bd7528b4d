"""Coarse points on every second site, each with a support of 3^d sites."""

import math
from functools import partial, reduce

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchmg.lattice import geometry
from torchmg.operators import NativeOperator
from torchmg.runtime.inputs import InputError
from torchmg.setup.coarsening.supports import Supports
from torchmg.sparse import LazyPattern, Pattern, Table, indexing

CONTRAST = 5
"""Beyond this ratio between the strongest and the weakest bond, near-null vectors no longer follow the lattice."""


def suits(operator: NativeOperator) -> bool:
    return operator.geometric and bool(operator.contrast() <= CONTRAST)


def halvings(operator: NativeOperator) -> list[Supports]:
    """The steps from the operator's lattice down to one point."""
    grid, order = operator.grid, operator.layout.order
    if grid is None or order is None or not operator.geometric:
        raise InputError("geometric coarsening needs an operator on a lattice that couples only sites that touch")
    members = operator.layout.members

    def compute() -> list[Supports]:
        steps, shape, sites = [], grid.shape, order.table("columns").then(lambda rows: rows[:: members or 1])
        while max(shape) > 1:
            coarse = tuple((extent + 1) // 2 for extent in shape)
            coarse_sites, colours = geometry.colour_order(coarse, diagonals=True)
            pattern = _halving_pattern(shape, grid.wraps, sites, coarse_sites)
            steps.append(Supports(pattern, colours, Table(partial(_centres, shape, sites, coarse_sites))))
            shape, sites = coarse, coarse_sites
        return [step.repeated(members) for step in steps] if members else steps

    return order.derived(("halvings", grid), compute)


def boxes(operator: NativeOperator, couplings: Pattern, side: int) -> Supports:
    """Supports that do not overlap. The last box along an axis takes the remainder, and a box's centre is its first
    corner."""
    assert operator.grid is not None and operator.layout.order is not None
    shape, sites = operator.grid.shape, operator.layout.order.columns
    counts = tuple(max(extent // side, 1) for extent in shape)
    coordinates = np.unravel_index(sites, shape)
    box = np.ravel_multi_index(tuple(axis // side for axis in coordinates), counts, mode="clip")
    pattern, order, colours = _by_colour(Pattern(np.arange(len(sites) + 1), box, math.prod(counts)), couplings)
    corners = np.ravel_multi_index(tuple(side * axis for axis in np.unravel_index(order, counts)), shape)
    return Supports(pattern, colours, geometry.inverse_order(sites)[corners], descents=0)


def for_rows(halving: Supports, sites: NDArray, couplings: Pattern) -> tuple[Supports, NDArray]:
    """A halving for a layer with one row or more on each site, given the site of each row.

    Such rows may couple further than to the next site, so the coarse sites are coloured anew. The second result has the
    halving's number for each of them.
    """
    placement = Pattern(np.arange(len(sites) + 1), sites, halving.pattern.height)
    pattern, order, colours = _by_colour(placement.times(halving.pattern), couplings)
    _, first_rows = np.unique(sites, return_index=True)
    return Supports(pattern, colours, first_rows[halving.centres[order]]), order


def _by_colour(supports: Pattern, couplings: Pattern) -> tuple[Pattern, NDArray, tuple[int, ...]]:
    """The pattern with its coarse sites sorted by colour, their numbers before that, and the bounds of the colours."""
    order, colours = supports.transposition[0].times(couplings, supports).colour_order()
    return supports.times(Pattern.permutation(geometry.inverse_order(order))), order, colours


def _halving_pattern(shape: tuple[int, ...], wraps: tuple[bool, ...], sites: Table, coarse_sites: Table) -> Pattern:
    """Each site has the 2^d coarse sites around it, or fewer if it does not lie between that many."""
    axes = [*map(_parents_along, shape, wraps)]
    width = math.prod((extent + 1) // 2 for extent in shape)
    entries = math.prod(len(axis) + int(np.count_nonzero(np.diff(axis))) for axis in axes)

    def extended(table: Tensor, axis: NDArray) -> Tensor:
        along = torch.from_numpy(axis[:, None]).to(table.device)
        return along.add(table.view(len(table), 1, -1, 1), alpha=int(axis.max()) + 1).view(len(table) * len(axis), -1)

    def compute(device: torch.device) -> tuple[Tensor, Tensor]:
        parents = reduce(extended, axes[1:], torch.from_numpy(axes[0]).to(device))
        parents = parents.index_select(0, sites.on(device))
        columns = indexing.inverse(coarse_sites.on(device)).index_select(0, parents.flatten())
        return indexing.from_table(columns.view_as(parents), width)

    offsets, columns = Table.several(2, compute)
    return LazyPattern(offsets, columns, (math.prod(shape), width), entries)


def _parents_along(extent: int, wrap: bool) -> NDArray:
    """The coarse coordinates below and above each fine one."""
    coarse = (extent + 1) // 2
    below, above = np.arange(extent) // 2, np.arange(1, extent + 1) // 2
    return np.stack([below, above % coarse if wrap else above.clip(max=coarse - 1)], axis=1).astype(np.int32)


def _centres(shape: tuple[int, ...], sites: Table, coarse_sites: Table, device: torch.device) -> Tensor:
    """The fine row at each coarse site."""
    rows = indexing.inverse(sites.on(device)).view(shape)
    return rows[(slice(None, None, 2),) * len(shape)].flatten().index_select(0, coarse_sites.on(device))
