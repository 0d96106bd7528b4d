"""The message for a split that does not suit a lattice, which lists those that do."""

import math
from collections.abc import Callable, Sequence
from itertools import product

from torchmg.runtime.inputs import InputError

LISTED = 8
"""A refusal names at most so many splits, those with the smallest faces first."""


class SplitError(InputError):
    """A split does not suit a lattice of this `shape`."""

    shape: tuple[int, ...] = ()


def refusal(
    counts: Sequence[int], shape: tuple[int, ...], suits: Callable[[Sequence[int]], bool], flaw: str
) -> SplitError:
    """The error for a split with this `flaw`. If the split does not even divide the lattice, the error says that
    instead."""
    size = math.prod(counts)
    most = next(ranks for ranks in range(size, 0, -1) if any(map(suits, splits_of(ranks, len(shape)))))
    others = sorted(filter(suits, splits_of(size, len(shape))), key=lambda other: _faces(other, shape))
    listed = ", ".join(map(_name, others[:LISTED]))
    remedy = f"{listed} would do" if others else f"no split does, and the most that would do is {most}"
    flaw = "does not divide" if any(extent % count for extent, count in zip(shape, counts, strict=True)) else flaw
    error = SplitError(
        f"the split {_name(counts)} {flaw} the lattice {'×'.join(map(str, shape))}; of {size} ranks, {remedy}"
    )
    error.shape = shape
    return error


def splits_of(ranks: int, dimensions: int) -> list[tuple[int, ...]]:
    divisors = [count for count in range(1, ranks + 1) if ranks % count == 0]
    heads = (head for head in product(divisors, repeat=dimensions - 1) if ranks % math.prod(head) == 0)
    return [(*head, ranks // math.prod(head)) for head in heads]


def _faces(counts: Sequence[int], shape: Sequence[int]) -> float:
    return sum(count / extent for count, extent in zip(counts, shape, strict=True) if count > 1)


def _name(counts: Sequence[int]) -> str:
    return "x".join(map(str, counts))
