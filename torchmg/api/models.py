"""Random media. Each takes `medium`'s keywords too: fixed, boundary, mass2, delta_m2."""

import math
from collections.abc import Callable, Sequence
from typing import Literal, TypedDict, Unpack

import numpy as np
import torch
from torch import Tensor

from torchmg.api.operators import medium
from torchmg.lattice import geometry
from torchmg.lattice.boundary import Boundary
from torchmg.operators import Medium
from torchmg.runtime import inputs, limits, transforms
from torchmg.runtime.inputs import Array, InputError

ANDERSON_BYTES, BOND_BYTES, CLUSTER_BYTES = (24, 24), (14, 24), (100, 100)
"""The peaks for each site and for each bond, fitted to two million sites in one to four dimensions. The operator's
indices are made at its first use, and have an estimate of their own."""


class Options(TypedDict, total=False):
    """The keywords that are passed on to `medium`."""

    fixed: Array | None
    boundary: Boundary
    mass2: float | Tensor | None
    delta_m2: float | Tensor | None


class OptionsWithPotential(Options, total=False):
    """Those of a model that draws no potential itself."""

    potential: Array


def anderson(
    shape: Sequence[int] | int | str, *, disorder: float = 1.0, seed: int = 0, **options: Unpack[Options]
) -> Medium:
    """The Anderson Hamiltonian -Δ + V, with V uniform in ±`disorder`."""
    uniform = _draw(torch.rand, shape, seed, ANDERSON_BYTES)
    return medium(
        torch.ones_like(uniform), potential=inputs.number(disorder, "disorder") * (2 * uniform[0] - 1), **options
    )


def conductance(
    shape: Sequence[int] | int | str, *, disorder: float = 1.0, seed: int = 0, **options: Unpack[OptionsWithPotential]
) -> Medium:
    """The Laplacian of a resistor network with conductances exp(`disorder` × normal)."""
    strength = inputs.number(disorder, "disorder")
    return medium((strength * _draw(torch.randn, shape, seed, BOND_BYTES)).exp(), **options)


def spin_glass(
    shape: Sequence[int] | int | str,
    *,
    couplings: Literal["pm", "gaussian"] = "pm",
    seed: int = 0,
    **options: Unpack[OptionsWithPotential],
) -> Medium:
    """The signed Laplacian of an Edwards-Anderson glass with couplings ±1 or normal."""
    normal = _draw(torch.randn, shape, seed, BOND_BYTES)
    return medium(
        normal.sign() if inputs.choice(couplings, ("pm", "gaussian"), "couplings") == "pm" else normal, **options
    )


def percolation(
    shape: Sequence[int] | int | str,
    *,
    p: float = 0.5,
    largest: bool = True,
    seed: int = 0,
    **options: Unpack[OptionsWithPotential],
) -> Medium:
    """The Laplacian of bonds that are present with probability p. With `largest`, all other clusters are fixed."""
    if not 0 <= inputs.number(p, "p") <= 1:
        raise InputError(f"p must lie between 0 and 1, not {p}")
    with transforms.outside():
        bonds = (_draw(torch.rand, shape, seed, BOND_BYTES) < p).double()
    if largest:
        with transforms.outside():
            plain = medium(bonds, fixed=options.get("fixed"), boundary=options.get("boundary", "periodic"))
            options["fixed"] = plain.fixed | ~_largest_cluster(plain).to(plain.device)
    return medium(bonds, **options)


def _largest_cluster(operator: Medium) -> Tensor:
    from scipy.sparse.csgraph import connected_components

    _require_memory(CLUSTER_BYTES, operator.grid.shape, "finding the clusters")
    labels = connected_components(operator.to_scipy(), directed=False)[1]
    return torch.from_numpy(labels == np.bincount(labels).argmax()).view(operator.grid.shape)


def _require_memory(rates: tuple[int, int], extents: tuple[int, ...], what: str) -> None:
    for_a_site, for_a_bond = rates
    limits.require((for_a_site + for_a_bond * len(extents)) * math.prod(extents), f"{what} on {extents} sites")


def _draw(
    distribution: Callable[..., Tensor], shape: Sequence[int] | int | str, seed: int, rates: tuple[int, int]
) -> Tensor:
    """A number for each bond, if there is memory for a medium that takes these `rates`."""
    extents = geometry.parse_shape(shape)
    _require_memory(rates, extents, "a medium")
    numbers = distribution(
        (len(extents), *extents), dtype=torch.float64, generator=inputs.generator(seed), device="cpu"
    )
    return numbers.to(torch.get_default_device())
