"""Spin models with the weight exp(β Σ s·s'), and the update s(z) → exp(iλ A_zx T) s(z).

| model | s | s·s' | the generator T |
| O(N) | a real unit vector | their product | rotates a plane |
| CP^(N-1) | a complex one | (N |s† s'|² - 1) / (N - 1) | projects on a direction |
| SU(N)×SU(N) | a group element | Re tr s† s' / N | a a† - b b†, from the left |
"""

import math
import re
from functools import cache
from importlib import import_module
from types import ModuleType

import numpy as np
import torch
from torch import Tensor

from torchmg import sparse
from torchmg.lattice import geometry
from torchmg.modules.base import restored
from torchmg.montecarlo import embedding, model, supports
from torchmg.runtime import limits
from torchmg.runtime.inputs import InputError

MAX_COMPONENTS = 64


class Spins(model.Model):
    """A cycle draws one generator for each chain and one translation of all supports, and then visits every layer."""

    def __init__(
        self, name: str, shape: tuple[int, ...], beta: float, kernels: model.Kernels, device: torch.device
    ) -> None:
        found = re.fullmatch(r"(o|cp|su)(\d{1,3})", name)
        if not found or not 2 <= int(found[2]) + (found[1] == "cp") <= MAX_COMPONENTS:
            raise InputError(
                f"model must be o2, o3, ..., cp1, cp2, ..., su2, su3, ... (with at most {MAX_COMPONENTS} components), "
                f"su2-gauge, an operator or a solver, not {name!r}"
            )
        self.name, self.shape, self.beta, self.kernels, self.device = name, shape, beta, kernels, device
        self.family, self.projective = found[1], found[1] == "cp"
        self.size, self.volume = int(found[2]) + self.projective, math.prod(shape)
        self.columns = self.size if self.family == "su" else 1
        self.layers = supports.layer_count(shape, kernels)
        limits.require(
            (100 + 50 * len(shape) * self.layers + 24 * self.size * self.columns) * self.volume,
            f"{name} on {shape} sites",
        )
        limits.require(24 * self.size * self.columns * self.volume, f"{name} on {shape} sites", device)
        self.moves = cache(lambda sweeps: supports.Moves.of(shape, kernels, sweeps))
        ahead = [geometry.neighbours(shape, mu, 1) for mu in range(len(shape))]
        self.ahead = torch.as_tensor(np.array(ahead, np.int32), device=device)
        wave = torch.arange(shape[0], dtype=torch.float64, device=device) * (2j * math.pi / shape[0])
        self.waves = torch.stack([torch.ones_like(wave), wave.exp(), (-wave).exp()])

    def start(self, chains: int) -> Tensor:
        shape = (chains, self.volume, self.size, self.columns, 1 if self.family == "o" else 2)
        state = torch.zeros(shape, dtype=torch.float64, device=self.device)
        state[..., 0] = torch.eye(self.size, self.columns, device=self.device)
        return state

    def cycle(self, state: Tensor, steps: Tensor, sweeps: int, random: model.Random) -> tuple[Tensor, Tensor]:
        path, moves, chains = _path(state), self.moves(sweeps), len(state)
        sites = np.arange(self.volume, dtype=np.int32).reshape(self.shape)
        places = random.tensor(np.roll(sites, random.source.integers(self.shape), range(len(self.shape))).ravel())
        frame = random.tensor(self._frame(chains, random.source))
        factor = self.beta * (2 * self.size / (self.size - 1) if self.projective else 1 / self.columns)
        bonds = path.bonds(state, frame, self.ahead, places, factor, self.projective)

        proposals = state.new_empty((chains, 3, int(moves.draws.sum())))
        sizes = random.tensor(np.repeat(steps.numpy()[moves.layers] / moves.peaks, moves.draws))
        torch.mul(random.uniform(chains, len(sizes)), sizes, out=proposals[:, 0])
        torch.cos(proposals[:, 0], out=proposals[:, 1]), torch.sin(proposals[:, 0], out=proposals[:, 2])
        allowances = random.allowances(chains, np.bincount(moves.layers, moves.draws, self.layers).astype(int))
        angles, counts = path.metropolis(moves, bonds, proposals, allowances, self.volume)

        totals = (
            np.bincount(moves.layers, n, self.layers) for n in (counts.mean(dim=0).numpy(force=True), moves.draws)
        )
        return path.turned(state, frame, angles, places), torch.div(*map(torch.as_tensor, totals))

    def measure(self, state: Tensor) -> dict[str, Tensor]:
        total, slices = _path(state).sums(state, self.ahead, self.shape[0], self.projective)
        energy, norm = total / (self.ahead.numel() * self.columns), 1 / self.columns
        if self.projective:
            energy, norm = (self.size * energy - 1) / (self.size - 1), self.size / (self.size - 1)
            slices[..., :: self.size + 1] -= self.volume / self.shape[0] / self.size
        squares = torch.view_as_real(self.waves @ slices).square().sum(dim=(2, 3)) * (norm / self.volume)
        return {"energy": energy, "susceptibility": squares[:, 0], "structure_factor": squares[:, 1:].mean(dim=1)}

    def fields(self, state: Tensor) -> Tensor:
        return restored(state).unflatten(1, self.shape).squeeze(-1)

    def describe(self) -> model.Description:
        return {"model": self.name, "shape": list(self.shape), "beta": self.beta, "kernels": self.kernels}

    def _frame(self, chains: int, source: np.random.Generator) -> np.ndarray:
        """Random orthonormal rows, `(chains, 1 or 2, N)`; for a plane, e₁ + i e₂."""
        real, imaginary = source.standard_normal((2, chains, self.size, 2))
        rows = np.linalg.qr(real if self.family == "o" else real + 1j * imaginary)[0].swapaxes(1, 2)
        rows = rows[:, :1] + 1j * rows[:, 1:] if self.family == "o" else rows[:, : 1 if self.projective else 2]
        return np.ascontiguousarray(rows)


def _path(state: Tensor) -> ModuleType:
    return import_module("torchmg.montecarlo.compiled") if sparse.is_compiled(state) else embedding
