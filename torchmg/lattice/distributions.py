"""Exact samplers for one link of U(1) or SU(2) in the field of its staples, for many links at once."""

import math
from collections.abc import Callable

import torch
from torch import Tensor


def von_mises(strength: Tensor, generator: torch.Generator) -> Tensor:
    """Phases exp(iθ), `(count, 1, 1)`, with density exp(strength cos θ), by Best and Fisher's method."""

    def propose(kappa: Tensor) -> tuple[Tensor, Tensor]:
        uniform, test = _uniform(2, kappa, generator)
        tau = 1 + (1 + 4 * kappa.square()).sqrt()
        scale = tau + (2 * tau).sqrt()
        rho = 2 * kappa / scale  # their (τ - √(2τ)) / 2κ, without the cancellation
        angle = 2 * torch.atan((1 - rho) / (1 + rho) * torch.tan(math.pi * (uniform - 0.5)))
        c = scale / 4 * (1 + rho.square()) - kappa * angle.cos()
        return angle, test.log() <= c.log() + 1 - c

    return torch.polar(torch.ones_like(strength), _until_accepted(propose, strength))[:, None, None]


def su2_element(strength: Tensor, generator: torch.Generator) -> Tensor:
    """Unit quaternions a, `(count, 2, 1)`, with density exp(strength tr a / 2) against the Haar measure."""

    def propose(alpha: Tensor) -> tuple[Tensor, Tensor]:
        first, second, third, test = _uniform(4, alpha, generator)
        # Kennedy and Pendleton's proposal fails at weak fields, and Creutz's at strong ones.
        strong = alpha > 2
        gamma = -(first.log() + second.log() * torch.cos(2 * math.pi * third).square()) / alpha
        if strong.all():
            return 1 - gamma, test.square() <= 1 - gamma / 2
        weak = alpha.clamp(min=1e-100)
        exponential = -torch.log1p(first * torch.expm1(-2 * weak)) / weak
        gap = torch.where(strong, gamma, exponential)
        return 1 - gap, test.square() <= torch.where(strong, 1 - gap / 2, gap * (2 - gap))

    scalar = _until_accepted(propose, strength)
    height, turn = _uniform(2, strength, generator)
    radius, height = (1 - scalar.square()).clamp(min=0).sqrt(), 2 * height - 1
    across, angle = radius * (1 - height.square()).sqrt(), 2 * math.pi * turn
    parts = torch.stack([scalar, radius * height, across * angle.cos(), across * angle.sin()], dim=1)
    return torch.view_as_complex(parts.view(-1, 2, 1, 2))


def _uniform(count: int, like: Tensor, generator: torch.Generator) -> Tensor:
    """Uniform numbers in (0, 1], whose logarithms are finite. They are drawn on the host, so that a seed means the same
    on every device."""
    return 1 - torch.rand((count, len(like)), dtype=like.dtype, generator=generator, device="cpu").to(like.device)


def _until_accepted(propose: Callable[[Tensor], tuple[Tensor, Tensor]], strength: Tensor) -> Tensor:
    values, accepted = propose(strength)
    pending = (~accepted).nonzero()[:, 0]
    while len(pending):
        values[pending], accepted = propose(strength[pending])
        pending = pending[~accepted]
    return values
