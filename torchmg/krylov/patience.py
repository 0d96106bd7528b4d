"""When an iteration should be given up for a better one."""

import math
from dataclasses import dataclass
from itertools import compress

DECADES = 8
"""An allowance is for a fall of the residual by so many powers of ten, and grows for a tighter tolerance."""
EARLIEST, OVERRUN = 0.1, 1.3
"""A guess is made after this share of the allowance. It tends to be too high, and must exceed it by this factor.
On recorded solves of many operators, these lose an eighth on average against knowing the outcome."""


@dataclass(frozen=True)
class Patience:
    """Called with the residuals' norms, a row for each step, and their targets, it says whether to stop.

    If it is `guessing`, it extrapolates the second half of the steps so far. Near a small eigenvalue CG's residual
    rises for a while, and it is then past a fifth of its way, so no guess is made unless it is at its lowest.
    """

    allowance: int
    guessing: bool = False

    def __call__(self, norms: list[list[float]], targets: list[float]) -> bool:
        count, pending = len(norms), [norm > target > 0 for norm, target in zip(norms[-1], targets, strict=True)]
        if count < self.allowance * (EARLIEST if self.guessing else 1) or not any(pending):
            return False
        column = max(compress(range(len(targets)), pending), key=lambda j: norms[-1][j] / targets[j])
        depth = max(math.log10(norms[0][column] / targets[column] + 1) / DECADES, 1)
        if count >= self.allowance * depth * (OVERRUN if self.guessing else 1):
            return True
        if not self.guessing or count % (1 + count // 32):  # Looking back takes time too.
            return False
        history = [row[column] for row in norms]
        if history[-1] > min(history):
            return False
        rate = math.log(max(history[count // 2 :]) / history[-1]) / max(count - 1 - count // 2, 1)
        return math.log(history[-1] / targets[column]) > rate * OVERRUN * self.allowance
