"""Groups of options that several commands take, and the steps that they stand for."""

from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, Literal

import torch
from torch import Tensor

import torchmg as mg
from torchmg.cli.report import stage
from torchmg.inputs import InputError
from torchmg.io import files
from torchmg.nn.architecture import Method
from torchmg.operators import Operator
from torchmg.training.options import Training


@dataclass(frozen=True)
class GaugeOptions:
    """A gauge field to generate.

    Args:
        shape: The extents, such as 64x64, of a field to generate or of a LIME file that does not state them.
        group: u1, su2 or su3.
        beta: The coupling of the Wilson action; inf is the free field.
        sweeps: Heat-bath sweeps.
        seed: Fixes the field, the set-up, the training and noise sources.
    """

    shape: str | None = None
    group: str = "su2"
    beta: float = 1.0
    sweeps: int = 50
    seed: int = 0

    def generate(self) -> Tensor:
        with stage("heat bath") as progress:
            return mg.heatbath(self.shape, **pick(self, "group", "beta", "sweeps", "seed"), progress=progress)


@dataclass(frozen=True)
class OperatorOptions(GaugeOptions):
    """An operator.

    Args:
        input: A gauge-field file, or for solve a saved solver. Without one, a field of --shape is generated.
        mass2: m² of -Δ + m².
        delta_m2: δm² of -Δ - ε₀ + δm², instead of --mass2.
        boundary: periodic, antiperiodic (in time) or dirichlet, or one for each axis with commas between.
        device: Where to compute, such as cpu or cuda.
    """

    input: str | None = None
    mass2: float | None = None
    delta_m2: float | None = None
    boundary: str | None = None
    device: str = "cpu"

    def operator(self) -> Operator:
        if (self.mass2 is None) == (self.delta_m2 is None):
            raise InputError("give exactly one of --mass2, for -Δ + m², and --delta_m2, for -Δ - ε₀ + δm²")
        if self.input is None and self.shape is None:
            raise InputError("give a gauge-field file, or the --shape of a field to generate")
        device = checked_device(self.device)
        links = self.generate() if self.input is None else mg.load_gauge(self.input, shape=self.shape)
        with stage("operator"):
            return mg.covariant_laplacian(
                links.to(device), **pick(self, "mass2", "delta_m2"), boundary=self.boundaries()
            )

    def boundaries(self) -> str | list[str]:
        names = [name.strip().lower() for name in (self.boundary or "periodic").split(",")]
        return names if len(names) > 1 else names[0]


@dataclass(frozen=True)
class NetworkOptions:
    """A network and its training.

    Args:
        method: The network.
        cycle: How vcycle visits coarse layers.
        tied: Restriction follows from interpolation; false gives feedforward free weights.
        constrained: Interpolation keeps reproducing the smooth field during training.
        precision: Of the network.
        loss: slow: the energy of errors that are fed back. white: the paper's loss on white noise.
        learning_rate: Adam's at the start, relative to the size of each layer's weights.
        pool: How many errors each step looks at: by default 8, or 4 beyond 128² sites.
        log_dir: A folder for TensorBoard's logs.
        checkpoint: A file to which training is saved, and from which it resumes if the file exists.
    """

    method: Method = "vcycle"
    cycle: Literal["V", "W", "K"] = "V"
    tied: bool = True
    constrained: bool = True
    precision: Literal["auto", "single", "double"] = "auto"
    loss: Literal["slow", "white"] = Training.loss
    learning_rate: float = Training.learning_rate
    pool: int | None = None
    log_dir: str | None = None
    checkpoint: str | None = None

    def fit(self, operator: Operator, steps: int, seed: int) -> tuple[mg.Solver, float]:
        """The solver, and the seconds that it took."""
        settings = pick(self, *(field.name for field in fields(NetworkOptions)))
        with stage("set-up and training" if steps else "set-up") as progress:
            solver = mg.fit(operator, steps=steps, seed=seed, progress=progress, **settings)
        return solver, progress.seconds


def pick(options: Any, *names: str) -> dict[str, Any]:
    return {name: getattr(options, name) for name in names}


def checked_device(name: str) -> torch.device:
    try:
        device = torch.device(name)
    except RuntimeError:
        device = None
    if device is None or not (
        device.type == "cpu" or (device.type == "cuda" and (device.index or 0) < torch.cuda.device_count())
    ):
        raise InputError(f"there is no device {name!r} here; the CPU and {torch.cuda.device_count()} CUDA devices are")
    return device


def check_output(output: str | None, *inputs: str | None) -> None:
    """Refuse, before any work, an output that cannot be written or that would replace an input."""
    if output is not None and files.check_writable(output).resolve() in [
        Path(name).resolve() for name in inputs if name
    ]:
        raise InputError(f"the output {output} would replace an input")
