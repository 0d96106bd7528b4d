"""The pattern of nearest-neighbour operators on a torus, shared by all that are alive on a lattice."""

from weakref import WeakValueDictionary

import numpy as np
import torch
from torch import Tensor

from torchmg.lattice import geometry
from torchmg.sparse import Pattern, uploaded


class Stencil:
    """Each site couples to itself and one step either way. On extents 1 and 2 these couplings share entries."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        order, colours = geometry.sort_by_colour(geometry.site_colours(shape))
        rows, sites = geometry.inverse_order(order), len(order)
        steps = [geometry.neighbours(shape, axis, step) for step in (1, -1) for axis in range(len(shape))]
        columns = np.stack([rows, *(rows[step] for step in steps)])
        self.order = Pattern(np.arange(sites + 1), order, sites)
        self.pattern = Pattern.from_table(columns.T[order], sites, colours)
        self._entries = np.searchsorted(self.pattern.keys(), rows.astype(np.int64) * sites + columns).astype(np.int32)

    def blocks(self, couplings: list[Tensor]) -> Tensor:
        """The pattern's blocks from fields of blocks: on site, then forward and then backward along each axis."""
        entries = uploaded(self.pattern, "couplings", self._entries, couplings[0])
        blocks = couplings[0].new_zeros((self.pattern.entries, *couplings[0].shape[-2:]))
        for targets, values in zip(entries, couplings, strict=True):
            blocks.index_put_((targets,), values.flatten(0, -3), accumulate=self.pattern.entries < entries.numel())
        return blocks

    def __deepcopy__(self, memo: dict) -> "Stencil":
        return self


_alive: WeakValueDictionary[tuple[int, ...], Stencil] = WeakValueDictionary()


def stencil_of(shape: tuple[int, ...]) -> Stencil:
    return _alive.get(shape) or _alive.setdefault(shape, Stencil(shape))


def with_boundary(links: Tensor, boundary: tuple[str, ...]) -> list[Tensor]:
    """The links of each direction, those that leave the box times the boundary's sign."""
    result = []
    for axis, (link, name) in enumerate(zip(links, boundary, strict=True)):
        if name != "periodic":
            inside, last = link.split([link.shape[axis] - 1, 1], dim=axis)
            link = torch.cat([inside, last * geometry.BOUNDARY_SIGNS[name]], dim=axis)
        result.append(link)
    return result
