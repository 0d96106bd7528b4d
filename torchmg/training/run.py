"""The quiet Lightning run behind `fit`."""

import logging
import signal
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.loggers import TensorBoardLogger
from pytorch_lightning.plugins import TorchCheckpointIO
from pytorch_lightning.plugins.environments import LightningEnvironment

from torchmg.analysis.convergence import convergence, probe_iterations
from torchmg.inputs import InputError
from torchmg.io import files, solver_file
from torchmg.nn import Network
from torchmg.operators import Dirac
from torchmg.training.data import NoiseDataModule
from torchmg.training.module import MultigridModule
from torchmg.training.options import Training

CHECKPOINT_EVERY = 20
PROBE_LIMIT = 60


def train(
    start: Network,
    steps: int,
    options: Training,
    seed: int,
    log_dir: Path | None,
    checkpoint: Path | None,
    progress: Callable[[int, int], None] | None,
) -> Network:
    """A trained copy of the network, or the network itself if training made ρ or the count of Krylov steps worse."""
    resume = checkpoint is not None and checkpoint.exists()
    network = _resumed(start, checkpoint, options) if checkpoint and resume else start.on(start.operator)
    device = start.operator.device
    module = MultigridModule(network, **asdict(options), seed=seed)
    batch_size = options.pool_for(start.operator.order.height) if options.loss == "white" else 1
    data = NoiseDataModule(start.operator, batch_size=batch_size, steps_per_epoch=2**31 - 1, seed=seed)
    with quiet(), _interruptible(), torch.enable_grad():
        trainer = pl.Trainer(
            accelerator=device.type,
            devices=1 if device.index is None else [device.index],
            max_steps=steps,
            logger=False if log_dir is None else TensorBoardLogger(log_dir, name="", default_hp_metric=False),
            log_every_n_steps=1,
            callbacks=[_AfterEachStep(checkpoint, progress)],
            plugins=[_AtomicCheckpoints(), LightningEnvironment()],  # one process, also inside a SLURM job
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        )
        trainer.fit(module, datamodule=data, ckpt_path=checkpoint if resume else None, weights_only=True)
    network.zero_grad()
    network.to(device)  # Lightning hands modules back on the CPU
    finite = all(weight.isfinite().all() for weight in network.parameters())
    # For fermions the bare iteration need not converge, and its ρ says little.
    fermions = isinstance(start.operator, Dirac)
    better, limit = (
        finite and (fermions or convergence(network).rho <= convergence(start).rho),
        PROBE_LIMIT * (1 + fermions),
    )
    return network if better and probe_iterations(network, limit) <= probe_iterations(start, limit) else start


def _resumed(start: Network, checkpoint: Path, options: Training) -> Network:
    """The network of an existing checkpoint, which must be of this run, since it will be overwritten."""
    contents = files.read_torch(checkpoint)
    network = solver_file.from_checkpoint(contents, checkpoint).to(start.operator.device)
    saved = contents.get("hyper_parameters", {})
    same_rule = all(saved.get(name) == value for name, value in asdict(options).items())
    if (
        network.operator.mass_above(start.operator) != 0
        or network.describe()[0] != start.describe()[0]
        or not same_rule
    ):
        raise InputError(f"{checkpoint} is the checkpoint of another operator, network or learning rule")
    return network


class _AfterEachStep(pl.Callback):
    def __init__(self, checkpoint: Path | None, progress: Callable[[int, int], None] | None) -> None:
        self.checkpoint, self.progress = checkpoint, progress

    def on_train_batch_end(self, trainer: pl.Trainer, *_: Any, **__: Any) -> None:
        done, total = trainer.global_step, trainer.max_steps
        if self.checkpoint is not None and (done % CHECKPOINT_EVERY == 0 or done == total):
            trainer.save_checkpoint(self.checkpoint, weights_only=False)
        if self.progress is not None:
            self.progress(done, total)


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
    except SystemExit as leaving:
        if not isinstance(leaving.__context__, KeyboardInterrupt):
            raise
        if handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, handler)
        raise KeyboardInterrupt from None
