"""Training without the safety net of `fit`, which would hide a rule that fails."""

from typing import Any

import pytorch_lightning as pl

import torchmg as mg
from torchmg.nn import Network
from torchmg.training.run import quiet


def train(network: Network, steps: int, *, batch_size: int = 1, **options: Any) -> None:
    data = mg.NoiseDataModule(network.operator, batch_size=batch_size, steps_per_epoch=steps)
    silent: dict[str, Any] = dict.fromkeys(
        ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False
    )
    with quiet():
        pl.Trainer(accelerator="cpu", max_steps=steps, **silent).fit(mg.MultigridModule(network, **options), data)
