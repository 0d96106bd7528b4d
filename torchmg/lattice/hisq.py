"""The links of highly improved staggered quarks (HISQ), with MILC's coefficients."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchmg.lattice import colour
from torchmg.lattice.smearing import lower, staples, upper
from torchmg.split import WHOLE, Split

COPIES = 8
"""About how many gauge fields the construction holds at once."""


@dataclass(frozen=True)
class Paths:
    """The weights of the link itself, of its staples of three, five and seven links, and of Lepage's term."""

    one: float
    three: float = 1 / 16
    five: float = 1 / 64
    seven: float = 1 / 384
    lepage: float = 0.0


def fat_and_long(links: Tensor, naik_epsilon: float, split: Split = WHOLE) -> tuple[Tensor, Tensor]:
    """Fat7, the projection to U(N), and Fat7 again with Lepage's term; and Naik's three-step links."""
    fat = split.without_halo(fattened(split.with_halo(links, 1), Paths(1 / 8)), 1)
    with split.together():
        projected = torch.stack([*map(colour.unitary_part, fat)])
    projected = split.with_halo(projected, 2)  # Lepage's and Naik's paths go two sites away.
    fat, long = fattened(projected, Paths(1 + naik_epsilon / 8, lepage=-1 / 8)), three_steps(projected)
    return split.without_halo(fat, 2), split.without_halo(long, 2) * (-(1 + naik_epsilon) / 24)


def three_steps(links: Tensor) -> Tensor:
    return torch.stack([colour.times(link, link.roll(-1, mu), link.roll(-2, mu)) for mu, link in enumerate(links)])


def fattened(links: Tensor, paths: Paths) -> Tensor:
    return torch.stack([_fat_link(links, paths, mu) for mu in range(4)])


def _fat_link(links: Tensor, paths: Paths, mu: int) -> Tensor:
    """A longer staple is a staple around a shorter one, so all that leave along ν are summed before that is taken."""
    link, others = links[mu], [nu for nu in range(4) if nu != mu]
    above, below = ({nu: half(link, links[nu], mu, nu) for nu in others} for half in (upper, lower))
    inner = {nu: paths.five * link + paths.seven * (above[nu] + below[nu]) for nu in others}
    result = paths.one * link
    for nu in others:
        rho, sigma = (axis for axis in others if axis != nu)
        middle = staples(inner[sigma], links[rho], mu, rho) + staples(inner[rho], links[sigma], mu, sigma)
        middle = middle.add(link, alpha=paths.three)
        # Lepage's paths take two steps in the same direction.
        up, down = (middle.add(half[nu], alpha=paths.lepage) if paths.lepage else middle for half in (above, below))
        result = result + staples(up, links[nu], mu, nu, down)
    return result
