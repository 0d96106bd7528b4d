"""Flexible conjugate gradients."""

import math

import torch
from torch import Tensor

from torchmg import sparse
from torchmg.krylov.problem import Pass, Status, System, rounded_copy


def conjugate_gradients(system: System, residual: Tensor, targets: Tensor, limit: int) -> Pass:
    """CG for each column, with one wait for the device per step.

    Each direction is made conjugate to the last explicitly, so the preconditioner may be rounded, unsymmetric or
    non-linear. Directions stay in its precision: any vector is a valid direction, and x and the residual are updated
    with exactly the one that was stored.
    """
    x, rounded = sparse.zeros_like(residual), rounded_copy(system, residual)
    squares, goals = sparse.dot(residual, residual), targets.square()
    active = squares > goals
    direction = sparse.zeros_like(rounded)
    image, curvature, previous = None, squares, squares
    norms: list[list[float]] = []
    status: Status = "step_limit"
    for _ in range(limit):
        if system.preconditioner is None:
            guess, slope, turn = residual, squares, squares / previous
        else:
            guess = system.preconditioner(rounded)
            slope = sparse.dot(guess, rounded)
            turn = slope if image is None else -sparse.dot(guess, image) / curvature
        sparse.combine(guess, turn.where(active, 0), direction, out=direction)
        image = system.operator(direction)
        curvature = sparse.dot(direction, image)
        steps = (slope / curvature).where(active & (curvature > 0), 0)
        previous, squares = squares, sparse.advance(steps, direction, image, x, residual, rounded)
        curvatures, active = curvature.where(active, 1), squares > goals
        curvatures, reached, unfinished = torch.stack([curvatures, squares.sqrt(), active]).tolist()
        norms.append(reached)
        if not all(value > 0 for value in curvatures) or not all(map(math.isfinite, reached)):
            status = "indefinite" if any(value < 0 for value in curvatures) else "breakdown"
            break
        if not any(unfinished):
            status = "converged"
            break
    return Pass(x, status, norms)
