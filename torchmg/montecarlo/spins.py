"""Spin models with the weight exp(β Σ s·s'), and the update s(z) → exp(iλ A_zx T) s(z)."""

import math
from typing import Any

import torch
from torch import Tensor

from torchmg.montecarlo import angles, manifolds, model, supports


def hits(layer: int) -> int:
    """Metropolis hits on each support. On large ones they are free."""
    return min(1 + 2 * layer, 9)


class Spins(model.Model):
    """A cycle draws one generator for each chain and one translation of all supports, and then visits every layer."""

    def __init__(
        self, name: str, shape: tuple[int, ...], beta: float, kernels: model.Kernels, device: torch.device
    ) -> None:
        self.name, self.shape, self.beta, self.kernels, self.device = name, shape, beta, kernels, device
        self.manifold, self.layers = manifolds.manifold(name, shape), supports.layer_count(shape, kernels)
        self.passes = [list(supports.passes(shape, layer, kernels)) for layer in range(self.layers)]
        wave = torch.arange(shape[0], dtype=torch.float64, device=device) * (2j * math.pi / shape[0])
        self.waves = torch.stack([torch.ones_like(wave), wave.exp(), (-wave).exp()], dim=1)

    def start(self, chains: int) -> Tensor:
        aligned = torch.eye(self.manifold.size, self.manifold.columns, dtype=self.manifold.dtype, device=self.device)
        return aligned[..., None].repeat(chains, 1, 1, math.prod(self.shape))

    def cycle(self, state: Tensor, steps: Tensor, sweeps: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        bonds, turn = self.manifold.embed(state, generator)
        shift = [int(torch.randint(extent, (), generator=generator)) for extent in self.shape]
        axes, chains = list(range(-len(self.shape), 0)), len(state)
        bonds = bonds.unflatten(2, self.shape).roll(shift, axes).mul_(self.beta).view(chains, -1)
        theta, rates = bonds.new_zeros((chains, state.shape[-1]), dtype=torch.float64), []
        for layer, size in enumerate(steps.tolist()):
            shares = []
            for step in self.passes[layer] * (1 if layer else sweeps):
                shape = (chains, len(step.sites), hits(layer))
                proposals = model.uniform(shape, generator, self.device).mul_(size / step.peak)
                allowances = model.allowances(shape, layer, generator, self.device)
                shares.append(angles.update(step, bonds, theta, proposals, allowances))
            rates.append(model.mean(shares, self.device))
        theta = theta.unflatten(1, self.shape).roll([-s for s in shift], axes).view(chains, -1)
        return turn(theta), torch.stack(rates)

    def measure(self, state: Tensor) -> dict[str, Tensor]:
        modes = self.manifold.slices(state).to(self.waves.dtype) @ self.waves
        squares = torch.view_as_real(modes).square().sum(dim=(1, 3)) / state.shape[-1]
        return {
            "energy": self.manifold.energy(state),
            "susceptibility": squares[:, 0],
            "structure_factor": squares[:, 1:].mean(dim=1),
        }

    def fields(self, state: Tensor) -> Tensor:
        return state.movedim(3, 1).unflatten(1, self.shape).squeeze(-1).contiguous()

    def describe(self) -> dict[str, Any]:
        return {"model": self.name, "shape": list(self.shape), "beta": self.beta, "kernels": self.kernels}
