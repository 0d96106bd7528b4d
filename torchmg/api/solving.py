"""From users' fields to a checked solution, for any operator and preconditioner."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchmg import inputs, sparse
from torchmg.api.solution import Solution
from torchmg.inputs import InputError
from torchmg.krylov.bicgstab import bicgstab
from torchmg.krylov.cg import conjugate_gradients
from torchmg.krylov.problem import Iteration, Status, System
from torchmg.krylov.refine import refine
from torchmg.module import outside_inference, with_precision
from torchmg.nn import reduction
from torchmg.operators import Dirac, Wilson
from torchmg.operators.base import Operator, join

SEVERITY: Sequence[Status] = ("converged", "stagnation", "step_limit", "breakdown", "indefinite")

Systems = Callable[[torch.dtype], Sequence[Callable[[], System]]]
"""For a number type, what makes the system to iterate on, and then what to fall back on after a breakdown."""


@dataclass(frozen=True)
class Outcome:
    """Of one batch."""

    residuals: Tensor
    status: Status
    history: list[float]


@torch.no_grad()
@outside_inference()
def solve(
    operator: Operator, systems: Systems, iteration: Iteration, f: Any, x0: Any, rtol: float | None, limit: int
) -> Solution:
    rhs = operator.as_field(f, "f")
    start = None if x0 is None else operator.as_field(x0, "x0")
    dtype = torch.promote_types(operator.dtype, rhs.dtype)
    exact = with_precision(dtype, torch.float64)
    rtol = (1e-8 if dtype == exact else 1e-5) if rtol is None else inputs.number(rtol, "rtol", positive=True)
    limit = inputs.integer(limit, "max_iterations")
    if start is not None:
        if start.shape != rhs.shape or (start.is_complex() and not dtype.is_complex):
            raise InputError(f"x0 must be shaped like f, {tuple(rhs.shape)}, and real if the system is")
        inputs.check_finite(start, "x0")
    count = rhs.numel() // math.prod(operator.field_shape)
    operator.require_memory(count + 4 * min(count, sparse.batch_size(rhs)), f"solving for {count} right-hand sides")
    pieces = operator.batches(rhs)
    sizes = [_sizes(piece) for piece in pieces]
    null_space = operator.null_space()
    for piece, size in zip(pieces, sizes, strict=True) if null_space else ():
        _check_consistent(null_space, operator.pack(piece, exact, 1 / size), rtol)
    starts = [None] * len(pieces) if start is None else operator.batches(start)

    xs, results, made = [], [], {}
    for piece, size, guess in zip(pieces, sizes, starts, strict=True):
        b = operator.pack(piece, exact, 1 / size)
        x = None if guess is None else operator.pack(guess, exact, 1 / size)
        for attempt, make in enumerate(systems(exact)):
            if attempt not in made:
                made[attempt] = _for_singular(make(), operator, exact) if null_space else make()
            result = refine(iteration, made[attempt], b, x, rtol, limit, _rounding(operator, size, dtype))
            if result.status != "breakdown":
                break
        xs.append(operator.unpack(result.x, dtype, size))
        results.append(Outcome(result.residuals, result.status, result.history))
    return _solution(join(xs, rhs, dtype), results, rhs.shape[: rhs.ndim - len(operator.field_shape)])


def plain_cg(operator: Operator, f: Any, *, rtol: float | None = None, max_iterations: int = 100_000) -> Solution:
    """CG without a preconditioner on the same kernels: the baseline that shows what the network earns."""

    def systems(dtype: torch.dtype) -> list[Callable[[], System]]:
        return [lambda: System.of(operator.matrix(dtype))]

    return solve(operator, systems, conjugate_gradients, f, None, rtol, max_iterations)


def even_odd_baseline(
    operator: Dirac, f: Any, *, single: bool = False, rtol: float | None = None, max_iterations: int = 100_000
) -> Solution:
    """The usual solvers on the same kernels: BiCGStab for Wilson, in mixed precision if `single`; CG for staggered."""
    precision = torch.complex64 if single and isinstance(operator, Wilson) else operator.exact_dtype

    def system() -> System:
        return reduction.on_even_sites(operator, reduction.reduced_system(operator, None, precision))

    iteration = bicgstab if isinstance(operator, Wilson) else conjugate_gradients
    return solve(operator, lambda _: [system], iteration, f, None, rtol, max_iterations)


def _check_consistent(null_space: Any, rhs: Tensor, rtol: float) -> None:
    outside = null_space.part(rhs)
    share = float((sparse.dot(outside, outside) / sparse.dot(rhs, rhs)).nan_to_num().max().sqrt())
    if share > max(rtol, 1e-13):
        raise InputError(
            f"f is inconsistent: the operator is a singular graph Laplacian, and {share:.1e} of f lies in its null "
            "space. Make f sum to zero on each connected component, add a mass, or fix a site"
        )


def _for_singular(system: System, operator: Operator, dtype: torch.dtype) -> System:
    """Iterate on the pinned operator, but judge by the true one, and return the solution of least norm."""
    null_space: Any = operator.null_space()
    true = System.of(operator.matrix(dtype, pinned=False))
    return replace(system, residual=true.residual, consistent=null_space.remove)


def _sizes(piece: Tensor) -> Tensor:
    """A power of two near each field's largest entry. Dividing by it is exact, and keeps squares within range."""
    values = inputs.reals(piece).flatten(1)
    largest = torch.maximum(values.amax(dim=1), -values.amin(dim=1)).double()
    inputs.check_finite(largest, "f")
    return torch.frexp(largest).exponent.clamp(-1000, 1000).double().exp2()


def _rounding(operator: Operator, sizes: Tensor, dtype: torch.dtype) -> Callable[[Tensor], Tensor]:
    """What becomes of a scaled solution when it is returned as `dtype`, overflow and underflow included."""
    if torch.finfo(dtype).bits == 64 and bool((sizes.log2().abs() < 500).all()):
        return lambda x: x
    if operator.mixes_components:
        return lambda x: operator.pack(operator.unpack(x, dtype, sizes), x.dtype, 1 / sizes)
    return lambda x: (x * sizes).to(dtype).to(x.dtype) * (1 / sizes)


def _solution(x: Tensor, results: list[Outcome], batch: tuple[int, ...]) -> Solution:
    status = max((result.status for result in results), key=SEVERITY.index, default=SEVERITY[0])
    steps = max((len(result.history) for result in results), default=1)
    history = [
        max((result.history[min(step, len(result.history) - 1)] for result in results), default=0.0)
        for step in range(steps)
    ]
    residuals = torch.cat([x.new_empty(0, dtype=torch.float64), *(result.residuals for result in results)])
    return Solution(x, steps - 1, history[-1], status == "converged", history, residuals.reshape(batch), status)
