"""Sites and momenta as users write them, and the fields of phases that belong to them."""

import math
import re
from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchmg.runtime import inputs
from torchmg.runtime.inputs import InputError


def coordinates(lattice: Sequence[int], site: object) -> tuple[int, ...]:
    """The coordinates of a site as a user gives it, or of the origin if it is None."""
    words = ["0"] * len(lattice) if site is None else _words(site)
    are_numbers = len(words) == len(lattice) and all(word.isdecimal() and len(word) < 20 for word in words)
    if not are_numbers or any(int(word) >= extent for word, extent in zip(words, lattice, strict=True)):
        raise InputError(f"site must be {len(lattice)} coordinates within {tuple(lattice)}, not {site!r}")
    return tuple(map(int, words))


def momentum(lattice: Sequence[int], given: object, name: str = "momentum") -> tuple[float, ...]:
    """p along each spatial axis, from its multiples of 2π / L. By default it is zero."""
    inputs.refuse_derivative(given, name)
    space = lattice[:-1]
    try:
        multiples = [0.0] * len(space) if given is None else [*map(float, _words(given))]
    except ValueError:
        multiples = [math.nan]
    if len(multiples) != len(space) or not all(map(math.isfinite, multiples)):
        raise InputError(
            f"{name} must be a number for each of the {len(space)} spatial axes, in units of 2π / L, not {given!r}"
        )
    return tuple(2 * math.pi * n / extent for n, extent in zip(multiples, space, strict=True))


def distances(lattice: Sequence[int], site: Sequence[int]) -> NDArray:
    """z - site for each z, `(d, *lattice)`."""
    return np.indices(lattice) - np.reshape(site, (-1, *[1] * len(lattice)))


def plane_wave(space: Sequence[int], p: Sequence[float], site: Sequence[int]) -> Tensor:
    """exp(i p (z - site)) on a time slice."""
    return torch.as_tensor(np.exp(1j * np.tensordot(np.array(p), distances(space, site), 1)), device="cpu")


def _words(numbers: object) -> list[str]:
    numbers = numbers.tolist() if isinstance(numbers, Tensor | np.ndarray) else numbers
    text = " ".join(map(str, numbers)) if isinstance(numbers, list | tuple) else str(numbers)
    return re.split(r"[,\s]+", text.strip(" [](),"))
