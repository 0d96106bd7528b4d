"""The functions that make fermion operators."""

from typing import Any

from torch import Tensor

from torchmg import inputs, transforms
from torchmg.api.operators import Boundary
from torchmg.inputs import InputError
from torchmg.operators import Staggered, Wilson


@transforms.uncompiled
def wilson(
    links: Any,
    *,
    mass: float | Tensor | None = None,
    kappa: float | Tensor | None = None,
    csw: float = 0.0,
    boundary: Boundary = "antiperiodic",
    gammas: Any = None,
) -> Wilson:
    """(d + m) - H / 2 - (csw / 2) Σ_{μ>ν} γ_μ γ_ν F_μν, on fields `(*lattice, spin, N)` with d spins.

    Args:
        links: `(d, *lattice, N, N)`, with d = 2 or 4.
        mass: m.
        kappa: κ = 1 / (2 (d + m)), instead of `mass`. The operator keeps the normalisation above.
        csw: The clover coefficient.
        boundary: "antiperiodic" (in time), "periodic", "dirichlet", or one of them for each axis.
        gammas: `(d, d, d)`, Hermitian. By default the DeGrand-Rossi basis, or the first two Pauli matrices.
    """
    return with_fermion_mass(Wilson(links, csw, boundary, gammas), mass, kappa)


def with_fermion_mass(operator: Any, mass: Any, kappa: Any) -> Any:
    if (mass is None) == (kappa is None):
        raise InputError("give exactly one of mass and kappa")
    if kappa is None:
        return operator.with_rule("shift", mass, "mass")
    operator = operator.with_rule("kappa", kappa, "kappa")
    return operator if operator.followed_mass is not None else operator.with_mass(operator.mass)


@transforms.uncompiled
def staggered(
    links: Any, *, mass: float | Tensor, long_links: Any = None, phases: bool = True, boundary: Boundary | None = None
) -> Staggered:
    """m + ½ Σ_μ η_μ (forward - backward), on fields `(*lattice, N)`.

    Args:
        links: `(d, *lattice, N, N)`, with d = 2 or 4 and even extents. They need not be unitary.
        mass: m.
        long_links: Shaped like `links`: a second term of the same form, over three steps.
        phases: False takes links with the phases η and the boundary's signs folded in.
        boundary: As for `wilson`. By default "antiperiodic", or with `phases=False` nothing beyond what the links hold.
    """
    inputs.choice(phases, (True, False), "phases")
    boundary = ("antiperiodic" if phases else "periodic") if boundary is None else boundary
    return Staggered(links, long_links, bool(phases), boundary).with_rule("shift", mass, "mass")
