"""The quiet Lightning run behind `fit` and `learn`."""

import logging
import signal
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.loggers import TensorBoardLogger
from pytorch_lightning.plugins import TorchCheckpointIO
from pytorch_lightning.plugins.environments import LightningEnvironment, TorchElasticEnvironment
from pytorch_lightning.utilities.exceptions import SIGTERMException

from torchmg.analysis.convergence import convergence
from torchmg.inputs import InputError
from torchmg.io import solver_file
from torchmg.nn import Learner, Network
from torchmg.operators import Dirac
from torchmg.ranks import Ranks
from torchmg.storage import files
from torchmg.storage.archive import Archive
from torchmg.training.data import EnsembleDataModule, NoiseDataModule
from torchmg.training.module import MultigridModule
from torchmg.training.options import Training

CHECKPOINT_EVERY = 20
PROBE_LIMIT = 60
ONE_EPOCH = 2**31 - 1


@dataclass(frozen=True)
class Run:
    steps: int
    options: Training
    seed: int
    log_dir: Path | None
    checkpoint: Path | None
    progress: Callable[[int, int], None] | None

    def saved(self) -> Archive | None:
        """What an existing checkpoint holds. It must be of this run, since it will be overwritten."""
        if self.checkpoint is None or not self.checkpoint.exists():
            return None
        contents = files.read_torch(self.checkpoint)
        archive, rule = Archive.in_checkpoint(contents, self.checkpoint), contents.get("hyper_parameters", {})
        self.refuse_unless(all(rule.get(name) == value for name, value in asdict(self.options).items()))
        return archive

    def refuse_unless(self, same: bool) -> None:
        if not same:
            raise InputError(f"{self.checkpoint} is the checkpoint of another operator, network or learning rule")

    def fit(self, network: Network | Learner, data: pl.LightningDataModule, device: torch.device, ranks: Ranks) -> None:
        resume = self.checkpoint if self.checkpoint is not None and self.checkpoint.exists() else None
        module = MultigridModule(
            network, **asdict(self.options), seed=self.seed, measure_every=max(20, self.steps // 20)
        )
        with quiet(), _interruptible(), torch.enable_grad():
            trainer = pl.Trainer(
                accelerator=device.type,
                strategy="ddp" if ranks.count > 1 else "auto",
                devices=ranks.per_machine if device.index is None else [device.index],
                num_nodes=ranks.count // ranks.per_machine,
                max_steps=self.steps,
                logger=_Logger(self.log_dir, name="", default_hp_metric=False) if self.log_dir else False,
                log_every_n_steps=1,
                callbacks=[_AfterEachStep(self.checkpoint, self.progress)],
                # Named, or Lightning would take any SLURM job for a distributed run.
                plugins=[
                    _AtomicCheckpoints(),
                    TorchElasticEnvironment() if ranks.count > 1 else LightningEnvironment(),
                ],
                enable_checkpointing=False,
                enable_progress_bar=False,
                enable_model_summary=False,
            )
            trainer.fit(module, datamodule=data, ckpt_path=resume, weights_only=True)
        network.zero_grad()


def train_learner(start: Learner, data: EnsembleDataModule, run: Run, device: torch.device) -> Learner:
    """A trained copy. Under `torchrun` all ranks train it together."""
    if (archive := run.saved()) is not None:
        run.refuse_unless(archive.metadata.get("settings") == start.archive().metadata["settings"])
    learner = Learner.restore(*start.describe())
    run.fit(learner, data, device, Ranks.here())
    return learner


def train(start: Network, run: Run) -> Network:
    """A trained copy of the network, or the network itself if training made ρ or the count of Krylov steps worse."""
    operator, archive = start.operator, run.saved()
    if archive is None:
        network = start.on(operator)
    else:
        run.refuse_unless(archive.kind == solver_file.KIND)
        with files.reading(run.checkpoint or Path()):
            network = solver_file.restore(archive).to(operator.device)
        run.refuse_unless(network.operator.mass_above(operator) == 0 and network.describe()[0] == start.describe()[0])
    batch_size = run.options.pool_for(operator.order.height) if run.options.loss == "white" else 1
    data = NoiseDataModule(operator, batch_size=batch_size, steps_per_epoch=ONE_EPOCH, seed=run.seed)
    run.fit(network, data, operator.device, Ranks())
    network.to(operator.device)  # Lightning hands modules back on the CPU
    finite = all(weight.isfinite().all() for weight in network.parameters())
    # For fermions the bare iteration need not converge, and its ρ says little.
    fermions = isinstance(start.operator, Dirac)
    better, limit = (
        finite and (fermions or convergence(network).rho <= convergence(start).rho),
        PROBE_LIMIT * (1 + fermions),
    )
    return network if better and network.probe(limit) <= start.probe(limit) else start


class _AfterEachStep(pl.Callback):
    def __init__(self, checkpoint: Path | None, progress: Callable[[int, int], None] | None) -> None:
        self.checkpoint, self.progress = checkpoint, progress

    def on_train_batch_end(self, trainer: pl.Trainer, *_: Any, **__: Any) -> None:
        done, total = trainer.global_step, trainer.max_steps
        if self.checkpoint is not None and (done % CHECKPOINT_EVERY == 0 or done == total):
            trainer.save_checkpoint(self.checkpoint, weights_only=False)
        if self.progress is not None:
            self.progress(done, total)


class _Logger(TensorBoardLogger):
    """Leaves out the epoch, of which there is only one."""

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        super().log_metrics({name: value for name, value in metrics.items() if name != "epoch"}, step)


class _AtomicCheckpoints(TorchCheckpointIO):
    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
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
