"""MILC's binary format."""

import struct

import numpy as np
from torch import Tensor

from torchmg.io import checksums
from torchmg.io.gauge import layout
from torchmg.io.parts import LatticeFile, site_numbers
from torchmg.runtime.inputs import InputError

BYTE_ORDERS = {struct.pack(f"{order}i", 20103): order for order in "<>"}


def read(file: LatticeFile) -> Tensor:
    data, split = file.data, file.split
    order = BYTE_ORDERS[data[:4]]
    header = struct.Struct(f"{order}4x4i64xi2I")
    if len(data) < header.size:
        raise InputError("the file is truncated inside its MILC header")
    *extents, site_order, sum29, sum31 = header.unpack_from(data)
    if site_order != 0:
        raise InputError("this MILC file lists its sites in a parallel job's order; have MILC save it serially")
    reals = layout.native(file.sites(memoryview(data)[header.size :], f"{order}f4", extents, 72))
    checksums.check_sums(
        checksums.rotated_sums(reals.view(np.uint32).reshape(-1, 72), site_numbers(reals, split), split), (sum29, sum31)
    )
    return layout.from_lexicographic(reals, 3, split)
