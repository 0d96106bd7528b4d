"""BiCGStab without a preconditioner."""

import torch
from torch import Tensor

from torchmg import sparse
from torchmg.krylov.loan import Loan
from torchmg.krylov.problem import UNWATCHED, Norms, Pass, System, Watch

RELIABLE = 1e-2
"""After such a fall the running residual is replaced by the true one, and the recurrence goes on."""
STANDSTILL, STILL_STEPS = 1e-6, 8
"""If a residual's norm changes by less than this share in each of so many steps, the recurrence has broken down."""
DIVERGED = 1e12
"""So has it if a residual has grown by this factor, since rounding then leaves little of the solution."""


class Recurrence:
    """The vectors of BiCGStab in the lowest precision that the system offers, and the three parts of its step."""

    def __init__(self, system: System, residual: Tensor) -> None:
        self.system = system
        self.operator, dtype = system.rough(residual.dtype)
        self.running, self.update, self.direction, self.shadow = (sparse.empty_like(residual, dtype) for _ in range(4))
        self.image = self.second = self.running
        self.factors = residual.new_zeros((5, residual.shape[2]), dtype=torch.promote_types(dtype, torch.float64))
        self.alpha, self.omega, self.minus_alpha, self.minus_omega, self.beta = self.factors
        assert system.noise is not None
        self.noise = system.noise(residual.shape[2], dtype)
        self.noise_squares = system.dot(self.noise, self.noise)

    def start(self, residual: Tensor, squares: Tensor) -> None:
        self.direction.copy_(self.running.copy_(residual))
        self.update.zero_()
        # With the residual alone as its shadow, a point source breaks down at the second step.
        sparse.combine(self.running, 0.1 * (squares / self.noise_squares).sqrt(), self.noise, out=self.shadow)

    def first_half(self) -> tuple[Tensor, ...]:
        self.image = self.operator(self.direction)
        return self.system.split.sums(sparse.inner(self.shadow, self.running), sparse.inner(self.shadow, self.image))

    def second_half(self) -> tuple[Tensor, ...]:
        sparse.combine(self.running, self.minus_alpha, self.image, out=self.running)
        second = self.second = self.operator(self.running)
        return self.system.split.sums(
            sparse.inner(second, self.running), sparse.dot(second, second), sparse.inner(self.shadow, second)
        )

    def move(self) -> Tensor:
        running, update, direction = self.running, self.update, self.direction
        sparse.combine(update, self.alpha, direction, out=update)
        sparse.combine(update, self.omega, running, out=update)
        sparse.combine(running, self.minus_omega, self.second, out=running)
        sparse.combine(direction, self.minus_omega, self.image, out=direction)
        sparse.combine(running, self.beta, direction, out=direction)
        return self.system.dot(running, running)


class Recorded:
    """A `Recurrence` whose parts are replayed."""

    def __init__(self, system: System, residual: Tensor, is_kept: bool) -> None:
        vectors = self.vectors = Recurrence(system, residual)
        self.first_half = system.replayed(vectors.first_half, vectors.running)
        self.second_half = system.replayed(vectors.second_half, vectors.running)
        self.move = system.replayed(vectors.move, vectors.running)

    @property
    def nbytes(self) -> int:
        return 5 * self.vectors.running.nbytes + sparse.held_bytes(self.first_half, self.second_half, self.move)

    def step(self, unfinished: Tensor) -> Tensor:
        """The squares of the new running residuals."""
        vectors = self.vectors
        rho, along = self.first_half()
        torch.neg(vectors.alpha.copy_((rho / along).where(unfinished, 0)), out=vectors.minus_alpha)
        overlap, size, turned = self.second_half()
        torch.neg(vectors.omega.copy_((overlap / size).where(unfinished & (size > 0), 0)), out=vectors.minus_omega)
        vectors.beta.copy_((-turned / along).where(unfinished, 0))
        return self.move()


def bicgstab(system: System, residual: Tensor, targets: Tensor, limit: int, watch: Watch = UNWATCHED) -> Pass:
    """BiCGStab in the lowest precision that the system offers, with reliable updates. A step applies the operator
    twice."""
    with Loan(Recorded, system, residual) as loan:
        return _run(loan.space, residual, targets, limit, watch)


def _run(steps: Recorded, rhs: Tensor, targets: Tensor, limit: int, watch: Watch) -> Pass:
    system, running, update = steps.vectors.system, steps.vectors.running, steps.vectors.update
    x = sparse.zeros_like(rhs)
    squares, goals = system.dot(rhs, rhs), targets.square().to(rhs.device)
    ones = torch.ones_like(squares)
    steps.vectors.start(rhs, squares)
    bounds, peaks, norms = targets.tolist(), squares.sqrt().tolist(), []
    starts = peaks
    for _ in range(limit):
        squares = steps.step(squares > goals)
        norms.append([square**0.5 for square in squares.tolist()])
        watch.report(lambda: sparse.add(x, update), norms[-1], bounds)
        if not all(norm <= DIVERGED * start for norm, start in zip(norms[-1], starts, strict=True)):
            return Pass(x, "breakdown", norms)
        peaks = list(map(max, peaks, norms[-1]))
        active = [(norm, peak) for norm, peak, bound in zip(norms[-1], peaks, bounds, strict=True) if norm > bound]
        if not active:
            return Pass(sparse.combine(x, ones, update), "converged", norms)
        if _stands_still(norms, bounds):
            return Pass(sparse.combine(x, ones, update), "breakdown", norms)
        if watch.is_given_up(norms, bounds):
            break
        if running.dtype != rhs.dtype and any(norm < RELIABLE * peak for norm, peak in active):
            running.copy_(system.residual(sparse.combine(x, ones, update, out=x), rhs))
            update.zero_()
            peaks = norms[-1]
    return Pass(sparse.combine(x, ones, update), "step_limit", norms)


def _stands_still(norms: Norms, bounds: list[float]) -> bool:
    """Whether an unfinished column has stopped moving, as it does when its residual is orthogonal to the shadow."""
    if len(norms) <= STILL_STEPS:
        return False
    columns = zip(zip(*norms[-STILL_STEPS - 1 :], strict=True), bounds, strict=True)
    return any(min(recent) > max(bound, (1 - STANDSTILL) * max(recent)) for recent, bound in columns)
