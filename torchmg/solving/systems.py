"""From the operator that a network iterates on to the user's own system, by which a solution is judged."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchmg import sparse
from torchmg.krylov.problem import Iteration, Map, Pass, System
from torchmg.operators import NativeOperator
from torchmg.operators.even_odd import Schur
from torchmg.operators.native import action_of
from torchmg.operators.null_space import NullSpace
from torchmg.runtime import inputs


def system_of(
    operator: NativeOperator, dtype: torch.dtype, cycle: Map | None = None, precision: Any = None, memory: int = 1
) -> System:
    # A Hermitian operator is of second order, and single precision cannot iterate at its condition number.
    rough = None if precision in (None, dtype) or operator.is_hermitian() else operator.action(precision).times

    def noise(batch: int, dtype: torch.dtype) -> Tensor:
        return operator.noise(batch, inputs.generator(0), dtype)

    return System(
        *operator.action(dtype), cycle, precision, memory, rough_operator=rough, split=operator.split, noise=noise
    )


def whole_system(
    operator: NativeOperator,
    iterated: Any,
    system: System,
    dtype: torch.dtype,
    null_space: NullSpace | None = None,
    adjoint: bool = False,
) -> System:
    """D x = f, with the steps taken on the `iterated` operator's `system`. Only a stand-in gives the `adjoint`."""
    if isinstance(iterated, Schur):
        system = _through_even_sites(operator, iterated, system, dtype)
    elif iterated.ungrounded().is_approximation:
        system = _through_stand_in(operator, iterated.ungrounded(), system, dtype, adjoint)
    elif iterated is not operator:  # A grounded operator has the same solutions.
        system = replace(system, residual=operator.action(dtype).residual)
    return system if null_space is None else replace(system, consistent=null_space.in_range, solution=null_space.chosen)


def _through_even_sites(operator: NativeOperator, schur: Schur, inner: System, dtype: torch.dtype) -> System:
    reduction = schur.parent.reduction(dtype)

    def run(outer: System, iteration: Iteration, residual: Tensor, targets: Tensor, limit: int) -> Pass:
        rhs = reduction.reduce(residual)
        if (inner.dot(rhs, rhs) <= targets.square()).all() and limit:  # The odd sites' own equations are all there is.
            x = reduction.expand(sparse.zeros_like(rhs), residual)
            outer.report(x)
            return Pass(x, "converged", [[0.0] * len(targets)])
        return _mapped(outer, inner, lambda z: reduction.expand(z, residual), iteration, rhs, targets, limit)

    return System(*operator.action(dtype), delegate=run, split=inner.split)


def _through_stand_in(
    operator: NativeOperator, stand_in: Any, inner: System, dtype: torch.dtype, adjoint: bool
) -> System:
    """A⁻¹ = s G⁻¹ (1 - C d⁻¹), in the terms of `operators.definite`. G and s commute."""
    form = stand_in.reformulation()

    def solution(y: Tensor) -> Tensor:
        return form.eliminated(y * form.signs, adjoint=True) if adjoint else y * form.signs

    def run(outer: System, iteration: Iteration, residual: Tensor, targets: Tensor, limit: int) -> Pass:
        rhs = residual if adjoint else form.eliminated(residual)
        return _mapped(outer, replace(inner, shortfall=outer.shortfall), solution, iteration, rhs, targets, limit)

    action = action_of(sparse.adjoint(operator.matrix(dtype, grounded=False))) if adjoint else operator.action(dtype)
    return System(*action, delegate=run)


def _mapped(outer: System, inner: System, solution: Map, iteration: Iteration, *problem: Any) -> Pass:
    """A pass on the inner system, whose results become the outer one's `solution`."""
    done = iteration(replace(inner, observe=outer.observe and (lambda z: outer.report(solution(z)))), *problem)
    return replace(done, x=solution(done.x))
