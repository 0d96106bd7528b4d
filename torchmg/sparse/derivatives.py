"""How every primitive is differentiated.

The first derivative in reverse mode is what training needs, so each primitive has kernels for it. Everything else
(higher orders, forward mode, `torch.func`) is left to PyTorch, which differentiates the reference formula.
"""

from collections.abc import Callable, Sequence
from typing import Protocol, TypeVar

import torch
from torch import Tensor

from torchmg.runtime import transforms

Pullback = Callable[..., Sequence[Tensor | None]]
"""Maps (which arguments need a gradient, the gradient of each result) to the gradient of each argument."""

Arguments = tuple[Tensor | None, ...]
Results = TypeVar("Results", bound=Tensor | tuple[Tensor, ...])


def differentiable(
    compute: Callable[..., Results], pullback: Pullback, factors: Arguments, terms: Arguments = ()
) -> Results:
    """`compute(*factors, *terms)`. No derivative depends on the values of the `terms`, so they are not kept."""
    if transforms.active() or not transforms.tracked(*factors, *terms):
        return compute(*factors, *terms)
    return _Primitive.apply(compute, pullback, len(factors), *factors, *terms)


class _Context(transforms.Context, Protocol):
    compute: Callable[..., Tensor | tuple[Tensor, ...]]
    pullback: Pullback
    zeros: list[Tensor | None]


class _Primitive(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: _Context, compute: Callable[..., Results], pullback: Pullback, kept: int, *arguments: Tensor | None
    ) -> Results:
        ctx.save_for_backward(*arguments[:kept])
        ctx.compute, ctx.pullback = compute, pullback
        ctx.zeros = [None if term is None else term.new_zeros(()).expand(term.shape) for term in arguments[kept:]]
        return compute(*arguments)

    @staticmethod
    def backward(ctx: _Context, *gradients: Tensor) -> Arguments:
        arguments = [*ctx.saved_tensors, *ctx.zeros]
        needed = ctx.needs_input_grad[3:]
        if not (torch.is_grad_enabled() or transforms.active() or any(map(transforms.is_legacy_batch, gradients))):
            return None, None, None, *ctx.pullback(needed, *gradients)

        def formula(varied: dict[int, Tensor]) -> Tensor | tuple[Tensor, ...]:
            return ctx.compute(*(varied.get(index, argument) for index, argument in enumerate(arguments)))

        pullback = torch.func.vjp(formula, {index: arguments[index] for index, n in enumerate(needed) if n})[1]
        (found,) = pullback(gradients if len(gradients) > 1 else gradients[0])
        return None, None, None, *map(found.get, range(len(needed)))
