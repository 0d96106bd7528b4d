"""The quiet Lightning run behind `fit` and `learn`."""

import logging
import signal
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeVar, cast

import pytorch_lightning as pl
import torch
from pytorch_lightning.loggers import TensorBoardLogger
from pytorch_lightning.plugins import TorchCheckpointIO
from pytorch_lightning.plugins.environments import LightningEnvironment, TorchElasticEnvironment
from pytorch_lightning.strategies import DDPStrategy, SingleDeviceStrategy, Strategy
from pytorch_lightning.utilities.exceptions import SIGTERMException
from torch import nn

from torchmg.analysis.convergence import convergence_of
from torchmg.io import solver_file
from torchmg.learners import protocol
from torchmg.modules.state import Settings
from torchmg.nn import Network, saved, structure
from torchmg.runtime import devices
from torchmg.runtime.inputs import InputError
from torchmg.setup import events
from torchmg.setup.options import MayGrow
from torchmg.setup.planning import LAYERWISE_UP_TO
from torchmg.setup.policy.descent import after_training
from torchmg.setup.policy.growth import is_set_up_with_growth
from torchmg.solving.preconditioned import PreconditionedOperator
from torchmg.split import gpus
from torchmg.split.ranks import PATIENCE, Ranks, store
from torchmg.storage import files
from torchmg.storage.archive import CHECKPOINT_KEY, Archive
from torchmg.training import layerwise
from torchmg.training.clusters import CheckpointChosen, OwnTrainer, as_rank, new_version, on_device
from torchmg.training.data import EnsembleDataModule, NoiseDataModule
from torchmg.training.growth import Grow, GrowInFit
from torchmg.training.module import MultigridModule
from torchmg.training.options import MEASURE_EVERY, Gradient, Training
from torchmg.training.trial import Trial

CHECKPOINT_EVERY = 20
ONE_EPOCH = 2**31 - 1

M = TypeVar("M", bound=nn.Module)


@dataclass(frozen=True)
class Run:
    steps: int
    options: Training
    seed: int
    log_dir: Path | None
    checkpoint: Path | None
    progress: Callable[[int, int], None] | None
    callbacks: tuple[pl.Callback, ...] = ()
    """The user's, which get measurements and validations to act on."""

    def saved(self) -> Archive | None:
        """The network or learner in an existing checkpoint. That must be of this run, since it will be overwritten."""
        if self.checkpoint is None or not self.checkpoint.exists():
            return None
        contents = files.read_torch(self.checkpoint)
        of_a_users_network = isinstance(contents, dict) and contents.get(CHECKPOINT_KEY, ...) is None
        archive = None if of_a_users_network else Archive.in_checkpoint(contents, self.checkpoint)
        rule = _rule_in(contents)
        self.refuse_unless(all(rule.get(name) == value for name, value in self.options.plain().items()))
        with files.reading(
            self.checkpoint
        ):  # A network with smoothers of the user's choice resumes from its state_dict.
            return None if archive is None or solver_file.is_by_parts(archive) else archive

    def refuse_unless(self, same: bool) -> None:
        if not same:
            raise InputError(f"{self.checkpoint} is the checkpoint of another operator, network or learning rule")

    def fit(
        self,
        network: nn.Module,
        data: pl.LightningDataModule,
        device: torch.device,
        ranks: Ranks,
        *own_callbacks: pl.Callback,
    ) -> None:
        resume = self.checkpoint if self.checkpoint is not None and self.checkpoint.exists() else None
        every = min(max(MEASURE_EVERY, self.steps // 20), self.steps)
        module = MultigridModule(
            network, **vars(self.options), seed=self.seed, measure_every=every * bool(self.log_dir or self.callbacks)
        )

        logs = not (isinstance(network, Network) and network.operator.split.rank)

        def has(kind: type) -> bool:
            return any(isinstance(callback, kind) for callback in self.callbacks)

        device = devices.numbered(ranks.device(device))
        _refuse_a_shared_gpu(device, ranks)
        with (
            quiet(),
            on_device(device),
            _interruptible(),
            as_rank(ranks.index),
            torch.enable_grad(),
            files.utf8_named(self.log_dir) as log_dir,
        ):
            trainer = OwnTrainer(
                accelerator=device.type,
                strategy=_strategy(device, ranks),
                devices=1,
                num_nodes=ranks.count // ranks.per_machine,
                max_steps=self.steps,
                logger=_Logger(log_dir, 0 if ranks.index else new_version(log_dir)) if log_dir and logs else False,
                log_every_n_steps=1,
                callbacks=[
                    CheckpointChosen(),
                    *own_callbacks,
                    _AfterEachStep(self.checkpoint, self.progress),
                    *self.callbacks,
                ],
                # The run is one epoch, so callbacks that act between epochs get validations to act at.
                limit_val_batches=None if self.callbacks else 0,
                val_check_interval=every if self.callbacks else None,
                num_sanity_val_steps=0,
                # Named, or Lightning would take any SLURM job for a distributed run.
                plugins=[
                    _AtomicCheckpoints(),
                    TorchElasticEnvironment() if ranks.count > 1 else LightningEnvironment(),
                ],
                enable_checkpointing=has(pl.callbacks.Checkpoint),
                enable_progress_bar=has(pl.callbacks.ProgressBar),
                enable_model_summary=False,
            )
            trainer.fit(module, datamodule=data, ckpt_path=resume, weights_only=True)
        network.zero_grad()


def _rule_in(checkpoint: Settings) -> Settings:
    return {"gradient": "exact", **checkpoint.get("hyper_parameters", {})}  # The first release knew no other.


def gradient_for(start: Network, options: Training, steps: int | None, checkpoint: Path | None) -> Gradient:
    """The gradient of the run that is resumed, or else the one that gains more in so many steps."""
    if checkpoint is not None and checkpoint.exists() and isinstance(contents := files.read_torch(checkpoint), dict):
        return _rule_in(contents)["gradient"]
    short = options.loss == "slow" and (steps or 0) <= LAYERWISE_UP_TO
    return "layers" if short and not layerwise.obstacle(PreconditionedOperator(start, start.operator)) else "exact"


def _strategy(device: torch.device, ranks: Ranks) -> Strategy:
    """Lightning wants a device for each rank of this machine, and uses this rank's. Ranks may see different GPUs."""
    if ranks.count > 1:
        return DDPStrategy(parallel_devices=[device] * ranks.per_machine, timeout=PATIENCE)
    return SingleDeviceStrategy(device)


def _refuse_a_shared_gpu(device: torch.device, ranks: Ranks) -> None:
    """Lightning uses the program's process group if there is one, and otherwise NCCL."""
    if ranks.count == 1 or not devices.is_gpu(device):
        return
    if (world := torch.distributed.group.WORLD) is not None:
        gpus.check_group(world, device)
    else:
        gpus.check_ranks(store("training"), list(range(ranks.count)), ranks.index, device)


def train_learner(start: M, data: EnsembleDataModule, run: Run, device: torch.device) -> M:
    """A trained copy. Under `torchrun` all ranks train it together."""
    if run.checkpoint is not None and run.checkpoint.exists():
        run.refuse_unless(protocol.is_checkpoint_of(start, run.saved(), run.checkpoint))
    learner = protocol.copy_of(start).train()
    run.fit(learner, data, device, Ranks.here())
    return learner


def _settings(network: Network, layers: bool) -> Settings:
    settings = structure.settings_of(network)
    if layers:
        return settings | {"colours": [layer.colours for layer in network.interpolations]}
    return settings | {"layers": None, "smoothers": settings["smoothers"][:1]}


def _is_same_network(saved: Network, start: Network, may_grow: bool) -> bool:
    if is_set_up_with_growth(saved):  # Growth has chosen its layers.
        theirs, mine = (structure.settings_of(network) for network in (saved, start))
        may_grow = may_grow and saved.set_up_options["max_coarse"] == start.set_up_options["max_coarse"]
        return may_grow and all(theirs[name] == mine[name] for name in (*structure.ARCHITECTURE, "smoother_given"))
    # Algebraic layers are not compared: another release or processor may have chosen others, which are as valid.
    layers = not start.algebraic
    return _settings(saved, layers) == _settings(start, layers)


def train(start: Network, run: Run, grow: MayGrow, solves: int | None, may_stop: bool) -> Network:
    """A trained copy of the network, or if the descent has made that worse, the network that it started from."""
    given = next((callback for callback in run.callbacks if isinstance(callback, Grow)), None)
    if given is not None and grow is False:
        raise InputError("grow=False and a Grow among the callbacks contradict each other")
    growing = GrowInFit(grow, solves, given)
    run = replace(run, callbacks=tuple(callback for callback in run.callbacks if callback is not given))
    operator, archive = start.operator, run.saved()
    network = start.on(operator.own_copy())
    if archive is not None:
        run.refuse_unless(archive.kind == solver_file.KIND and not saved.obstacle(start))
        with files.reading(run.checkpoint or Path()):
            network = cast(Network, solver_file.restore(archive).network).to(operator.device)
        theirs: Any = network.operator
        same = type(network.operator) is type(operator) and theirs.mass_above(operator.ordered_like(theirs)) == 0
        run.refuse_unless(same and _is_same_network(network, start, bool(grow)))
        of_growth = {name: network.set_up_options[name] for name in ("grow", "solves", "complexity")}
        network.set_up_options = start.set_up_options | of_growth
        network.architecture = start.architecture
        if is_set_up_with_growth(network):  # The rest of the descent must not lose what has grown.
            start = network.on(network.operator)
    elif run.checkpoint is not None and run.checkpoint.exists():
        state = files.read_torch(run.checkpoint)["state_dict"]
        mine = {f"network.operator.{name}": tensor.cpu() for name, tensor in operator.state_dict().items()}
        run.refuse_unless(
            bool(saved.obstacle(start)) and all(key in state and torch.equal(t, state[key]) for key, t in mine.items())
        )
    batch_size = 1 if run.options.loss == "slow" else run.options.pool_for(operator.layout.sites * operator.split.size)
    data = NoiseDataModule(operator, batch_size=batch_size, steps_per_epoch=ONE_EPOCH, seed=run.seed)
    trial = Trial()
    own_callbacks = [callback for callback, is_used in ((growing, grow), (trial, may_stop)) if is_used]
    run.fit(network, data, operator.device, Ranks(), *own_callbacks)
    start = growing.before_descent or start
    start.fallbacks = network.fallbacks
    if trial.stopped_at is not None:
        network.fallbacks += (str(events.DescentStopped(trial.stopped_at)),)
        return network
    return after_training(start, network, _rho, by_rho=run.options.gradient == "exact")


def _rho(network: Network) -> float:
    return convergence_of(PreconditionedOperator(network, network.operator)).rho


class _AfterEachStep(pl.Callback):
    def __init__(self, checkpoint: Path | None, progress: Callable[[int, int], None] | None) -> None:
        self.checkpoint, self.progress = checkpoint, progress

    def on_train_batch_end(self, trainer: pl.Trainer, *_: object, **__: object) -> None:
        done, total = trainer.global_step, trainer.max_steps
        if self.checkpoint is not None and (done % CHECKPOINT_EVERY == 0 or done == total):
            trainer.save_checkpoint(self.checkpoint, weights_only=False)
        if self.progress is not None:
            self.progress(done, total)

    def on_train_end(self, trainer: pl.Trainer, *_: object, **__: object) -> None:
        if self.checkpoint is not None and trainer.global_step < trainer.max_steps:
            trainer.save_checkpoint(self.checkpoint, weights_only=False)


class _Logger(TensorBoardLogger):
    """Leaves out the epoch, of which there is only one."""

    def __init__(self, log_dir: Path, version: int) -> None:
        super().__init__(log_dir, name="", version=version, default_hp_metric=False)

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        super().log_metrics({name: value for name, value in metrics.items() if name != "epoch"}, step)


class _AtomicCheckpoints(TorchCheckpointIO):
    def save_checkpoint(self, checkpoint: Settings, path: str | Path, storage_options: object = None) -> None:
        Path(path).parent.mkdir(parents=True, exist_ok=True)  # A user's `ModelCheckpoint` relies on that.
        files.write_torch(checkpoint, Path(path))


@contextmanager
def quiet() -> Iterator[None]:
    loggers = [logging.getLogger(name) for name in ("pytorch_lightning", "lightning_fabric")]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="pytorch_lightning|lightning_fabric")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


@contextmanager
def _interruptible() -> Iterator[None]:
    """Lightning answers Ctrl-C by ignoring further ones and exiting; a library call should raise it instead."""
    handler = signal.getsignal(signal.SIGINT)
    try:
        yield
    except SIGTERMException:  # which would exit with 0
        raise SystemExit(128 + signal.SIGTERM) from None
    except SystemExit as leaving:
        if not isinstance(leaving.__context__, KeyboardInterrupt):
            raise
        if handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, handler)
        raise KeyboardInterrupt from None
