"""The formats of openQCD and DDalphaAMG, which share their header and size. The header's plaquette tells them apart."""

import struct

import torch
from torch import Tensor

from torchmg.io.gauge import layout
from torchmg.io.parts import LatticeFile
from torchmg.lattice import gauge
from torchmg.runtime.inputs import InputError
from torchmg.split import SplitError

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


def read(file: LatticeFile) -> Tensor:
    *extents, trace = HEADER.unpack_from(file.data)
    found, refusals = [], []
    for arranged, tolerance in ((_by_odd_sites, TOLERANCE), (_by_all_sites, CONVERTED_TOLERANCE)):
        try:
            links = arranged(file, memoryview(file.data)[HEADER.size :], extents)
        except SplitError as error:  # The extents may suit the split in the other order.
            refusals.append(error)
            continue
        found.append(float(gauge.plaquette(file.split.distributed(links, 1))))
        if abs(found[-1] - trace / 3) <= tolerance:
            return links
    if refusals:
        raise refusals[0]
    raise InputError(
        f"wrong plaquette: the header says {trace / 3:.10g}, and the links give {found[0]:.10g} in openQCD's order and "
        f"{found[1]:.10g} in DDalphaAMG's"
    )


def _by_odd_sites(file: LatticeFile, data: memoryview, extents: list[int]) -> Tensor:
    """openQCD stores the eight links that touch each odd site, with the axes t, x, y, z from slowest to fastest."""
    (t, x, y, z), split = extents, file.split
    split.require(
        (x, y, z, t), lambda axis, count: axis != 2 or z // count % 2 == 0, "parts openQCD's pairs of sites on"
    )
    stored = layout.native(file.sites(data, "<c16", (x, y, z // 2, t), 72, (3, 0, 1, 2)))
    pairs = torch.from_numpy(stored).to(split.device).unflatten(4, (4, 2, 3, 3)).permute(4, 5, 1, 2, 3, 0, 6, 7)
    odd = torch.as_tensor(sum(split.coordinates(split.block((x, y, z, t)))) % 2 == 1).to(split.device)[..., None, None]
    links = []
    for mu in range(4):
        leaving, arriving = pairs[(mu + 1) % 4].repeat_interleave(2, dim=3)
        links.append(leaving.where(odd, split.roll(arriving, -1, mu)))
    return torch.stack(links).contiguous()


def _by_all_sites(file: LatticeFile, data: memoryview, extents: list[int]) -> Tensor:
    """DDalphaAMG has the axes t, z, y, x, and each site's four links in that order."""
    return layout.from_lexicographic(layout.native(file.sites(data, "<f8", extents[::-1], 72)), 3, file.split).flip(0)
