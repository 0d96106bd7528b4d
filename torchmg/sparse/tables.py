"""Indices that each device works out for itself, so that a GPU does not wait for the host to send them."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import numpy as np
import torch
from numpy.typing import DTypeLike, NDArray
from torch import Tensor

from torchmg.runtime import devices, transforms

HOST = torch.device("cpu")


def worker(device: torch.device) -> torch.device:
    """Where the indices for a device are worked out. Only a GPU does that itself: the meta device has no values."""
    return device if devices.is_gpu(device) else HOST


class Table:
    """An immutable array of integers, which `compute` makes on each device when it is first needed there."""

    def __init__(self, compute: Callable[[torch.device], Tensor]) -> None:
        self._compute = compute
        self._known: dict[torch.device, Tensor] = {}

    @classmethod
    def of(cls, values: NDArray | Tensor) -> Table:
        """Values that exist already. Other devices get a copy."""
        if isinstance(values, Tensor):
            return cls(values.to)
        return cls(lambda device: torch.from_numpy(values).to(device))

    @classmethod
    def several(cls, count: int, compute: Callable[[torch.device], tuple[Tensor, ...]]) -> list[Table]:
        """A table for each of the results of one computation."""
        shared = cache(compute)

        def result(index: int) -> Table:
            return cls(lambda device: shared(device)[index])

        return [result(index) for index in range(count)]

    def then(self, function: Callable[[Tensor], Tensor]) -> Table:
        return Table(lambda device: function(self.on(device)))

    def on(self, device: torch.device) -> Tensor:
        if device not in self._known:
            with transforms.outside():  # Cached indices outlive the call, and whatever mode it was made in.
                values = self._compute(device) if worker(device) == device else self.on(HOST).to(device)
                self._known.setdefault(device, values.contiguous())
        return self._known[device]

    @property
    def host(self) -> NDArray:
        with transforms.outside():
            return self.on(HOST).numpy()

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray:
        return np.array(self.host, dtype, copy=copy) if copy else np.asarray(self.host, dtype)

    def __reduce__(self) -> tuple:
        return Table.of, (self.host,)

    def __deepcopy__(self, memo: dict) -> Table:
        return self
