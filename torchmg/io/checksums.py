"""The pair of checksums that MILC and SciDAC files carry. Each rank sums its own sites, and the sums are combined."""

import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchmg.runtime.inputs import InputError
from torchmg.split import Split


def rotated_sums(words: NDArray[np.uint32], sites: NDArray, split: Split) -> tuple[int, ...]:
    """The XOR of word i of the whole file rotated left by i % 29, and by i % 31. Each of the `sites` has a row."""
    sums, each = [], words.shape[1]
    for period in (29, 31):
        # Rotation commutes with XOR, so the sites whose words are rotated alike are combined first.
        residues = sites % period
        rows = np.stack([np.bitwise_xor.reduce(words[residues == residue]) for residue in range(period)])
        shifts = np.arange(period * each, dtype=np.uint64) % np.uint64(period)
        wide = rows.ravel().astype(np.uint64) << shifts
        sums.append(np.bitwise_xor.reduce(wide | wide >> np.uint64(32)) & np.uint64(0xFFFFFFFF))
    return tuple(np.bitwise_xor.reduce(split.collected(np.array(sums, np.int64))).tolist())


def of_sites(stored: NDArray, sites: NDArray, split: Split) -> tuple[int, ...]:
    """SciDAC's sums, in which each site's word is the CRC-32 of its bytes."""
    # NumPy's stubs call an array a buffer only from Python 3.12 on.
    rows: Any = np.ascontiguousarray(stored).reshape(len(sites), -1).view(np.uint8)
    return rotated_sums(np.fromiter(map(zlib.crc32, rows), np.uint32, len(sites))[:, None], sites, split)


def check_sums(computed: Sequence[int], stated: Sequence[int]) -> None:
    if list(computed) != list(stated):
        ours, theirs = (" ".join(f"{value:08x}" for value in values) for values in (computed, stated))
        raise InputError(f"wrong checksum: the data gives {ours} and the header says {theirs}")
