"""From users' fields to a checked solution, for any operator and preconditioner."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor

from torchmg import inputs, sparse
from torchmg.api.solution import Solution
from torchmg.derived import constants
from torchmg.inputs import InputError
from torchmg.krylov.bicgstab import bicgstab
from torchmg.krylov.cg import conjugate_gradients
from torchmg.krylov.problem import Iteration, Status, System
from torchmg.krylov.refine import Refined, refine
from torchmg.module import with_precision
from torchmg.nn import Preconditioner
from torchmg.nn.preconditioner import system_of, whole_system
from torchmg.operators import NativeOperator
from torchmg.operators.layout import Layout, join

SEVERITY: Sequence[Status] = ("converged", "stagnation", "step_limit", "breakdown", "indefinite")
SECOND_ATTEMPT = "the iteration broke down with the network in single precision, and went on in double precision"

Systems = Sequence[Callable[[torch.dtype], System]]
"""What makes the system to iterate on for a number type, and then what to fall back on after a breakdown."""


def with_network(
    iteration: Iteration | None, rtol: float | None, limit: int, pair: Preconditioner, f: Any, x0: Any, adjoint: bool
) -> Solution:
    """D x = f, or D† x = f."""
    operator = pair.operator
    if iteration is conjugate_gradients and pair.iteration is not conjugate_gradients:
        operator.check_hermitian()
    if adjoint and operator.gamma5(f) is None:
        return with_network(iteration, rtol, limit, pair.adjoint(), f, x0, False)

    def system(fast: bool, dtype: torch.dtype) -> System:
        return whole_system(operator, pair.iterated, pair.system(dtype, fast=fast), dtype)

    systems = [partial(system, fast) for fast in (True, False)[: 1 + (pair.dtype != operator.exact_dtype)]]
    f = operator.gamma5(f) if adjoint else f
    solution = solve(operator, systems, iteration or pair.iteration, f, x0, rtol, limit)
    return replace(solution, x=operator.gamma5(solution.x)) if adjoint else solution  # type: ignore[arg-type]


@constants()
def solve(
    operator: NativeOperator, systems: Systems, iteration: Iteration, f: Any, x0: Any, rtol: float | None, limit: int
) -> Solution:
    rhs, layout = operator.as_field(f, "f"), operator.layout
    start = None if x0 is None else operator.as_field(x0, "x0")
    dtype = torch.promote_types(operator.dtype, rhs.dtype)
    exact = with_precision(dtype, torch.float64)
    rtol = (1e-8 if dtype == exact else 1e-5) if rtol is None else inputs.number(rtol, "rtol", positive=True)
    limit = inputs.integer(limit, "max_iterations")
    if start is not None:
        if start.shape != rhs.shape or (start.is_complex() and not dtype.is_complex):
            raise InputError(f"x0 must be shaped like f, {tuple(rhs.shape)}, and real if the system is")
        inputs.check_finite(start, "x0")
    count = rhs.numel() // layout.size
    operator.require_memory(count + 4 * layout.batch_size(rhs), f"solving for {count} right-hand sides")
    pieces = layout.batches(rhs)
    sizes = [_sizes(piece) for piece in pieces]
    null_space = operator.null_space()
    for piece, size in zip(pieces, sizes, strict=True) if null_space else ():
        _check_consistent(null_space, layout.pack(piece, exact, 1 / size), rtol)
    starts = [None] * len(pieces) if start is None else layout.batches(start)

    xs, results, makers, fallbacks = [], [], [cache(make) for make in systems], set()
    for piece, size, guess in zip(pieces, sizes, starts, strict=True):
        b, rounding = layout.pack(piece, exact, 1 / size), _rounding(layout, size, dtype)
        x = None if guess is None else layout.pack(guess, exact, 1 / size)
        result = refine(iteration, makers[0](exact), b, x, rtol, limit, rounding)
        if result.status == "breakdown" and len(makers) > 1 and len(result.history) <= limit:
            spent = result.history
            result = refine(iteration, makers[1](exact), b, result.x, rtol, limit + 1 - len(spent), rounding)
            result = replace(result, history=spent + result.history[1:])
            fallbacks.add(SECOND_ATTEMPT)
        xs.append(layout.unpack(result.x, dtype, size))
        results.append(replace(result, x=rhs.new_empty(0)))
    solution = _solution(join(xs, rhs, dtype, rhs.shape), results, rhs.shape[: rhs.ndim - len(operator.field_shape)])
    return replace(solution, fallbacks=tuple(fallbacks))


def plain_krylov(
    operator: NativeOperator, f: Any, *, single: bool = False, rtol: float | None = None, max_iterations: int = 100_000
) -> Solution:
    """The usual solver without a network, on the same kernels: the baseline that shows what the network earns.

    That is CG, or for Wilson fermions BiCGStab, in mixed precision if `single`. Fermions are solved on the even sites.
    """
    iterated = operator.reduced().grounded()

    def system(dtype: torch.dtype) -> System:
        precision = torch.complex64 if single and not iterated.is_hermitian() else dtype
        return whole_system(operator, iterated, system_of(iterated, dtype, None, precision), dtype)

    iteration = conjugate_gradients if iterated.is_hermitian() else bicgstab
    return solve(operator, [system], iteration, f, None, rtol, max_iterations)


def _check_consistent(null_space: Any, rhs: Tensor, rtol: float) -> None:
    outside = null_space.part(rhs)
    share = float((sparse.dot(outside, outside) / sparse.dot(rhs, rhs)).nan_to_num().max().sqrt())
    if share > max(rtol, 1e-13):
        raise InputError(
            f"f is inconsistent: the operator is a singular graph Laplacian, and {share:.1e} of f lies in its null "
            "space. Make f sum to zero on each connected component, add a mass, or fix a site"
        )


def _sizes(piece: Tensor) -> Tensor:
    """A power of two near each field's largest entry. Dividing by it is exact, and keeps squares within range."""
    values = inputs.reals(piece).flatten(1)
    largest = torch.maximum(values.amax(dim=1), -values.amin(dim=1)).double()
    inputs.check_finite(largest, "f")
    return torch.frexp(largest).exponent.clamp(-1000, 1000).double().exp2()


def _rounding(layout: Layout, sizes: Tensor, dtype: torch.dtype) -> Callable[[Tensor], Tensor]:
    """What becomes of a scaled solution when it is returned as `dtype`, overflow and underflow included."""
    if torch.finfo(dtype).bits == 64 and bool((sizes.log2().abs() < 500).all()):
        return lambda x: x
    if layout.mixes_components:
        return lambda x: layout.pack(layout.unpack(x, dtype, sizes), x.dtype, 1 / sizes)
    return lambda x: (x * sizes).to(dtype).to(x.dtype) * (1 / sizes)


def _solution(x: Tensor, results: list[Refined], batch: tuple[int, ...]) -> Solution:
    status = max((result.status for result in results), key=SEVERITY.index, default=SEVERITY[0])
    steps = max((len(result.history) for result in results), default=1)
    history = [
        max((result.history[min(step, len(result.history) - 1)] for result in results), default=0.0)
        for step in range(steps)
    ]
    residuals = torch.cat([x.new_empty(0, dtype=torch.float64), *(result.residuals for result in results)])
    return Solution(x, steps - 1, history[-1], status == "converged", history, residuals.reshape(batch), status)
