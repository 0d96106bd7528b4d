"""The LightningModule."""

import math
from dataclasses import asdict
from pathlib import Path
from typing import Any, Literal

import pytorch_lightning as pl
import torch
from pytorch_lightning.loggers import TensorBoardLogger
from torch import Tensor

from torchmg import inputs
from torchmg.analysis import pictures
from torchmg.analysis.convergence import convergence
from torchmg.inputs import InputError
from torchmg.io import solver_file
from torchmg.nn import Learner, Network
from torchmg.storage.archive import CHECKPOINT_KEY, Archive
from torchmg.training.options import Training
from torchmg.training.tasks import ManyOperators, OneOperator


class MultigridModule(pl.LightningModule):
    """Trains a network or a learner in place, on batches (ξ, 0).

    Args:
        network: A solver's `.network`, with a `NoiseDataModule`; or a `Learner`, with an `EnsembleDataModule`.
        loss: "slow" or "white", as in `fit`.
        learning_rate: Adam's at the start, relative to the size of each layer's weights. It falls to zero along a
            cosine over the trainer's steps.
        pool: How many errors the "slow" loss keeps: by default 8, or 4 beyond 128² sites.
        measure_every: Steps between logs of ρ, τ and pictures, if the trainer has a logger. 0 turns them off.
        seed: Fixes the first pool.
    """

    def __init__(
        self,
        network: Network | Learner,
        *,
        loss: Literal["slow", "white"] = Training.loss,
        learning_rate: float = Training.learning_rate,
        pool: int | None = None,
        measure_every: int = 20,
        seed: int = 0,
    ) -> None:
        super().__init__()
        if not isinstance(network, Network | Learner):
            raise InputError(f"network must be a solver's .network or a Learner, not {type(network).__name__}")
        self.network, self.options = network, Training(loss, learning_rate, pool)
        self.measure_every, self.seed = inputs.integer(measure_every, "measure_every"), inputs.integer(seed, "seed")
        self.save_hyperparameters(
            {**asdict(self.options), "measure_every": self.measure_every, "seed": self.seed}, logger=False
        )
        self._task: OneOperator | ManyOperators = (
            ManyOperators(network, self.options)
            if isinstance(network, Learner)
            else OneOperator(network, self.options, self.seed)
        )
        # Constants that every rank has. DDP would overwrite them in each step, and void all that is derived.
        self._ddp_params_and_buffers_to_ignore = [name for name, _ in self.named_buffers() if ".operator." in name]

    def forward(self, *arguments: Any) -> Any:
        return self.network(*arguments)

    def training_step(self, batch: tuple, batch_idx: int) -> Tensor:
        loss = self._task.loss(batch, self.global_rank)
        if self._trainer is not None:
            self.log("loss", loss.detach(), prog_bar=True, batch_size=1, logger=bool(self.loggers))
        return loss

    def on_before_optimizer_step(self, optimizer: Any) -> None:
        self._task.tame_gradients()

    def configure_optimizers(self) -> Any:
        # Gradients shrink with the volume, since the loss is a mean; Adam's usual ε would hide them.
        rate = self.options.learning_rate
        groups = [{"params": [weight], "lr": rate * size} for weight, size in self._task.step_sizes().items()]
        optimiser = torch.optim.Adam(groups, betas=self._task.BETAS, eps=1e-14, fused=True)
        total = self.trainer.estimated_stepping_batches
        cosine = torch.optim.lr_scheduler.LambdaLR(optimiser, lambda step: (1 + math.cos(math.pi * step / total)) / 2)
        return {"optimizer": optimiser, "lr_scheduler": {"scheduler": cosine, "interval": "step"}}

    def on_train_start(self) -> None:
        settings, measured = {**self._task.settings(), **self.hparams}, self._measure()
        for logger in self.loggers:
            if isinstance(logger, TensorBoardLogger):
                logger.log_hyperparams(settings, measured or None, step=self.global_step)
            else:
                logger.log_hyperparams(settings)

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_idx: int) -> None:
        last = self.global_step == self.trainer.estimated_stepping_batches
        if self.measure_every and (last or self.global_step % self.measure_every == 0):
            self._measure()

    def _measure(self) -> dict[str, float]:
        if not (
            self.measure_every and self.loggers and self.trainer.is_global_zero and (network := self._task.watched())
        ):
            return {}
        result = convergence(network)
        metrics = {"rho": result.rho, "tau": result.tau}
        for logger in self.loggers:
            logger.log_metrics(metrics, step=self.global_step)
            if isinstance(logger, TensorBoardLogger):
                for name, figure in pictures.of_training(network, result.slowest).items():
                    logger.experiment.add_image(name, pictures.pixels(figure), self.global_step, dataformats="HWC")
        return metrics

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[CHECKPOINT_KEY], checkpoint["pool"] = vars(self._task.archive()), self._task.state

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        # The pool is the first rank's. The others start new ones, or all ranks would compute the same gradient.
        if self._trainer is None or self.trainer.is_global_zero:
            self._task.state = dict(checkpoint["pool"])

    @classmethod
    def load_from_checkpoint(cls, checkpoint_path: Any, *arguments: Any, **options: Any) -> Any:
        """As Lightning's, with the network or learner rebuilt from the checkpoint."""
        if "network" not in options:
            of_learner = Archive.read(Path(checkpoint_path)).kind == "learner"
            options["network"] = (Learner.load if of_learner else solver_file.load)(checkpoint_path)
        return super().load_from_checkpoint(checkpoint_path, *arguments, **{"weights_only": True, **options})
