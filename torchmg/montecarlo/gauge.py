"""The paper's "weak coupling" scheme for SU(2) gauge fields, with the Wilson action.

The links s(z) = U_μ(z) of one direction are spins, four real numbers each. They couple within each slice across μ, with
the action -β s·H s / 2, where H s(z) = Σ_±ν U_ν(z) s(z + ν) U_ν(z + μ)† and -Δ^⊥ = 2 (d - 1) - H.
"""

import math
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from torchmg import sparse
from torchmg.lattice import geometry
from torchmg.montecarlo import model, supports
from torchmg.operators.stencil import Stencil
from torchmg.runtime import limits
from torchmg.runtime.inputs import InputError
from torchmg.sparse import BlockMatrix

UNITS = np.array([[[1, 0], [0, 1]], [[1j, 0], [0, -1j]], [[0, -1], [1, 0]], [[0, -1j], [-1j, 0]]])
PRODUCTS = np.einsum("aij,bjk,cik->abc", UNITS, UNITS, UNITS.conj()).real / 2
"""e_a e_b = Σ_c PRODUCTS[a, b, c] e_c"""
CONJUGATE = np.array([1.0, -1, -1, -1])
HITS = 3
"""Metropolis moves on each support in one visit."""


class WeakCoupling(model.Model):
    """A state is `(chains, d, V, 4)`, with the sites sorted by colour."""

    def __init__(self, shape: tuple[int, ...], beta: float, kernels: model.Kernels, device: torch.device) -> None:
        if len(shape) < 2:
            raise InputError("a gauge field needs at least two dimensions")
        if kernels == "constant":
            raise InputError("a constant kernel has no meaning in a gauge field; use smooth or local")
        self.shape, self.beta, self.kernels, self.device = shape, beta, kernels, device
        limits.require(500 * len(shape) * math.prod(shape), f"a gauge field on {shape} sites")
        limits.require(200 * len(shape) * math.prod(shape), f"a gauge field on {shape} sites", device)
        self.layers = supports.layer_count((min(shape),), kernels)
        self.stencil = Stencil(shape, (1,))
        self.sites, self.rows = self.stencil.order.columns, geometry.inverse_order(self.stencil.order.columns)
        self.ahead = self._tensor(self.stencil.neighbours.host.T[: len(shape)].astype(np.int64))
        self.products = self._tensor(PRODUCTS.reshape(16, 4))
        self.with_conjugate = self._tensor((PRODUCTS * CONJUGATE[:, None]).reshape(16, 4))
        self.sandwich = self._tensor(np.einsum("asm,mbc,b->abcs", PRODUCTS, PRODUCTS, CONJUGATE).reshape(16, 16))

    def start(self, chains: int) -> Tensor:
        return self._tensor(np.eye(4)[0]).repeat(chains, len(self.shape), len(self.sites), 1)

    def cycle(self, state: Tensor, steps: Tensor, sweeps: int, random: model.Random) -> tuple[Tensor, Tensor]:
        state, sizes = state.clone(), steps.tolist()
        acceptances: list[list[Tensor]] = [[] for _ in sizes]
        for links in state:
            for mu, spins in enumerate(links):
                hops = self.hops(links, mu)
                for _ in range(sweeps):
                    acceptances[0].append(self._sweep(hops, spins, sizes[0], random))
                for layer in range(1, self.layers):
                    acceptances[layer].append(self._visit(hops, spins, mu, layer, sizes[layer], random))
        return state, torch.stack([model.mean(layer, self.device) for layer in acceptances])

    def hops(self, links: Tensor, mu: int) -> BlockMatrix:
        """H, which does not depend on the links of direction μ."""
        pairs = links[..., :, None] * links[:, self.ahead[mu], None, :]
        forward = (pairs.flatten(2) @ self.sandwich)[:, self._tensor(self.rows)].view(-1, *self.shape, 4, 4)
        forward[mu] = 0
        backward = [block.roll(1, nu).mT for nu, block in enumerate(forward)]
        return BlockMatrix(self.stencil.pattern, self.stencil.blocks([forward[mu], *forward, *backward]))

    def kernel(self, hops: BlockMatrix, rows: Tensor, half: int, random: model.Random) -> Tensor:
        """An su(2) element of size at most 1 at the `rows` `(supports, size)`, from two smooth fields K of Δ^⊥.

        Each is relaxed from a point, within its support, towards the lowest Dirichlet modes. K₁ K₀† transforms like a
        rotation from the left, and so does not depend on the gauge of the next slice.
        """
        fields, centres = hops.blocks.new_zeros((len(self.sites), 4, 2)), rows[:, rows.shape[1] // 2]
        fields[centres, 0, 0], fields[centres, 1:, 1] = 1.0, self._directions(len(rows), random)
        inside = fields.new_zeros((len(self.sites), 1, 1)).index_fill_(0, rows.flatten(), 1 / (2 * len(self.shape)))
        for _ in range(3 * half**2):
            fields = sparse.multiply(hops, fields, add=2 * fields).mul_(inside)
        first, second = fields[rows].unbind(3)
        kernel = self._times(second, first, self.with_conjugate)[..., 1:] / first.norm(dim=2, keepdim=True).clamp(
            min=1e-300
        )
        return kernel / kernel.norm(dim=2, keepdim=True).amax(dim=1, keepdim=True).clamp(min=1e-300)

    def supports(self, mu: int, layer: int, random: model.Random) -> Tensor:
        """The rows of cubes of side 2^(layer + 1) - 1 in every slice, translated at random."""
        side, places = 2 ** (layer + 1), []
        for axis, extent in enumerate(self.shape):
            starts = np.arange(extent) if axis == mu else np.arange(extent // side) * side
            shift = random.source.integers(extent)
            places.append((starts[:, None] + shift + np.arange(1 if axis == mu else side - 1)) % extent)
        return self._tensor(self.rows[supports.boxes(places, self.shape)].astype(np.int64))

    def measure(self, state: Tensor) -> dict[str, Tensor]:
        dimensions = len(self.shape)
        planes = [
            self._times(state[:, mu], state[:, nu, self.ahead[mu]])
            * self._times(state[:, nu], state[:, mu, self.ahead[nu]])
            for mu in range(dimensions)
            for nu in range(mu)
        ]
        lines = state[:, -1, self._tensor(self.rows)].unflatten(1, (-1, self.shape[-1]))
        loops = lines[:, :, 0]
        for time in range(1, self.shape[-1]):
            loops = self._times(loops, lines[:, :, time])
        return {
            "energy": torch.stack(planes).sum(dim=3).mean(dim=(0, 2)),
            "susceptibility": loops[..., 0].sum(dim=1).square() / loops.shape[1],
        }

    def fields(self, state: Tensor) -> Tensor:
        matrices = state[:, :, self._tensor(self.rows)].to(torch.complex128) @ self._tensor(UNITS.reshape(4, 4))
        return matrices.view(len(state), len(self.shape), *self.shape, 2, 2)

    def state_of(self, links: Tensor) -> Tensor:
        """The inverse of `fields`, for one chain."""
        parts = links.flatten(1, -3).flatten(2) @ self._tensor(UNITS.reshape(4, 4)).mH
        return parts.real[None, :, self._tensor(self.sites)] / 2

    def describe(self) -> model.Description:
        return {"model": "su2-gauge", "shape": list(self.shape), "beta": self.beta, "kernels": self.kernels}

    def _sweep(self, hops: BlockMatrix, spins: Tensor, size: float, random: model.Random) -> Tensor:
        acceptances, colours = [], self.stencil.pattern.colours or ()
        for first, last in pairwise(colours):
            rows = torch.arange(first, last, device=self.device)[:, None]
            kernel = self._directions(last - first, random)[:, None]
            acceptances.append(self._moves(hops, spins, rows, kernel, 0, size, random))
        return torch.stack(acceptances).mean()

    def _visit(
        self, hops: BlockMatrix, spins: Tensor, mu: int, layer: int, size: float, random: model.Random
    ) -> Tensor:
        rows = self.supports(mu, layer, random)
        return self._moves(hops, spins, rows, self.kernel(hops, rows, 2**layer, random), layer, size, random)

    def _moves(
        self, hops: BlockMatrix, spins: Tensor, rows: Tensor, kernel: Tensor, layer: int, size: float,
        random: model.Random,
    ) -> Tensor:  # fmt: skip
        """s → exp(λ kernel) s on each support, in place."""
        lengths, acceptances = kernel.norm(dim=2, keepdim=True), []
        for _ in range(HITS):
            amplitudes = size * random.uniform(len(rows), 1, 1)
            angles, old = amplitudes * lengths, spins[rows]
            new = self._times(torch.cat([angles.cos(), amplitudes * kernel * torch.sinc(angles / math.pi)], dim=2), old)
            force = sparse.multiply(hops, (2 * spins).index_put_((rows,), old + new)[..., None])[rows, :, 0]
            change = self.beta / 2 * ((old - new) * force).sum(dim=(1, 2))
            accept = change < random.allowances(1, [0] * layer + [len(rows)])[0]
            spins[rows] = torch.where(accept[:, None, None], new, old)
            acceptances.append(accept.double().mean())
        return torch.stack(acceptances).mean()

    def _directions(self, count: int, random: model.Random) -> Tensor:
        vectors = random.normal(count, 3)
        return vectors / vectors.norm(dim=1, keepdim=True)

    def _times(self, a: Tensor, b: Tensor, table: Tensor | None = None) -> Tensor:
        return (a[..., :, None] * b[..., None, :]).flatten(-2) @ (self.products if table is None else table)

    def _tensor(self, array: np.ndarray) -> Tensor:
        return torch.as_tensor(array, device=self.device)
