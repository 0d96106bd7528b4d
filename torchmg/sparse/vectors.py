"""Fused operations on vectors `(sites, components, batch)`, with one coefficient per batch member."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchmg.sparse.backends import backend_for
from torchmg.sparse.checks import expect
from torchmg.sparse.pattern import Pattern
from torchmg.sparse.products import needs_gradient

T = TypeVar("T")


def batch_size(like: Tensor) -> int:
    """How many vectors are best worked on together on this tensor's device."""
    return backend_for(like).BATCH


def zeros_like(vectors: Tensor) -> Tensor:
    return backend_for(vectors).empty_like(vectors).zero_()


def copy(vectors: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    return backend_for(vectors).empty_like(vectors, dtype).copy_(vectors)


def dot(a: Tensor, b: Tensor) -> Tensor:
    """Re (a, b), `(batch,)` in double precision."""
    _check(a, b)
    return _Dot.apply(a, b) if needs_gradient(a, b) else backend_for(a).dot(a, b)


def combine(x: Tensor, factors: Tensor, y: Tensor, *, out: Tensor | None = None) -> Tensor:
    """x + factors y, in the precision of x. `out` may be x or y."""
    _check(x, y, factors=factors)
    if needs_gradient(x, factors, y):
        return _Combine.apply(x, factors, y)
    if out is not None:
        _check_output(out, x)
    return backend_for(x).combine(x, factors, y, out)


def complex_dot(a: Tensor, b: Tensor) -> Tensor:
    """(a, b) of complex vectors, `(batch,)` in double precision. Not differentiable."""
    _check(a, b)
    _check_complex(a)
    return backend_for(a).complex_dot(a, b)


def complex_combine(x: Tensor, factors: Tensor, y: Tensor, *, out: Tensor) -> None:
    """out = x + factors y, with factors in complex128. Not differentiable."""
    _check(x, y, factors=factors)
    _check_output(out, x)
    _check_complex(x)
    _check_numbers(2 * x.shape[2], torch.view_as_real(factors).view(-1))
    backend_for(x).complex_combine(x, factors, y, out)


def scale(x: Tensor, factors: Tensor | float, dtype: torch.dtype | None = None) -> Tensor:
    """factors x, as `dtype`."""
    factors = factors if isinstance(factors, Tensor) else _ones(x) * factors
    _check(x, factors=factors)
    expect(x, x.shape, x.new_empty(0, dtype=dtype), any_precision=True)
    if needs_gradient(x, factors):
        return _Scale.apply(factors, x).to(dtype or x.dtype)
    return backend_for(x).scale(x, factors, dtype or x.dtype)


def concatenate(first: Tensor, second: Tensor) -> Tensor:
    """The sites of one and then of the other."""
    expect(second, (len(second), *first.shape[1:]), first)
    return (
        torch.cat([first, second]) if needs_gradient(first, second) else backend_for(first).concatenate(first, second)
    )


def energy(operator: Callable[[Tensor], Tensor], x: Tensor) -> tuple[Tensor, Tensor]:
    """(x, D x) for a constant Hermitian D, and D x outside autograd."""
    image = operator(x.detach())
    return _Energy.apply(x, image) if needs_gradient(x) else dot(x, image), image


def add(x: Tensor, y: Tensor) -> Tensor:
    return combine(x, _ones(x), y)


def subtract(x: Tensor, y: Tensor) -> Tensor:
    return combine(x, -_ones(x), y)


def quotient(numerators: Tensor, denominators: Tensor, sizes: Tensor, goals: Tensor, *, sign: int = 1) -> Tensor:
    """A step for each batch member whose size is above its goal and whose denominator is positive; 0 for the others."""
    _check_numbers(len(numerators), numerators, denominators, sizes, goals)
    return backend_for(numerators).quotient(numerators, denominators, sign, sizes, goals)


def ratio(numerators: Tensor, denominators: Tensor, *, sign: int = 1) -> Tensor:
    """sign numerators / denominators, or 0 where the denominator is not positive."""
    if needs_gradient(numerators, denominators):
        return sign * numerators / denominators.where(denominators > 0, torch.inf)
    return quotient(numerators, denominators, denominators, torch.zeros_like(denominators), sign=sign)


def advance(
    steps: Tensor, direction: Tensor, image: Tensor, x: Tensor, residual: Tensor, rounded: Tensor, squares: Tensor
) -> None:
    """In one pass: x += steps direction, residual -= steps image, rounded = residual, squares = ‖residual‖²."""
    _check(x, direction, image, factors=steps)
    _check_numbers(x.shape[2], squares)
    for output in (x, residual, rounded):
        _check_output(output, x)
    backend_for(x).advance(steps, direction, image, x, residual, rounded, squares)


def permute(permutation: Pattern, x: Tensor, factors: Tensor | None = None, dtype: torch.dtype | None = None) -> Tensor:
    """factors x, as `dtype`, with the sites in another order: row i is site `permutation.columns[i]` of x."""
    dtype = dtype or x.dtype
    factors = _ones(x) if factors is None else factors
    expect(x, (permutation.entries, *x.shape[1:]), x.new_empty(0, dtype=dtype), any_precision=True)
    _check(x, factors=factors)
    if needs_gradient(x):
        return _Permute.apply(x, permutation, factors, dtype)
    return backend_for(x).gather(permutation, x, factors, dtype)


def replayed(function: Callable[[], T], like: Tensor) -> Callable[[], T]:
    """`function` without its Python overhead, like a CUDA graph: for one thread, and outside autograd.

    It must read and write the same tensors in each call, and only through this package's primitives, apart from what is
    `unrecorded` or declared `off_the_tape`. Each result is valid until the next call.
    """
    return backend_for(like).replayed(function)


def _check_numbers(batch: int, *tensors: Tensor) -> None:
    if any(t.shape != (batch,) or t.dtype != torch.float64 or not t.is_contiguous() for t in tensors):
        raise ValueError("expected a double for each batch member")


def _check_complex(vectors: Tensor) -> None:
    if not vectors.is_complex():
        raise ValueError("expected complex vectors")


def _ones(vectors: Tensor) -> Tensor:
    return torch.ones(vectors.shape[2], dtype=torch.float64, device=vectors.device)


def _check(first: Tensor, *others: Tensor, factors: Tensor | None = None) -> None:
    if first.ndim != 3 or (factors is not None and (factors.shape, factors.device) != (first.shape[2:], first.device)):
        raise ValueError("expected vectors (sites, components, batch) and a factor for each batch member")
    for other in others:
        expect(other, first.shape, first, any_precision=True)


def _check_output(output: Tensor, like: Tensor) -> None:
    _check(like, output)
    if not output.is_contiguous() or output.is_conj() or output.is_neg():
        raise ValueError("a vector that is written in place must be contiguous")


class _Dot(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, a: Tensor, b: Tensor) -> Tensor:
        ctx.save_for_backward(a, b)
        return dot(a, b)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple:
        pairs = zip(reversed(ctx.saved_tensors), ctx.needs_input_grad, strict=True)
        return tuple(scale(other, gradient) if needed else None for other, needed in pairs)


class _Energy(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, image: Tensor) -> Tensor:
        ctx.save_for_backward(image)
        return dot(x, image)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple:
        return scale(ctx.saved_tensors[0], 2 * gradient), None


class _Combine(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, factors: Tensor, y: Tensor) -> Tensor:
        ctx.save_for_backward(factors, y)
        return combine(x, factors, y)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple:
        return gradient, *_of_term(gradient, ctx.saved_tensors, ctx.needs_input_grad[1:])


class _Scale(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, factors: Tensor, x: Tensor) -> Tensor:
        ctx.save_for_backward(factors, x)
        return scale(x, factors)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple:
        return _of_term(gradient, ctx.saved_tensors, ctx.needs_input_grad)


def _of_term(gradient: Tensor, saved: tuple[Tensor, Tensor], needed: tuple[bool, ...]) -> tuple:
    factors, x = saved
    return dot(gradient, x) if needed[0] else None, scale(gradient, factors) if needed[1] else None


class _Permute(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, permutation: Pattern, factors: Tensor, dtype: torch.dtype) -> Tensor:
        ctx.inverse, ctx.factors, ctx.dtype = permutation.transposition[0], factors, x.dtype
        return permute(permutation, x, factors, dtype)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple:
        return permute(ctx.inverse, gradient, ctx.factors, ctx.dtype), None, None, None
