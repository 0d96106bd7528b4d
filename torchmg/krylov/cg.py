"""Flexible conjugate gradients."""

import math
from collections import deque
from itertools import compress

import torch
from torch import Tensor

from torchmg import sparse
from torchmg.krylov.problem import Pass, System, rounded_copy


def conjugate_gradients(system: System, residual: Tensor, targets: Tensor, limit: int) -> Pass:
    """CG for each column, with one wait for the device per step.

    Each direction is made conjugate to the last ones explicitly, so the preconditioner may be rounded, unsymmetric or
    non-linear. Directions stay in its precision: any vector is a valid direction, and x and the residual are updated
    with exactly the one that was stored.
    """
    x, rounded = sparse.zeros_like(residual), rounded_copy(system, residual)
    squares, goals = sparse.dot(residual, residual), targets.square()
    direction, ones = sparse.copy(system.precondition(rounded)), torch.ones_like(squares)
    image = curvature = slope = squares
    earlier: deque[tuple[Tensor, Tensor, Tensor]] = deque(maxlen=system.memory - 1)

    def move() -> None:
        nonlocal image, curvature, slope
        if system.memory > 1:
            sparse.off_the_tape()
        image = system.operator(direction)
        curvature = sparse.dot(direction, image)
        plain = system.preconditioner is None
        slope = sparse.quotient(squares, ones, squares, goals) if plain else sparse.dot(direction, rounded)
        sparse.advance(
            sparse.quotient(slope, curvature, squares, goals), direction, image, x, residual, rounded, squares
        )

    def turn() -> None:
        guess = system.precondition(rounded)
        if system.preconditioner is None:
            factors = sparse.quotient(squares, slope, squares, goals)
        else:
            factors = sparse.quotient(sparse.dot(guess, image), curvature, squares, goals, sign=-1)
        if system.memory > 1:
            sparse.off_the_tape()
            for old, old_image, old_curvature in earlier:
                overlaps = sparse.dot(guess, old_image)
                guess = sparse.combine(guess, sparse.quotient(overlaps, old_curvature, squares, goals, sign=-1), old)
            earlier.append((sparse.copy(direction), image, curvature))
        sparse.combine(guess, factors, direction, out=direction)

    do_move, do_turn = sparse.replayed(move, x), sparse.replayed(turn, x)
    norms: list[list[float]] = []
    bounds, active = goals.tolist(), (squares > goals).tolist()
    for step in range(limit):
        if step:
            do_turn()
        do_move()
        curvatures, reached = torch.stack([curvature, squares]).tolist()
        norms.append([square**0.5 for square in reached])
        curvatures = list(compress(curvatures, active))
        if not all(value > 0 for value in curvatures) or not all(map(math.isfinite, reached)):
            return Pass(x, "indefinite" if any(value < 0 for value in curvatures) else "breakdown", norms)
        active = [square > bound for square, bound in zip(reached, bounds, strict=True)]
        if not any(active):
            return Pass(x, "converged", norms)
    return Pass(x, "step_limit", norms)
