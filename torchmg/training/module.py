"""The LightningModule."""

import os
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal, Self, cast

import pytorch_lightning as pl
import torch
from pytorch_lightning.core.saving import save_hparams_to_yaml
from pytorch_lightning.loggers import TensorBoardLogger
from torch import Tensor, nn

from torchmg.analysis import pictures
from torchmg.analysis.convergence import Convergence, convergence_of
from torchmg.analysis.followed import followed_tensors
from torchmg.io import solver_file
from torchmg.io.solver_graph import Obstacle
from torchmg.learners import Learner
from torchmg.modules.derived import entry_point
from torchmg.modules.state import Settings
from torchmg.nn import Network
from torchmg.nn.network import coarse_operators_of
from torchmg.operators import Operator, OperatorLike
from torchmg.operators.native import move_along
from torchmg.runtime import inputs, transforms
from torchmg.runtime.inputs import InputError
from torchmg.setup import policy
from torchmg.solving.preconditioned import PreconditionedOperator, is_solver
from torchmg.storage.archive import CHECKPOINT_KEY, OBSTACLE_KEY, Archive
from torchmg.training.guards import guards_in
from torchmg.training.optimiser import RelativeAdam, cosine_schedule
from torchmg.training.options import MEASURE_EVERY, Gradient, Training
from torchmg.training.tasks import Batch, ManyOperators, OneOperator, is_learner

OF_THE_OPERATOR = (
    "derivatives of the built-in losses of MultigridModule with respect to the operator; detach its couplings, or "
    "pass the network's parameters to backward(inputs=)"
)


class MultigridModule(pl.LightningModule):
    """Trains a network or a learner in place, on batches (ξ, 0).

    It logs "loss", "val_loss" and "test_loss", and "rho" and "tau", all of which callbacks can monitor. After a run
    the network and its operator are on the device where they were before it.

    Args:
        network: Any module from a residual to a correction, or a solver for its network, with a `NoiseDataModule`; or
            a learner, with an `EnsembleDataModule` or a `DataLoader` of operators. A module of your own is taken for a
            learner if it comes without `operator`.
        operator: D, unless the network is made of torchmg's layers, which know it. It is never trained.
        loss: "slow" or "white", as in `fit`, or a function of (output, target). The output is ξ after one pass on the
            system whose solution is the target.
        learning_rate: Adam's first rate, relative to the size of each layer's weights. It falls to zero along a
            cosine over the trainer's steps, or over its epochs if the loader has no length. `lr_find` can set it.
        pool: How many errors the "slow" loss keeps: by default 8, or 4 beyond 128² sites, and at least a batch.
        gradient: "exact", by autograd; or "layers", which is cheaper, for the V-cycle of `fit` and the "slow" loss.
        measure_every: Steps between logs of ρ, τ and pictures. They are measured at the end of each epoch, validation
            and test too. 0 turns them off.
        seed: Fixes the first pool.
    """

    def __init__(
        self,
        network: nn.Module,
        *,
        operator: OperatorLike | None = None,
        loss: Literal["slow", "white"] | Callable[[Tensor, Tensor], Tensor] = "slow",
        learning_rate: float = Training.learning_rate,
        pool: int | None = None,
        gradient: Gradient = "exact",
        measure_every: int = MEASURE_EVERY,
        seed: int = 0,
    ) -> None:
        super().__init__()
        if is_solver(network):
            network, operator = network.network, network.operator if operator is None else operator  # type: ignore[assignment]
        self.options = Training(loss, learning_rate, pool, gradient)
        if isinstance(network, Network):
            network.become(policy.with_layers(network, "training needs weights"))
        self.measure_every, self.seed = inputs.integer(measure_every, "measure_every"), inputs.integer(seed, "seed")
        self._task: OneOperator | ManyOperators
        self._network_owns_operator = self._is_stopped = False
        if is_learner(network, operator):
            self._task = ManyOperators(network, self.options, self.seed)
        else:
            preconditioned = PreconditionedOperator.of(network, operator, "MultigridModule")
            self._task = OneOperator(network, preconditioned.operator, self.options, self.seed)
            self._network_owns_operator = isinstance(network, Network) and preconditioned.definite is network.operator
        self.network, self.loss_module = network, loss if isinstance(loss, nn.Module) else None
        self._set_hparams({**self.options.plain(), "measure_every": self.measure_every, "seed": self.seed})
        self._hparams_initial, self._log_hyperparams = dict(self.hparams), False
        self._home: torch.device | None = None
        self._weights: list[nn.Parameter] = []
        self._configured_rate: float | None = None
        self._has_logged_settings = False
        self._measured: tuple[int, Convergence | None] = (-1, None)
        # Every rank has these constants. DDP would send them in each step, and wait for their gradients.
        operators = tuple(f"{name}." for name, part in self.named_modules() if isinstance(part, Operator))
        tensors = (*self.named_buffers(), *self.named_parameters())
        self._ddp_params_and_buffers_to_ignore = [name for name, _ in tensors if name.startswith(operators)]

    @property
    def learning_rate(self) -> float:
        """The rate with which the next run starts."""
        return self.hparams["learning_rate"]

    @learning_rate.setter
    def learning_rate(self, rate: float) -> None:
        self.options = replace(self.options, learning_rate=rate)
        self.hparams["learning_rate"] = self.options.learning_rate

    def forward(self, *arguments: Any) -> Any:
        return self.network(*arguments)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        super()._apply(fn, recurse)
        if isinstance(self._task, OneOperator):
            move_along(self._task.operator, fn)
        return self

    def setup(self, stage: str) -> None:
        if isinstance(self._task, OneOperator) and self._task.operator.split and self.trainer.world_size > 1:
            raise InputError(
                "on a split lattice each rank has weights of its own, which a distributed strategy would average; give "
                "each rank's Trainer devices=1"
            )
        self._home = self._task.operator.device if isinstance(self._task, OneOperator) else self._task.device

    def cpu(self) -> Self:
        """Lightning ends every run with this call, which would take the caller's operator off its GPU."""
        home, self._home = self._home, None
        return super().cpu() if home is None else self.to(home)

    def on_before_batch_transfer(self, batch: Batch, dataloader_idx: int) -> Batch:
        return self._task.own_batch(batch) if isinstance(self._task, ManyOperators) else batch

    def training_step(self, batch: Batch, batch_idx: int = 0) -> Tensor:
        return self._step("loss", batch, self.global_rank)

    def validation_step(self, batch: Batch, batch_idx: int = 0, dataloader_idx: int = 0) -> Tensor:
        return self._step("val_loss", batch, None)

    def test_step(self, batch: Batch, batch_idx: int = 0, dataloader_idx: int = 0) -> Tensor:
        return self._step("test_loss", batch, None)

    @entry_point
    def _step(self, name: str, batch: Batch, rank: int | None) -> Tensor:
        loss = self._task.loss(batch, rank)
        if isinstance(self._task, OneOperator) and not callable(self.options.loss):
            loss = transforms.refusing(loss, followed_tensors(self._task.operator), OF_THE_OPERATOR)
        if self._trainer is not None and self.trainer.state.stage is not None:
            self.log(name, loss.detach(), prog_bar=True, batch_size=1, sync_dist=rank is None)
        return loss

    def backward(self, loss: Tensor, *arguments: Any, **options: Any) -> None:
        """The operator may follow tensors of the caller's, whose gradients are left alone."""
        with self._task.summing_gradients() if isinstance(self._task, OneOperator) else nullcontext():
            super().backward(loss, *arguments, **{"inputs": self._weights or None, **options})

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        self._task.clip_gradients()

    def _preconditioned(self) -> PreconditionedOperator | None:
        """The network with its operator, unless a learner is trained."""
        self._follow_the_operator()
        return self._task.watched() if isinstance(self._task, OneOperator) else None

    def _follow_the_operator(self) -> None:
        """Growth and a checkpoint may give a network from `fit` a copy of its operator with other sites."""
        if isinstance(self._task, OneOperator) and self._network_owns_operator:
            own = cast(Network, self.network).operator
            self._task.operator = own if self._task.operator.is_approximation else own.approximated()

    def _stop(self) -> None:
        """Ends the run, without the step that may be about to begin."""
        self._is_stopped = self.trainer.should_stop = True

    def on_train_batch_start(self, batch: Batch, batch_idx: int) -> int | None:
        return -1 if self._is_stopped else None

    def _start_again(self) -> None:
        """A network that has grown gets a new pool and a new optimiser, at the rate that the schedule has now."""
        assert isinstance(self._task, OneOperator)
        self._task.state = {"errors": None, "oldest": 0}
        self._follow_the_operator()
        self.trainer.strategy.setup_optimizers(self.trainer)
        self._measured = (-1, None)

    def configure_optimizers(self) -> Any:
        self._follow_the_operator()
        sizes = self._task.step_sizes()
        if not sizes:
            raise InputError("the network has no parameters to train")
        self._weights = list(sizes)
        self._configured_rate = inputs.number(self.learning_rate, "learning_rate", positive=True)
        optimiser = RelativeAdam(sizes, self._configured_rate, self._task.betas, guards_in(self.network))
        schedule = cosine_schedule(optimiser, self.trainer)
        return {"optimizer": optimiser, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def on_train_start(self) -> None:
        if self._configured_rate not in (None, self.learning_rate):  # A `LearningRateFinder` has just set it.
            self.trainer.strategy.setup_optimizers(self.trainer)
        self._has_logged_settings = False
        if (measured := self._measure(again=True)) or not self.measure_every:
            self._log_settings(measured)

    def on_train_batch_end(self, outputs: object, batch: Batch, batch_idx: int) -> None:
        if not self._has_logged_settings:  # A learner can be measured only once it has seen an operator.
            self._log_settings(self._measure(again=True))
        elif self.measure_every and self.global_step % self.measure_every == 0:
            self._measure()

    def _log_settings(self, measured: dict[str, float]) -> None:
        """TensorBoard shows hyperparameters only beside a metric, so they wait for the first measurement."""
        self._has_logged_settings = True
        settings = {**self._task.settings(), **self.hparams}
        for logger in self.loggers if self.trainer.enable_autolog_hparams else ():
            if not isinstance(logger, TensorBoardLogger):
                logger.log_hyperparams(settings)
                continue
            logger.log_hyperparams(settings, measured or None, step=self.global_step)
            if logger.hparams:  # It is empty on ranks that do not log. Lightning has written the file before, once.
                save_hparams_to_yaml(os.path.join(logger.log_dir, logger.NAME_HPARAMS_FILE), logger.hparams)

    def on_train_epoch_end(self) -> None:
        self._measure()

    def on_validation_epoch_end(self) -> None:
        if not self.trainer.sanity_checking:
            self._measure(again=self.trainer.state.fn != "fit")

    def on_test_epoch_end(self) -> None:
        self._measure(again=True)

    def _measure(self, *, again: bool = False) -> dict[str, float]:
        """ρ is found once for each step, unless the weights may have changed `again` since."""
        fresh = again or self._measured[0] != self.global_step
        preconditioned = self._task.watched() if self.measure_every and fresh else None
        if preconditioned is not None:
            self._measured = self.global_step, convergence_of(preconditioned)
        if (result := self._measured[1]) is None:
            return {}
        metrics = {"rho": result.rho, "tau": result.tau}
        # In training, loggers get them directly, so that they stand at this step whatever `log_every_n_steps` is.
        fitting = self.trainer.state.fn == "fit"
        self.log_dict(metrics, logger=False if fitting else None, batch_size=1, sync_dist=True)
        for logger in self.loggers if fitting and preconditioned is not None and self.trainer.is_global_zero else ():
            logger.log_metrics(metrics | channel_counts(preconditioned.network), step=self.global_step)  # type: ignore[union-attr]
            if isinstance(logger, TensorBoardLogger) and not preconditioned.operator.split:  # type: ignore[union-attr]
                for name, figure in pictures.of_training(preconditioned, result.slowest).items():  # type: ignore[arg-type]
                    logger.experiment.add_image(name, pictures.pixels(figure), self.global_step, dataformats="HWC")
        return metrics

    def on_save_checkpoint(self, checkpoint: Settings) -> None:
        checkpoint["pool"] = self._task.state
        try:
            archive = self._task.archive()
        except Obstacle as obstacle:  # The state_dict is enough to resume, and `load` names the cause.
            archive = None
            checkpoint[OBSTACLE_KEY] = obstacle.cause
        checkpoint[CHECKPOINT_KEY] = None if archive is None else vars(archive)

    def on_load_checkpoint(self, checkpoint: Settings) -> None:
        # The pool is the first rank's. The others start new ones, or all ranks would compute the same gradient.
        if self._trainer is None or self.trainer.is_global_zero:
            self._task.state = dict(checkpoint["pool"])

    @classmethod
    def load_from_checkpoint(cls, checkpoint_path: Any, *arguments: Any, **options: Any) -> Any:
        """As Lightning's. The network or learner is rebuilt from the checkpoint; pass a user's own as `network=`."""
        options = {"weights_only": True, **options}
        if "network" in options:
            return super().load_from_checkpoint(checkpoint_path, *arguments, **options)
        if Archive.read(Path(checkpoint_path)).kind == "learner":
            options["network"] = Learner.load(checkpoint_path)
        else:
            options["network"], operator = solver_file.load(checkpoint_path)
            options.setdefault("operator", operator)
        try:
            return super().load_from_checkpoint(checkpoint_path, *arguments, **options)
        except RuntimeError as error:
            if "key(s) in state_dict" not in str(error):
                raise
            raise InputError(
                f"the network that was rebuilt from {checkpoint_path} has other parameters than the one that was "
                f"trained, as happens if a weight was computed. Build it again, and pass it as network=. {error}"
            ) from None


def channel_counts(network: nn.Module) -> dict[str, float]:
    """The unknowns of each coarse layer."""
    layers = enumerate(coarse_operators_of(network), 1)
    return {f"channels/layer {depth}": operator.layout.size * operator.split.size for depth, operator in layers}
