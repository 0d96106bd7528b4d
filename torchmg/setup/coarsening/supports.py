"""The result of choosing coarse points."""

from dataclasses import dataclass

from numpy.typing import NDArray

from torchmg.sparse import Pattern


@dataclass(frozen=True)
class Supports:
    """The pattern of an interpolation, the colours of its coarse sites, and the fine row at the centre of each.

    `weights` say how each site is first divided between the coarse sites that reach it; without them, evenly.
    """

    pattern: Pattern
    colours: tuple[int, ...]
    centres: NDArray
    weights: NDArray | None = None
    descents: int = 2
    """Steps that lower the weights' energy. Each site's problem is local, and more do not improve the cycle."""
