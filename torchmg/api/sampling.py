"""Monte Carlo runs."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import get_args

import torch
from torch import Tensor

from torchmg.analysis.followed import followed_tensors
from torchmg.api.fitting import fit
from torchmg.api.solver import Solver
from torchmg.lattice import geometry
from torchmg.montecarlo import fields, gauge, spins, statistics
from torchmg.montecarlo.model import Kernels, Model
from torchmg.montecarlo.run import Observer, Run, Schedule
from torchmg.nn import Network
from torchmg.operators import Operator, OperatorLike, as_native
from torchmg.operators.conversion import is_matrix
from torchmg.runtime import inputs, transforms
from torchmg.runtime.inputs import InputError
from torchmg.runtime.results import Result
from torchmg.storage import files

REFUSED = "derivatives of sample; call it under torch.no_grad() for plain numbers"


@dataclass(frozen=True)
class Samples(Result):
    """The result of `sample`. With `chains`, each series and `fields` have a first axis for them.

    Attributes:
        series: Each observable, a value for each measured cycle.
        fields: The last configuration.
        acceptance: The share of accepted moves on each layer, the local update first.
        steps: The largest amplitude λ proposed on each layer, for an update profile of height 1.
        warm_up: The cycles before the first measurement.
    """

    series: dict[str, Tensor] = field(repr=False)
    fields: Tensor = field(repr=False)
    acceptance: list[float]
    steps: list[float]
    warm_up: int

    @property
    def energy(self) -> Tensor:
        return self.series["energy"]

    @property
    def susceptibility(self) -> Tensor:
        return self.series["susceptibility"]

    @cached_property
    def averages(self) -> dict[str, statistics.Average]:
        """For each observable its `.mean`, `.error`, `.tau` and `.tau_error`, or a `.warning` instead of errors."""
        with torch.no_grad(), transforms.outside():
            series = {name: torch.atleast_2d(transforms.values_of(x)) for name, x in self.series.items()}
            found = statistics.averages(series, self.warm_up)
        with torch.enable_grad():  # The result is kept, also for a later caller who differentiates.
            return {name: _refusing(average, self.series[name]) for name, average in found.items()}

    def __str__(self) -> str:
        lines = [f"{name}: {average}" for name, average in self.averages.items()]
        return "\n".join([*lines, "acceptance: " + " ".join(f"{rate:.2f}" for rate in self.acceptance)])


def _refusing(average: statistics.Average, series: Tensor) -> statistics.Average:
    numbers = (average.mean, average.error, average.tau, average.tau_error)
    mean, error, tau, tau_error = (transforms.refusing_number(number, [series], REFUSED) for number in numbers)
    return replace(average, mean=mean, error=error, tau=tau, tau_error=tau_error)


class _Watched:
    """A user's observer, which notes the observables that depend on a tensor with a derivative."""

    def __init__(self, observe: Observer) -> None:
        self.observe = observe
        self.wants_gradients = torch.is_grad_enabled()
        self.is_transformed = transforms.active()
        self.tracked: dict[str, Tensor] | None = None

    def __call__(self, configurations: Tensor) -> Mapping[str, inputs.Array]:
        """Only the first call is watched, so that the others build no graph."""
        if self.tracked is not None:
            return self.observe(configurations)
        # The run steps outside forward mode and `torch.func`, so their derivatives do not show in the observables.
        if self.is_transformed and transforms.reads_derivatives(lambda: self.observe(configurations)):
            raise NotImplementedError("torchmg has no derivatives of sample with respect to what observe reads")
        with torch.set_grad_enabled(self.wants_gradients):
            values = self.observe(configurations)
        pairs = values.items() if isinstance(values, Mapping) else ()
        self.tracked = {str(name): x for name, x in pairs if isinstance(x, Tensor) and transforms.carries_derivative(x)}
        return values


@transforms.uncompiled
def sample(
    model: str | OperatorLike | Solver,
    shape: Sequence[int] | int | str | None = None,
    *,
    beta: float | None = None,
    cycles: int = 1000,
    seed: int = 0,
    chains: int | None = None,
    warm_up: int = 200,
    kernels: Kernels = "smooth",
    sweeps: float = 1,
    step: float | None = None,
    quartic: float = 0.0,
    mass2: float = 0.0,
    observe: Observer | None = None,
    device: torch.device | str | None = None,
    log_dir: files.PathLike | None = None,
    checkpoint: files.PathLike | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Samples:
    """Sample by multigrid Monte Carlo, from an ordered start.

    Args:
        model: Spins with the weight exp(β Σ s·s'): "o2", "o3", ..., "cp1", "cp2", ..., or "su2", "su3", ... for
            SU(N)×SU(N). Or "su2-gauge", with the Wilson action. Or a solver, or an operator to set one up for: fields
            with the weight exp(-φ† D φ).
        shape: The periodic lattice of a named model.
        beta: Its coupling.
        cycles: How many are measured.
        seed: Fixes the run.
        chains: Independent chains to run at once.
        warm_up: Cycles before those, during which the step sizes are tuned to an acceptance of ½.
        kernels: The update profiles: "smooth"; or for comparison "constant" on each support, or "local" updates alone.
        sweeps: Local sweeps in a cycle. A fraction has them in only some cycles.
        step: One step size for all layers, which is then not tuned.
        quartic: For fields, λ in a further term λ Σ (φ†φ)² of the action.
        mass2: With `quartic`, m² in a further term m² φ†φ. D + m² need not be positive.
        observe: Maps configurations `(chains, ...)` to a dictionary of further observables, each `(chains,)`.
        device: Where a named model runs. Fields are where their operator is.
        log_dir: A folder for TensorBoard's traces.
        checkpoint: A file to which the run is saved every 30 s and when it ends or is interrupted. The same call goes
            on from there as the same chain, also with more `cycles`.
        progress: Called with (done, total) after each cycle.
    """
    inputs.choice(kernels, get_args(Kernels), "kernels")
    inputs.callback(observe, "observe")
    inputs.callback(progress, "progress")
    schedule = Schedule(
        1 if chains is None else inputs.integer(chains, "chains", 1),
        inputs.integer(warm_up, "warm_up"),
        inputs.number(sweeps, "sweeps", positive=True),
        None if step is None else inputs.number(step, "step", positive=True),
        inputs.integer(seed, "seed"),
    )
    cycles = inputs.integer(cycles, "cycles", 1)
    couplings = inputs.number(quartic, "quartic"), inputs.number(mass2, "mass2")
    checkpoint = None if checkpoint is None else files.check_writable(checkpoint)
    watched = None if observe is None else _Watched(observe)
    source = as_native(model, "sample").public if is_matrix(model) else model
    with torch.no_grad(), transforms.outside():
        if isinstance(model, str):
            if any(couplings) or shape is None or beta is None:
                raise InputError(f"model {model!r} needs a shape and beta, and takes neither quartic nor mass2")
            sampler = _named(model, geometry.parse_shape(shape), inputs.number(beta, "beta"), kernels, device)
        elif any(value is not None for value in (shape, beta, device)):
            raise InputError("shape, beta and device apply to named models, not to an operator or a solver")
        else:
            sampler = _of_fields(source, kernels, *couplings)
        run = Run(sampler, schedule, cycles, watched)
        run.advance(checkpoint, None if log_dir is None else Path(log_dir), progress)
        found = _results(run, 0 if chains is None else slice(None))
    sources = followed_tensors(source) if isinstance(source, Operator | Solver) else []
    observed = watched.tracked if watched and watched.tracked else {}
    series = {name: transforms.refusing(x, [*sources, observed.get(name)], REFUSED) for name, x in found.series.items()}
    return replace(found, series=series, fields=transforms.refusing(found.fields, sources, REFUSED))


def _results(run: Run, chains: int | slice) -> Samples:
    position = run.position
    series = {name: x[chains].contiguous() for name, x in zip(run.names, run.series().permute(1, 2, 0), strict=True)}
    acceptance = (position.accepted[0] / position.accepted[1]).tolist()
    last = run.model.fields(position.state)[chains]
    return Samples(series, last, acceptance, position.steps.tolist(), run.schedule.warm_up)


def _named(
    name: str, shape: tuple[int, ...], beta: float, kernels: Kernels, device: torch.device | str | None
) -> Model:
    name = re.sub(r"[()\s^_-]", "", name).lower()
    device = inputs.device("cpu" if device is None else device)
    if name == "su2gauge":
        return gauge.WeakCoupling(shape, beta, kernels, device)
    return spins.Spins(name, shape, beta, kernels, device)


def _of_fields(source: object, kernels: Kernels, quartic: float, mass2: float) -> Model:
    if not isinstance(source, Operator | Solver):
        raise InputError(f"model must be a name, an operator or a solver, not {type(source).__name__}")
    if quartic < 0 or (mass2 and not quartic):
        raise InputError("quartic must not be negative, and mass2 needs it; a Gaussian's mass belongs in its operator")
    operator = as_native(source.operator if isinstance(source, Solver) else source, "sample")
    operator.split.refuse("sample")
    operator.refuse_batch("sample")
    operator.check_hermitian()
    network = Network.given(source.network, "sample") if isinstance(source, Solver) else None
    if (
        network is None or network.ending == "exact"
    ):  # Moves need every layer, and an exact solve replaces the coarsest.
        network = fit(operator.public, steps=0, seed=network.seed if network else 0).network
    return fields.Quartic(network, kernels, quartic, mass2) if quartic else fields.Gaussian(network, kernels)
