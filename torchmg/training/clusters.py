"""Keeps the run behind `fit` and `learn` apart from what Lightning assumes within a job on a cluster.

There it takes every task for a rank of one training. But the tasks of `srun` may be independent programs, and one
program may call `fit` many times beside a training of its own.
"""

import atexit
import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import pytorch_lightning as pl
import torch
import torch.distributed as dist
from pytorch_lightning.utilities import rank_zero_only

from torchmg.runtime import devices

DEVICE_ORDER = "CUDA_DEVICE_ORDER"


class OwnTrainer(pl.Trainer):
    """It resumes only from the checkpoint that it is given."""

    has_chosen_checkpoint = False

    @property
    def default_root_dir(self) -> str:
        """Under SLURM, Lightning would resume from any hpc_ckpt_*.ckpt here. Callbacks get the usual folder."""
        return super().default_root_dir if self.has_chosen_checkpoint else os.devnull


class CheckpointChosen(pl.Callback):
    """The first callback of an `OwnTrainer`. Callbacks are set up after the checkpoint has been chosen."""

    def setup(self, trainer: pl.Trainer, pl_module: pl.LightningModule, stage: str) -> None:
        assert isinstance(trainer, OwnTrainer)
        trainer.has_chosen_checkpoint = True
        if trainer.world_size > 1:
            _leave_the_group_at_exit()


@cache
def _leave_the_group_at_exit() -> None:
    """A thread of gloo's that frees a tensor while Python shuts down aborts the process. Lightning ends the group
    before that only for NCCL."""

    def leave() -> None:
        if dist.is_available() and dist.is_initialized():
            dist.destroy_process_group()

    atexit.register(leave)


@contextmanager
def as_rank(index: int) -> Iterator[None]:
    """Lightning's loggers write on rank 0 alone, and it has read the rank from SLURM_PROCID when it was imported."""
    attributes = vars(rank_zero_only)
    before = attributes["rank"]
    attributes["rank"] = index
    try:
        yield
    finally:
        attributes["rank"] = before


@contextmanager
def on_device(device: torch.device) -> Iterator[None]:
    """Afterwards the current GPU is as it was, and so is the numbering of GPUs for new processes. Lightning sets both.

    It also reads PyTorch's older switch for TF32, which raises if the program has used the newer one.
    """
    order = os.environ.get(DEVICE_ORDER)
    try:
        with devices.as_current(device), devices.full_precision():
            yield
    finally:
        os.environ.pop(DEVICE_ORDER, None)
        if order is not None:
            os.environ[DEVICE_ORDER] = order


def new_version(log_dir: Path) -> int:
    """Makes the folder version_N after the last one and returns N. Tasks that start together get one each."""
    log_dir.mkdir(parents=True, exist_ok=True)
    suffixes = (folder.name.removeprefix("version_") for folder in log_dir.glob("version_*"))
    version = max((int(suffix) + 1 for suffix in suffixes if suffix.isdecimal()), default=0)
    while True:
        try:
            (log_dir / f"version_{version}").mkdir()
        except FileExistsError:
            version += 1
        else:
            return version
