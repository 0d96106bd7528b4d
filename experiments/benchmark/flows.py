"""Convection and diffusion in a random medium, by finite volumes on a grid with Dirichlet walls."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
import scipy.ndimage
import scipy.sparse
from numpy.typing import NDArray


def convection(
    shape: Sequence[int], peclet: float, flow: str = "vortex", disorder: float = 1.0, upwind: bool = True, seed: int = 0
) -> scipy.sparse.csr_array:
    """-∇·κ∇ + u·∇, where each cell has κ = exp(disorder × normal), and the largest u is the cell Péclet number.

    The flow is one "vortex" with closed streamlines, or random "eddies" of a tenth of the side.
    """
    random = np.random.default_rng(seed)
    conductances = np.exp(disorder * random.standard_normal(shape))
    cells = np.arange(conductances.size, dtype=np.int32).reshape(shape)
    diagonal = np.zeros(shape)
    entries: list[tuple[NDArray, NDArray, NDArray]] = [(cells, cells, diagonal)]
    for axis, flux in enumerate(_fluxes(shape, peclet, flow, random)):
        kappa, index, own, u = (np.moveaxis(part, axis, 0) for part in (conductances, cells, diagonal, flux))
        bonds = 2 / (1 / kappa[1:] + 1 / kappa[:-1]) + upwind * np.abs(u[1:-1]) / 2
        forward, backward = bonds + u[1:-1] / 2, bonds - u[1:-1] / 2
        entries += [(index[1:], index[:-1], -forward), (index[:-1], index[1:], -backward)]
        own[:-1] += forward
        own[1:] += backward
        own[0] += 2 * kappa[0] + np.maximum(-u[0], 0)
        own[-1] += 2 * kappa[-1] + np.maximum(u[-1], 0)
    rows, columns, values = (np.concatenate([part.ravel() for part in parts]) for parts in zip(*entries, strict=True))
    return scipy.sparse.csr_array((values, (rows, columns)))


def _fluxes(shape: Sequence[int], largest: float, flow: str, random: np.random.Generator) -> list[NDArray]:
    """Those through the faces along each axis. They are curls of stream functions, so they have no divergence."""
    corners = [extent + 1 for extent in shape]
    vortex = np.prod(np.meshgrid(*(np.sin(np.linspace(0, np.pi, count)) for count in corners), indexing="ij"), axis=0)
    fluxes = [np.zeros(np.add(shape, unit)) for unit in np.eye(len(shape), dtype=int)]
    for a, b in combinations(range(len(shape)), 2):
        stream = (1 + a + b) * vortex
        if flow == "eddies":
            stream = scipy.ndimage.gaussian_filter(random.standard_normal(corners), shape[0] / 14, mode="wrap")
        stream = stream[tuple(slice(None) if axis in (a, b) else slice(-1) for axis in range(len(shape)))]
        fluxes[a] += np.diff(stream, axis=b)
        fluxes[b] -= np.diff(stream, axis=a)
    present = max(np.abs(flux).max() for flux in fluxes)
    return [flux * (largest / present) for flux in fluxes]
