"""Layers whose sites are aggregates, boxes of finer sites, each with many components as fermions need."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise, product
from typing import cast

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchmg import sparse
from torchmg.lattice import geometry
from torchmg.nn.gathering import Gathering
from torchmg.operators import Dirac, NativeOperator, tiles
from torchmg.operators.coarse import Galerkin
from torchmg.operators.stencil import Stencil
from torchmg.runtime import inputs
from torchmg.runtime.inputs import InputError
from torchmg.sparse import LazyPattern, Pattern, SplitPattern, Table, indexing
from torchmg.sparse.tables import HOST
from torchmg.split import WHOLE, Split
from torchmg.split.exchange import address, rank_of

MAX_WIDTH = 256
SMALL_LAYER = 4096
"""Beyond the first coarse layer, one of at most so many unknowns is gathered: its messages would outlast its work."""

LayerSize = tuple[tuple[int, ...], int]
"""The number of aggregates along each axis of the whole lattice, and the width of the coarse sites that they become."""


@dataclass(frozen=True, eq=False)
class Sites:
    """So many sites, whose `order` has their C-order indices in `shape`, with `width` components for each of their
    `chiralities`. They are all the sites of that shape, or the even ones.

    Kernels hold a block in registers, so wide sites are split over several rows of `block` components. On a layer that
    is `split` among ranks, the sites and the shape are those of this rank's block.
    """

    shape: tuple[int, ...]
    order: Table
    count: int
    chiralities: int
    width: int
    colours: tuple[int, ...] = ()
    """The sites at which colours start and end."""
    swept: bool = False
    """Whether Gauss-Seidel sweeps the layer. Each of a site's rows is then in a colour of its own."""
    split: Split = WHOLE
    lattices: int = 1
    """A batch of operators has a lattice of this shape for each member. Their sites are counted one after the other."""
    reach: int = 1
    """The most steps along an axis that a coupling takes, where the layer is not `swept`."""
    diagonals: bool = False
    """Whether a coupling of such a layer takes steps along several axes. Those of the coarser layers then do too."""

    @property
    def sites(self) -> NDArray:
        return self.order.host

    @cached_property
    def block(self) -> int:
        return tiles.side_for(self.width)

    @property
    def site_rows(self) -> int:
        return self.chiralities * self.width // self.block

    @property
    def rows(self) -> int:
        return self.count * self.site_rows

    @property
    def even_rows(self) -> int:
        """The number of rows on even sites. If the lattice has no checkerboard, because an extent above 1 is odd, all
        count."""
        return self.colours[1] * self.site_rows if len(self.colours) == 3 else self.rows

    @property
    def row_table(self) -> NDArray:
        return Table(self.rows_of_sites).host

    def rows_of_sites(self, device: torch.device) -> Tensor:
        """`(sites, site_rows)`"""
        rows = indexing.counting(self.rows, device)
        if not self.swept:
            return rows.view(-1, self.site_rows)
        spans = rows.split((np.diff(self.colours) * self.site_rows).tolist())
        return torch.cat([span.view(self.site_rows, len(span) // self.site_rows).T for span in spans])

    def by_row(self, values: Tensor) -> Tensor:
        """Values `(sites, site_rows or 1)` in the order of the rows."""
        values = values.expand(-1, self.site_rows)
        if not self.swept:
            return values.flatten()
        return torch.cat([colour.T.flatten() for colour in values.split(np.diff(self.colours).tolist())])

    @property
    def row_colours(self) -> tuple[int, ...]:
        strides = np.diff(self.colours)[:, None] if self.swept else 1
        firsts = np.array(self.colours[:-1])[:, None] * self.site_rows + strides * np.arange(self.site_rows)
        return (*firsts.ravel().tolist(), self.rows)

    def is_like(self, other: "Sites") -> bool:
        mine, theirs = ((sites.shape, sites.chiralities, sites.width, sites.swept) for sites in (self, other))
        return mine == theirs and (self.order is other.order or np.array_equal(self.sites, other.sites))

    def row_numbers(self) -> Table:
        """The number of each row, if the whole layer is counted site by site in C order."""

        def compute(sites: Tensor) -> Tensor:
            if self.split:
                sites = geometry.site_numbers(self.split, self.shape, sites.device).index_select(0, sites)
            return self.by_row(sites.long()[:, None] * self.site_rows + indexing.counting(self.site_rows, sites.device))

        return self.order.then(compute)

    def owners(self, counts: tuple[int, ...], device: torch.device) -> Tensor:
        """The box of each site, in C order, for so many boxes along each axis."""
        shape, counts = (self.lattices, *self.shape), (self.lattices, *counts)
        terms = [_boxes_along(shape[mu], counts[mu]) * math.prod(counts[mu + 1 :]) for mu in range(len(shape))]
        return geometry.over_sites(terms, device).index_select(0, self.order.on(device))

    def smallest_box(self, counts: tuple[int, ...]) -> int:
        """The components of one chirality in the smallest box, if the whole lattice has so many boxes along each
        axis."""
        kinds = map(_kinds_of_side, self.shape, self.split.block(counts))
        boxes = [[math.prod(numbers) for numbers in zip(*sides, strict=True)] for sides in product(*kinds)]
        if self.count == self.lattices * math.prod(self.shape):
            return min(volume for volume, _ in boxes) * self.width
        return min((volume + excess) // 2 for volume, excess in boxes) * self.width

    def coarsened(
        self, counts: tuple[int, ...], width: int, swept: Pattern | None, stays_split: bool, device: torch.device = HOST
    ) -> "Aggregates":
        """Aggregates on a checkerboard, or coloured for Gauss-Seidel from the pattern `swept` of this layer. Products
        with that are worked out on the device."""
        sites, colours = self._coloured(counts, swept, device)
        whole = Sites(
            counts, sites, colours[-1], self.chiralities, width, colours, swept is not None, lattices=self.lattices
        )
        whole = replace(whole, diagonals=self.diagonals)
        if not self.split:
            return Aggregates(self, whole, whole, swept)
        shape = self.split.block(counts)
        places = geometry.inverse_order(sites.host)[self.split.site_numbers(shape)]
        if stays_split:  # A rank keeps the whole layer's order and all its colours, even those that it has no site of.
            mine = np.argsort(places)
            bounds = tuple(np.searchsorted(places[mine], colours).tolist())
            own = replace(whole, shape=shape, order=Table.of(mine), count=len(mine), colours=bounds, split=self.split)
            return Aggregates(self, own, own, swept)
        order = Table(partial(indexing.counting, len(places)))
        own = Sites(shape, order, len(places), self.chiralities, width, (0, len(places)), split=self.split)
        rows = self.split.collected(whole.row_table[places].ravel())
        return Aggregates(self, whole, own, swept, Gathering(self.split, rows, whole.row_colours))

    def _coloured(
        self, counts: tuple[int, ...], swept: Pattern | None, device: torch.device
    ) -> tuple[Table, tuple[int, ...]]:
        """All the boxes, sorted by colour."""
        if swept is None:
            order, colours = geometry.colour_order(counts, diagonals=self.diagonals)
            return geometry.interleaved(order, colours[-1], self.lattices), tuple(self.lattices * at for at in colours)
        shape = self.split.block(counts)
        owners = Table(lambda device: self.by_row(self.owners(shape, device).int()[:, None]))
        members = LazyPattern.regular(owners, (self.rows, self.lattices * math.prod(shape)), 1)
        graph = members.transposed.times(swept, members, device=device)
        if self.split:
            graph = Gathering(self.split, self.split.collected(self.split.site_numbers(shape)), ()).pattern(graph)[0]
        boxes, colours = graph.colour_order()
        return Table.of(boxes), colours


def _boxes_along(extent: int, count: int) -> NDArray:
    """The box of each coordinate along an axis."""
    return np.arange(extent) * count // extent


def _kinds_of_side(extent: int, count: int) -> set[tuple[int, int]]:
    """The lengths of the boxes along an axis, each with its even coordinates less its odd ones. Both multiply."""
    boxes = _boxes_along(extent, count)
    even, odd = (np.bincount(boxes[parity::2], minlength=count) for parity in (0, 1))
    return set(zip((even + odd).tolist(), (even - odd).tolist(), strict=True))


@dataclass(frozen=True, eq=False)
class Aggregates:
    """One step down. A column of the interpolation covers a "group", which is one chirality of one box.

    The `boxes` are the `coarse` sites, unless those are gathered: then they are the ones that lie on this rank.
    """

    fine: Sites
    coarse: Sites
    boxes: Sites
    swept: Pattern | None
    """The pattern of the fine layer, if that has more than nearest neighbours."""
    gathering: Gathering | None = None

    @cached_property
    def groups(self) -> Table:
        """The group of each fine row."""
        return Table(partial(_groups, self.fine, self.boxes))

    @cached_property
    def members(self) -> Table:
        """The fine rows of each group, filled up with -1."""
        return self.groups.then(_members)

    @cached_property
    def pattern(self) -> Pattern:
        boxes, count = self.boxes, self.coarse.width // self.coarse.block
        columns = self.groups.then(
            lambda groups: boxes.rows_of_sites(groups.device).reshape(-1, count).index_select(0, groups).flatten()
        )
        return LazyPattern.regular(columns, (self.fine.rows, boxes.rows), count)

    @property
    def couplings(self) -> Pattern:
        """The pattern of the coarse operator's rows on the boxes."""
        return self.couplings_on(HOST)

    def couplings_on(self, device: torch.device) -> Pattern:
        """If they are a product that is not yet known, this device works it out."""
        if self.swept is None:
            return self._couplings_of_neighbours
        return sparse.galerkin_pattern(self.swept, self.pattern, self.boxes.row_colours, device=device)

    @cached_property
    def _couplings_of_neighbours(self) -> Pattern:
        if self.fine.split:
            return self._split_couplings()
        coarse = self.coarse
        near = _touching(coarse.shape) if coarse.diagonals else Stencil(coarse.shape, (1,)).pattern
        size, length = coarse.site_rows, near.entries // near.height

        def compute(columns: Tensor) -> Tensor:
            lattices, within = (indexing.counting(count, columns.device) for count in (coarse.lattices, size))
            sites = columns.view(-1, 1, length) * coarse.lattices + lattices[:, None]
            return (sites.view(-1, 1, length, 1) * size + within).expand(-1, size, -1, -1).flatten()

        columns = near.table("columns").then(compute)
        return LazyPattern.regular(columns, (coarse.rows, coarse.rows), length * size, symmetric=True)

    def _split_couplings(self) -> Pattern:
        boxes, split, within = self.boxes, self.fine.split, np.arange(self.boxes.site_rows)
        near = cast(SplitPattern, Stencil(boxes.shape, (1,), split).pattern)
        # The stencil sorts every block alike, and these sites are in the order of the whole layer's colours.
        places = geometry.inverse_order(boxes.sites)[geometry.sort_by_colour(geometry.site_colours(boxes.shape))[0]]
        theirs = np.concatenate([places[near.inner.columns], near.ghosts.integers(places)[near.outer.columns]])
        first_columns = address(rank_of(near.addresses()), theirs * len(within))
        rows, columns = np.broadcast_arrays(
            places[near.rows(), None, None] * len(within) + within[:, None], first_columns[:, None, None] + within
        )
        return SplitPattern.at(split, rows.ravel(), columns.ravel(), (boxes.rows, boxes.rows))[0]

    def __deepcopy__(self, memo: dict) -> "Aggregates":
        return self


def _groups(fine: Sites, boxes: Sites, device: torch.device) -> Tensor:
    places = indexing.inverse(boxes.order.on(device)).index_select(0, fine.owners(boxes.shape, device))
    chirality = indexing.counting(fine.site_rows, device) // (fine.width // fine.block)
    return fine.by_row(places.int()[:, None] * fine.chiralities + chirality)


def _members(groups: Tensor) -> Tensor:
    sizes = groups.bincount()
    used = indexing.counting(int(sizes.max()), groups.device) < sizes[:, None]
    return torch.full_like(used, -1, dtype=torch.int64).masked_scatter_(used, indexing.stable_order(groups))


def _touching(shape: tuple[int, ...]) -> Pattern:
    """Couples each site of a torus to the 3^d around it, in the order of their colours."""
    order = geometry.sort_by_colour(geometry.site_colours(shape, diagonals=True))[0]
    rows, axes = geometry.inverse_order(order).reshape(shape), range(len(shape))
    table = np.stack([np.roll(rows, steps, axes).ravel() for steps in product((-1, 0, 1), repeat=len(shape))], axis=1)
    return Pattern.from_table(table[order], len(order))


def finest_sites(operator: Dirac) -> Sites:
    """The sites that a fermion's first boxes are made of."""
    sites, components, evens = operator.layout.site_table, operator.layout.components, operator.evens
    on_its_lattice = partial(Sites, operator.grid.shape, split=operator.split, lattices=operator.layout.members or 1)
    if operator.reduced().has_entries:  # It is coarsened itself, and its coarse operators are swept by Gauss-Seidel.
        return on_its_lattice(sites.then(lambda order: order[:evens]), evens, 1, components)
    return on_its_lattice(
        sites, operator.layout.sites, 2, components // 2, reach=operator.reach, diagonals=operator.has_diagonal_hops
    )


def require_whole_boxes(split: Split, lattice: tuple[int, ...], counts: tuple[int, ...], least: int = 2) -> None:
    """No box may lie on two ranks. A fermion's blocks have even extents too, of at `least` so many sites."""

    def fits(axis: int, ranks: int) -> bool:
        return counts[axis] % ranks == 0 and lattice[axis] // ranks % 2 == 0 and lattice[axis] // ranks >= least

    split.require(lattice, fits, f"cuts through the {'×'.join(map(str, counts))} aggregates of")


def stacked_aggregates(operator: Dirac, plan: Sequence[LayerSize]) -> list[Aggregates]:
    """The steps down from a fermion's lattice."""
    layer, schur, steps = finest_sites(operator), operator.reduced(), list[Aggregates]()
    pattern = schur.matrix(schur.exact_dtype).pattern if schur.has_entries else None
    split_count = split_layers(layer.chiralities, operator.split, plan)
    for index, (counts, width) in enumerate(plan):
        _check_boxes(layer, counts, width)
        steps.append(step := layer.coarsened(counts, width, pattern, index < split_count, operator.device))
        layer = step.coarse
        pattern = pattern and step.couplings_on(operator.device)
        pattern = step.gathering.pattern(pattern)[0] if pattern and step.gathering else pattern
    return steps


def sites_of(operator: NativeOperator) -> Sites | None:
    """The sites that the next boxes are made of, if the operator is a fermion's on any layer."""
    whole = operator.unreduced()
    if isinstance(whole, Dirac):
        return finest_sites(whole)
    above = whole.interpolation.aggregates if isinstance(whole, Galerkin) else None
    return above.coarse if isinstance(above, Aggregates) else None


def aggregates_on(operator: NativeOperator, untrusted: Sequence) -> Aggregates:
    """One step down from a layer that is not split, to a `LayerSize` from a file."""
    if (layer := sites_of(operator)) is None:
        raise InputError("only a fermion's layers are made of boxes")
    counts, width = checked_layer_size(untrusted)
    _check_boxes(layer, counts, width)
    reduced = operator.unreduced().reduced()
    swept = reduced.matrix(reduced.dtype).pattern if reduced.has_entries else None
    return layer.coarsened(counts, width, swept, stays_split=False, device=operator.device)


def checked_layer_size(untrusted: Sequence) -> LayerSize:
    counts, width = untrusted
    return tuple(inputs.integer(count, "a number of boxes", 1) for count in counts), inputs.integer(width, "a width", 1)


def _check_boxes(layer: Sites, counts: tuple[int, ...], width: int) -> None:
    shape = layer.split.whole(layer.shape)
    fits = len(counts) == len(shape) and all(count <= extent for count, extent in zip(counts, shape, strict=True))
    if not fits or width > min(layer.smallest_box(counts), MAX_WIDTH):
        raise InputError("the boxes of a layer do not fit the layer above")
    # Among three boxes or fewer, each is a neighbour of the others.
    if any(count > 3 and extent // count < layer.reach for count, extent in zip(counts, shape, strict=True)):
        raise InputError(
            f"the operator couples sites that are {layer.reach} steps apart, which reaches beyond the next box; give "
            f"fit a box of at least {layer.reach}"
        )


def split_layers(chiralities: int, split: Split, plan: Sequence[LayerSize]) -> int:
    """How many coarse layers stay split. The next is gathered, and so is the last in any case."""
    for index, ((shape, width), (counts, _)) in enumerate(pairwise(plan)):
        is_small = index > 0 and math.prod(shape) * chiralities * width <= SMALL_LAYER
        if not split or is_small or not can_stay_split(split, shape, counts):
            return index
    return len(plan) - 1


def can_stay_split(split: Split, shape: tuple[int, ...], counts: tuple[int, ...]) -> bool:
    """Whether the next boxes of a layer lie within ranks, and each rank has both even and odd sites."""
    return math.prod(shape) > split.size and not any(np.remainder(counts, split.counts))
