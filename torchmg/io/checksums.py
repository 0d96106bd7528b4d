"""The pair of checksums that MILC and SciDAC files carry."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from torchmg.inputs import InputError


def rotated_sums(words: NDArray[np.uint32]) -> tuple[int, ...]:
    """The XOR of word i rotated left by i % 29, and by i % 31."""
    sums = []
    for period in (29, 31):
        total = 0
        for shift in range(period):  # rotation commutes with XOR
            word = int(np.bitwise_xor.reduce(words[shift::period]))
            total ^= (word << shift | word >> (32 - shift)) & 0xFFFFFFFF
        sums.append(total)
    return tuple(sums)


def check_sums(computed: Sequence[int], stated: Sequence[int]) -> None:
    if list(computed) != list(stated):
        ours, theirs = (" ".join(f"{value:08x}" for value in values) for values in (computed, stated))
        raise InputError(f"wrong checksum: the data gives {ours} and the header says {theirs}")
