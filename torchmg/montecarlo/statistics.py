"""Means of correlated series, with error bars or the reason why there is none."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchmg.runtime.results import Result

WINDOW = 6
"""The autocorrelation is summed over this many τ (Madras and Sokal)."""
LENGTH, CHAIN_LENGTH, WARM_UP = 100, 20, 10
"""Lengths in units of the run's longest τ: of all chains together, of each chain, and of the warm-up."""


@dataclass(frozen=True)
class Average(Result):
    """`tau` is the integrated autocorrelation time in cycles, ½ for independent values.

    If there is a `warning`, `error` and `tau_error` are NaN, and `tau` is likely too small.
    """

    mean: float
    error: float
    tau: float
    tau_error: float
    warning: str | None = None

    def __str__(self) -> str:
        if self.warning:
            return f"{self.mean:.6g}, without an error bar: {self.warning}"
        return f"{self.mean:.6g} ± {self.error:.2g}, τ = {self.tau:.3g} ± {self.tau_error:.2g}"


def averages(series: dict[str, Tensor], warm_up: int) -> dict[str, Average]:
    """The averages of the observables `(chains, cycles)` of one run.

    A slow mode that one of them shows is in the others too, where it may be too faint to find. So the longest τ sets
    every window, says whether the run is long enough, and lengthens a warm-up that was too short for it.
    """
    chains, cycles = next(iter(series.values())).shape
    slowest = max(_tau(values, 0).peak for values in series.values())
    skipped = min(max(0, math.ceil(WARM_UP * slowest) - warm_up), cycles // 2)
    series = {name: values[:, skipped:] for name, values in series.items()}
    slowest, kept = max(_tau(values, 0).peak for values in series.values()), cycles - skipped
    needed = math.ceil(slowest * max(LENGTH / chains, CHAIN_LENGTH))
    short = (
        f"the run is too short for its autocorrelation time (τ ≥ {slowest:.3g}); take {needed + skipped} cycles or more"
    )
    result = {}
    for name, values in series.items():
        (tau, window, _), mean = _tau(values, math.ceil(WINDOW / 2 * slowest)), float(values.mean())
        spread = float(values.var(correction=0))
        warning = short if kept < needed else None if _varies(values) else "it does not vary"
        errors = math.sqrt(2 * tau * spread / values.numel()), tau * math.sqrt((4 * window + 2) / values.numel())
        result[name] = (
            Average(mean, math.nan, tau, math.nan, warning) if warning else Average(mean, errors[0], tau, errors[1])
        )
    return result


def _varies(values: Tensor) -> bool:
    return bool(values.max() - values.min() > 1e-13 * values.abs().max())


class _Sum(NamedTuple):
    tau: float
    window: int
    peak: float
    """The largest partial sum. In a short series the sum falls again, and would pass for that of a fast one."""


def _tau(values: Tensor, least_window: int) -> _Sum:
    """The integrated autocorrelation time. All chains share one mean, so chains that stay apart show as a long τ."""
    cycles = values.shape[1]
    if cycles < 2 or not _varies(values):
        return _Sum(0.5, 0, 0.5)
    spectrum = torch.fft.rfft(values - values.mean(), 2 * cycles).abs().square().sum(dim=0)
    covariance = torch.fft.irfft(spectrum, 2 * cycles)[: cycles // 2 + 1] / (cycles - torch.arange(cycles // 2 + 1))
    taus, windows = (covariance / covariance[0]).cumsum(0) - 0.5, torch.arange(len(covariance))
    peaks = taus.cummax(0).values
    enough = (windows >= WINDOW * peaks) & (windows >= least_window)
    if not enough.any():
        return _Sum(float(peaks[-1]), len(taus), float(peaks[-1]))
    window = int(enough.nonzero()[0])
    # Subtracting the series' own mean lowers the sum by this factor. Noise must not claim better than independence.
    bias = 1 + (2 * window + 1) / values.numel()
    return _Sum(max(0.5, float(taus[window]) * bias), window, float(peaks[window]) * bias)
