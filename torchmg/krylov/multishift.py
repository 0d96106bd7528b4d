"""Multi-shift CG: (A + σ) x = b for several σ from the one Krylov space that they share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchmg import sparse
from torchmg.krylov.patience import steps_left
from torchmg.krylov.problem import GivesUp, Map, Norms, Status
from torchmg.krylov.tridiagonal import Tridiagonal
from torchmg.split import WHOLE, Split


@dataclass(frozen=True)
class ShiftedPass:
    """What has become of one shift."""

    x: Tensor
    status: Status
    norms: Norms
    """Those of its residuals after each step."""
    first_norms: list[float]
    steps: Norms
    """CG's α in each step. It is zero in a column that has finished."""

    def tridiagonals(self) -> list[Tridiagonal]:
        """For each column, the operator with this shift in the Krylov space."""
        norms = np.array([self.first_norms, *self.norms])
        steps = np.array(self.steps).reshape(-1, len(self.first_norms))
        counts = (steps > 0).sum(axis=0)
        return [Tridiagonal(steps[:count, j], norms[: count + 1, j]) for j, count in enumerate(counts)]


class Rival(Protocol):
    """Another way to solve the systems. Its time is counted in our steps, which take longer with more `unfinished`."""

    def worth(self, unfinished: int) -> int:
        """The time that it takes for one system."""

    def patience(self, unfinished: int) -> GivesUp:
        """It says whether a system will take longer than this method would for all."""


class _Vectors:
    """CG runs on the first system. Each direction is kept divided by the ζ of its system."""

    def __init__(self, operator: Map, count: int, residual: Tensor, targets: Tensor, split: Split) -> None:
        self.operator = operator
        self.split = split
        self.residual = residual
        self.xs = [sparse.zeros_like(residual) for _ in range(count)]
        self.directions = [sparse.copy(residual) for _ in range(count)]
        self.numbers = residual.new_ones((2, residual.shape[2]), dtype=torch.float64)
        self.curvatures, self.squares = self.numbers
        self.goals = targets.square().to(residual.device)
        self.factors = self.numbers.new_zeros((2, count, residual.shape[2]))
        self.measure()

    def measure(self) -> None:
        sparse.dots(self.residual, (self.residual,), out=self.numbers[1:])
        self.split.add_up(self.squares)

    def reduce_the_residual(self) -> None:
        image = self.operator(self.directions[0])
        sparse.dots(self.directions[0], (image,), out=self.numbers[:1])
        self.split.add_up(self.curvatures)
        step = sparse.quotient(self.squares, self.curvatures, self.squares, self.goals, sign=-1)
        sparse.combine(self.residual, step, image, out=self.residual)
        self.measure()

    def move(self, active: list[int]) -> None:
        """Two passes over vectors for each shift that has not converged."""
        for index in active:
            x, direction = self.xs[index], self.directions[index]
            sparse.combine(x, self.factors[0, index], direction, out=x)
            sparse.combine(self.residual, self.factors[1, index], direction, out=direction)

    def replayed(self, step: Callable[[], None]) -> Callable[[], None]:
        return step if self.split else sparse.replayed(step, self.residual)


class _Ratios:
    """Jegerlehner's recurrence for ζ, the residual of each system over that of the first. It runs on the host."""

    def __init__(self, shifts: Sequence[float], columns: int) -> None:
        self.shifts = np.array(shifts)[:, None]
        self.zetas = np.ones((len(shifts), columns))
        self.decays = np.ones_like(self.zetas)  # The last ζ over the one before.
        self.carried = np.zeros(columns)  # The last β / α.

    def advance(self, alpha: NDArray, beta: NDArray) -> NDArray:
        """The factors for `_Vectors.move`."""
        self.decays = 1 / (1 + alpha * (self.shifts + self.carried * (1 - self.decays)))
        self.zetas = self.zetas * self.decays
        self.carried = _quotient(beta, alpha, alpha > 0)
        return np.stack([alpha * self.zetas, beta * self.decays])


def multishift(
    operator: Map,
    shifts: Sequence[float],
    residual: Tensor,
    targets: Tensor,
    limit: int,
    rival: Rival | None = None,
    split: Split = WHOLE,
) -> list[ShiftedPass]:
    """A pass for each of the ascending `shifts`, of which the first is zero. It overwrites `residual`.

    The run is given up once a `rival` would be quicker. That is not considered just after a system has converged,
    because guesses tend to be too high, and the next system may follow as soon.
    """
    vectors = _Vectors(operator, len(shifts), residual, targets, split)
    ratios = _Ratios(shifts, residual.shape[2])
    bounds, squares = np.array(targets.tolist()), np.array(vectors.squares.tolist())
    first_norms = np.sqrt(squares).tolist()
    norms: list[Norms] = [[] for _ in shifts]
    steps: list[Norms] = [[] for _ in shifts]
    active = list(range(len(shifts))) if (squares > bounds**2).any() else []
    reduce_the_residual = vectors.replayed(vectors.reduce_the_residual)
    move = vectors.replayed(partial(vectors.move, active))
    status: Status = "step_limit"
    waited = 0
    while active and len(norms[0]) < limit:
        reduce_the_residual()
        before, is_moving = squares, squares > bounds**2
        curvatures, squares = np.array(vectors.numbers.tolist())
        if not ((curvatures[is_moving] > 0).all() and np.isfinite(squares).all()):
            status = "indefinite" if (curvatures[is_moving] < 0).any() else "breakdown"
            break
        alpha = _quotient(before, curvatures, is_moving)
        vectors.factors.copy_(sparse.on_host(ratios.advance(alpha, _quotient(squares, before, is_moving))))
        move()
        reached = ratios.zetas * np.sqrt(squares)
        for index in active:
            norms[index].append(reached[index].tolist())
            steps[index].append((alpha * ratios.decays[index]).tolist())
        is_unfinished = (reached > bounds).any(axis=1)
        waited += 1
        if (left := [index for index in active if is_unfinished[index]]) != active:
            active, waited = left, 0
            move = vectors.replayed(partial(vectors.move, active))
        if active and rival is not None and waited >= rival.worth(len(active)):
            unfinished = [norms[index] for index in active]
            if _is_better(rival, unfinished, bounds.tolist()):
                break
    return [
        ShiftedPass(x, status if index in active else "converged", norms[index], first_norms, steps[index])
        for index, x in enumerate(vectors.xs)
    ]


def _is_better(rival: Rival, unfinished: list[Norms], targets: list[float]) -> bool:
    """Whether the rival would be quicker for all systems together, and for the last, which will converge next.

    The first is the slowest, but its residual may rise for long, which allows no guess. So any that is too slow counts.
    """
    gives_up = rival.patience(len(unfinished))
    if not any(gives_up(norms, targets) for norms in unfinished):  # This comes first, as it seldom reads a history.
        return False
    return steps_left(unfinished[-1], targets) > rival.worth(len(unfinished))


def _quotient(numerators: NDArray, denominators: NDArray, where: NDArray) -> NDArray:
    return np.divide(numerators, denominators, out=np.zeros_like(numerators), where=where)
