"""Where spins live. A state is `(chains, N, columns, V)`, and s·s' is normalised so that s·s = 1.

For a generator T drawn at random, `embed` gives the part w of each s(z)·s(z + μ) that s → exp(iθT) s changes, to
Re w exp(i(θ(z + μ) - θ(z))), and the function that applies the angles.
"""

import re
from collections.abc import Callable

import torch
from torch import Tensor

from torchmg.inputs import InputError
from torchmg.montecarlo.model import normal

Turn = Callable[[Tensor], Tensor]
MAX_COMPONENTS = 64


class Manifold:
    dtype = torch.complex128
    columns = 1

    def __init__(self, size: int, shape: tuple[int, ...]) -> None:
        self.size, self.shape = size, shape

    def embed(self, state: Tensor, generator: torch.Generator) -> tuple[Tensor, Turn]:
        raise NotImplementedError

    def energy(self, state: Tensor) -> Tensor:
        """The mean s·s' over links."""
        rows = state.flatten(1)
        total = sum(torch.linalg.vecdot(rows, ahead.flatten(1)).real for ahead in self._ahead(state))
        return total / (len(self.shape) * state.shape[-1] * self.columns)  # type: ignore[return-value]

    def slices(self, state: Tensor) -> Tensor:
        """Σ s over each slice of the first axis, `(chains, components, slices)`, as vectors whose product is s·s'."""
        return state.flatten(1, 2).unflatten(2, (self.shape[0], -1)).sum(dim=3) / self.columns**0.5

    def _ahead(self, values: Tensor) -> list[Tensor]:
        field = values.unflatten(-1, self.shape)
        return [field.roll(-1, mu - len(self.shape)).view_as(values) for mu in range(len(self.shape))]

    def _products(self, values: Tensor) -> Tensor:
        """Σ conj(u(z)) u(z + μ) over the components of `(chains, components, V)`: `(chains, d, V)`."""
        conjugate = values.conj().resolve_conj()
        return torch.stack([_summed(ahead.mul_(conjugate)) for ahead in self._ahead(values)], dim=1)

    def _frame(self, state: Tensor, count: int, generator: torch.Generator) -> Tensor:
        """Random orthonormal columns, `(chains, N, count)`."""
        host = torch.device("cpu")
        return torch.linalg.qr(normal((len(state), self.size, count), self.dtype, generator, host)).Q.to(state.device)


class Sphere(Manifold):
    """O(N): T rotates a plane."""

    dtype = torch.float64

    def embed(self, state: Tensor, generator: torch.Generator) -> tuple[Tensor, Turn]:
        plane = self._frame(state, 2, generator)
        inside = torch.complex(*(plane.mT @ state[:, :, 0]).unbind(1))[:, None]

        def turn(angles: Tensor) -> Tensor:
            change = torch.view_as_real(inside[:, 0] * _phases_less_one(angles))
            return torch.baddbmm(state[:, :, 0], plane, change.mT)[:, :, None]

        return self._products(inside), turn


class Projective(Manifold):
    """CP^(N-1), with s·s' = (N |z† z'|² - 1) / (N - 1): T projects on one direction."""

    def embed(self, state: Tensor, generator: torch.Generator) -> tuple[Tensor, Turn]:
        z, axis = state[:, :, 0], self._frame(state, 1, generator)
        along = axis.mH @ z
        moving = self._products(along)
        bonds = (self._products(z) - moving).conj() * moving * (2 * self.size / (self.size - 1))
        return bonds, lambda angles: torch.addcmul(z, axis, along * _phases_less_one(angles)[:, None])[:, :, None]

    def energy(self, state: Tensor) -> Tensor:
        squares = 2 * torch.view_as_real(self._products(state[:, :, 0])).square().mean(dim=(1, 2, 3))
        return (self.size * squares - 1) / (self.size - 1)

    def slices(self, state: Tensor) -> Tensor:
        z = state[:, :, 0].unflatten(2, (self.shape[0], -1)).transpose(1, 2)
        traceless = z @ z.mH - z.shape[3] / self.size * torch.eye(self.size, dtype=z.dtype, device=z.device)
        return traceless.flatten(2).mT * (self.size / (self.size - 1)) ** 0.5


class Group(Manifold):
    """SU(N)×SU(N), with s·s' = Re tr U† U' / N: T = a a† - b b† multiplies from the left."""

    def __init__(self, size: int, shape: tuple[int, ...]) -> None:
        super().__init__(size, shape)
        self.columns = size

    def embed(self, state: Tensor, generator: torch.Generator) -> tuple[Tensor, Turn]:
        pair, flat = self._frame(state, 2, generator), state.flatten(2)
        rows = (pair.mH @ flat).unflatten(2, (self.size, -1))

        def turn(angles: Tensor) -> Tensor:
            change = _phases_less_one(angles)
            factors = torch.stack([change, change.conj()], dim=1)[:, :, None]
            return torch.baddbmm(flat, pair, (rows * factors).flatten(2)).view_as(state)

        return (self._products(rows[:, 0]) + self._products(rows[:, 1]).conj()) / self.size, turn


def manifold(name: str, shape: tuple[int, ...]) -> Manifold:
    found = re.fullmatch(r"(o|cp|su)(\d{1,3})", name)
    size = int(found[2]) + (found[1] == "cp") if found else 0
    if not found or not 2 <= size <= MAX_COMPONENTS:
        raise InputError(
            f"model must be o2, o3, ..., cp1, cp2, ..., su2, su3, ... (with at most {MAX_COMPONENTS} components), "
            f"su2-gauge, an operator or a solver, not {name!r}"
        )
    return {"o": Sphere, "cp": Projective, "su": Group}[found[1]](size, shape)


def _phases_less_one(angles: Tensor) -> Tensor:
    return torch.complex(angles.cos().sub_(1), angles.sin())


def _summed(terms: Tensor) -> Tensor:
    return terms[:, 0] if terms.shape[1] == 1 else torch.view_as_complex(torch.view_as_real(terms).sum(dim=1))
