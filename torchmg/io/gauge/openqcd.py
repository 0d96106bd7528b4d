"""The formats of openQCD and DDalphaAMG, which share their header and size. The header's plaquette tells them apart."""

import struct

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchmg.inputs import InputError
from torchmg.io.gauge import layout
from torchmg.lattice import gauge

HEADER = struct.Struct("<4id")
TOLERANCE = 1e-9
CONVERTED_TOLERANCE = 2e-6
"""DDalphaAMG's files are converted from others, often with the plaquette that those printed."""


def has_header(start: bytes) -> bool:
    """There is no magic number, but four even extents and a plaquette are unlikely by chance."""
    if len(start) < HEADER.size:
        return False
    *extents, trace = HEADER.unpack_from(start)
    return all(0 < extent < 2**16 and extent % 2 == 0 for extent in extents) and abs(trace) <= 3.001


def read(data: bytes) -> Tensor:
    *extents, trace = HEADER.unpack_from(data)
    reals, found = layout.numbers(memoryview(data)[HEADER.size :], "<f8", extents, 72), []
    for arranged, tolerance in ((_by_odd_sites, TOLERANCE), (_by_all_sites, CONVERTED_TOLERANCE)):
        found.append(gauge.plaquette(links := arranged(reals, extents)))
        if abs(found[-1] - trace / 3) <= tolerance:
            return links
    raise InputError(
        f"wrong plaquette: the header says {trace / 3:.10g}, and the links give {found[0]:.10g} in openQCD's order and "
        f"{found[1]:.10g} in DDalphaAMG's"
    )


def _by_odd_sites(reals: NDArray, extents: list[int]) -> Tensor:
    """openQCD stores the eight links that touch each odd site, with the axes t, x, y, z from slowest to fastest."""
    stored = reals.view(np.complex128).reshape(-1, 4, 2, 3, 3)
    odd = np.indices(extents).sum(axis=0) % 2 == 1
    links = np.zeros((4, *extents, 3, 3), np.complex128)
    for mu in range(4):
        links[mu][odd] = stored[:, mu, 1]
        links[mu] = np.roll(links[mu], -1, axis=mu)
        links[mu][odd] = stored[:, mu, 0]
    return torch.from_numpy(links)[[1, 2, 3, 0]].permute(0, 2, 3, 4, 1, 5, 6).contiguous()


def _by_all_sites(reals: NDArray, extents: list[int]) -> Tensor:
    """DDalphaAMG has the axes t, z, y, x, and each site's four links in that order."""
    return layout.from_lexicographic(reals, extents[::-1], 3).flip(0)
