"""Multi-shift CG: (A + σ) x = b for several σ from the one Krylov space that they share."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchmg import sparse
from torchmg.krylov.problem import GivesUp, Map, Pass, Status
from torchmg.split import WHOLE, Split


def multishift(
    operator: Map, shifts: Sequence[float], residual: Tensor, targets: Tensor, limit: int, gives_up: GivesUp,
    worth: int, split: Split = WHOLE,
) -> list[Pass]:  # fmt: skip
    """A pass for each of the ascending `shifts`, of which the first is zero. It overwrites `residual`.

    CG runs on A itself. The residual of each other system is ζ times its residual, with a number ζ that follows from
    CG's coefficients (Jegerlehner's recurrence). Each direction is kept divided by its ζ, so that a further shift costs
    two passes over vectors, and none once it has converged.

    `gives_up` judges the first system, which is the slowest. While the others keep converging the run pays anyway, so
    it is asked only after `worth` steps in which none has converged.
    """
    xs, directions = ([make(residual) for _ in shifts] for make in (sparse.zeros_like, sparse.copy))
    squares, goals = split.sum(sparse.dot(residual, residual)), targets.square()
    sigmas, zetas = squares.new_tensor(shifts)[:, None], squares.new_ones((len(shifts), len(squares)))
    decays, carried = torch.ones_like(zetas), torch.zeros_like(squares)  # The last ζ over the one before; β / α.
    bounds, norms = targets.tolist(), [list[list[float]]() for _ in shifts]
    active = list(range(len(shifts))) if (squares > goals).any() else []
    status: Status = "step_limit"
    waited = 0
    while active and len(norms[0]) < limit:
        image = operator(directions[0])
        curvatures = split.sum(sparse.dot(directions[0], image))
        alpha = sparse.quotient(squares, curvatures, squares, goals)
        sparse.combine(residual, -alpha, image, out=residual)
        before, squares = squares, split.sum(sparse.dot(residual, residual))
        beta = sparse.quotient(squares, before, before, goals)
        decays = 1 / (1 + alpha * (sigmas + carried * (1 - decays)))
        zetas, carried = zetas * decays, sparse.ratio(beta, alpha)
        steps, turns = alpha * zetas, beta * decays
        for index in active:
            sparse.combine(xs[index], steps[index], directions[index], out=xs[index])
            sparse.combine(residual, turns[index], directions[index], out=directions[index])
        *reached, broken = torch.cat([zetas * squares.sqrt(), ((before > goals) & ~(curvatures > 0))[None]]).tolist()
        if any(broken) or not all(map(math.isfinite, reached[0])):
            status = "breakdown"
            break
        for index in active:
            norms[index].append(reached[index])
        left = [i for i in active if any(norm > bound for norm, bound in zip(reached[i], bounds, strict=True))]
        active, waited = left, waited + 1 if left == active else 0
        if active and waited >= worth and gives_up(norms[0], bounds):
            break
    return [Pass(x, status if index in active else "converged", norms[index]) for index, x in enumerate(xs)]
