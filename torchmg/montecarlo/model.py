"""What a sampler is, and the random numbers of its cycles."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
import torch
from torch import Tensor

Kernels = Literal["smooth", "constant", "local"]
Description = dict[str, str | float | list[int]]


class Random:
    """The numbers of one cycle, which depend on the seed and the cycle's index alone.

    They are drawn on the host, so that a seed means the same on every device.
    """

    def __init__(self, seed: int, cycle: int, device: torch.device) -> None:
        self.source, self.device = np.random.default_rng([cycle, seed]), device

    def tensor(self, values: np.ndarray) -> Tensor:
        return torch.from_numpy(values).to(self.device)

    def uniform(self, *shape: int) -> Tensor:
        """Uniform numbers in [-1, 1)."""
        return self.tensor(self.source.uniform(-1, 1, shape))

    def normal(self, *shape: int, dtype: torch.dtype = torch.float64) -> Tensor:
        """Gaussian numbers with the weight exp(-η† η), real or complex."""
        parts = self.tensor(self.source.normal(0, 0.5**0.5, (*shape, 1 + dtype.is_complex)))
        return torch.view_as_complex(parts) if dtype.is_complex else parts[..., 0]

    def allowances(self, rows: int, counts: Sequence[int] | np.ndarray) -> Tensor:
        """Exponential numbers. A move is accepted if ΔS is below its number, so with probability min(1, exp(-ΔS)).

        Each row has so many for layer 0, then for layer 1, and so on.
        """
        return self.tensor(self.source.standard_exponential((rows, sum(counts))))


class Model:
    """A distribution with its moves. States hold several chains and are never changed in place."""

    layers: int
    """Layer 0 is the local update."""
    tuned = True
    """Whether the moves have step sizes."""

    def start(self, chains: int) -> Tensor:
        raise NotImplementedError

    def cycle(self, state: Tensor, steps: Tensor, sweeps: int, random: Random) -> tuple[Tensor, Tensor]:
        """`sweeps` of layer 0 and a visit to each other layer: the new state, and each layer's acceptance, or NaN."""
        raise NotImplementedError

    def measure(self, state: Tensor) -> dict[str, Tensor]:
        """A real number for each chain, of at least "energy" and "susceptibility"."""
        raise NotImplementedError

    def fields(self, state: Tensor) -> Tensor:
        """The state in the user's layout, `(chains, ...)`."""
        raise NotImplementedError

    def describe(self) -> Description:
        """Plain values that tell this model's checkpoints from any other's."""
        raise NotImplementedError


def mean(acceptances: list[Tensor], device: torch.device) -> Tensor:
    """A layer's acceptance, or NaN if it was not visited."""
    return (
        torch.stack(acceptances).mean()
        if acceptances
        else torch.full((), torch.nan, dtype=torch.float64, device=device)
    )
