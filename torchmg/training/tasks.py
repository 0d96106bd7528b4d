"""The two things that can be trained: the weights of one operator's network, and a learner for many operators."""

from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchmg import inputs, sparse
from torchmg.inputs import InputError
from torchmg.io import solver_file
from torchmg.nn import Learner, Network
from torchmg.storage.archive import Archive
from torchmg.training import losses
from torchmg.training.data import Example
from torchmg.training.options import Training


class OneOperator:
    BETAS = (0.7, 0.9)
    """Adam with a short memory: the slowest errors move as soon as they are mended."""

    def __init__(self, network: Network, options: Training, seed: int) -> None:
        self.network, self.options, self.seed = network, options, seed
        self.state: dict[str, Any] = {"errors": None, "oldest": 0}

    def loss(self, batch: tuple, rank: int) -> Tensor:
        network, state = self.network, self.state
        noise, rule = _vectors(network, batch[0]), losses.loss_of(network)
        if self.options.loss == "white":
            return rule.white(noise)
        if state["errors"] is None:
            pool = self.options.pool_for(network.operator.order.height)
            state["errors"] = rule.aged(network.noise(pool, inputs.generator(self.seed + 1 + rank), network.dtype))
        loss, state["errors"] = rule.slow(state["errors"].to(noise))
        for vector in rule.aged(noise).unbind(dim=2):
            state["errors"][..., state["oldest"]] = vector
            state["oldest"] = (state["oldest"] + 1) % state["errors"].shape[2]
        return loss

    def step_sizes(self) -> dict[nn.Parameter, float]:
        return self.network.step_sizes()

    def tame_gradients(self) -> None:
        pass

    def settings(self) -> dict[str, Any]:
        plain = {key: value for key, value in self.network.describe()[0].items() if not isinstance(value, list)}
        return {**plain, "operator": self.network.operator.extra_repr()}

    def watched(self) -> Network | None:
        """The network whose convergence is logged."""
        return self.network

    def archive(self) -> Archive:
        return solver_file.describe(self.network)


class ManyOperators:
    """Each step has another operator, so no errors are carried over: they are aged from the batch instead."""

    BETAS = (0.9, 0.98)
    PASSES, STEP_SIZE = 3, 0.1

    def __init__(self, learner: Learner, options: Training) -> None:
        self.learner, self.options = learner, options
        self.state: dict[str, Any] = {}
        self._first: Example | None = None

    def loss(self, batch: tuple, rank: int) -> Tensor:
        """A logarithm, so that easy operators count as much as hard ones."""
        if not isinstance(example := batch[-1], Example):
            raise InputError("a Learner is trained on the batches of an EnsembleDataModule")
        self._first = self._first or example
        layers = example.evidence.written(self.learner)
        network = example.evidence.network
        cycle, matrix = network.cycle_through(layers.coarsenings, layers.formed), layers.operator.matrix(layers.dtype)
        rule, noise = losses.EnergyLoss(cycle, partial(sparse.multiply, matrix)), _vectors(network, batch[0])
        loss = rule.white(noise) if self.options.loss == "white" else rule.slow(rule.aged(noise, self.PASSES))[0]
        return (loss + 1e-3).log()

    def step_sizes(self) -> dict[nn.Parameter, float]:
        return dict.fromkeys(self.learner.parameters(), self.STEP_SIZE)

    def tame_gradients(self) -> None:
        """One unlucky operator must not undo what the others have taught."""
        if not nn.utils.clip_grad_norm_(self.learner.parameters(), 1.0).isfinite():
            self.learner.zero_grad(set_to_none=False)

    def settings(self) -> dict[str, Any]:
        return self.learner.describe()[0]

    @torch.no_grad()
    def watched(self) -> Network | None:
        return None if self._first is None else self._first.evidence.written(self.learner).network()

    def archive(self) -> Archive:
        return self.learner.archive()


def _vectors(network: Network, batch: Any) -> Tensor:
    operator = network.operator
    pieces = operator.batches(operator.as_field(batch, "a training batch"))
    return torch.cat([operator.pack(piece, network.dtype) for piece in pieces], dim=2)[: network.system_sites]
