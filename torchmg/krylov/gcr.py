"""Flexible generalised conjugate residuals, for operators that are not Hermitian.

Coefficients are real. That loses nothing where the spectrum is symmetric about the real axis, as with γ₅-hermiticity.
"""

import math

import torch
from torch import Tensor

from torchmg import sparse
from torchmg.krylov.problem import UNWATCHED, Map, Norms, Pass, Status, System, Watch
from torchmg.split import Split

RESTART = 24
"""The most directions kept."""
SINGLE_REACH = 3e-5
"""How far a cycle in single precision reduces the residual before that is recomputed in double."""
STALLED = 0.8
"""If a step leaves this share of the squared residual, the next starts from its image, as in GMRES. Starting from the
same residual again would give the same direction, for ever."""
IMAGE_OVER_RESIDUAL = 100
"""The image then outweighs the residual by this factor in what the next direction is made from."""
PROGRESS = 0.98
"""A cycle that leaves this share of the squared residual has failed."""
FLOOR = 1e-9
"""A cycle that fails after this much reduction has met rounding; one that fails earlier has broken down."""
UNRECORDED_BYTES = 2**23
"""On the CPU, a step on vectors above this size is not recorded. A replay holds all its vectors at once, which costs
more than Python does."""

Direction = tuple[Tensor, Tensor, Tensor]
"""A direction, its image, and the image's square."""


class Recurrence:
    """One cycle of GCR on each column, in the lowest precision that the system offers.

    It finds an `update` to x for the residual r. A column whose (r, r) has reached its goal stands still.
    """

    def __init__(self, system: System, residual: Tensor) -> None:
        self.system = system
        self.operator, self.dtype = system.rough(residual.dtype)
        self.r = sparse.copy(residual, self.dtype)
        self.source = sparse.copy(self.r, system.preconditioner_dtype)
        """What the next direction is made from, which is r unless the last step has stalled."""
        self.update = sparse.zeros_like(self.r)
        self.earlier = sparse.directions_like(self.r, RESTART)
        self.products = residual.new_zeros((2, residual.shape[2]), dtype=torch.float64)
        self.DpDp, self.Dpr = self.products
        self.rr = torch.ones_like(self.Dpr)
        self.goals = torch.ones_like(self.Dpr)
        self.ones = torch.ones_like(self.Dpr)

    def step(self) -> tuple[Tensor, Tensor]:
        """p = M r, with D p made orthogonal to the earlier D p; α = (D p, r) / (D p, D p), x += α p, r -= α D p.

        It returns D p and α.
        """
        p = self.system.precondition(self.source)
        if p is self.source or p.dtype != self.dtype:
            p = sparse.scale(p, self.ones, self.dtype)
        Dp = self.operator(p)
        sparse.orthogonalise(self.earlier, p, Dp, self.system.split)
        sparse.dots(Dp, (Dp, self.r), out=self.products)
        self.system.split.add_up(self.products)
        alpha = sparse.quotient(self.Dpr, self.DpDp, self.rr, self.goals)
        sparse.advance(alpha, p, Dp, self.update, self.r, self.source, self.rr)
        self.system.split.add_up(self.rr)
        return Dp, alpha

    def go_on_from(self, Dp: Tensor, alpha: Tensor, stalled: list[bool]) -> None:
        """In these columns the next direction is made from D p, as in GMRES."""
        factors = -IMAGE_OVER_RESIDUAL * torch.copysign((self.rr / self.DpDp).sqrt(), alpha)
        factors = factors * self.ones.new_tensor(stalled)
        sparse.combine(self.r, factors.nan_to_num(0, 0, 0), Dp, out=self.source)

    def add_update_to(self, x: Tensor) -> Tensor:
        return sparse.combine(x, self.ones, self.update, out=x)

    def restart(self, residual: Tensor) -> None:
        self.source.copy_(self.r.copy_(residual))
        self.update.zero_()
        self.earlier.clear()


def gcr(system: System, residual: Tensor, targets: Tensor, limit: int, watch: Watch = UNWATCHED) -> Pass:
    """Cycles in the preconditioner's precision, each from the true residual, with one wait for the device per step."""
    rhs = residual
    x = sparse.zeros_like(rhs)
    cycle = Recurrence(system, rhs)
    is_large = cycle.source.nbytes > UNRECORDED_BYTES and sparse.is_compiled(cycle.source)
    step = cycle.step if is_large else system.replayed(cycle.step, cycle.source)
    first = before = system.dot(rhs, rhs)
    goals = targets.square()
    final = targets.tolist()
    norms: Norms = []
    while len(norms) < limit:
        cycle.goals.copy_(goals if cycle.dtype == rhs.dtype else torch.maximum(goals, before * SINGLE_REACH**2))
        bounds, squares = torch.stack([cycle.goals, cycle.rr.copy_(before)]).tolist()
        for _ in range(min(RESTART, limit - len(norms))):
            cycle.earlier.open_slot()
            Dp, alpha = step()
            previous, squares = squares, cycle.rr.tolist()
            norms.append([square**0.5 for square in squares])
            watch.report(lambda: sparse.add(x, cycle.update), norms[-1], final)
            if not all(map(math.isfinite, squares)):
                return Pass(x, "breakdown", norms)
            if all(square <= bound for square, bound in zip(squares, bounds, strict=True)):
                break
            if watch.is_given_up(norms, final):
                return Pass(cycle.add_update_to(x), "step_limit", norms)
            stalled = [
                new > max(STALLED * old, bound) for new, old, bound in zip(squares, previous, bounds, strict=True)
            ]
            if any(stalled):
                cycle.go_on_from(Dp, alpha, stalled)
        residual = system.residual(cycle.add_update_to(x), rhs)
        after = system.dot(residual, residual)
        if status := _ending(first, before, after, goals, is_whole=len(norms) < limit):
            return Pass(x, status, norms)
        cycle.restart(residual)
        del residual
        before = after
    return Pass(x, "step_limit", norms)


def _ending(first: Tensor, before: Tensor, after: Tensor, goals: Tensor, is_whole: bool) -> Status | None:
    """How the iteration ends after a cycle, if it does, from the squared true residuals at the very start, before the
    cycle and after it. A cycle that the step limit has cut short is not held to make progress."""
    pending, stuck, early = torch.stack([after > goals, ~(after < PROGRESS * before), after > FLOOR**2 * first]).cpu()
    if is_whole and (pending & stuck & early).any():
        return "breakdown"
    if not pending.any() or (is_whole and not (pending & ~stuck).any()):
        return "converged"
    return None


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
