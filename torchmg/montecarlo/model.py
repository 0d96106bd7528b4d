"""What a sampler is, and the random numbers of a Metropolis step."""

from typing import Any, Literal

import torch
from torch import Tensor

Kernels = Literal["smooth", "constant", "local"]


class Model:
    """A distribution with its moves. States hold several chains and are never changed in place."""

    layers: int
    """Layer 0 is the local update."""
    tuned = True
    """Whether the moves have step sizes."""

    def start(self, chains: int) -> Tensor:
        raise NotImplementedError

    def cycle(self, state: Tensor, steps: Tensor, sweeps: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """`sweeps` of layer 0 and a visit to each other layer: the new state, and each layer's acceptance, or NaN."""
        raise NotImplementedError

    def measure(self, state: Tensor) -> dict[str, Tensor]:
        """A real number for each chain, of at least "energy" and "susceptibility"."""
        raise NotImplementedError

    def fields(self, state: Tensor) -> Tensor:
        """The state in the user's layout, `(chains, ...)`."""
        raise NotImplementedError

    def describe(self) -> dict[str, Any]:
        """Plain values that tell this model's checkpoints from any other's."""
        raise NotImplementedError


def uniform(shape: tuple[int, ...], generator: torch.Generator, device: torch.device) -> Tensor:
    """In [-1, 1). Numbers are drawn on the host, so that a seed means the same on every device."""
    return torch.empty(shape, dtype=torch.float64, device="cpu").uniform_(-1, 1, generator=generator).to(device)


def normal(shape: tuple[int, ...], dtype: torch.dtype, generator: torch.Generator, device: torch.device) -> Tensor:
    return torch.randn(shape, dtype=dtype, generator=generator, device="cpu").to(device)


def allowances(shape: tuple[int, ...], layer: int, generator: torch.Generator, device: torch.device) -> Tensor:
    """A move on this layer is accepted if it raises the action by less: with probability min(1, exp(-ΔS))."""
    return torch.rand(shape, dtype=torch.float64, generator=generator, device="cpu").to(device).log_().neg_()


def mean(shares: list[Tensor], device: torch.device) -> Tensor:
    """A layer's acceptance, or NaN if it was not visited."""
    return torch.stack(shares).mean() if shares else torch.full((), torch.nan, dtype=torch.float64, device=device)
