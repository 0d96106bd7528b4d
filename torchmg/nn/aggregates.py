"""Layers whose sites are aggregates, boxes of finer sites, each with many components as fermions need."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise, product
from typing import cast

import numpy as np
from numpy.typing import NDArray

from torchmg import sparse
from torchmg.lattice import geometry
from torchmg.nn.gathering import Gathering
from torchmg.operators import Dirac, NativeOperator, tiles
from torchmg.operators.coarse import Galerkin
from torchmg.operators.stencil import Stencil
from torchmg.runtime import inputs
from torchmg.runtime.inputs import InputError
from torchmg.sparse import Pattern, SplitPattern
from torchmg.split import WHOLE, Split
from torchmg.split.exchange import address, rank_of

MAX_WIDTH = 256
SMALL_LAYER = 4096
"""Beyond the first coarse layer, one of at most so many unknowns is gathered: its messages would outlast its work."""

LayerSize = tuple[tuple[int, ...], int]
"""The number of aggregates along each axis of the whole lattice, and the width of the coarse sites that they become."""


@dataclass(frozen=True, eq=False)
class Sites:
    """Sites, given by their C-order index in `shape`, with `width` components for each of their `chiralities`.

    Kernels hold a block in registers, so wide sites are split over several rows of `block` components. On a layer that
    is `split` among ranks, the sites and the shape are those of this rank's block.
    """

    shape: tuple[int, ...]
    sites: NDArray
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

    @cached_property
    def block(self) -> int:
        return tiles.side_for(self.width)

    @property
    def site_rows(self) -> int:
        return self.chiralities * self.width // self.block

    @property
    def rows(self) -> int:
        return len(self.sites) * self.site_rows

    @property
    def even_rows(self) -> int:
        """The number of rows on even sites. If the lattice has no checkerboard, because an extent above 1 is odd, all
        count."""
        return self.colours[1] * self.site_rows if len(self.colours) == 3 else self.rows

    @cached_property
    def row_table(self) -> NDArray:
        """The rows of each site."""
        if not self.swept:
            return np.arange(self.rows).reshape(-1, self.site_rows)
        spans = [np.arange(first * self.site_rows, last * self.site_rows) for first, last in pairwise(self.colours)]
        return np.concatenate([span.reshape(self.site_rows, len(span) // self.site_rows).T for span in spans])

    @property
    def row_colours(self) -> tuple[int, ...]:
        strides = np.diff(self.colours)[:, None] if self.swept else 1
        firsts = np.array(self.colours[:-1])[:, None] * self.site_rows + strides * np.arange(self.site_rows)
        return (*firsts.ravel().tolist(), self.rows)

    def is_like(self, other: "Sites") -> bool:
        mine, theirs = ((sites.shape, sites.chiralities, sites.width, sites.swept) for sites in (self, other))
        return mine == theirs and np.array_equal(self.sites, other.sites)

    def row_numbers(self) -> NDArray:
        """The number of each row, if the whole layer is counted site by site in C order."""
        numbers = np.empty(self.rows, np.int64)
        sites = self.split.site_numbers(self.shape)[self.sites] if self.split else self.sites.astype(np.int64)
        numbers[self.row_table] = sites[:, None] * self.site_rows + np.arange(self.site_rows)
        return numbers

    def owners(self, counts: tuple[int, ...]) -> NDArray:
        """The box of each site, in C order, for so many boxes along each axis."""
        shape, counts = (self.lattices, *self.shape), (self.lattices, *counts)
        places = zip(np.unravel_index(self.sites, shape), counts, shape, strict=True)
        return np.ravel_multi_index(tuple(place * count // extent for place, count, extent in places), counts)

    def smallest_box(self, counts: tuple[int, ...]) -> int:
        """The components of one chirality in the smallest box, if the whole lattice has so many boxes along each
        axis."""
        counts = self.split.block(counts)
        return int(np.bincount(self.owners(counts), minlength=self.lattices * math.prod(counts)).min()) * self.width

    def coarsened(self, counts: tuple[int, ...], width: int, swept: Pattern | None, stays_split: bool) -> "Aggregates":
        """Aggregates on a checkerboard, or coloured for Gauss-Seidel from the pattern `swept` of this layer."""
        sites, colours = self._coloured(counts, swept)
        whole = Sites(counts, sites, self.chiralities, width, colours, swept is not None, lattices=self.lattices)
        whole = replace(whole, diagonals=self.diagonals)
        if not self.split:
            return Aggregates(self, whole, whole, swept)
        shape = self.split.block(counts)
        places = geometry.inverse_order(sites)[self.split.site_numbers(shape)]
        if stays_split:  # A rank keeps the whole layer's order and all its colours, even those that it has no site of.
            order = np.argsort(places)
            bounds = tuple(np.searchsorted(places[order], colours).tolist())
            own = replace(whole, shape=shape, sites=order, colours=bounds, split=self.split)
            return Aggregates(self, own, own, swept)
        own = Sites(shape, np.arange(len(places)), self.chiralities, width, (0, len(places)), split=self.split)
        rows = self.split.collected(whole.row_table[places].ravel())
        return Aggregates(self, whole, own, swept, Gathering(self.split, rows, whole.row_colours))

    def _coloured(self, counts: tuple[int, ...], swept: Pattern | None) -> tuple[NDArray, tuple[int, ...]]:
        """All the boxes, sorted by colour."""
        if swept is None:
            order, colours = geometry.sort_by_colour(geometry.site_colours(counts, diagonals=self.diagonals))
            return geometry.interleaved(order, len(order), self.lattices), tuple(self.lattices * at for at in colours)
        owners, shape = np.empty(self.rows, np.int32), self.split.block(counts)
        owners[self.row_table] = self.owners(shape)[:, None]
        members = Pattern(np.arange(self.rows + 1), owners, self.lattices * math.prod(shape))
        graph = members.transposition[0].times(swept, members)
        if self.split:
            graph = Gathering(self.split, self.split.collected(self.split.site_numbers(shape)), ()).pattern(graph)[0]
        return graph.colour_order()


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
    def groups(self) -> NDArray:
        """The group of each fine row."""
        fine, boxes = self.fine, geometry.inverse_order(self.boxes.sites)[self.fine.owners(self.boxes.shape)]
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
        columns = self.boxes.row_table.reshape(-1, count)[self.groups]
        return Pattern(np.arange(self.fine.rows + 1) * count, columns.ravel(), self.boxes.rows)

    @cached_property
    def couplings(self) -> Pattern:
        """The pattern of the coarse operator's rows on the boxes."""
        import scipy.sparse

        if self.swept is not None:
            return sparse.galerkin_pattern(self.swept, self.pattern, self.boxes.row_colours)
        if self.fine.split:
            return self._split_couplings()
        full = np.ones((self.coarse.site_rows,) * 2, bool)
        near = _touching(self.coarse.shape) if self.coarse.diagonals else Stencil(self.coarse.shape, (1,)).pattern
        near = near.repeated(self.coarse.lattices)[0]
        return Pattern.of(scipy.sparse.kron(near.to_scipy(), full, "csr"))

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


def _touching(shape: tuple[int, ...]) -> Pattern:
    """Couples each site of a torus to the 3^d around it, in the order of their colours."""
    order = geometry.sort_by_colour(geometry.site_colours(shape, diagonals=True))[0]
    rows, axes = geometry.inverse_order(order).reshape(shape), range(len(shape))
    table = np.stack([np.roll(rows, steps, axes).ravel() for steps in product((-1, 0, 1), repeat=len(shape))], axis=1)
    return Pattern.from_table(table[order], len(order))


def finest_sites(operator: Dirac) -> Sites:
    """The sites that a fermion's first boxes are made of."""
    sites, components = operator.layout.site_order, operator.layout.components
    on_its_lattice = partial(Sites, operator.grid.shape, split=operator.split, lattices=operator.layout.members or 1)
    if operator.reduced().has_entries:  # It is coarsened itself, and its coarse operators are swept by Gauss-Seidel.
        return on_its_lattice(sites[: operator.evens], 1, components)
    return on_its_lattice(sites, 2, components // 2, reach=operator.reach, diagonals=operator.has_diagonal_hops)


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
        steps.append(step := layer.coarsened(counts, width, pattern, stays_split=index < split_count))
        layer = step.coarse
        pattern = pattern and step.couplings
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
    return layer.coarsened(counts, width, swept, stays_split=False)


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
