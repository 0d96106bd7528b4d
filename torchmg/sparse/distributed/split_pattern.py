"""The pattern of a matrix whose rows and columns are divided among ranks. This file has the work on indices."""

from __future__ import annotations

import zlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from torchmg.sparse.pattern import Pattern
from torchmg.split.exchange import Exchange, Ghosts, address, rank_of, row_of
from torchmg.split.team import Team


class SplitPattern(Pattern):
    """This rank's rows. The `inner` entries are in its own columns, and the `outer` ones in those of its `ghosts`.

    A matrix stores the blocks of the inner entries first. There are no `offsets`, so no kernel can take this pattern by
    mistake. Making one, and deriving another from it, takes all ranks.
    """

    ghosts: Ghosts

    def __init__(self, inner: Pattern, outer: Pattern, ghosts: Ghosts) -> None:
        self.inner, self.outer, self.ghosts = inner, outer, ghosts
        self.height, self.width, self.colours = inner.height, inner.width, inner.colours
        self.entries = inner.entries + outer.entries
        self._derived = {}

    @classmethod
    def at(
        cls,
        team: Team,
        rows: NDArray,
        addresses: NDArray,
        shape: tuple[int, int],
        colours: tuple[int, ...] | None = None,
    ) -> tuple[SplitPattern, NDArray]:
        """The pattern with entries in these rows and columns, which may repeat, and the entry that each has become."""
        own = rank_of(addresses) == team.rank
        slots = np.empty(len(rows), np.int64)
        foreign, columns = np.unique(addresses[~own], return_inverse=True)
        inner, slots[own] = _compressed(rows[own], row_of(addresses[own]), shape, colours)
        outer, later = _compressed(rows[~own], columns, (shape[0], len(foreign)))
        slots[~own] = inner.entries + later
        return cls(inner, outer, Ghosts(team, foreign)), slots

    @property
    def team(self) -> Team:
        return self.ghosts.team

    @property
    def columns(self) -> NDArray:  # type: ignore[override]
        """The column of each entry, as the rank that owns that column counts it."""
        return row_of(self.addresses())

    @property
    def diagonal(self) -> NDArray:
        return self.inner.diagonal

    @cached_property
    def checksum(self) -> int:
        return zlib.crc32(self.addresses().data, self.inner.checksum)

    @cached_property
    def border(self) -> tuple[NDArray, Pattern]:
        """The rows that have outer entries, and `outer` with those rows alone."""
        rows = np.flatnonzero(np.diff(self.outer.offsets)).astype(np.int32)
        return rows, Pattern(np.r_[self.outer.offsets[rows], self.outer.entries], self.outer.columns, self.outer.width)

    def rows(self) -> NDArray:
        return np.concatenate([self.inner.rows(), self.outer.rows()])

    def addresses(self) -> NDArray:
        return np.concatenate([address(self.team.rank, self.inner.columns), self.ghosts.addresses[self.outer.columns]])

    @cached_property
    def reflection(self) -> tuple[SplitPattern, NDArray, Exchange, NDArray]:
        """The transposed pattern; the outer entries as they are sent; their way; the arrivals in their new order."""
        theirs = self.ghosts.addresses[self.outer.columns]
        sent = np.argsort(rank_of(theirs), kind="stable")
        way = Exchange.to(self.team, rank_of(theirs[sent]))
        pairs = np.stack([row_of(theirs), address(self.team.rank, self.outer.rows())], axis=1)
        rows, addresses = way.integers(pairs[sent]).T
        beyond, slots = SplitPattern.at(self.team, rows, addresses, (self.width, self.height))
        return SplitPattern(self.inner.transposed, beyond.outer, beyond.ghosts), sent, way, np.argsort(slots)

    def part(self, inner: Pattern, rows: range, columns: range) -> tuple[SplitPattern, NDArray]:
        """The pattern of these `inner` entries and of the outer ones in these rows and columns, which differ by rank.

        The second result lists those outer entries.
        """
        numbers = np.arange(self.width) - columns.start
        theirs = self.ghosts.integers(np.where(numbers < len(columns), numbers, -1))[self.outer.columns]
        owners = self.outer.rows()
        entries = np.flatnonzero((theirs >= 0) & (owners >= rows.start) & (owners < rows.stop))
        addresses = address(rank_of(self.ghosts.addresses)[self.outer.columns[entries]], theirs[entries])
        beyond = SplitPattern.at(self.team, owners[entries] - rows.start, addresses, (len(rows), len(columns)))[0]
        return SplitPattern(inner, beyond.outer, beyond.ghosts), self.inner.entries + entries

    def multiplied(self, factors: tuple[Pattern, ...], colours: tuple[int, ...] | None) -> Pattern:
        """`Pattern.times`, for factors among which this pattern is."""
        left, right = factors[0], factors[1].times(*factors[2:]) if len(factors) > 2 else factors[1]
        foreign = [right.ghosts.addresses] if isinstance(right, SplitPattern) else []
        if isinstance(left, SplitPattern):
            addresses = fetched(left, right).addresses
            foreign.append(addresses[rank_of(addresses) != self.team.rank])
        ghosts = Ghosts(self.team, np.unique(np.concatenate(foreign)))
        sums = [inner_of(left).times(inner_of(right)).to_scipy(), _empty(left.height, len(ghosts)).to_scipy()]
        for term in terms(left, right, ghosts):
            sums[term.outer] = sums[term.outer] + term.left.to_scipy() @ term.right.to_scipy()
        return SplitPattern(Pattern.of(sums[0], colours), Pattern.of(sums[1]), ghosts)

    def __reduce__(self) -> str | tuple:
        return self.team.__reduce__()


def inner_of(pattern: Pattern) -> Pattern:
    return pattern.inner if isinstance(pattern, SplitPattern) else pattern


@dataclass(frozen=True)
class Fetched:
    """The rows of a right factor that a left one's ghosts stand for: their entries, and the way that they come."""

    rows: NDArray
    addresses: NDArray
    sent: NDArray
    way: Exchange


def fetched(left: SplitPattern, right: Pattern) -> Fetched:
    def compute() -> Fetched:
        ghosts, team, owners = left.ghosts, left.team, right.rows()
        lengths = np.bincount(owners, minlength=right.height)
        counts, starts = lengths[ghosts.wanted], (lengths.cumsum() - lengths)[ghosts.wanted]
        sent = np.argsort(owners, kind="stable")[
            (starts - counts.cumsum() + counts).repeat(counts) + np.arange(counts.sum())
        ]
        way = Exchange.to(team, np.arange(team.size).repeat(ghosts.exchange.sent).repeat(counts))
        addresses = (
            right.addresses()[sent] if isinstance(right, SplitPattern) else address(team.rank, right.columns[sent])
        )
        return Fetched(np.arange(len(ghosts)).repeat(ghosts.integers(lengths)), way.integers(addresses), sent, way)

    return left.derived("fetched", compute, right)


@dataclass(frozen=True)
class Term:
    """A part of a product that crosses a face. It adds to the result's `outer` entries, or else to its inner ones.

    The right factor's blocks are these `entries` of the fetched rows, or else of its own outer part.
    """

    left: Pattern
    right: Pattern
    entries: NDArray
    is_fetched: bool
    outer: bool


def terms(left: Pattern, right: Pattern, ghosts: Ghosts) -> list[Term]:
    """The terms of a product that cross a face, for a result with these ghosts. Other foreign columns are dropped."""
    sources = []
    if isinstance(right, SplitPattern):
        sources.append((inner_of(left), right.outer.rows(), right.ghosts.addresses[right.outer.columns], False))
    if isinstance(left, SplitPattern):
        sources.append((left.outer, (arrived := fetched(left, right)).rows, arrived.addresses, True))
    found = []
    for factor, rows, addresses, is_fetched in sources:
        choices = (
            (rank_of(addresses) == ghosts.team.rank, row_of(addresses), right.width),
            (np.isin(addresses, ghosts.addresses), np.searchsorted(ghosts.addresses, addresses), len(ghosts)),
        )
        for outer, (chosen, columns, width) in enumerate(choices):
            if len(entries := np.flatnonzero(chosen)):
                pattern, slots = _compressed(rows[entries], columns[entries], (factor.width, width))
                found.append(Term(factor, pattern, entries[np.argsort(slots)], is_fetched, bool(outer)))
    return found


def _compressed(
    rows: NDArray, columns: NDArray, shape: tuple[int, int], colours: tuple[int, ...] | None = None
) -> tuple[Pattern, NDArray]:
    keys, slots = np.unique(address(rows, columns), return_inverse=True)
    return Pattern(np.searchsorted(rank_of(keys), np.arange(shape[0] + 1)), row_of(keys), shape[1], colours), slots


def _empty(height: int, width: int) -> Pattern:
    return Pattern(np.zeros(height + 1), np.zeros(0), width)
