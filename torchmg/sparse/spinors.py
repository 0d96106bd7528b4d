"""The product of the hopping term with spinors, and its gradient."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchmg.sparse import reference
from torchmg.sparse.backends import backend_for
from torchmg.sparse.checks import expect
from torchmg.sparse.hopping import Hopping
from torchmg.sparse.products import needs_gradient


def hop(
    hopping: Hopping,
    x: Tensor,
    factor: float,
    *,
    parity: int | None = None,
    add: Tensor | None = None,
    add_factor: float = 1.0,
) -> Tensor:
    """add_factor add + factor H x. With a `parity`, x is on the other sites and the result on those."""
    rows, columns = hopping.spans(parity)
    expect(x, (len(columns), hopping.components, x.shape[-1]), hopping.links)
    if add is not None:
        expect(add, (len(rows), *x.shape[1:]), x)
    if needs_gradient(hopping.links):  # autograd follows the torch operations
        return reference.hop(hopping, parity, x, add, (factor, add_factor), 1)
    if needs_gradient(x, add):
        return _Hop.apply(x, add, hopping, parity, (factor, add_factor))
    return backend_for(x).hop(hopping, parity, x, add, (factor, add_factor), 1)


class _Hop(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, x: Tensor, base: Tensor | None, hopping: Hopping, parity: int | None, factors: tuple[float, float]
    ) -> Tensor:
        ctx.hopping, ctx.other, ctx.factors = hopping, None if parity is None else 1 - parity, factors
        return backend_for(x).hop(hopping, parity, x, base, factors, 1)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple:
        needed, of_x, of_base = ctx.needs_input_grad, None, None
        if needed[0]:
            of_x = backend_for(gradient).hop(ctx.hopping, ctx.other, gradient, None, ctx.factors, -1)
        if needed[1]:
            of_base = gradient if ctx.factors[1] == 1 else gradient * ctx.factors[1]
        return of_x, of_base, None, None, None
