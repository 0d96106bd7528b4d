"""Link smearing: each link is averaged with the staples around it, which are the other paths between its two ends."""

from collections.abc import Sequence
from functools import cache
from typing import Any, Literal, get_args

import torch
from torch import Tensor

from torchmg.lattice import colour, gauge
from torchmg.modules.derived import entry_point
from torchmg.runtime import inputs
from torchmg.runtime.inputs import InputError
from torchmg.split import shaped_like

Smearing = Literal["stout", "ape", "hyp"]

USUAL = {"stout": (0.1,), "ape": (0.5,), "hyp": (0.75, 0.6, 0.3)}
"""The customary weights. HYP's are those of Hasenfratz and Knechtli, and in fewer directions it takes the last ones."""
COPIES = {"stout": 7, "ape": 7, "hyp": 15}
"""About how many gauge fields a step holds at once."""


def staples(middle: Tensor, side: Tensor, mu: int, nu: int, below: Tensor | None = None) -> Tensor:
    """`upper` of the `middle` links, plus `lower` of the same or of those given as `below`."""
    return upper(middle, side, mu, nu) + lower(middle if below is None else below, side, mu, nu)


def upper(middle: Tensor, side: Tensor, mu: int, nu: int) -> Tensor:
    """The path from z to z + μ that steps along +ν on the `side` links, along μ on the `middle` ones, and back."""
    return colour.times(side, middle.roll(-1, nu), side.roll(-1, mu).mH)


def lower(middle: Tensor, side: Tensor, mu: int, nu: int) -> Tensor:
    """The same along -ν."""
    return colour.times(side.mH, middle, side.roll(-1, mu)).roll(1, nu)


@entry_point
def smear(
    links: inputs.Array,
    kind: Smearing,
    *,
    weight: float | Sequence[float] | None = None,
    steps: int = 1,
    spatial: bool = False,
    special: bool = True,
) -> Tensor:
    """Smeared links, which can be differentiated with respect to the given ones. C_μ is the sum of a link's n staples.

    Args:
        links: `(d, *lattice, N, N)`.
        kind: "stout", exp(ρ Q) U with Q the traceless anti-Hermitian part of C U†; "ape", the projection of
            (1 - α) U + α C / n; or "hyp", which nests such steps so that they stay within the hypercubes at the link.
        weight: ρ, by default 0.1; α, by default 0.5; or HYP's α for each level from the outermost, by default
            (0.75, 0.6, 0.3). HYP has one level fewer than it has directions, and by default takes the last of these.
        steps: How often to smear.
        spatial: Smear only the spatial links, with only the spatial staples. Time is the last axis.
        special: Whether APE and HYP project to SU(N), by dividing the nearest unitary matrix by a root of its
            determinant. False leaves that matrix, as nHYP does.
    """
    given = links
    links, split = gauge.block_of(given)
    weights = checked_weights(kind, weight, len(links), spatial)
    inputs.integer(steps, "steps")
    if not inputs.choice(special, (True, False), "special") and kind == "stout":
        raise InputError("special=False applies to APE and HYP smearing; stout smearing needs no projection")
    gauge.require_memory(links.shape[1:-2], links.shape[-1], COPIES[kind], links.device)
    result = links.to(torch.complex128)
    axes = range(len(links) - spatial)
    for _ in range(steps):
        result = split.with_halo(result, 1)  # Every path of a step stays within the hypercubes at its link.
        with split.together():
            smeared = _stout(result, axes, *weights) if kind == "stout" else _nested(result, axes, weights, special)
        result = split.without_halo(torch.stack([*smeared, *result[len(axes) :]]), 1)
    return shaped_like(result.to(links.dtype.to_complex(), copy=not steps), given)


def checked_weights(kind: str, weight: Any, dimensions: int, spatial: bool) -> tuple[float, ...]:
    """The weights of a smearing. It needs no links, so that bad options are refused before a file is read."""
    inputs.choice(kind, get_args(Smearing), "the smearing")
    directions = dimensions - inputs.choice(spatial, (True, False), "spatial")
    if directions < 2:
        raise InputError(
            f"{'spatial ' * spatial}{kind} smearing needs staples, and so at least {2 + spatial} dimensions, not "
            f"{dimensions}"
        )
    count = directions - 1 if kind == "hyp" else 1
    if weight is None:
        return USUAL[kind][-count:]
    given = weight if isinstance(weight, list | tuple) or getattr(weight, "ndim", 0) > 0 else [weight]
    if len(given) != count:
        wanted = f"{count} weights, one for each level" if count > 1 else "one weight"
        raise InputError(f"{kind} smearing in {directions} directions takes {wanted}, not {weight!r}")
    return tuple(inputs.number(value, "the smearing's weight") for value in given)


def _stout(links: Tensor, axes: range, rho: float) -> list[Tensor]:
    def smeared(mu: int) -> Tensor:
        around = _total([staples(links[mu], links[nu], mu, nu) for nu in axes if nu != mu])
        generator = colour.algebra_part(colour.times(around, links[mu].mH))
        return colour.times(colour.exponential(rho * generator), links[mu])

    return [*map(smeared, axes)]


def _nested(links: Tensor, axes: range, alphas: Sequence[float], special: bool) -> list[Tensor]:
    """HYP smearing with one level for each α. With one level it is APE smearing."""

    @cache
    def decorated(mu: int, barred: frozenset[int]) -> Tensor:
        """The link along μ, smeared without the `barred` directions, which the outer levels have used."""
        if len(barred) == len(alphas):
            return links[mu]
        alpha, others = alphas[len(barred)], [nu for nu in axes if nu != mu and nu not in barred]
        around = [staples(decorated(mu, barred | {nu}), decorated(nu, barred | {mu}), mu, nu) for nu in others]
        unitary = colour.unitary_part((1 - alpha) * links[mu] + alpha / (2 * len(others)) * _total(around))
        # The determinant is the link's own, and not simply one, so that a boundary's sign that it holds is kept.
        return colour.with_phase_of(unitary, links[mu]) if special and links.shape[-1] > 1 else unitary

    result = [decorated(mu, frozenset()) for mu in axes]
    decorated.cache_clear()  # It refers to itself, so it would otherwise live until Python collects garbage.
    return result


def _total(terms: list[Tensor]) -> Tensor:
    return sum(terms[1:], terms[0])
