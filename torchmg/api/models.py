"""Random media. Each takes `medium`'s keywords too: fixed, boundary, mass2, delta_m2."""

import math
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from torchmg.api.operators import medium
from torchmg.lattice import geometry
from torchmg.operators import Medium
from torchmg.runtime import inputs, limits
from torchmg.runtime.inputs import InputError


def anderson(shape: Any, *, disorder: float = 1.0, seed: int = 0, **options: Any) -> Medium:
    """The Anderson Hamiltonian -Δ + V, with V uniform in ±`disorder`."""
    uniform = _draw(torch.rand, shape, seed)
    return medium(
        torch.ones_like(uniform), potential=inputs.number(disorder, "disorder") * (2 * uniform[0] - 1), **options
    )


def conductance(shape: Any, *, disorder: float = 1.0, seed: int = 0, **options: Any) -> Medium:
    """The Laplacian of a resistor network with conductances exp(`disorder` × normal)."""
    return medium((inputs.number(disorder, "disorder") * _draw(torch.randn, shape, seed)).exp(), **options)


def spin_glass(shape: Any, *, couplings: Literal["pm", "gaussian"] = "pm", seed: int = 0, **options: Any) -> Medium:
    """The signed Laplacian of an Edwards-Anderson glass with couplings ±1 or normal."""
    normal = _draw(torch.randn, shape, seed)
    return medium(
        normal.sign() if inputs.choice(couplings, ("pm", "gaussian"), "couplings") == "pm" else normal, **options
    )


def percolation(shape: Any, *, p: float = 0.5, largest: bool = True, seed: int = 0, **options: Any) -> Medium:
    """The Laplacian of bonds that are present with probability p. With `largest`, all other clusters are fixed."""
    if not 0 <= inputs.number(p, "p") <= 1:
        raise InputError(f"p must lie between 0 and 1, not {p}")
    bonds = (_draw(torch.rand, shape, seed) < p).double()
    if largest:
        plain = medium(bonds, fixed=options.get("fixed"), boundary=options.get("boundary", "periodic"))
        options["fixed"] = plain.fixed | ~_largest_cluster(plain).to(plain.device)
    return medium(bonds, **options)


def _largest_cluster(operator: Medium) -> Tensor:
    from scipy.sparse.csgraph import connected_components

    labels = connected_components(operator.to_scipy(), directed=False)[1]
    return torch.from_numpy(labels == np.bincount(labels).argmax()).view(operator.grid.shape)


def _draw(distribution: Any, shape: Any, seed: int) -> Tensor:
    """A number for each bond."""
    extents = geometry.parse_shape(shape)
    limits.require(25 * len(extents) * math.prod(extents), f"a medium on {extents} sites")
    numbers = distribution(
        (len(extents), *extents), dtype=torch.float64, generator=inputs.generator(seed), device="cpu"
    )
    return numbers.to(torch.get_default_device())
