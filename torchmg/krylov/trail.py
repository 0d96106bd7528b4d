"""An estimate of the error that an iteration has left, from the way that it has come.

If the residual has fallen by a factor q since an earlier iterate, and the error has done the same, then what is left
of the error is q / (1 - q) times the change of x since then. That takes no product with the operator or the network.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchmg import sparse

FALL = 3
"""The earlier iterate is the last whose residual was so many times the target. A later one would differ too little from
the result, and an earlier one tells less about it."""
NEAR = 12
"""An iterate is copied only if one more step like the last would bring its residual within this factor of the
target."""
LAST_PART = 8
"""An iteration that may be cut short has an iterate kept before this part of its steps."""


class Trail:
    """It keeps one earlier iterate for each column of an iteration that starts from zero."""

    def __init__(self, norms: list[float], limit: int, is_correction: bool) -> None:
        """`norms` are those of the first residual, and `limit` is the most steps that will be taken.

        If the iteration corrects a start, its first step tells nothing: the start's error may be much rougher than any
        that the iteration leaves.
        """
        self.is_correction = is_correction
        self.earlier: Tensor | None = None
        self.earlier_norms = list(norms)
        self.norms = norms
        self.steps_to_last_part = limit - math.ceil(limit / LAST_PART)
        self.is_recent = [norm == 0 or (limit == 1 and not is_correction) for norm in norms]
        """Whether a column's earlier iterate is near enough to the end."""

    def rescale(self, factors: list[float]) -> None:
        """Before the first step, if the iteration measures each column's residual in other units."""
        self.norms = [norm * factor for norm, factor in zip(self.norms, factors, strict=True)]
        self.earlier_norms = list(self.norms)

    def follow(self, x: Callable[[], Tensor], norms: list[float], targets: list[float]) -> None:
        """Takes the iterate and the norms of its residuals after each step, and copies the columns that are due."""
        self.steps_to_last_part -= 1
        due = [False] * len(norms)
        for column, (norm, before, target) in enumerate(zip(norms, self.norms, targets, strict=True)):
            earlier = self.earlier_norms[column]
            if norm <= FALL * target:
                self.is_recent[column] |= before == earlier and not self.is_correction
                continue
            is_near = 2 * norm < earlier and norm * min(norm / before, 1) < NEAR * target
            if is_near or not self.steps_to_last_part:
                due[column] = self.is_recent[column] = True
                self.earlier_norms[column] = norm
        self.norms = norms
        if any(due):
            self._keep(x(), due)

    def error_of(self, x: Tensor) -> Tensor | None:
        """A vector like the error of the last iterate x, or None unless each column has shown that."""
        pairs = list(zip(self.norms, self.earlier_norms, strict=True))
        if not all(self.is_recent) or not all(2 * new <= old for new, old in pairs):
            return None
        factors = [new / (old - new) if old else 0.0 for new, old in pairs]
        change = x if self.earlier is None else torch.sub(x, self.earlier, out=self.earlier)
        self.earlier = None
        return sparse.scale(change, sparse.on_host(factors).to(x.device))

    def _keep(self, x: Tensor, due: list[bool]) -> None:
        if self.earlier is None:
            self.earlier = sparse.copy(x) if all(due) else sparse.scale(x, x.real.new_tensor(due))
        elif all(due):
            self.earlier.copy_(x)
        else:
            sparse.combine(self.earlier, x.real.new_tensor(due), sparse.subtract(x, self.earlier), out=self.earlier)
