"""Cholesky's factor of many block-tridiagonal matrices by cyclic reduction, in batched torch operations.

Each round eliminates every other block of all matrices at once, so n blocks take log₂ n rounds. That is Cholesky's
method in another order of the unknowns, and needs no pivoting.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor


class Round(NamedTuple):
    """For each eliminated block C C†, `(matrices, blocks, side, side)`."""

    inverses: Tensor
    """C⁻¹"""
    to_next: Tensor
    to_previous: Tensor
    """C⁻¹ times the block's couplings to its two neighbours."""


@dataclass(frozen=True)
class CyclicReduction:
    rounds: list[Round]
    last: Tensor
    """C⁻¹ for the block that is left."""

    @classmethod
    def of(cls, diagonal: Tensor, below: Tensor) -> CyclicReduction | None:
        """None unless all matrices are positive definite. Only the lower triangles of the `diagonal` blocks are read.

        `below` couples each block to the one before it, and starts with a zero.
        """
        unit = torch.eye(diagonal.shape[2], dtype=diagonal.dtype, device=diagonal.device)
        rounds, failures = [], []

        def inverse_roots(blocks: Tensor) -> Tensor:
            roots, info = torch.linalg.cholesky_ex(blocks)
            failures.append(info.any() | ~roots.diagonal(dim1=2, dim2=3).isfinite().all())
            return torch.linalg.solve_triangular(roots, unit, upper=False)

        while diagonal.shape[1] > 1:
            eliminated, kept = _in_pairs(diagonal, unit)
            of_eliminated, of_kept = _in_pairs(below, 0)
            inverses = inverse_roots(eliminated)
            to_next, to_previous = inverses @ of_kept.mH, inverses @ of_eliminated
            diagonal = kept - to_next.mH @ to_next
            diagonal[:, :-1] -= to_previous[:, 1:].mH @ to_previous[:, 1:]
            below = -to_next.mH @ to_previous
            rounds.append(Round(inverses, to_next, to_previous))
        last = inverse_roots(diagonal)
        return None if torch.stack(failures).any() else cls(rounds, last)

    def solve(self, rhs: Tensor) -> Tensor:
        """For `(matrices, blocks, side, columns)`."""
        halves = []
        for inverses, to_next, to_previous in self.rounds:
            eliminated, kept = _in_pairs(rhs, 0)
            half = inverses @ eliminated
            halves.append((half, rhs.shape[1]))
            rhs = kept - _adjoint_times(to_next, half)
            rhs[:, :-1] -= _adjoint_times(to_previous, half)[:, 1:]
        x = _adjoint_times(self.last, self.last @ rhs)
        for (inverses, to_next, to_previous), (half, count) in zip(self.rounds[::-1], halves[::-1], strict=True):
            # The first block has no neighbour before it, so the one that is rolled there meets a zero.
            eliminated = _adjoint_times(inverses, half - to_next @ x - to_previous @ x.roll(1, 1))
            x = torch.stack([eliminated, x], dim=2).flatten(1, 2)[:, :count]
        return x


def _in_pairs(blocks: Tensor, padding: Tensor | float) -> tuple[Tensor, Tensor]:
    """Those at even and at odd places, equally many."""
    even, odd = blocks[:, ::2], blocks[:, 1::2]
    if odd.shape[1] < even.shape[1]:
        odd = torch.cat([odd, torch.zeros_like(even[:, :1]) + padding], dim=1)
    return even, odd


def _adjoint_times(blocks: Tensor, x: Tensor) -> Tensor:
    """It conjugates the vectors, since conjugating the blocks may copy them."""
    return (x.mH @ blocks).mH
