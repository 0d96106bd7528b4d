"""The LightningModule."""

import math
from dataclasses import asdict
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
from torchmg.nn import Network
from torchmg.training import losses
from torchmg.training.options import Training

BETAS = (0.7, 0.9)
"""Adam with a short memory: the slowest errors move as soon as they are mended."""


class MultigridModule(pl.LightningModule):
    """Trains a network in place, on batches (ξ, 0).

    Args:
        network: Such as `fit(D, steps=0).network`.
        loss: "slow" or "white", as in `fit`.
        learning_rate: Adam's at the start, relative to the size of each layer's weights. It falls to zero along a
            cosine over the trainer's steps.
        pool: How many errors the "slow" loss keeps: by default 8, or 4 beyond 128² sites.
        measure_every: Steps between logs of ρ, τ and pictures, if the trainer has a logger. 0 turns them off.
        seed: Fixes the first pool.
    """

    def __init__(
        self,
        network: Network,
        *,
        loss: Literal["slow", "white"] = Training.loss,
        learning_rate: float = Training.learning_rate,
        pool: int | None = None,
        measure_every: int = 20,
        seed: int = 0,
    ) -> None:
        super().__init__()
        if not isinstance(network, Network):
            raise InputError(f"network must be a solver's .network, not {type(network).__name__}")
        self.network, self.options = network, Training(loss, learning_rate, pool)
        self.measure_every, self.seed = inputs.integer(measure_every, "measure_every"), inputs.integer(seed, "seed")
        self.save_hyperparameters(
            {**asdict(self.options), "measure_every": self.measure_every, "seed": self.seed}, logger=False
        )
        self._errors: Tensor | None = None
        self._oldest = 0

    def forward(self, residual: Tensor) -> Tensor:
        return self.network(residual)

    def training_step(self, batch: tuple[Tensor, Tensor], batch_idx: int) -> Tensor:
        operator, dtype = self.network.operator, self.network.dtype
        fields = operator.as_field(batch[0], "a training batch")
        noise = torch.cat([operator.pack(piece, dtype) for piece in operator.batches(fields)], dim=2)
        noise, rule = noise[: self.network.system_sites], losses.loss_of(self.network)
        if self.options.loss == "white":
            loss = rule.white(noise)
        else:
            if self._errors is None:
                pool = self.options.pool_for(operator.order.height)
                first = self.network.noise(pool, inputs.generator(self.seed + 1 + self.global_rank), dtype)
                self._errors = rule.aged(first)
            loss, errors = rule.slow(self._errors.to(noise))
            self._errors = self._renewed(errors, rule.aged(noise))
        if self._trainer is not None:
            self.log("loss", loss.detach(), prog_bar=True, batch_size=1, logger=bool(self.loggers))
        return loss

    def _renewed(self, errors: Tensor, fresh: Tensor) -> Tensor:
        for vector in fresh.unbind(dim=2):
            errors[..., self._oldest] = vector
            self._oldest = (self._oldest + 1) % errors.shape[2]
        return errors

    def configure_optimizers(self) -> Any:
        # Gradients shrink with the volume, since the loss is a mean; Adam's usual ε would hide them.
        rate = self.options.learning_rate
        groups = [{"params": [weight], "lr": rate * size} for weight, size in self.network.step_sizes().items()]
        optimiser = torch.optim.Adam(groups, betas=BETAS, eps=1e-14, fused=True)
        total = self.trainer.estimated_stepping_batches
        cosine = torch.optim.lr_scheduler.LambdaLR(optimiser, lambda step: (1 + math.cos(math.pi * step / total)) / 2)
        return {"optimizer": optimiser, "lr_scheduler": {"scheduler": cosine, "interval": "step"}}

    def on_train_start(self) -> None:
        settings = {key: value for key, value in self.network.describe()[0].items() if not isinstance(value, list)}
        settings.update(self.hparams, operator=self.network.operator.extra_repr())
        measured = self._measure()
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
        if not (self.measure_every and self.loggers and self.trainer.is_global_zero):
            return {}
        result = convergence(self.network)
        metrics = {"rho": result.rho, "tau": result.tau}
        for logger in self.loggers:
            logger.log_metrics(metrics, step=self.global_step)
            if isinstance(logger, TensorBoardLogger):
                for name, figure in pictures.of_training(self.network, result.slowest).items():
                    logger.experiment.add_image(name, pictures.pixels(figure), self.global_step, dataformats="HWC")
        return metrics

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[solver_file.CHECKPOINT_KEY] = solver_file.describe(self.network)
        checkpoint["pool"] = {"errors": self._errors, "oldest": self._oldest}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._errors, self._oldest = checkpoint["pool"]["errors"], checkpoint["pool"]["oldest"]

    @classmethod
    def load_from_checkpoint(cls, checkpoint_path: Any, *arguments: Any, **options: Any) -> Any:
        """As Lightning's, with the network rebuilt from the checkpoint."""
        if "network" not in options:
            options["network"] = solver_file.load(checkpoint_path)
        return super().load_from_checkpoint(checkpoint_path, *arguments, **{"weights_only": True, **options})
