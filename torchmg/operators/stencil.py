"""Nearest-neighbour operators on a torus. All that are alive on a lattice share one pattern."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import ClassVar, cast
from weakref import WeakValueDictionary

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchmg.lattice import boundary as boundaries
from torchmg.lattice import gauge, geometry
from torchmg.lattice.boundary import Boundary
from torchmg.operators.coupled import CoupledOperator, Settings
from torchmg.operators.layout import Layout, permutation
from torchmg.operators.native import LayerCounts
from torchmg.runtime import inputs, limits, transforms
from torchmg.runtime.inputs import Array
from torchmg.sparse import BlockMatrix, Crossings, LazyPattern, Pattern, SplitPattern, Table, indexing
from torchmg.sparse.blocks import adjoint
from torchmg.split import WHOLE, Split, local

COUPLING_BYTES = 35
"""The peak while a stencil's indices are worked out, fitted to two million sites in one to four dimensions."""
SPLIT_COUPLING_BYTES = 45
"""That on a split lattice, whose indices the host works out at once."""


class Stencil:
    """Each site couples to itself and to those at each of the `reaches` along an axis, either way.

    On short extents these couplings share entries. `neighbours` has them for each row, in the order of `blocks`. On a
    split lattice the `pattern` reaches other ranks, and it may have further `offsets`. A neighbour on another rank is
    given by its row there.
    """

    def __init__(
        self, shape: tuple[int, ...], reaches: tuple[int, ...], split: Split = WHOLE, offsets: Sequence = ()
    ) -> None:
        sites, (order, colours) = math.prod(shape), geometry.colour_order(shape)
        self.order = permutation(order, sites)
        unit = np.eye(len(shape), dtype=int)
        steps = [0 * unit[0], *(way * far * step for far in reaches for way in (1, -1) for step in unit), *offsets]
        if split:
            limits.require(SPLIT_COUPLING_BYTES * len(steps) * sites, f"an operator on {shape} sites")
            rows = geometry.inverse_order(order.host)
            addresses = np.concatenate([split.neighbours(shape, tuple(step), rows) for step in steps])
            found = SplitPattern.at(split, np.tile(rows, len(steps)), addresses, (sites, sites), colours)
            self.pattern: Pattern = found[0]
            entries = found[1].astype(np.int32).reshape(len(steps), sites)
            self._entries = Table.of(entries)
            self.neighbours = Table.of(self.pattern.columns[entries[1:]].T[order.host].astype(np.int32))
            return
        wrapped = [tuple((step % shape).tolist()) for step in steps]
        columns, self._entries = Table.several(2, partial(_sorted_couplings, shape, wrapped, order))
        self.pattern = LazyPattern.regular(columns, (sites, sites), len(set(wrapped)), colours, symmetric=True)
        self.neighbours = order.then(partial(_neighbours, shape, wrapped[1:]))

    @property
    def addresses(self) -> NDArray:
        """`neighbours` with their ranks."""
        return cast(SplitPattern, self.pattern).addresses()[self._entries.host[1:]].T[self.order.columns]

    @cached_property
    def crossings(self) -> Crossings:
        return Crossings(cast(SplitPattern, self.pattern).team, self.addresses)

    def blocks(self, couplings: list[Tensor]) -> Tensor:
        """The pattern's blocks from fields of blocks: on site, then forward and then backward along each axis."""
        entries = self._entries.on(couplings[0].device)
        blocks = couplings[0].new_zeros((self.pattern.entries, *couplings[0].shape[-2:]))
        for targets, values in zip(entries, couplings, strict=True):
            put = blocks.index_put if transforms.active() else blocks.index_put_
            blocks = put((targets,), values.flatten(0, -3), accumulate=self.pattern.entries < entries.numel())
        return blocks

    def repeated(self, count: int) -> "Stencil":
        """For `count` lattices that do not touch, with the rows of `Pattern.repeated`. It writes no `blocks`."""
        result = object.__new__(Stencil)
        result.pattern = self.pattern.repeated(count)[0]
        result.neighbours = self.neighbours.then(
            lambda rows: (rows[:, None] * count + indexing.counting(count, rows.device)[:, None]).flatten(0, 1)
        )
        return result

    def __deepcopy__(self, memo: dict) -> "Stencil":
        return self


def _rows_at(shape: tuple[int, ...], steps: Sequence[tuple[int, ...]], order: Tensor) -> Tensor:
    """For each step, the row of z + step for all sites z in C order."""
    rows, axes = indexing.inverse(order).view(shape), range(len(shape))
    return torch.stack([rows.roll([-step[axis] for axis in axes], list(axes)).flatten() for step in steps])


def _neighbours(shape: tuple[int, ...], steps: Sequence[tuple[int, ...]], order: Tensor) -> Tensor:
    return _rows_at(shape, steps, order).T.contiguous().index_select(0, order)


def _sorted_couplings(
    shape: tuple[int, ...], steps: list[tuple[int, ...]], order: Table, device: torch.device
) -> tuple[Tensor, Tensor]:
    """The columns of the pattern, and the entry of each step and site. The first step is the one of no length."""
    distinct = list(dict.fromkeys(steps))
    limits.require(COUPLING_BYTES * len(distinct) * math.prod(shape), f"an operator on {shape} sites", device)
    reached = _rows_at(shape, distinct, order.on(device))
    # A row is short, so counting the smaller columns is quicker than sorting.
    smaller = torch.zeros_like(reached, dtype=torch.uint8)
    for columns in reached:
        smaller += (columns < reached).view(torch.uint8)
    entries = reached[0] * len(distinct) + smaller
    columns = reached.new_empty(reached.numel()).index_put_((entries,), reached)
    return columns, entries if distinct == steps else torch.stack([entries[distinct.index(step)] for step in steps])


_alive: WeakValueDictionary[tuple, Stencil] = WeakValueDictionary()


def stencil_for(shape: tuple[int, ...], reaches: tuple[int, ...], split: Split = WHOLE) -> Stencil:
    if split:  # All ranks make it together, and they would not agree on when an earlier one has been collected.
        return Stencil(shape, reaches, split)
    return _alive.get((shape, reaches)) or _alive.setdefault((shape, reaches), Stencil(shape, reaches))


class LatticeOperator(CoupledOperator):
    grid: geometry.Grid
    boundary: tuple[str, ...]
    geometric = True
    takes_neumann: ClassVar[bool] = False

    def __init__(
        self,
        like: Tensor,
        field_shape: tuple[int, ...],
        boundary: Boundary,
        reaches: tuple[int, ...] = (1,),
        split: Split = WHOLE,
    ) -> None:
        shape = field_shape[:-1]
        conditions = boundaries.parse(boundary, len(shape), neumann=self.takes_neumann)
        dtype = like.dtype.to_complex() if boundaries.is_complex(conditions) else like.dtype
        super().__init__(like.new_empty(0, dtype=dtype))
        self.__dict__["boundary"] = conditions
        self.grid = geometry.Grid(shape, boundaries.wraps(conditions))
        self.layout = Layout(field_shape, field_shape[-1], split=split)
        self._stencil = self._new_stencil(reaches)
        self.layout = replace(self.layout, order=self._stencil.order)

    def _new_stencil(self, reaches: tuple[int, ...]) -> Stencil:
        return stencil_for(self.grid.shape, reaches, self.split)

    def row_numbers(self) -> Table | None:
        split, shape, sites = self.split, self.grid.shape, self.layout.site_table
        if split:
            return sites.then(lambda own: geometry.site_numbers(split, shape, own.device).index_select(0, own))
        return sites if self.fermion else None

    @property
    def block_count(self) -> int:
        return self._stencil.pattern.entries

    def layer_counts(self, dtype: torch.dtype) -> LayerCounts:
        return self._counts_of(self._stencil.pattern)

    def is_hermitian(self) -> bool:
        return not self.fermion

    def _structure(self) -> Settings:
        block: Settings = {"split": str(self.split), "block": list(self.split.place)} if self.split else {}
        return {"kind": self.kind, "pattern": self._stencil.pattern.checksum, "boundary": list(self.boundary), **block}

    def extra_repr(self) -> str:
        lattice = "×".join(map(str, self.split.whole(self.grid.shape))) + (f" split {self.split}" if self.split else "")
        boundary = "/".join(dict.fromkeys(self.boundary))
        return f"{lattice}, N={self.field_shape[-1]}, {self._mass_repr()}, {boundary}"

    def _matrix_of(self, on_site: Tensor, hops: Tensor, quaternion: bool) -> BlockMatrix:
        """The Hermitian matrix with these blocks on the diagonal and from z + mu to z."""
        forward = boundaries.applied(hops, self.boundary, split=self.split)
        backward = [adjoint(self.split.roll(hop, 1, mu), quaternion) for mu, hop in enumerate(forward)]
        return BlockMatrix(
            self._stencil.pattern, self._stencil.blocks([on_site, *forward, *backward]), quaternion, True
        )


def contrast_of(strengths: Sequence[Tensor]) -> Tensor:
    """The strongest bond over the weakest, given those along each axis. Bonds that leave the lattice do not count,
    since an open boundary is no obstacle."""
    inner = torch.cat([bond.detach().narrow(mu, 0, bond.shape[mu] - 1).flatten() for mu, bond in enumerate(strengths)])
    if not len(inner):
        return inner.new_ones(())
    weakest = inner.amin()
    return (inner.amax() / weakest).where(weakest > 0, math.inf)


def own_block(links: Array) -> Tensor:
    return inputs.as_tensor(local(links), "links")


class GaugeOperator(LatticeOperator):
    """An operator in a gauge background."""

    smearing_reach: ClassVar[int] = 1
    """How many sites one step of Gaussian smearing moves its fields by."""

    def __init__(self, links: Array, boundary: Boundary, reaches: tuple[int, ...] = (1,)) -> None:
        checked, split = gauge.block_of(links)
        self._check_links(links if split and isinstance(links, Tensor) else checked)
        self._check_split(split, split.whole(checked.shape[1:-2]), max(reaches))
        like = checked.new_empty(0, dtype=checked.dtype.to_complex()) if self.fermion else checked
        super().__init__(like, tuple(checked.shape[1:-1]), boundary, reaches, split)
        self._hold("link_parts", links, own_block)

    @property
    def links(self) -> Tensor:
        return self.split.distributed(self.own_links, 1)

    @property
    def own_links(self) -> Tensor:
        """The links of this rank's block."""
        return self._held("link_parts")

    @property
    def spins(self) -> int:
        """How many colour vectors a site has. With more than one, fields have an axis for them before the colours."""
        return self.layout.components // self.field_shape[-1]

    def gauge_field(self) -> Tensor:
        return self.links

    def smearing_links(self) -> Tensor:
        """The links of this rank's block on which its fields are smeared, unless the caller gives others."""
        return self.own_links

    def _check_split(self, split: Split, whole: tuple[int, ...], reach: int) -> None:
        """Refuse a split of the `whole` lattice that this operator cannot have."""

    def _check_links(self, links: Tensor) -> None:
        raise NotImplementedError
