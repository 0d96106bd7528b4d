"""A matrix that a user gives as the weights of an interpolation or a restriction."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from torchmg import sparse
from torchmg.operators import given
from torchmg.runtime import inputs, transforms
from torchmg.runtime.inputs import Array, InputError

if TYPE_CHECKING:
    from scipy.sparse import sparray, spmatrix


@dataclass(frozen=True)
class GivenMatrix:
    """Its pattern, and the entry of that to which each of the numbers that `read` gives is added."""

    pattern: sparse.Pattern
    slots: NDArray
    read: Callable[[Tensor | NDArray], Tensor]

    @classmethod
    def of(cls, matrix: "Array | sparray | spmatrix") -> tuple["GivenMatrix", Tensor | NDArray]:
        """With it comes the tensor or array that holds the numbers."""
        transforms.refuse_tracing()
        (height, width), rows, columns, source, read = given.coordinates(matrix)
        if not len(rows):
            raise InputError("the matrix has no entries")
        inputs.check_finite(read(source), "the matrix")
        keys, slots = np.unique(rows.astype(np.int64) * width + columns, return_inverse=True)
        pattern = sparse.Pattern(np.searchsorted(keys // width, np.arange(height + 1)), keys % width, width)
        return cls(pattern, slots, read), source

    def blocks(self, source: Tensor | NDArray) -> Tensor:
        """A 1×1 block for each entry, which is differentiable if the source is."""
        numbers = self.read(source)
        slots = sparse.uploaded(self.pattern, "slots", self.slots, numbers)
        return numbers.new_zeros(self.pattern.entries).index_add(0, slots, numbers).view(-1, 1, 1)
