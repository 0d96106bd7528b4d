"""The result of choosing coarse points."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from torchmg.lattice.geometry import inverse_order, sort_by_colour
from torchmg.sparse import Pattern, Table


@dataclass(frozen=True)
class Supports:
    """The pattern of an interpolation, the colours of its coarse sites, and the fine row at the centre of each.

    `weights` say how each site is first divided between the coarse sites that reach it; without them, evenly.
    """

    pattern: Pattern
    colours: tuple[int, ...]
    centre_rows: NDArray | Table
    weights: NDArray | None = None
    descents: int = 2
    """Steps that lower the weights' energy. Each site's problem is local, and more do not improve the cycle."""

    @property
    def centres(self) -> NDArray:
        return np.asarray(self.centre_rows)

    def repeated(self, count: int) -> "Supports":
        """The same supports, without weights, for each member of a batch of operators."""
        centres = (self.centres[:, None] * count + np.arange(count, dtype=self.centres.dtype)).ravel()
        colours = tuple(count * bound for bound in self.colours)
        return Supports(self.pattern.repeated(count)[0], colours, centres, descents=self.descents)


@dataclass(frozen=True)
class Channels:
    """The rows of a coarse layer that has several for each site. Those of one site are coupled, so they differ in
    colour."""

    places: NDArray
    """The row of each channel and site, `(channels, sites)`."""
    sites: NDArray
    """The site of each row."""
    colours: tuple[int, ...]

    @classmethod
    def of(cls, site_colours: tuple[int, ...], count: int) -> "Channels":
        """For sites that are sorted by colour, with these bounds."""
        colour = np.repeat(np.arange(len(site_colours) - 1), np.diff(site_colours))
        order, colours = sort_by_colour(count * colour + np.arange(count)[:, None])
        return cls(inverse_order(order).reshape(count, -1), order % len(colour), colours)
