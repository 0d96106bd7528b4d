"""How every primitive is differentiated.

The first derivative in reverse mode is what training needs, so each primitive has kernels for it. Everything else
(higher orders, forward mode, `torch.func`) is left to PyTorch, which differentiates the reference formula.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchmg.runtime import transforms

Pullback = Callable[..., Sequence[Tensor | None]]
"""Maps (which arguments need a gradient, the gradient of each result) to the gradient of each argument."""


def differentiable(compute: Callable, pullback: Pullback, factors: tuple, terms: tuple = ()) -> Any:
    """`compute(*factors, *terms)`. No derivative depends on the values of the `terms`, so they are not kept."""
    if transforms.active() or not transforms.tracked(*factors, *terms):
        return compute(*factors, *terms)
    return _Primitive.apply(compute, pullback, len(factors), *factors, *terms)


class _Primitive(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, compute: Callable, pullback: Pullback, kept: int, *arguments: Any) -> Any:
        ctx.save_for_backward(*arguments[:kept])
        ctx.compute, ctx.pullback = compute, pullback
        ctx.zeros = [None if term is None else term.new_zeros(()).expand(term.shape) for term in arguments[kept:]]
        return compute(*arguments)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple:
        arguments, needed = [*ctx.saved_tensors, *ctx.zeros], ctx.needs_input_grad[3:]
        if not (torch.is_grad_enabled() or transforms.active() or any(map(transforms.is_legacy_batch, gradients))):
            return None, None, None, *ctx.pullback(needed, *gradients)

        def formula(varied: dict[int, Tensor]) -> Any:
            return ctx.compute(*(varied.get(index, argument) for index, argument in enumerate(arguments)))

        pullback = torch.func.vjp(formula, {index: arguments[index] for index, n in enumerate(needed) if n})[1]
        (found,) = pullback(gradients if len(gradients) > 1 else gradients[0])
        return None, None, None, *map(found.get, range(len(needed)))
