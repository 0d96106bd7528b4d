"""When an iteration should be given up for a better one."""

import math
from dataclasses import dataclass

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
        count = len(norms)
        pending = [norm > target > 0 for norm, target in zip(norms[-1], targets, strict=True)]
        if count < self.allowance * (EARLIEST if self.guessing else 1) or not any(pending):
            return False
        column = _furthest(norms, targets)
        depth = max(math.log10(norms[0][column] / targets[column] + 1) / DECADES, 1)
        if count >= self.allowance * depth * (OVERRUN if self.guessing else 1):
            return True
        if not self.guessing or count % (1 + count // 32):  # Looking back takes time too.
            return False
        history = [row[column] for row in norms]
        if history[-1] > min(history):
            return False
        return _steps_to(targets[column], history) > OVERRUN * self.allowance


def steps_left(norms: list[list[float]], targets: list[float]) -> float:
    """A guess of the further steps after which the residuals, with a row for each step, will have met their targets."""
    column = _furthest(norms, targets)
    return _steps_to(targets[column], [row[column] for row in norms])


def _furthest(norms: list[list[float]], targets: list[float]) -> int:
    """The column that is furthest from its target."""
    return max(range(len(targets)), key=lambda j: norms[-1][j] / targets[j] if targets[j] > 0 else 0)


def _steps_to(target: float, history: list[float]) -> float:
    """The steps that are left if the residual goes on falling as in the second half of its history."""
    if history[-1] <= target:
        return 0
    recent = history[len(history) // 2 :]
    rate = math.log(max(recent) / recent[-1]) / max(len(recent) - 1, 1)
    return math.log(recent[-1] / target) / rate if rate > 0 and target > 0 else math.inf
