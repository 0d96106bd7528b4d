"""Training pairs. For f = 0 the solution is 0, so any field ξ makes a pair (ξ, 0) and nothing has to be solved."""

from collections.abc import Callable, Iterator

import pytorch_lightning as pl
import torch
from torch import Tensor, nn

from torchmg.lattice.noise import normal_at
from torchmg.learners import Learner, protocol
from torchmg.modules.base import with_precision
from torchmg.operators import NativeOperator, OperatorLike, as_native
from torchmg.runtime import inputs
from torchmg.training.ensembles import Ensemble, EnsembleReader, FiniteEnsemble
from torchmg.training.examples import Example
from torchmg.training.options import RESIDENT, VISITS

HELD_OUT = 4
"""Batches in a validation or a test."""


class _Endless(pl.LightningDataModule):
    """Batch n depends on the seed, the rank and n alone."""

    def __init__(self, batch_size: int, steps_per_epoch: int, seed: int) -> None:
        super().__init__()
        self._batch_size = inputs.integer(batch_size, "batch_size", 1)
        self._length, self._seed = inputs.integer(steps_per_epoch, "steps_per_epoch", 1), inputs.integer(seed, "seed")
        self._drawn = 0

    def train_dataloader(self) -> "_Loader":
        return _Loader(lambda _: self._next(), self._length)

    def state_dict(self) -> dict[str, int]:
        return {"drawn": self._drawn}

    def load_state_dict(self, state_dict: dict[str, int]) -> None:
        self._drawn = state_dict["drawn"]

    def _next(self) -> tuple:
        rank, ranks = (0, 1) if self.trainer is None else (self.trainer.global_rank, self.trainer.world_size)
        self._drawn += 1
        return self._batch(self._drawn - 1, rank, ranks, self._generator(rank, self._drawn - 1))

    def _generator(self, *keys: int) -> torch.Generator:
        return inputs.generator(inputs.derived_seed(self._seed, *keys))

    def _batch(self, step: int, rank: int, ranks: int, generator: torch.Generator) -> tuple:
        raise NotImplementedError


class _Loader:
    def __init__(self, draw: Callable[[int], tuple], length: int) -> None:
        self.draw, self.length = draw, length

    def __len__(self) -> int:
        return self.length

    def __iter__(self) -> Iterator[tuple]:
        return map(self.draw, range(self.length))


class NoiseDataModule(_Endless):
    """Pairs (ξ, 0) of white-noise fields for an operator, for training, validation and testing.

    Args:
        operator: Gives the fields' shape and number type.
        batch_size: Fields per step. The "slow" loss replaces this many errors of its pool; "white" trains on them.
        steps_per_epoch: The supply is endless; this says only where Lightning ends an epoch.
        seed: Fixes the noise.
    """

    def __init__(
        self, operator: OperatorLike, *, batch_size: int = 1, steps_per_epoch: int = 60, seed: int = 0
    ) -> None:
        super().__init__(batch_size, steps_per_epoch, seed)
        native = as_native(operator, "NoiseDataModule")
        by_site = native.grid is not None and native.row_numbers() is not None and not native.layout.members
        self._layout, self._sites = native.layout, native.split.site_numbers(native.grid.shape) if by_site else None  # type: ignore[union-attr]
        self._shape, self._dtype = native.field_shape, with_precision(native.dtype, torch.float32)

    def _batch(self, step: int, rank: int, ranks: int, generator: torch.Generator) -> tuple:
        if self._sites is not None:
            noise = normal_at(torch.from_numpy(self._sites), self._batch_size * self._layout.components, generator)
            noise = noise.view(len(noise), self._batch_size, -1).transpose(0, 1).reshape(-1, *self._layout.field_shape)
            return _pair(noise if self._dtype.is_complex else noise.real * 2**0.5)
        return _pair(
            torch.randn((self._batch_size, *self._shape), dtype=self._dtype, generator=generator, device="cpu")
        )

    def val_dataloader(self) -> "_Loader":
        return self._held_out(1)

    def test_dataloader(self) -> "_Loader":
        return self._held_out(2)

    def _held_out(self, key: int) -> "_Loader":
        """The same fields every time, and none that training sees."""
        return _Loader(lambda index: self._batch(0, 0, 1, self._generator(index, 0, key)), HELD_OUT)


class EnsembleDataModule(_Endless):
    """Triples (ξ, 0, operator) over an ensemble, to train a learner. Each rank has operators of its own.

    Args:
        ensemble: Operators in a list, a `Dataset` or a `DataLoader`, or a function that makes or reads the i-th, for
            i = 0, 1, 2, ... They may differ in size.
        validation: Other operators, in a list, a `Dataset` or a `DataLoader` that ends. "val_loss" is the mean over
            all of them, with the same noise each time. Each rank keeps them all set up.
        resident: How many are kept set up, and taken in turn.
        visits: The steps on each of them, after which the next ones take their place.
        batch_size: Fields per step.
        steps_per_epoch: The supply is endless; this says only where Lightning ends an epoch.
        seed: Fixes the set-ups and the noise.
    """

    def __init__(
        self,
        ensemble: Ensemble,
        *,
        validation: FiniteEnsemble | None = None,
        resident: int = RESIDENT,
        visits: int = VISITS,
        batch_size: int = 4,
        steps_per_epoch: int = 100,
        seed: int = 0,
    ) -> None:
        super().__init__(batch_size, steps_per_epoch, seed)
        self._members = EnsembleReader(ensemble, "ensemble")
        self._resident, self._visits = inputs.integer(resident, "resident", 1), inputs.integer(visits, "visits", 1)
        self._examples: dict[int, tuple[int, Example]] = {}
        self._ahead: dict[int, NativeOperator] = {}
        self._validation_batches: list[tuple] = []
        self._learner: nn.Module | None = None
        if validation is not None:  # Lightning validates only if the method is there.
            self._validation = EnsembleReader(validation, "validation set", finite=True)
            self.val_dataloader = self._validation_loader  # type: ignore[method-assign]

    def _validation_loader(self) -> "_Loader":
        learner = self._present_learner()
        if not self._validation_batches:
            batches = []
            for index, member in enumerate(self._validation.all()):
                name = f"member {index} of the validation set"
                example = Example.of(member, learner, self._generator(index, 0, 2), name, self._device())
                batches.append(example.batch(self._batch_size, self._generator(index, 0, 3)))
            self._validation_batches = batches
        return _Loader(self._validation_batches.__getitem__, len(self._validation_batches))

    def _first(self, rank: int) -> NativeOperator:
        """This rank's first member. It is kept for the first step, since making it may be slow or advance a chain."""
        index = self._index(0, rank, 1)
        self._ahead = {index: self._member(index)}
        return self._ahead[index]

    def _index(self, step: int, rank: int, ranks: int) -> int:
        """The index of the member that a rank trains on in this step. A list starts again at its end."""
        index = (step // (self._resident * self._visits) * self._resident + step % self._resident) * ranks + rank
        return index if self._members.count is None else index % self._members.count

    def _member(self, index: int) -> NativeOperator:
        ahead, self._ahead = self._ahead, {}
        return ahead[index] if index in ahead else self._members.at(index)

    def _batch(self, step: int, rank: int, ranks: int, generator: torch.Generator) -> tuple:
        learner = self._present_learner()
        index, slot = self._index(step, rank, ranks), step % self._resident
        example = dict(self._examples.values()).get(index)
        if example is None:
            name = f"member {index} of the ensemble"
            example = Example.of(self._member(index), learner, self._generator(index, 0, 1), name, self._device())
        self._examples[slot] = index, example
        return example.batch(self._batch_size, generator)

    def _present_learner(self) -> nn.Module:
        """The one that is being trained. What has been set up for another is dropped, since its layers may differ."""
        learner = self._learner if self.trainer is None else getattr(self.trainer.lightning_module, "network", None)
        if not (isinstance(learner, nn.Module) and protocol.could_be_learner(learner)):
            learner = self._learner or Learner()
        if learner is not self._learner:
            self._learner, self._examples, self._validation_batches = learner, {}, []
        return learner

    def _device(self) -> torch.device | None:
        return None if self.trainer is None else self.trainer.strategy.root_device


def _pair(noise: Tensor) -> tuple[Tensor, Tensor]:
    return noise, noise.new_zeros(()).expand(noise.shape)
