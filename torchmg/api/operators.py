"""Operators whose mass is set from their spectrum."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch

from torchmg import inputs, sparse
from torchmg.inputs import InputError
from torchmg.krylov.lanczos import lowest_eigenvalue
from torchmg.operators import CovariantLaplacian, Operator


def covariant_laplacian(
    links: Any, *, mass2: float | None = None, delta_m2: float | None = None, boundary: str | Sequence[str] = "periodic"
) -> CovariantLaplacian:
    """-Δ + m² in a gauge field, or the paper's D₀ = -Δ - ε₀ + δm², whose lowest eigenvalue is δm².

    Args:
        links: `(d, *lattice, N, N)`.
        mass2: m², which may be negative.
        delta_m2: δm², instead of `mass2`. ε₀, the lowest eigenvalue of -Δ, is found to δm² / 100 and kept as
            `.epsilon0`; for further masses on the same links, `mass2=δm² - D.epsilon0` saves that work.
        boundary: "periodic", "antiperiodic" (in time), "dirichlet", or one of them for each axis.
    """
    if (mass2 is None) == (delta_m2 is None):
        raise InputError("give exactly one of mass2, for -Δ + m², and delta_m2, for -Δ - ε₀ + δm²")
    if mass2 is not None:
        return CovariantLaplacian(links, mass2, boundary)
    gap = inputs.number(delta_m2, "delta_m2", positive=True)
    laplacian = CovariantLaplacian(links, 0.0, boundary)
    resolution = max(4 * len(laplacian.grid.shape) * torch.finfo(laplacian.dtype).eps, 1e-12)
    if gap < resolution:
        remedy = "" if laplacian.dtype == laplacian.exact_dtype else "; give the links in double precision"
        raise InputError(f"delta_m2={gap:g} is below the {resolution:.0e} that {laplacian.dtype} resolves{remedy}")
    epsilon0 = lowest_level(laplacian, min(gap / 100, 1e-7))
    return CovariantLaplacian(links, gap - epsilon0, boundary, epsilon0)


def with_mass(operator: Any, mass2: float | None, delta_m2: float | None) -> Operator:
    """The same operator at another mass."""
    if mass2 is None and delta_m2 is not None and operator.epsilon0 is not None:
        gap = inputs.number(delta_m2, "delta_m2", positive=True)
        if gap >= min(operator.mass2 + operator.epsilon0, 1e-5) / 2:  # ε₀ is known well enough
            return CovariantLaplacian(operator.links, gap - operator.epsilon0, operator.boundary, operator.epsilon0)
    return covariant_laplacian(operator.links, mass2=mass2, delta_m2=delta_m2, boundary=operator.boundary)


@torch.no_grad()
def lowest_level(operator: Operator, tolerance: float) -> float:
    start = operator.noise(1, inputs.generator(0), operator.exact_dtype)
    return lowest_eigenvalue(partial(sparse.multiply, operator.matrix(start.dtype)), start, tolerance)
