"""Flexible generalised conjugate residuals, for operators that are not Hermitian.

In exact arithmetic its iterates are those of flexible GMRES. Its coefficients are complex if the vectors are.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import NamedTuple

import torch
from torch import Tensor

from torchmg import sparse
from torchmg.krylov.loan import Loan
from torchmg.krylov.problem import UNWATCHED, Map, Norms, Pass, System, Watch
from torchmg.split import Split

RESTART = 24
"""The most directions kept at first."""
SLOW = 1e-4
"""If a whole cycle leaves this share of the squared residual, later ones are twice as long. A restart forgets the
outlying eigenvalues of an indefinite operator, and they take many steps to find again."""
LONGEST, LONGEST_BYTES = 8 * RESTART, 2**30
"""Cycles grow to at most so many directions, and so many bytes of them."""
SINGLE_REACH = 3e-5
"""How far a cycle in single precision reduces the residual before that is recomputed in double."""
SPOILT = 1e-2
"""The vectors go over to double precision if rounding changes an image, or the residual that a cycle started from, by
this share. An operator of second order gets there at a condition number of about a million."""
HOPELESS = 0.1
"""If rounding makes up this share of an image, the preconditioner needs double precision too. That is reported at once
as a breakdown, which a solve answers by going on in double precision."""
STALLED = 0.8
"""If a step leaves this share of the squared residual, the next starts from its image, as in GMRES. Starting from the
same residual again would give the same direction, for ever."""
IMAGE_OVER_RESIDUAL = 100
"""The image then outweighs the residual by this factor in what the next direction is made from."""
PROGRESS = 0.98
"""A cycle that leaves this share of the squared residual has failed."""
FLOOR = 1e-9
"""A cycle that fails after this much reduction has met rounding."""
UNSEEN = 4
"""So has one that fails although its own squared residual is so many times smaller than the true one."""

Direction = tuple[Tensor, Tensor, Tensor]
"""A direction, its image, and the image's square."""


class Recurrence:
    """One cycle of GCR on each column, in the lowest precision that the system offers.

    It finds an `update` to x for the residual r. A column whose (r, r) has reached its goal stands still.
    """

    def __init__(self, system: System, residual: Tensor, length: int) -> None:
        self.system = system
        self.operator, self.dtype = system.rough(residual.dtype)
        self.is_rough = self.dtype != residual.dtype
        self.r = sparse.empty_like(residual, self.dtype)
        self.source = sparse.empty_like(self.r, system.preconditioner_dtype)
        """What the next direction is made from, which is r unless the last step has stalled."""
        self.update = sparse.empty_like(self.r)
        self.earlier = sparse.directions_like(self.r, length)
        self.products = sparse.Projection(self.r)
        self.numbers = residual.new_ones((3, residual.shape[2]), dtype=torch.float64)  # One copy sets all three.
        self.goals, self.rr, self.ones = self.numbers

    def restart(self, residual: Tensor, squares: list[float], goals: list[float]) -> None:
        """For a residual with these squares."""
        self.source.copy_(self.r.copy_(residual))
        self.update.zero_()
        self.earlier.clear()
        self.numbers.copy_(sparse.on_host([goals, squares, [1.0] * len(goals)]))

    def step(self) -> tuple[Tensor, Tensor, Tensor]:
        """p = M r, with D p made orthogonal to the earlier D p; α = (D p, r) / (D p, D p), x += α p, r -= α D p.

        It returns p, D p and α.
        """
        p = self.system.precondition(self.source)
        if p is self.source or p.dtype != self.dtype:
            p = sparse.scale(p, self.ones, self.dtype)
        Dp = self.operator(p)
        sparse.orthogonalise(self.earlier, p, Dp, self.system.split)
        self.products.measure(Dp, self.r, self.system.split)
        alpha = sparse.quotient(self.products.overlap, self.products.square, self.rr, self.goals)
        sparse.advance(alpha, p, Dp, self.update, self.r, self.source, self.rr)
        self.system.split.add_up(self.rr)
        return p, Dp, alpha

    def go_on_from(self, Dp: Tensor, alpha: Tensor, stalled: list[bool]) -> None:
        """In these columns the next direction is made from D p, as in GMRES."""
        sizes = -IMAGE_OVER_RESIDUAL * (self.rr / self.products.square).sqrt() * self.ones.new_tensor(stalled)
        phases = alpha.sgn().where(alpha != 0, 1)
        sparse.combine(self.r, sizes.nan_to_num(0, 0, 0) * phases, Dp, out=self.source)

    def rounding_share(self, p: Tensor, exact: torch.dtype, stalled: list[bool]) -> float:
        """The largest share of D p, in these columns, that comes from rounding p to the preconditioner's precision."""
        if self.source.dtype == exact:
            return 0.0
        third = sparse.scale(p, self.ones / 3, exact)  # p itself may have been rounded already.
        noise = self.system.operator(sparse.subtract(third, sparse.copy(third, self.source.dtype)))
        shares = 3 * (self.system.dot(noise, noise) / self.products.square).sqrt().nan_to_num(0, 0, 0)
        return max(compress(shares.tolist(), stalled))

    def add_update_to(self, x: Tensor) -> Tensor:
        return sparse.combine(x, self.ones, self.update, out=x)

    def close(self, x: Tensor, rhs: Tensor) -> tuple[Tensor, Tensor]:
        """Adds the update to x, and gives the true residual and its squares."""
        residual = self.system.residual(self.add_update_to(x), rhs)
        return residual, self.system.dot(residual, residual)

    def longer(self) -> int:
        """The length of the cycles after a slow one."""
        length = self.earlier.capacity
        return max(length, min(2 * length, LONGEST, LONGEST_BYTES // max(2 * self.r.nbytes, 1)))


class Cycles:
    """x, its right-hand side, and the present `cycle` with its steps in their fastest form."""

    close: Callable[[], tuple[Tensor, Tensor]]

    def __init__(self, system: System, residual: Tensor, is_kept: bool) -> None:
        self.rhs = sparse.empty_like(residual) if is_kept else residual
        self.x = sparse.empty_like(residual)
        self.prepare(system, RESTART)
        self.measure: Callable[[], Tensor] = partial(system.dot, self.rhs, self.rhs)
        if is_kept:  # A single solve takes these too seldom to gain from a recording.
            self.measure = system.replayed(self.measure, self.x)
            self.close = system.replayed(self.close, self.x)

    def prepare(self, system: System, length: int) -> None:
        cycle = self.cycle = Recurrence(system, self.rhs, length)
        self.step = system.replayed(cycle.step, cycle.source)
        self.close = partial(cycle.close, self.x, self.rhs)

    @property
    def nbytes(self) -> int:
        vectors = 2 * self.x.nbytes + 3 * self.cycle.r.nbytes + self.cycle.earlier.nbytes
        return vectors + sparse.held_bytes(self.measure, self.step, self.close)


def gcr(system: System, residual: Tensor, targets: Tensor, limit: int, watch: Watch = UNWATCHED) -> Pass:
    """Cycles that each start from the true residual, with one wait for the device per step.

    They work in the preconditioner's precision for as long as that is enough, and grow longer while they are slow.
    """
    with Loan(Cycles, system, residual) as loan:
        if loan.is_kept:
            loan.space.rhs.copy_(residual)
        done = _run(loan, targets.tolist(), limit, watch)
        return Pass(loan.result(done.x), done.status, done.norms)


def _run(loan: Loan[Cycles], final: list[float], limit: int, watch: Watch) -> Pass:
    cycles = loan.space
    x = cycles.x.zero_()
    residual = cycles.rhs
    first = before = cycles.measure().tolist()
    goals = [target * target for target in final]
    norms: Norms = []
    while len(norms) < limit:
        cycle, squares, bounds = cycles.cycle, before, goals
        if cycle.is_rough:
            bounds = [max(goal, square * SINGLE_REACH**2) for goal, square in zip(goals, before, strict=True)]
        cycle.restart(residual, squares, bounds)
        del residual
        rounding, stalls = 0.0, 0
        for _ in range(min(cycle.earlier.capacity, limit - len(norms))):
            cycle.earlier.open_slot()
            p, Dp, alpha = cycles.step()
            previous, squares = squares, cycle.rr.tolist()
            norms.append([square**0.5 for square in squares])
            watch.report(partial(sparse.add, x, cycle.update), norms[-1], final)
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
                stalls += 1
                if stalls.bit_count() == 1:  # It takes a product, so it is measured at stalls 1, 2, 4 and so on.
                    rounding = cycle.rounding_share(p, x.dtype, stalled)
                if rounding > (SPOILT if cycle.is_rough else HOPELESS):
                    break
                cycle.go_on_from(Dp, alpha, stalled)
        if not loan.is_kept and x.is_cpu:  # Their memory then serves the vectors in double precision.
            cycle.earlier.release()
        residual, true_squares = cycles.close()
        after = true_squares.tolist()
        columns = map(Progress, first, before, after, squares, goals)
        pending = [column for column in columns if not column.after <= column.goal]
        if not pending:
            return Pass(x, "converged", norms)
        if len(norms) == limit:  # A cycle that was cut short is not held to make progress.
            break
        if all(column.is_at_the_floor(cycle.is_rough) for column in pending):
            return Pass(x, "converged", norms)
        if rounding > HOPELESS:
            return Pass(x, "breakdown", norms)
        if cycle.is_rough and (rounding > SPOILT or any(column.is_spoilt() for column in pending)):
            loan.cancel()
            cycles.prepare(replace(cycle.system, rough_operator=None), cycle.earlier.capacity)
        elif any(column.is_slow() for column in pending) and cycle.earlier.capacity < cycle.longer():
            loan.cancel()
            cycles.prepare(cycle.system, cycle.longer())
        elif any(column.is_stuck() and not column.is_at_the_floor(cycle.is_rough) for column in pending):
            return Pass(x, "breakdown", norms)
        before = after
    return Pass(x, "step_limit", norms)


class Progress(NamedTuple):
    """The squared residuals of one column: the true ones at the very start, before a cycle and after it, the one that
    the cycle itself arrived at, and the goal."""

    first: float
    before: float
    after: float
    running: float
    goal: float

    def is_slow(self) -> bool:
        return self.running > max(SLOW * self.before, self.goal)

    def is_stuck(self) -> bool:
        return not self.after < PROGRESS * self.before

    def is_spoilt(self) -> bool:
        """Whether rounding has taken most of what the cycle seemed to gain."""
        return not self.after <= max(UNSEEN * self.running, SPOILT**2 * self.before)

    def is_at_the_floor(self, is_rough: bool) -> bool:
        """Whether the rounding of double precision prevents further progress."""
        is_unseen = not is_rough and UNSEEN * self.running < self.after < SPOILT**2 * self.first
        return self.is_stuck() and (is_unseen or self.after <= FLOOR**2 * self.first)


def few_steps(operator: Map, precondition: Map, count: int, hermitian: bool, split: Split, residual: Tensor) -> Tensor:
    """The correction after a few steps of flexible CG, or else of GCR. It can be differentiated and replayed."""

    def summed(*products: Tensor) -> list[Tensor]:
        return [*map(split.shared, split.sums(*products))]

    inner = sparse.dot if hermitian else sparse.inner
    earlier: list[Direction] = []
    x, source = None, residual
    for done in range(1, count + 1):
        direction = precondition(source)
        image = operator(direction)
        # The new image becomes orthogonal to the earlier images, or in CG to the earlier directions.
        overlaps = summed(*(inner(old if hermitian else old_image, image) for old, old_image, _ in earlier))
        for (old, old_image, size), overlap in zip(earlier, overlaps, strict=True):
            factors = sparse.ratio(overlap, size, sign=-1)
            direction = sparse.combine(direction, factors, old, out=direction)
            image = sparse.combine(image, factors, old_image, out=image)
        tested = direction if hermitian else image
        size, overlap = summed(sparse.dot(tested, image), inner(tested, residual))
        earlier.append((direction, image, size))
        step = sparse.ratio(overlap, size)
        x = sparse.scale(direction, step) if x is None else sparse.combine(x, step, direction)
        # If one step has solved the system, the next image is rounding noise, to which an old residual gives weight.
        if done < count:
            residual = sparse.combine(residual, sparse.ratio(overlap, size, sign=-1), image)
        source = residual if hermitian else image  # As in GMRES, which spans the same space and cannot stall.
    assert x is not None
    return x
