"""Wilson's hops through the faces between ranks.

The spin projector (1 ∓ γ_μ) leaves half of a spinor, so the sender projects it, and only that half travels. The
receiver multiplies it by one block for each chirality, which holds the link, the way back to a whole spinor, and any
clover term that follows the hop.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchmg.runtime import transforms
from torchmg.sparse.distributed import split_products
from torchmg.sparse.distributed.split_pattern import SplitPattern
from torchmg.sparse.hopping import SIGMAS, Clover, Hopping
from torchmg.sparse.matrix import BlockMatrix
from torchmg.sparse.pattern import Pattern
from torchmg.sparse.recording import off_the_tape
from torchmg.sparse.vectors import empty_like
from torchmg.split.exchange import Ghosts, address, rank_of, row_of
from torchmg.split.team import Team


class Crossings:
    """The hops that come from other ranks. `addresses[row, step]` is the neighbour of each site, as in `Hopping`."""

    def __init__(self, team: Team, addresses: NDArray) -> None:
        self.team, self.directions = team, addresses.shape[1]
        self.rows, self.steps = np.nonzero(rank_of(addresses) != team.rank)
        self.sources = addresses[self.rows, self.steps]
        self._known: dict[tuple[range, range], tuple[SplitPattern, NDArray]] = {}
        self._ghosts: dict[tuple[range, range], tuple[Ghosts, NDArray, NDArray]] = {}

    def onto(self, rows: range, columns: range) -> tuple[SplitPattern, NDArray]:
        """A pattern from half spinors to the chiralities of these rows, and 2 hop + chirality for each of its entries.

        A rank's half spinor number `directions * site + step` is that of its site for a hop in this direction.
        """
        if (rows, columns) not in self._known:
            hops = np.flatnonzero((self.rows >= rows.start) & (self.rows < rows.stop)).repeat(2)
            sources, chiralities = self.sources[hops], np.arange(len(hops)) % 2
            halves = address(rank_of(sources), (row_of(sources) - columns.start) * self.directions + self.steps[hops])
            shape = 2 * len(rows), self.directions * len(columns)
            pattern, slots = SplitPattern.at(self.team, 2 * (self.rows[hops] - rows.start) + chiralities, halves, shape)
            self._known[rows, columns] = pattern, (2 * hops + chiralities)[np.argsort(slots)]
        return self._known[rows, columns]

    def whole_spinors(self, rows: range, columns: range) -> tuple[Ghosts, NDArray, NDArray]:
        """The spinors of other ranks that these rows need, the hops onto the rows, and the ghost that each reads."""
        if (rows, columns) not in self._ghosts:
            hops = np.flatnonzero((self.rows >= rows.start) & (self.rows < rows.stop))
            sources = address(rank_of(self.sources[hops]), row_of(self.sources[hops]) - columns.start)
            addresses, places = np.unique(sources, return_inverse=True)
            self._ghosts[rows, columns] = Ghosts(self.team, addresses), hops, places
        return self._ghosts[rows, columns]

    def __deepcopy__(self, memo: dict) -> "Crossings":
        return self


@dataclass(frozen=True, eq=False)
class SplitHopping(Hopping):
    """One rank's part of H. As a plain `Hopping` it is the `interior`, with zeros for the links of its `crossings`."""

    crossings: Crossings = field(kw_only=True)
    crossing_links: Tensor = field(kw_only=True)

    @classmethod
    def of(cls, whole: Hopping, crossings: Crossings) -> "SplitHopping":
        """From a hopping term with all its links, which are overwritten."""
        where = tuple(map(crossings.team.uploaded, (crossings.rows, crossings.steps)))
        links, put = (
            whole.links[where],
            whole.links.index_put if transforms.tracked(whole.links) else whole.links.index_put_,
        )
        return cls(
            whole.neighbours, put(where, links.new_zeros(())), whole.evens, crossings=crossings, crossing_links=links
        )

    def interior(self) -> Hopping:
        return Hopping(self.neighbours, self.links, self.evens, self.prepared, self.compact)

    def all_links(self, step: int) -> Tensor:
        hops, upload = np.flatnonzero(self.crossings.steps == step), self.crossings.team.uploaded
        return self.links[:, step].index_put((upload(self.crossings.rows[hops]),), self.crossing_links[upload(hops)])

    def start(
        self, multiply: Callable, x: Tensor, factor: float, parity: int | None, clover: Clover | None
    ) -> Callable[[Tensor], Tensor]:
        """Sends x's half spinors. The result adds `factor` times the hops from other ranks to the interior's."""
        off_the_tape()
        pattern, hops = self.crossings.onto(*self.spans(parity))
        spins, batch, after = self.dimensions // 2, x.shape[2], clover.matrix if clover and clover.of_hop else None
        halves = multiply(self._projection(pattern), x.reshape(-1, spins, batch)).view(-1, self.components // 2, batch)
        arrived = pattern.ghosts.exchange.start(halves, empty_like)

        def finish(y: Tensor) -> Tensor:
            by_halves, arrival = y.view(2 * len(y), -1, batch), self._arrival(pattern, hops, after)
            return split_products.add_to_border(multiply, by_halves, pattern, arrival, arrived(), factor).view(y.shape)

        return finish

    def _projectors(self) -> NDArray:
        """The spin matrices (1, ∓σ_μ), by step and chirality."""
        sigmas = np.concatenate([-SIGMAS[self.dimensions], SIGMAS[self.dimensions]])
        return np.stack([np.broadcast_to(np.eye(sigmas.shape[1]), sigmas.shape), sigmas], axis=1)

    def _projection(self, pattern: SplitPattern) -> BlockMatrix:
        """h = ψ₊ ∓ σ_μ ψ₋, with a row for each colour of each half spinor that is sent."""
        if (key := ("projection", pattern)) not in self.prepared:
            colours, (sites, steps) = self.links.shape[-1], np.divmod(pattern.ghosts.wanted, 2 * self.dimensions)
            columns = (2 * sites[:, None, None] + np.arange(2)) * colours + np.arange(colours)[:, None]
            rows = Pattern(
                np.arange(0, columns.size + 1, 2), columns.ravel(), pattern.width // self.dimensions * colours
            )
            blocks = self._projectors()[steps.repeat(colours)]
            with transforms.outside():
                self.prepared[key] = BlockMatrix(rows, torch.from_numpy(blocks).flatten(0, 1).to(self.links))
        return self.prepared[key]

    def _arrival(self, pattern: SplitPattern, hops: NDArray, clover: BlockMatrix | None) -> BlockMatrix:
        """clover × link × (1, ∓σ_μ†), for each chirality of each hop."""
        tracked, kept = transforms.tracked(self.crossing_links), self.prepared if clover is None else clover.prepared
        if (key := ("arrival", pattern, tracked)) not in kept:
            spins, side = self._projectors().conj().swapaxes(2, 3), self.components // 2
            spread = torch.from_numpy(spins[self.crossings.steps[hops // 2], hops % 2]).to(self.links)
            links = self.crossing_links.index_select(0, pattern.team.uploaded(hops // 2))
            blocks = (links[:, :, None, :, None] * spread[:, None, :, None, :]).reshape(-1, side, side)
            if clover is not None:
                blocks = clover.blocks.index_select(0, pattern.team.uploaded(pattern.outer.rows())) @ blocks
            kept[key] = BlockMatrix(pattern.border[1], blocks)
        return kept[key]
