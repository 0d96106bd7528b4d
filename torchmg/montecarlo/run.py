"""A run: warm-up, measurement, traces, and checkpoints from which it goes on as the same chain."""

import math
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

from torchmg.montecarlo.model import Model, Random
from torchmg.runtime import inputs, limits
from torchmg.runtime.inputs import InputError
from torchmg.storage import files

FORMAT, VERSION = "torchmg-samples", 1
ACCEPTANCE = 0.5
"""The warm-up tunes each layer's step to this acceptance, which is the usual rule for Metropolis moves."""
LARGEST_STEP = 30.0
CHECKPOINT_SECONDS = 30.0

Observer = Callable[[Tensor], Mapping[str, inputs.Array]]


@dataclass(frozen=True)
class Schedule:
    chains: int
    warm_up: int
    sweeps: float
    step: float | None
    seed: int


@dataclass(frozen=True)
class Position:
    """All that the next cycle depends on. `accepted` sums each layer's acceptance, and counts its visits."""

    done: int
    state: Tensor
    steps: Tensor
    accepted: Tensor


@dataclass
class Run:
    model: Model
    schedule: Schedule
    cycles: int
    observe: Observer | None = None

    def __post_init__(self) -> None:
        one = self.model.start(1)
        limits.require(3 * one.nbytes * self.schedule.chains, f"a run of {self.schedule.chains} chains", one.device)
        limits.require(48 * self.cycles * self.schedule.chains, f"a series of {self.cycles} cycles")
        state, layers = self.model.start(self.schedule.chains), self.model.layers
        steps = torch.full((layers,), self.schedule.step or 1.0, dtype=torch.float64)
        self.position = Position(0, state, steps, steps.new_zeros((2, layers)))
        self.names = list(self._measure(state))
        # One block: small tensors kept from each cycle would pin the heap between its large temporary ones.
        self.rows = steps.new_empty((self.cycles, len(self.names), self.schedule.chains))

    def advance(
        self, checkpoint: Path | None, log_dir: Path | None, progress: Callable[[int, int], None] | None
    ) -> None:
        """Runs until all cycles are measured. The checkpoint is written at intervals, and also when the run ends or
        fails."""
        if checkpoint is not None and checkpoint.exists():
            self._resume(checkpoint)
        total, saved = self.schedule.warm_up + self.cycles, time.monotonic()
        try:
            with _traces(log_dir, self.position.done) as trace:
                while self.position.done < total:
                    self._cycle(trace)
                    if checkpoint is not None and time.monotonic() - saved > CHECKPOINT_SECONDS:
                        self._save(checkpoint)
                        saved = time.monotonic()
                    if progress is not None:
                        progress(self.position.done, total)
        finally:
            if checkpoint is not None:
                self._save(checkpoint)

    def _cycle(self, trace: Callable[[int, dict[str, Tensor]], None] | None) -> None:
        now, schedule = self.position, self.schedule
        sweeps = math.ceil((now.done + 1) * schedule.sweeps) - math.ceil(now.done * schedule.sweeps)
        state, rates = self.model.cycle(now.state, now.steps, sweeps, Random(schedule.seed, now.done, now.state.device))
        rates, steps, accepted = rates.cpu(), now.steps, now.accepted
        warming = now.done < schedule.warm_up
        if not warming:
            accepted = accepted + torch.stack([rates.nan_to_num(), rates.isfinite()])
        elif schedule.step is None and self.model.tuned:  # later tuning would break detailed balance
            gain = 3 / math.sqrt(1 + now.done)
            steps = (steps * (gain * (rates - ACCEPTANCE)).nan_to_num().exp()).clamp(max=LARGEST_STEP)
        values = self._measure(state) if trace or not warming else {}
        if not warming:
            self.rows[now.done - schedule.warm_up] = torch.stack([values[name] for name in self.names])
        self.position = Position(now.done + 1, state, steps, accepted)
        if trace:
            trace(now.done, values | {f"acceptance/layer {j}": rate for j, rate in enumerate(rates) if rate.isfinite()})

    def _measure(self, state: Tensor) -> dict[str, Tensor]:
        values = self.model.measure(state)
        extra = {} if self.observe is None else self.observe(self.model.fields(state).clone())
        if not isinstance(extra, Mapping):
            raise InputError(f"observe must return a dictionary of numbers, not {type(extra).__name__}")
        for name, given in extra.items():
            value = inputs.as_tensor(given, f"observable {name!r}")
            if name in values or value.is_complex() or value.shape != (self.schedule.chains,):
                raise InputError(f"observable {name!r} must have a new name, and one real number for each chain")
            values[str(name)] = value.to(state.device, torch.float64)
        return values

    def _settings(self) -> dict[str, object]:
        return {**self.model.describe(), **vars(self.schedule), "observables": self.names}

    def series(self) -> Tensor:
        """`(cycles, observables, chains)`, as far as they are measured."""
        return self.rows[: max(0, self.position.done - self.schedule.warm_up)].clone()

    def _save(self, path: Path) -> None:
        position = {**vars(self.position), "state": self.position.state.cpu()}
        contents = {"format": FORMAT, "version": VERSION, "settings": self._settings(), "series": self.series()}
        files.write_torch(contents | position, path)

    def _resume(self, path: Path) -> None:
        saved = files.read_torch(path)
        with files.reading(path):
            if (
                not isinstance(saved, dict)
                or saved.get("format") != FORMAT
                or not isinstance(saved.get("settings"), dict)
            ):
                raise InputError("this is not the checkpoint of a Monte Carlo run")
            if saved.get("version") != VERSION:
                raise InputError(f"format version {saved.get('version')} is unknown here; upgrade torchmg")
            if others := [key for key, value in self._settings().items() if saved["settings"].get(key) != value]:
                raise InputError(f"this is the checkpoint of a run with another {', '.join(others)}")
            done = inputs.integer(saved.get("done"), "the count of cycles")
            expected = {**vars(self.position), "series": self.series()}
            for key, like in list(expected.items())[1:]:
                shape = (max(0, done - self.schedule.warm_up), *like.shape[1:]) if key == "series" else like.shape
                found = saved.get(key)
                if not isinstance(found, Tensor) or (found.shape, found.dtype) != (shape, like.dtype):
                    raise InputError(f"the checkpoint's {key} does not fit its settings")
            if (measured := len(saved["series"])) > self.cycles:
                raise InputError(f"the run already has {measured} cycles; ask for at least as many")
        state = saved["state"].to(self.position.state.device).contiguous()
        self.position = Position(done, state, saved["steps"], saved["accepted"])
        self.rows[:measured] = saved["series"]


@contextmanager
def _traces(log_dir: Path | None, start: int) -> Iterator[Callable[[int, dict[str, Tensor]], None] | None]:
    if log_dir is None:
        yield None
        return
    from torch.utils.tensorboard import SummaryWriter

    def trace(cycle: int, values: dict[str, Tensor]) -> None:
        for name, value in values.items():
            writer.add_scalar(name, float(value.mean()), cycle)

    with files.utf8_named(log_dir) as folder, SummaryWriter(folder, purge_step=start, max_queue=1000) as writer:
        yield trace
