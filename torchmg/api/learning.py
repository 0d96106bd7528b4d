"""From an ensemble to a trained learner."""

from collections.abc import Callable, Sequence
from pathlib import Path

import torch

from torchmg.learners import Learner
from torchmg.operators import Operator, as_native
from torchmg.runtime import inputs, transforms
from torchmg.runtime.inputs import InputError
from torchmg.setup.families import family_of
from torchmg.split.ranks import Ranks
from torchmg.storage import files
from torchmg.training.options import LEARNER_RATE, LEARNER_STEPS, RESIDENT, VISITS, Training


@transforms.outside()
def learn(
    ensemble: Sequence[Operator] | Callable[[int], Operator],
    *,
    start: Learner | str | None = None,
    steps: int = LEARNER_STEPS,
    seed: int = 0,
    learning_rate: float = LEARNER_RATE,
    resident: int = RESIDENT,
    visits: int = VISITS,
    device: torch.device | str = "cpu",
    log_dir: files.PathLike | None = None,
    checkpoint: files.PathLike | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Learner:
    """Train a learner on positive definite or Wilson operators, with Lightning; under `torchrun`, on all ranks at once.

    Args:
        ensemble: Operators, or a function that makes or reads the i-th, for i = 0, 1, 2, ... Small lattices will do.
        start: The learner of which a copy is trained, or a pretrained one's name. By default a new one, of
            design "wilson" for Wilson fermions and otherwise "refining".
        steps: Training steps, each on one operator per rank.
        seed: Fixes the result, for a given number of threads and ranks.
        learning_rate: Ten times Adam's rate at the first step; it falls along a cosine.
        resident: How many operators each rank keeps set up, and takes in turn.
        visits: The steps on each of them, after which the next ones take their place.
        device: Where to train. Under `torchrun`, "cuda" gives each rank a GPU.
        log_dir: A folder for TensorBoard's logs.
        checkpoint: A file to which training is saved every 20 steps, and from which it resumes if the file exists.
        progress: Called with (done, total) after each step.
    """
    from torchmg.training.data import EnsembleDataModule
    from torchmg.training.run import ONE_EPOCH, Run, train_learner

    inputs.callback(progress, "progress")
    start = Learner.pretrained(start) if isinstance(start, str) else start
    if not isinstance(start, Learner | None):
        raise InputError(f"start must be a Learner, not {type(start).__name__}")
    data = EnsembleDataModule(ensemble, resident=resident, visits=visits, steps_per_epoch=ONE_EPOCH, seed=seed)
    run = Run(
        inputs.integer(steps, "steps", 1),
        Training(learning_rate=learning_rate),
        int(seed),
        None if log_dir is None else Path(log_dir),
        None if checkpoint is None else files.check_writable(checkpoint),
        progress,
    )
    if start is None:
        index = Ranks.here().index
        first = as_native(data._first(index), f"member {index} of the ensemble")
        start = Learner(design=family_of(first).learner_design, seed=seed)
    return train_learner(start, data, run, inputs.device(device))
