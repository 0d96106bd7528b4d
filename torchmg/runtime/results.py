"""The base of results whose tensors may carry derivatives."""

from copy import deepcopy
from typing import Self

from torch import Tensor


class Result:
    def __deepcopy__(self, memo: dict) -> Self:
        """A copy has the numbers alone. It cannot share their derivatives, which torch takes as a reason to refuse."""
        for value in vars(self).values():
            for item in value.values() if isinstance(value, dict) else [value]:
                if isinstance(item, Tensor) and not item.is_leaf:
                    memo.setdefault(id(item), item.detach().clone())
        copy = object.__new__(type(self))
        vars(copy).update(deepcopy(vars(self), memo))
        return copy
