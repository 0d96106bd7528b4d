"""Implicit differentiation of a solve.

D x = f gives dx = D⁻¹ d(f - D x) at fixed x. So x is passed through autograd as a function of that residual, whose own
derivatives reach f and the operator's entries, and the backward pass is one more solve with D†.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchmg.api.solution import ConvergenceError, Solution
from torchmg.operators import Operator


def attached(x: Tensor, f: Tensor, operator: Operator, solve: Callable[[Tensor], Solution]) -> Tensor:
    return _Implicit.apply(f - operator(x), x, operator, solve)


class _Implicit(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, residual: Tensor, x: Tensor, operator: Operator, solve: Callable[[Tensor], Solution]
    ) -> Tensor:
        ctx.operator, ctx.solve = operator, solve
        return x.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple:
        if (null_space := ctx.operator.null_space()) is not None:
            # Twice: if the gradient is all null, what one projection leaves is rounding noise of any direction.
            for _ in range(2):
                gradient = ctx.operator.on_fields(null_space.remove, gradient, gradient.dtype)
        solution = ctx.solve(gradient)
        if not solution.converged:
            error = ConvergenceError(solution)
            error.context = "the backward solve, for the gradient, has "
            raise error
        return solution.x, None, None, None
