"""Systems whose solution is known, and the judging of an answer by SciPy alone."""

import math
from dataclasses import dataclass, field

import numpy as np
import scipy.sparse
import torch
from numpy.typing import NDArray
from torch import Tensor

import torchmg as mg
from experiments.gpu_report.peers import RTOL
from experiments.gpu_report.steps import Figures, Outcome
from torchmg.operators import NativeOperator

DRIFT = 1.1
"""By so much a true residual may exceed the tolerance, since CG stops by one that it has updated."""


@dataclass(frozen=True)
class Case:
    """One of the config's `solves`."""

    name: str
    shape: list[int]
    small: list[int]
    operator: str
    """The name of a function of torchmg, which takes the `options`, and the links or else the shape."""
    options: dict[str, float | str] = field(default_factory=dict)
    group: str | None = None
    beta: float = 0.0
    sweeps: int = 0
    columns: int = 1

    def links(self, device: torch.device) -> Tensor | None:
        if self.group is None:
            return None
        return mg.heatbath(self.shape, group=self.group, beta=self.beta, sweeps=self.sweeps, device=device)

    def made(self, links: Tensor | None, device: torch.device, epsilon0: float | None = None) -> NativeOperator:
        """A Laplacian whose ε₀ is known does not search for it again."""
        make = getattr(mg, self.operator)
        if links is None:
            return make(self.shape, **self.options).to(device)
        if epsilon0 is None:
            return make(links.to(device), **self.options)
        return make(links.to(device), mass2=0.0).with_mass(float(self.options["delta_m2"]) - epsilon0, epsilon0)


@dataclass(frozen=True)
class Problem:
    """`f` is `matrix` times `x` by SciPy, so x is the solution whatever made it. Both have a row for each column."""

    links: Tensor | None
    epsilon0: float | None
    matrix: scipy.sparse.csr_array
    is_hermitian: bool
    f: NDArray
    x: NDArray

    def judged(self, found: Tensor, figures: Figures) -> Outcome:
        x = rows_of(found, len(self.x))
        residual = distance((self.matrix @ x.T).T, self.f)
        error = distance(x, self.x)
        flaw = None
        if not residual <= DRIFT * RTOL:
            flaw = f"the residual is {residual:.1e}"
        elif not error <= RTOL * math.sqrt(x.shape[1]):
            # Noise has 1/√n of its norm in the lowest mode, so a residual wholly in that mode would give this error.
            flaw = f"the error is {error:.1e}"
        return Outcome.judged(flaw, figures | {"error": error})


def rows_of(fields: Tensor, count: int) -> NDArray:
    return fields.detach().cpu().numpy().reshape(count, -1)


def distance(found: NDArray, wanted: NDArray) -> float:
    """The largest among the rows, relative to their norms."""
    return float(np.max(np.linalg.norm(found - wanted, axis=1) / np.linalg.norm(wanted, axis=1)))
