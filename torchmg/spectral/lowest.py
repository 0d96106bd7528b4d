"""A block iteration that goes on until the modes that it has found are the lowest ones.

Small residuals show that vectors are modes, and not that no lower mode is missing. The evidence for that is a vector
which started as noise and has converged: noise holds a part of every mode, and the iteration favours the lowest.
Without a guess the wanted vectors are that evidence themselves, unless their tolerance is loose. With a guess, the
first vector beyond them, the *guard*, has to give it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from torchmg.krylov.columns import Columns
from torchmg.krylov.lobpcg import Eigenpairs, block_iteration, orthonormal, polished
from torchmg.krylov.problem import Map

TIGHT = 1e-6
"""Noise that has converged to this relative residual is evidence enough. With a looser one it may not have moved."""
HIDDEN_SHARE = 0.03
"""Noise holds about 1 / √unknowns of each mode. A vector may keep this share of that, if the mode is a lower one."""

Allowed = Callable[[Tensor, Tensor, int, float], Tensor]
"""From (values, vectors, count, rtol), the residual that each vector may have if the first `count` are wanted."""


@dataclass(frozen=True)
class LowestModes:
    """The search for the `count` lowest modes of `operator`. `noise(m)` gives m new columns in each call."""

    operator: Map
    improve: Map
    noise: Callable[[int], Tensor]
    allowed: Allowed
    count: int
    rtol: float
    algebra: Columns
    memory: bool

    def run(self, start: Tensor, guessed: int, limit: int) -> Eigenpairs:
        """The whole block, from a `start` whose first `guessed` columns are no noise.

        A lower mode that comes up from the noise pushes a guess out of the wanted vectors and into the guard's place.
        The search is then repeated with new noise beside the wanted vectors, until that lowers none of them.
        """
        tolerances = partial(self._tolerances, guarded=guessed > 0)
        earlier, steps = None, 0
        while True:
            guess = orthonormal(self.algebra, start[:, :guessed].clone(), start[:, :0]) if guessed else None
            found = self._iterated(start, tolerances, limit - steps)
            steps += found.iterations
            is_complete = found.vectors.shape[1] == len(start)
            if found.status != "converged" or is_complete or guess is None or self._has_kept(found, guess):
                break
            if earlier is not None and not self._is_lower(found, earlier):
                break
            earlier, guessed = found, self.count
            start = torch.cat([found.vectors[:, :guessed], self.noise(start.shape[1] - guessed)], dim=1)
        return replace(found, iterations=steps)

    def _iterated(self, start: Tensor, tolerances: Callable[[Tensor, Tensor], Tensor], limit: int) -> Eigenpairs:
        found = block_iteration(self.operator, self.improve, start, tolerances, limit, self.algebra, memory=self.memory)
        if found.status != "stagnation":
            return found
        return polished(found, self.operator, self.improve, tolerances, limit, self.algebra)

    def _tolerances(self, values: Tensor, vectors: Tensor, *, guarded: bool) -> Tensor:
        """A residual, over a distance between values, bounds the part that a vector has of a mode so much lower.

        The distance is that between the guard and the wanted values. Within one level there is none, so `TIGHT` holds.
        """
        tolerances, guard = self.allowed(values, vectors, self.count, self.rtol), self.count
        if guard == len(values) or not (guarded or self.rtol > TIGHT):
            return tolerances
        judged = guard + 1 if guarded else guard
        distances = (values[guard] - values[:judged]).maximum(values[guard] - values[guard - 1])
        tight = self.allowed(values, vectors, judged, min(self.rtol, TIGHT))[:judged]
        evidence = tight.maximum(HIDDEN_SHARE * distances / len(vectors) ** 0.5)
        return torch.cat([tolerances[:judged].minimum(evidence), tolerances[judged:]])

    def _has_kept(self, found: Eigenpairs, guess: Tensor) -> bool:
        """Whether the wanted vectors still hold the whole orthonormal guess, so that the guard has come from noise."""
        overlaps = self.algebra.inner(found.vectors[:, : self.count], guess)
        return float(overlaps.abs().square().sum()) > overlaps.shape[1] - 0.5

    def _is_lower(self, found: Eigenpairs, earlier: Eigenpairs) -> bool:
        gains = earlier.values - found.values - self._tolerances(earlier.values, earlier.vectors, guarded=True)
        return bool((gains[: self.count] > 0).any())
