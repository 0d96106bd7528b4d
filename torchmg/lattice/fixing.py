"""The search for the rotation g that maximises Σ Re tr g(z) U_μ(z) g(z + μ)† over the first so many `axes`.

With all axes that is Landau's gauge. Without time it is Coulomb's, in which each time slice is a problem of its own.
Small rotations are real fields `(*lattice, generators)` of coefficients.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor

from torchmg.lattice import colour, groups
from torchmg.runtime import inputs

ROUNDING = 1e-14
"""A step is kept even if rounding lowers the functional, by at most so much for each link."""


@dataclass(frozen=True)
class Fixing:
    """`rotation` is the best found. θ is the mean of ‖div A‖² / N over the lattice, or over the worst time slice."""

    rotation: Tensor = field(repr=False)
    theta: float
    iterations: int
    converged: bool

    @property
    def status(self) -> str:
        return "converged" if self.converged else "step_limit"

    def explain(self) -> str:
        reached = f"the gauge fixing has reached θ = {self.theta:.2g} after {self.iterations} iterations"
        return reached + ". Allow more iterations, or raise its tolerance" * (not self.converged)


@dataclass(frozen=True)
class Condition:
    """The gauge condition div A = 0 on the lattice of these links, which are complex128."""

    like: Tensor
    axes: int

    @cached_property
    def generators(self) -> Tensor:
        """An orthonormal basis of the algebra, as rows of the 2 N² reals of a matrix."""
        colours = self.like.shape[-1]
        units = torch.eye(2 * colours**2, dtype=torch.float64, device="cpu")
        projected = colour.algebra_part(torch.view_as_complex(units.view(-1, colours, colours, 2)))
        basis = torch.linalg.eigh(inputs.reals(projected).flatten(1)).eigenvectors[:, -max(colours**2 - 1, 1) :]
        return basis.T.contiguous().to(self.like.device)

    @cached_property
    def _inverse_momenta(self) -> Tensor:
        """1 / p² for each wave of `rfftn`, and 1 for the constant."""
        squares = torch.zeros((), dtype=torch.float64, device="cpu")
        for axis, extent in enumerate(self.like.shape[1 : self.axes + 1]):
            waves = torch.arange(extent // 2 + 1 if axis == self.axes - 1 else extent, device="cpu").double()
            squares = squares[..., None] + 2 - 2 * torch.cos(2 * math.pi / extent * waves)
        inverses = 1 / squares.where(squares > 1e-12, 1)
        return inverses.view(*inverses.shape, *[1] * (len(self.like) - self.axes + 1)).to(self.like.device)

    def matrices(self, coefficients: Tensor) -> Tensor:
        parts = (coefficients @ self.generators).unflatten(-1, (*self.like.shape[-2:], 2))
        return torch.view_as_complex(parts)

    def coefficients(self, matrices: Tensor) -> Tensor:
        return inputs.reals(matrices).flatten(-3) @ self.generators.T

    def divergence(self, links: Tensor | list[Tensor]) -> Tensor:
        """div A, which is minus the functional's gradient."""
        return self.coefficients(sum(link - link.roll(1, mu) for mu, link in enumerate(links[: self.axes])))  # type: ignore[arg-type]

    def response(self, links: Tensor | list[Tensor], rotation: Tensor) -> Tensor:
        """The Faddeev-Popov operator: how a small rotation changes div A. In a free field it is -Δ."""
        return self.divergence(variation(links[: self.axes], self.matrices(rotation)))

    def accelerated(self, coefficients: Tensor) -> Tensor:
        """Applies the inverse of the free -Δ, by a Fourier transform."""
        axes, shape = tuple(range(self.axes)), self.like.shape[1 : self.axes + 1]
        return torch.fft.irfftn(torch.fft.rfftn(coefficients, dim=axes) * self._inverse_momenta, shape, dim=axes)

    def total(self, values: Tensor) -> Tensor:
        """The sum over the last axis and over each problem's sites, which keeps those axes."""
        return values.sum(dim=(*range(self.axes), -1), keepdim=True)

    def at_origin(self, values: Tensor) -> Tensor:
        """A field's value at the first site of each problem."""
        return values[(slice(1),) * self.axes]


def rotated(links: Tensor, rotation: Tensor) -> list[Tensor]:
    back = rotation.mH.resolve_conj().contiguous()
    return [colour.times(rotation, link, back.roll(-1, mu)) for mu, link in enumerate(links)]


def variation(links: Tensor | list[Tensor], small: Tensor) -> list[Tensor]:
    """What the rotation 1 + ω adds to the links, to first order."""
    return [colour.times(small, link) - colour.times(link, small.roll(-1, mu)) for mu, link in enumerate(links)]


def search(links: Tensor, axes: int, tolerance: float, limit: int) -> Fixing:
    """Non-linear CG with Fourier acceleration and Newton's step length, which a trust radius bounds."""
    condition, links, colours = Condition(links, axes), links[:axes], links.shape[-1]
    sites, total = math.prod(links.shape[1 : axes + 1]), condition.total

    def functional(fixed: list[Tensor]) -> Tensor:
        return total(sum(link.diagonal(dim1=-2, dim2=-1).real for link in fixed)) / (sites * axes * colours)  # type: ignore[arg-type]

    rotation, fixed = colour.unit(links).expand_as(links[0]), list(links)
    height, gradient = functional(fixed), -condition.divergence(fixed)
    direction, earlier = torch.zeros_like(gradient), torch.zeros_like(gradient)
    radius, size = torch.ones_like(height), torch.zeros_like(height)
    for iterations in range(limit + 1):
        thetas = total(gradient.square()) / (sites * colours)
        if not (theta := float(thetas.max())) > tolerance or iterations == limit:
            break
        steepest = condition.accelerated(gradient)
        beta = (total(steepest * (gradient - earlier)) / size).where(size > 0, 0).clamp(min=0)  # Polak-Ribière
        direction = steepest + beta * direction
        direction = direction.where(total(direction * gradient) > 0, steepest)
        earlier, size = gradient, total(steepest * gradient)
        curvature = total(direction * condition.response(fixed, direction))
        largest = direction.square().sum(dim=-1, keepdim=True).amax(dim=tuple(range(axes)), keepdim=True).sqrt()
        longest = radius / largest
        length = (total(direction * gradient) / curvature).where(curvature > 0, torch.inf).minimum(longest)
        small = condition.matrices(direction * length.where(thetas > tolerance, 0))
        tried = groups.reunitarise(rotation + colour.times(small, rotation + colour.times(small, rotation) / 2))
        fixed = rotated(links, tried)
        if (rose := (reached := functional(fixed)) >= height - ROUNDING).all():
            rotation, height, radius = tried, reached, (2 * radius).clamp(max=1)
        else:
            rotation, height = tried.where(rose[..., None], rotation), reached.where(rose, height)
            radius, size = radius.where(rose, radius * length / longest / 4), size.where(rose, 0)
            fixed = rotated(links, rotation)
        gradient = -condition.divergence(fixed)
    # A rotation that is the same everywhere in a problem keeps the gauge, so this choice makes the result definite.
    rotation = colour.times(condition.at_origin(rotation).mH.expand_as(rotation), rotation)
    return Fixing(rotation, theta, iterations, theta <= tolerance)
