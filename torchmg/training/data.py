"""Training pairs. For f = 0 the solution is 0, so any field ξ makes a pair (ξ, 0) and nothing has to be solved."""

from collections.abc import Iterator

import numpy as np
import pytorch_lightning as pl
import torch
from torch import Tensor

from torchmg import inputs
from torchmg.module import with_precision
from torchmg.operators import Operator


class Pairs:
    """Batches of white noise with their target. Batch n depends on the seed, the rank and n alone."""

    def __init__(self, operator: Operator, batch_size: int, length: int, seed: int) -> None:
        self.shape, self.dtype = (batch_size, *operator.field_shape), with_precision(operator.dtype, torch.float32)
        self.length, self.seed, self.rank, self.drawn = length, seed, 0, 0

    def __len__(self) -> int:
        return self.length

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor]]:
        for _ in range(self.length):
            (seed,) = np.random.SeedSequence([self.seed, self.rank, self.drawn]).generate_state(1)
            self.drawn += 1
            noise = torch.randn(self.shape, dtype=self.dtype, generator=inputs.generator(seed), device="cpu")
            yield noise, noise.new_zeros(()).expand(self.shape)

    def state_dict(self) -> dict[str, int]:
        return {"drawn": self.drawn}

    def load_state_dict(self, state: dict[str, int]) -> None:
        self.drawn = state["drawn"]


class NoiseDataModule(pl.LightningDataModule):
    """Pairs (ξ, 0) of white-noise fields for an operator.

    Args:
        operator: Gives the fields' shape and number type.
        batch_size: Fields per step. The "slow" loss replaces this many errors of its pool; "white" trains on them.
        steps_per_epoch: The supply is endless; this says only where Lightning ends an epoch.
        seed: Fixes the noise.
    """

    def __init__(self, operator: Operator, *, batch_size: int = 1, steps_per_epoch: int = 60, seed: int = 0) -> None:
        super().__init__()
        sizes = inputs.integer(batch_size, "batch_size", 1), inputs.integer(steps_per_epoch, "steps_per_epoch", 1)
        self._pairs = Pairs(operator, *sizes, inputs.integer(seed, "seed"))

    def train_dataloader(self) -> Pairs:
        self._pairs.rank = 0 if self.trainer is None else self.trainer.global_rank
        return self._pairs

    def state_dict(self) -> dict[str, int]:
        return self._pairs.state_dict()

    def load_state_dict(self, state_dict: dict[str, int]) -> None:
        self._pairs.load_state_dict(state_dict)
