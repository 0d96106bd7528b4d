"""Flexible conjugate gradients."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import compress

import numpy as np
import torch
from torch import Tensor

from torchmg import sparse
from torchmg.krylov.problem import Pass, System, rounded_copy

FORGET = 1e-4
"""An earlier direction is dropped once the residual has fallen by this factor. Rounding leaves an error along it, which
directions that are conjugate to it could never remove."""
SPARE_BYTES = 2**22
"""For vectors up to this size, recording the steps is a tenth of a solve or more, so a solver keeps them."""


def conjugate_gradients(system: System, residual: Tensor, targets: Tensor, limit: int) -> Pass:
    """CG for each column, with one wait for the device per step. A column that has reached its target stands still.

    Each direction is made conjugate to the last ones explicitly, so the preconditioner M may be rounded, unsymmetric or
    non-linear. Directions stay in its precision: any vector is a valid direction, and x and the residual are updated
    with exactly the one that was stored.
    """
    if system.spare is None or system.memory > 1 or residual.nbytes > SPARE_BYTES:
        return _prepared(system, residual)(system, targets, limit)
    key = residual.shape, residual.dtype
    own, run = system.spare.pop(key, None) or (own := sparse.empty_like(residual), _prepared(_bare(system), own))
    own.copy_(residual)
    done = run(system, targets, limit)
    done = replace(done, x=sparse.copy(done.x))
    system.spare.clear()
    system.spare[key] = own, run
    return done


def _bare(system: System) -> System:
    """A copy of the system without what belongs to one solve, and without a reference to its own spare vectors."""
    return System(
        system.operator, system.residual, system.preconditioner, system.preconditioner_dtype, split=system.split
    )


def _prepared(system: System, residual: Tensor) -> Callable[[System, Tensor, int], Pass]:
    """Returns a function that runs CG on whatever `residual` then holds. Each call reuses the vectors and recorded
    steps."""
    x, plain = sparse.empty_like(residual), system.preconditioner is None
    rounded = rounded_copy(system, residual)
    numbers = residual.new_ones((3, residual.shape[2]), dtype=torch.float64)  # One copy fetches them all.
    curvature, slope, squares = numbers
    precondition = system.replayed(partial(system.precondition, rounded), x)
    direction, ones, goals = sparse.empty_like(rounded), torch.ones_like(squares), torch.ones_like(squares)
    ratio = partial(sparse.quotient, sizes=squares, goals=goals)
    image = direction
    earlier: deque[tuple[Tensor, Tensor, Tensor]] = deque(maxlen=system.memory - 1)

    def take_step() -> None:
        """α = (p, r) / (p, D p), x += α p, r -= α D p."""
        nonlocal image, slope
        image = system.operator(direction)
        sparse.dots(direction, (image,) if plain else (image, rounded), out=(sums := numbers[: 1 if plain else 2]))
        system.split.add_up(sums)
        slope = ratio(squares, ones) if plain else slope
        sparse.advance(ratio(slope, curvature), direction, image, x, residual, rounded, squares)
        system.split.add_up(squares)

    def next_direction() -> None:
        """z = M r, β = -(z, D p) / (p, D p), p = z + β p."""
        z = precondition()
        beta = ratio(squares, slope) if plain else ratio(system.dot(z, image), curvature, sign=-1)
        if system.memory > 1:
            z = sparse.eagerly(partial(conjugate_to_earlier, z))
        sparse.combine(z, beta, direction, out=direction)

    def conjugate_to_earlier(z: Tensor) -> Tensor:
        for old, old_image, old_curvature in earlier:
            z = sparse.combine(z, ratio(system.dot(z, old_image), old_curvature, sign=-1), old)
        earlier.append((sparse.copy(direction), sparse.copy(image), curvature.clone()))
        return sparse.copy(z)

    def turn_and_step() -> None:
        next_direction()
        first_step()

    first_step, later_step = system.replayed(take_step, x), system.replayed(turn_and_step, x)

    def run(watched: System, targets: Tensor, limit: int) -> Pass:
        x.zero_(), rounded.copy_(residual), goals.copy_(targets.square()), numbers.copy_(system.dot(residual, residual))
        direction.copy_(precondition())
        bounds, active, norms = goals.tolist(), (squares > goals).tolist(), []
        for count in range(limit):
            later_step() if count else first_step()
            curvatures, _, reached = numbers.tolist()
            norms.append([square**0.5 for square in reached])
            watched.report(x)
            curvatures = list(compress(curvatures, active))
            if not all(value > 0 for value in curvatures) or not all(map(math.isfinite, reached)):
                return Pass(x, "indefinite" if any(value < 0 for value in curvatures) else "breakdown", norms)
            moved, active = active, [square > bound for square, bound in zip(reached, bounds, strict=True)]
            if not any(active) and watched.shortfall is not None:
                excess = watched.shortfall(residual)
                curvature.mul_(curvature.new_tensor(moved))  # A column that stood still starts without a direction.
                bounds = goals.copy_((squares / (2 * excess).square()).where(excess > 1, goals)).tolist()
                active = [square > bound for square, bound in zip(reached, bounds, strict=True)]
            if not any(active):
                return Pass(x, "converged", norms)
            if watched.gives_up is not None and watched.gives_up(norms, [bound**0.5 for bound in bounds]):
                break
            while earlier and (np.array(norms[-1]) < FORGET * np.array(norms[-1 - len(earlier)]))[active].any():
                earlier.popleft()
        return Pass(x, "step_limit", norms)

    return run
