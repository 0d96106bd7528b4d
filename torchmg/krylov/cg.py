"""Flexible conjugate gradients: the recurrence, its recording, and the loop that runs it."""

import math
from collections import deque
from dataclasses import replace
from functools import partial
from itertools import compress

import numpy as np
import torch
from torch import Tensor

from torchmg import sparse
from torchmg.krylov.loan import Loan
from torchmg.krylov.problem import UNWATCHED, Norms, Pass, System, Watch

FORGET = 1e-4
"""An earlier direction is dropped once the residual has fallen by this factor. Rounding leaves an error along it, which
directions that are conjugate to it could never remove."""


class Recurrence:
    """CG on each column of the residual r, in vectors that keep their place in memory.

    Each direction p is made conjugate to the last ones explicitly, so the preconditioner M may be rounded, unsymmetric
    or non-linear. Directions stay in its precision: any vector is a valid direction, and x and r are updated with
    exactly the one that was stored. A column whose (r, r) has reached its goal stands still.
    """

    def __init__(self, system: System, r: Tensor) -> None:
        self.system = system
        self.x = sparse.empty_like(r)
        self.r = r
        self.rounded_r = system.rounded(r)
        self.p = sparse.empty_like(self.rounded_r)
        self.Dp = self.p
        self.numbers = r.new_ones((3, r.shape[2]), dtype=torch.float64)  # One copy fetches all three from a device.
        self.pDp, self.pr, self.rr = self.numbers
        self.goals = torch.ones_like(self.rr)
        self.ones = torch.ones_like(self.rr)
        self.earlier: deque[tuple[Tensor, Tensor, Tensor]] = deque(maxlen=system.memory - 1)

    def start(self, goals: list[float]) -> None:
        self.x.zero_()
        self.rounded_r.copy_(self.r)
        self.goals.copy_(sparse.on_host(goals))

    def drop_direction(self) -> None:
        """Makes the next `turn` give p = z, as at the start."""
        self.p.zero_()
        (self.pr if self.system.preconditioner is None else self.pDp).zero_()

    def measure(self) -> None:
        """(r, r)"""
        sparse.dots(self.r, (self.r,), out=self.numbers[2:])
        self.system.split.add_up(self.rr)

    def precondition(self) -> Tensor:
        """z = M r"""
        return self.system.precondition(self.rounded_r)

    def advance(self) -> None:
        """α = (p, r) / (p, D p), x += α p, r -= α D p"""
        self.Dp = self.system.operator(self.p)
        if self.system.preconditioner is None:  # Then (p, r) = (r, r), which is known.
            self._products_with_p(self.Dp)
            self.pr = self._ratio(self.rr, self.ones)
        else:
            self._products_with_p(self.Dp, self.rounded_r)
        alpha = self._ratio(self.pr, self.pDp)
        sparse.advance(alpha, self.p, self.Dp, self.x, self.r, self.rounded_r, self.rr)
        self.system.split.add_up(self.rr)

    def turn(self, z: Tensor) -> None:
        """β = -(z, D p) / (p, D p), p = z + β p"""
        if self.system.preconditioner is None:  # Then β is the new (r, r) over the old one.
            beta = self._ratio(self.rr, self.pr)
        else:
            beta = self._ratio(self.system.dot(z, self.Dp), self.pDp, sign=-1)
        if self.system.memory > 1:
            z = sparse.eagerly(partial(self._conjugate_to_earlier, z))
        sparse.combine(z, beta, self.p, out=self.p)

    def forget(self, norms: Norms, active: list[bool]) -> None:
        """Drops the earlier directions from before a fall of the residual by `FORGET`."""
        while self.earlier:
            now, then = np.array(norms[-1]), np.array(norms[-1 - len(self.earlier)])
            if not (now < FORGET * then)[active].any():
                return
            self.earlier.popleft()

    def tighten(self, excess: Tensor, moved: list[bool]) -> None:
        """Lowers the goal of each column whose residual is still too large by the factor `excess`."""
        self.pDp.mul_(self.pDp.new_tensor(moved))  # A column that stood still starts without a direction.
        excess = excess.to(self.rr.device)
        self.goals.copy_((self.rr / (2 * excess).square()).where(excess > 1, self.goals))

    def _conjugate_to_earlier(self, z: Tensor) -> Tensor:
        for p, Dp, pDp in self.earlier:
            z = sparse.combine(z, self._ratio(self.system.dot(z, Dp), pDp, sign=-1), p)
        self.earlier.append((sparse.copy(self.p), sparse.copy(self.Dp), self.pDp.clone()))
        return sparse.copy(z)

    def _products_with_p(self, *vectors: Tensor) -> None:
        """Writes them to the first of the `numbers`, in one pass over p."""
        products = self.numbers[: len(vectors)]
        sparse.dots(self.p, vectors, out=products)
        self.system.split.add_up(products)

    def _ratio(self, numerators: Tensor, denominators: Tensor, sign: int = 1) -> Tensor:
        """It is zero in the columns that have reached their goal."""
        return sparse.quotient(numerators, denominators, sizes=self.rr, goals=self.goals, sign=sign)


class Recorded:
    """The steps of a `Recurrence`. Each is recorded when it is first taken, and then replayed in one call."""

    def __init__(self, system: System, residual: Tensor, is_kept: bool) -> None:
        cg = Recurrence(system, sparse.empty_like(residual) if is_kept else residual)
        precondition = system.replayed(cg.precondition, cg.x)
        advance = system.replayed(cg.advance, cg.x)

        def turn_and_advance() -> None:
            cg.turn(precondition())
            advance()

        self.cg = cg
        self.measure = system.replayed(cg.measure, cg.x) if is_kept else cg.measure
        self.precondition = precondition
        self.advance = advance
        self.turn_and_advance = system.replayed(turn_and_advance, cg.x)
        self.has_advanced = False

    @property
    def nbytes(self) -> int:
        steps = self.measure, self.precondition, self.advance, self.turn_and_advance
        return 2 * (self.cg.x.nbytes + self.cg.p.nbytes) + sparse.held_bytes(*steps)

    def step(self) -> None:
        """A turn reads the D p of the last advance, so the very first step does without it."""
        if self.has_advanced:
            self.turn_and_advance()
            return
        self.cg.p.copy_(self.precondition())
        self.advance()
        self.has_advanced = True


def conjugate_gradients(
    system: System, residual: Tensor, targets: Tensor, limit: int, watch: Watch = UNWATCHED
) -> Pass:
    """CG for each column, with one wait for the device per step."""
    if system.memory > 1:  # Its earlier directions would take too much memory to keep.
        system = replace(system, spare=None)
    with Loan(Recorded, system, residual) as loan:
        if loan.is_kept:
            loan.space.cg.r.copy_(residual)
        done = _run(loan.space, targets, limit, watch)
        return Pass(loan.result(done.x), done.status, done.norms)


def _run(steps: Recorded, targets: Tensor, limit: int, watch: Watch) -> Pass:
    cg = steps.cg
    goals = [target * target for target in targets.tolist()]
    bounds = [goal**0.5 for goal in goals]
    cg.start(goals)
    if steps.has_advanced:
        cg.drop_direction()
    steps.measure()
    active = _above(cg.rr.tolist(), goals)
    norms: Norms = []
    for _ in range(limit):
        steps.step()
        curvatures, _, squares = cg.numbers.tolist()
        norms.append([square**0.5 for square in squares])
        curvatures = list(compress(curvatures, active))
        if not all(curvature > 0 for curvature in curvatures) or not all(map(math.isfinite, squares)):
            watch.report(lambda: cg.x, norms[-1], bounds)
            return Pass(cg.x, "indefinite" if any(curvature < 0 for curvature in curvatures) else "breakdown", norms)
        moved, active = active, _above(squares, goals)
        if not any(active) and watch.shortfall is not None:
            cg.tighten(watch.shortfall(cg.r), moved)
            goals = cg.goals.tolist()
            bounds = [goal**0.5 for goal in goals]
            active = _above(squares, goals)
        watch.report(lambda: cg.x, norms[-1], bounds)
        if not any(active):
            return Pass(cg.x, "converged", norms)
        if watch.is_given_up(norms, bounds):
            break
        cg.forget(norms, active)
    return Pass(cg.x, "step_limit", norms)


def _above(squares: list[float], goals: list[float]) -> list[bool]:
    return [square > goal for square, goal in zip(squares, goals, strict=True)]
