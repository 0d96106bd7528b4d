"""What every experiment shares: its config, its output, cached gauge fields, and timing."""

import argparse
import math
import statistics
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from importlib import import_module
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
import yaml
from matplotlib.figure import Figure
from torch import Tensor

import torchmg as mg
from experiments import tables
from experiments.tables import cell as cell
from torchmg.operators import CovariantLaplacian, NativeOperator
from torchmg.storage import files

ROOT = Path(__file__).resolve().parents[1]


@dataclass
class Run:
    """One run of an experiment. Its tables and figures go to `folder`, and with `publish` into the docs too."""

    config: SimpleNamespace
    folder: Path
    publish: bool
    measured: dict[str, Any] = field(default_factory=dict)
    """What one suite of the benchmark has measured and another shows too, by the name of the system."""

    def table(self, name: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
        """In the docs, a table stands between `<!-- name -->` and `<!-- end -->`."""
        text = tables.markdown(header, rows)
        print(text, flush=True)
        (self.folder / f"{name}.md").write_text(text)
        if self.publish:
            tables.publish(name, text, ROOT)

    def figure(self, name: str, figure: Figure) -> None:
        for folder in [self.folder] + [ROOT / "docs" / "figures"] * self.publish:
            folder.mkdir(exist_ok=True)
            figure.savefig(folder / f"{name}.png", dpi=100)

    def laplacian(
        self, shape: Sequence[int], group: str = "su2", beta: float = 1.0, delta_m2: float = 1e-6, seed: int = 0
    ) -> CovariantLaplacian:
        """The paper's operator. Fields and their ε₀ are kept beside the results, since large ones take minutes."""
        sweeps = getattr(self.config, "sweeps", 20)
        path = self.folder.parent / "fields" / f"{group}-{'x'.join(map(str, shape))}-{beta:g}-{sweeps}-{seed}.pt"
        if not path.exists():
            path.parent.mkdir(exist_ok=True)
            links = mg.heatbath(shape, group=group, beta=beta, seed=seed, sweeps=sweeps)
            files.write_torch((links, mg.covariant_laplacian(links, delta_m2=1e-8).epsilon0), path)
        links, epsilon0 = files.read_torch(path)
        return mg.covariant_laplacian(links, mass2=0.0).with_mass(
            delta_m2 - epsilon0, epsilon0
        )  # as delta_m2= gives it

    def links(self, shape: Sequence[int], group: str, beta: float, sweeps: int) -> Tensor:
        """A generated field, kept like those of `laplacian`."""
        path = self.folder.parent / "fields" / f"links-{group}-{'x'.join(map(str, shape))}-{beta:g}-{sweeps}.pt"
        if not path.exists():
            path.parent.mkdir(exist_ok=True)
            files.write_torch(mg.heatbath(shape, group=group, beta=beta, sweeps=sweeps), path)
        return files.read_torch(path)


def start(name: str, argv: Sequence[str] | None = None) -> Run:
    """Reads the config in `configs/experiments`, whose `quick` section overrides the rest in a quick run."""
    parser = argparse.ArgumentParser(f"python -m experiments.{name}")
    parser.add_argument(
        "--config", type=Path, default=ROOT / "configs" / "experiments" / f"{name.replace('.', '/')}.yaml"
    )
    parser.add_argument("--quick", action="store_true", help="small lattices, to see that it runs")
    parser.add_argument("--publish", action="store_true", help="also replace the tables and figures in docs/")
    parser.add_argument("--output", type=Path, default=ROOT / "runs")
    if name == "benchmark":
        parser.add_argument("--device", default="cpu", help="of torchmg; the peers run on the CPU")
    if name in ("benchmark", "device", "beside"):
        parser.add_argument("--only", nargs="+", help="the suites or cases to run")
    if name == "beside":
        parser.add_argument("commit", help="the version to compare with")
    options = vars(parser.parse_args(argv))
    if options["quick"] and options["publish"]:
        parser.error("a quick run is not for publishing")
    settings = yaml.safe_load(options["config"].read_text())
    quick = settings.pop("quick")
    folder = options["output"] / name
    folder.mkdir(parents=True, exist_ok=True)
    config = SimpleNamespace(**settings | (quick if options["quick"] else {}) | options)
    return Run(config, folder, options["publish"])


def run_all(package: str, names: Sequence[str]) -> None:
    for name in names:
        note(f"{name}: {timed(import_module(f'experiments.{package}.{name}').main)[1]:.0f} s")


def setting(value: float) -> str:
    """A number that was chosen, with all its digits."""
    return "∞" if value == math.inf else f"{value:g}".replace("e-0", "e-")


def with_error(value: float, error: float) -> str:
    """The error gets one digit, or two if it starts with 1 or 2, and the value ends at the same place."""
    if abs(value) >= 1e6:
        power = math.floor(math.log10(abs(value)))
        return f"({with_error(value / 10**power, error / 10**power)})e{power}"
    places = -math.floor(math.log10(error / 3)) if error > 0 else 2
    return " ± ".join(f"{round(number, places):.{max(places, 0)}f}" for number in (value, error))


def lattice_name(shape: Sequence[int]) -> str:
    return f"{shape[0]}{' ²³⁴'[len(shape) - 1]}".strip() if len(set(shape)) == 1 else "×".join(map(str, shape))


def group_name(group: str) -> str:
    return f"{group[:-1].upper()}({group[-1]})"


def panels(count: int, width: float = 4.4, height: float = 3.8) -> tuple[Figure, Any]:
    figure = Figure((width * count, height), layout="constrained")
    return figure, figure.subplots(1, count, squeeze=False)[0]


def exponent(x: Any, y: Any) -> float:
    """p of the power law y ∝ x^p that fits best."""
    return float(np.polyfit(np.log(x), np.log(y), 1)[0])


def note(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def noise(operator: NativeOperator, *batch: int, seed: int = 1) -> Tensor:
    generator = torch.Generator().manual_seed(seed)
    return torch.randn((*batch, *operator.field_shape), dtype=operator.dtype, generator=generator).to(operator.device)


def ready_solver(operator: NativeOperator, f: Tensor, **options: Any) -> mg.Solver:
    """`fit` and one pass, which derives whatever matrices are still missing."""
    solver = mg.fit(operator, **options)
    solver.solve(f, max_iterations=1, throw=False)
    return solver


def timed(function: Callable[[], Any], *, runs: int = 1, budget: float = 5.0) -> tuple[Any, float]:
    """The result, and the median seconds of `runs` calls, or of as many as start within the budget."""
    times: list[float] = []
    while len(times) < runs and sum(times) < budget:
        begin = time.perf_counter()
        result = function()
        if torch.cuda.is_available():
            torch.cuda.synchronize()
        times.append(time.perf_counter() - begin)
    return result, statistics.median(times)
