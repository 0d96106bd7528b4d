"""Flexible generalised conjugate residuals, for operators that are not Hermitian.

Coefficients are real. That loses nothing where the spectrum is symmetric about the real axis, as with γ₅-hermiticity.
"""

import math

import torch
from torch import Tensor

from torchmg import sparse
from torchmg.krylov.problem import Map, Pass, System
from torchmg.split import Split

RESTART = 24
"""The most directions kept."""
SINGLE_REACH = 3e-5
"""How far a cycle in single precision reduces the residual before that is recomputed in double."""
STALLED = 0.8
"""If a step leaves this share of the squared residual, the next starts from its image, as in GMRES. Starting from the
same residual again would give the same direction, for ever."""
PROGRESS = 0.98
"""A cycle that leaves this share of the squared residual has failed."""
FLOOR = 1e-9
"""A cycle that fails after this much reduction has met rounding; one that fails earlier has broken down."""
UNRECORDED_BYTES = 2**23
"""On the CPU, a step on vectors above this size is not recorded. A replay holds all its vectors at once, which costs
more than Python does."""

Direction = tuple[Tensor, Tensor, Tensor]
"""A direction, its image, and the image's square."""


def gcr(system: System, residual: Tensor, targets: Tensor, limit: int) -> Pass:
    """Cycles in the preconditioner's precision, each from the true residual, with one wait for the device per step."""
    operator, dtype = system.rough(residual.dtype)
    rhs, x, running = residual, sparse.zeros_like(residual), sparse.copy(residual, dtype)
    source = sparse.copy(running, system.preconditioner_dtype)
    first = before = system.dot(rhs, rhs)
    goals, ones = targets.square(), torch.ones_like(first)
    update, squares, aims = sparse.zeros_like(running), first.clone(), goals.clone()
    earlier, products = sparse.directions_like(running, RESTART), first.new_zeros((2, len(first)))

    def take_step() -> tuple[Tensor, Tensor]:
        """The image of the new direction, and the step along it."""
        direction = system.precondition(source)
        direction = (
            sparse.scale(direction, ones, dtype) if direction is source or direction.dtype != dtype else direction
        )
        image = operator(direction)
        sparse.orthogonalise(earlier, direction, image, system.split)
        sparse.dots(image, (image, running), out=products)
        system.split.add_up(products)
        steps = sparse.quotient(products[1], products[0], squares, aims)
        sparse.advance(steps, direction, image, update, running, source, squares)
        system.split.add_up(squares)
        return image, steps

    large = source.nbytes > UNRECORDED_BYTES and sparse.is_compiled(source)
    step = take_step if large else system.replayed(take_step, source)
    norms: list[list[float]] = []
    while len(norms) < limit:
        aims.copy_(goals if dtype == rhs.dtype else torch.maximum(goals, before * SINGLE_REACH**2))
        bounds, reached = torch.stack([aims, squares.copy_(before)]).tolist()
        for _ in range(min(RESTART, limit - len(norms))):
            earlier.open_slot()
            image, steps = step()
            previous, reached = reached, squares.tolist()
            norms.append([square**0.5 for square in reached])
            if system.observe is not None:
                system.report(x + update)
            if not all(map(math.isfinite, reached)):
                return Pass(x, "breakdown", norms)
            if all(square <= bound for square, bound in zip(reached, bounds, strict=True)):
                break
            if system.gives_up is not None and system.gives_up(norms, targets.tolist()):
                return Pass(sparse.combine(x, ones, update, out=x), "step_limit", norms)
            stalled = [
                now > max(STALLED * then, bound) for now, then, bound in zip(reached, previous, bounds, strict=True)
            ]
            if any(stalled):
                turn = -100 * torch.copysign((squares / products[0]).sqrt(), steps) * ones.new_tensor(stalled)
                sparse.combine(running, turn.nan_to_num(0, 0, 0), image, out=source)
        residual = system.residual(sparse.combine(x, ones, update, out=x), rhs)
        after = system.dot(residual, residual)
        source.copy_(running.copy_(residual))
        del residual
        pending, stuck, early = torch.stack(
            [after > goals, ~(after < PROGRESS * before), after > FLOOR**2 * first]
        ).cpu()
        if len(norms) < limit and (pending & stuck & early).any():
            return Pass(x, "breakdown", norms)
        if not pending.any() or (len(norms) < limit and not (pending & ~stuck).any()):
            return Pass(x, "converged", norms)
        update.zero_()
        earlier.clear()
        before = after
    return Pass(x, "step_limit", norms)


def few_steps(operator: Map, precondition: Map, count: int, hermitian: bool, split: Split, residual: Tensor) -> Tensor:
    """The correction after a few steps of flexible CG, or else of GCR. It can be differentiated and replayed."""

    def dots(*pairs: tuple[Tensor, Tensor]) -> list[Tensor]:
        return [*map(split.shared, split.sums(*(sparse.dot(*pair) for pair in pairs)))]

    earlier: list[Direction] = []
    x, source = None, residual
    for done in range(1, count + 1):
        direction = precondition(source)
        image = operator(direction)
        # The new image becomes orthogonal to the earlier images, or in CG to the earlier directions.
        overlaps = dots(*((old if hermitian else old_image, image) for old, old_image, _ in earlier))
        for (old, old_image, size), overlap in zip(earlier, overlaps, strict=True):
            factors = sparse.ratio(overlap, size, sign=-1)
            direction = sparse.combine(direction, factors, old, out=direction)
            image = sparse.combine(image, factors, old_image, out=image)
        size, overlap = dots(*((direction if hermitian else image, other) for other in (image, residual)))
        earlier.append((direction, image, size))
        step = sparse.ratio(overlap, size)
        x = sparse.scale(direction, step) if x is None else sparse.combine(x, step, direction)
        if hermitian and done < count:
            residual = sparse.combine(residual, sparse.ratio(overlap, size, sign=-1), image)
        source = residual if hermitian else image  # As in GMRES, which spans the same space and cannot stall.
    assert x is not None
    return x
