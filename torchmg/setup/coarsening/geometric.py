"""Coarse points on every second site, each with a support of 3^d sites."""

from functools import reduce

import numpy as np
from numpy.typing import NDArray

from torchmg.lattice import geometry
from torchmg.operators import NativeOperator
from torchmg.runtime.inputs import InputError
from torchmg.setup.coarsening.supports import Supports
from torchmg.sparse import Pattern

CONTRAST = 5
"""Beyond this ratio between the strongest and the weakest bond, near-null vectors no longer follow the lattice."""


def suits(operator: NativeOperator) -> bool:
    return operator.geometric and operator.contrast() <= CONTRAST


def halvings(operator: NativeOperator) -> list[Supports]:
    """The steps from the operator's lattice down to one point."""
    grid, order = operator.grid, operator.layout.order
    if grid is None or order is None or not operator.geometric:
        raise InputError("geometric coarsening needs an operator on a lattice that couples only sites that touch")

    def compute() -> list[Supports]:
        steps, shape, sites = [], grid.shape, order.columns
        while max(shape) > 1:
            coarse = tuple((extent + 1) // 2 for extent in shape)
            coarse_sites, colours = geometry.sort_by_colour(geometry.site_colours(coarse, diagonals=True))
            table = geometry.inverse_order(coarse_sites)[_parents(shape, grid.wraps)[sites]]
            doubled = tuple(2 * coordinate for coordinate in np.unravel_index(coarse_sites, coarse))
            centres = geometry.inverse_order(sites)[np.ravel_multi_index(doubled, shape)]
            steps.append(Supports(Pattern.from_table(table, len(coarse_sites)), colours, centres))
            shape, sites = coarse, coarse_sites
        return steps

    return order.derived(("halvings", grid), compute)


def _parents(shape: tuple[int, ...], wraps: tuple[bool, ...]) -> NDArray:
    """For each site, in C order, the 2^d coarse sites around it, with repeats where it lies between fewer."""

    def along(extent: int, wrap: bool) -> NDArray:
        coarse = (extent + 1) // 2
        below, above = np.arange(extent) // 2, np.arange(1, extent + 1) // 2
        return np.stack([below, above % coarse if wrap else above.clip(max=coarse - 1)], axis=1).astype(np.int32)

    def extend(table: NDArray, axis: NDArray) -> NDArray:
        combined = table[:, None, :, None] * (axis.max() + 1) + axis[None, :, None, :]
        return combined.reshape(len(table) * len(axis), -1)

    return reduce(extend, map(along, shape, wraps))
