"""openQCD's export format: the eight links that touch each odd site, with time as the first and slowest axis."""

import struct

import numpy as np
import torch
from torch import Tensor

from torchmg.io.gauge import layout
from torchmg.lattice import gauge

HEADER = struct.Struct("<4id")


def has_header(start: bytes) -> bool:
    """There is no magic number, but four even extents and a plaquette are unlikely by chance."""
    if len(start) < HEADER.size:
        return False
    *extents, trace = HEADER.unpack_from(start)
    return all(0 < extent < 2**16 and extent % 2 == 0 for extent in extents) and abs(trace) <= 3.001


def read(data: bytes) -> Tensor:
    *extents, trace = HEADER.unpack_from(data)
    reals = layout.numbers(memoryview(data)[HEADER.size :], "<f8", extents, 72)
    stored = reals.view(np.complex128).reshape(-1, 4, 2, 3, 3)
    odd = np.indices(extents).sum(axis=0) % 2 == 1
    links = np.zeros((4, *extents, 3, 3), np.complex128)
    for mu in range(4):
        links[mu][odd] = stored[:, mu, 1]
        links[mu] = np.roll(links[mu], -1, axis=mu)
        links[mu][odd] = stored[:, mu, 0]
    result = torch.from_numpy(links)[[1, 2, 3, 0]].permute(0, 2, 3, 4, 1, 5, 6).contiguous()
    layout.check_mean("plaquette", gauge.plaquette(result), trace / 3, 1e-9)
    return result
