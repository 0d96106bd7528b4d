"""What each rank runs: `python -m tests.ranks.worker gradients`, or a command of torchmg with its solves noted."""

import os
import sys
from pathlib import Path

import torch

import torchmg as mg
from tests.helpers import laplacian, noise
from torchmg.cli import main
from torchmg.cli.options import OperatorOptions


def first_gradients(network, data, ranks, loss):
    import pytorch_lightning as pl

    found = []

    class Keep(pl.Callback):
        def on_before_optimizer_step(self, trainer, module, optimizer):
            found.append(torch.cat([weight.grad.flatten() for weight in network.parameters()]))

    silent = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "callbacks": Keep()}
    trainer = pl.Trainer(
        accelerator="cpu", devices=ranks, strategy="ddp" if ranks > 1 else "auto", max_steps=2, **silent
    )
    trainer.fit(mg.MultigridModule(network, loss=loss), iter([data] * 2))
    return found[0]


def of_a_network(rows, ranks):
    """The white loss is a ratio of sums, so each field has the same norm."""
    fields = noise(laplacian(), 4).sgn()[rows]
    return first_gradients(
        mg.fit(laplacian(), steps=0, precision="double").network, (fields, 0 * fields), ranks, "white"
    )


def of_a_learner(seed, ranks):
    batch = next(iter(mg.EnsembleDataModule([laplacian(seed=seed)]).train_dataloader()))
    return first_gradients(mg.Learner.pretrained("su2-2d"), batch, ranks, "slow")


def train(rank):
    seen = []
    results = {"network": of_a_network(slice(2 * rank, 2 * rank + 2), 2), "learner": of_a_learner(rank, 2)}
    learner = mg.learn(lambda i: seen.append(i) or laplacian(seed=i), steps=4, resident=2, visits=1, checkpoint="c")
    torch.save({**results, "seen": seen, "learned": learner.state_dict()}, f"{rank}.pt")


def noted(options, system=OperatorOptions.system, **keywords):
    with open("begun.txt", "a") as log:
        log.write(f"{Path(options.input).name} {os.environ['RANK']}\n")
    return system(options, **keywords)


if __name__ == "__main__":
    if sys.argv[1] == "gradients":
        train(int(os.environ["RANK"]))
    else:
        OperatorOptions.system = noted
        sys.exit(main())
