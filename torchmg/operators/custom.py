"""Operators that users write: subclasses of `Operator`, and functions."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from torchmg import sparse
from torchmg.modules.base import detached, restored, with_precision
from torchmg.modules.computed import renew
from torchmg.modules.derived import constants, once_per_call
from torchmg.operators.base import Adjoint, Operator
from torchmg.operators.coupled import CoupledOperator
from torchmg.operators.layout import Layout
from torchmg.operators.native import Action, NativeOperator, move_along
from torchmg.operators.null_space import NullSpace
from torchmg.runtime import inputs, transforms
from torchmg.runtime.inputs import Array, InputError

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator

HERMITIAN_ROUNDINGS = 100
"""(u, D v) and (D u, v) may differ by so many roundings of the largest term for D to count as Hermitian."""


class Adapter(NativeOperator):
    """Adapts a user's subclass. Products call that; smoothers and coarse operators read its `entries`."""

    kind = "custom"
    indefinite_remedy = (
        "CG needs an operator of your own to be positive definite. Negate it and f if it is negative definite, and "
        "otherwise pass krylov='gcr' to the solve of fit(D)"
    )
    original: Operator

    def __init__(self, original: Operator) -> None:
        super().__init__()
        self.link(original=original)
        shape = getattr(original, "field_shape", None)
        name = type(original).__name__
        if not isinstance(shape, tuple | list) or not shape or original.dtype not in sparse.checks.PRECISIONS:
            raise InputError(f"{name} must set field_shape, a tuple, and a real or complex dtype of 32 or 64 bits")
        self.layout = Layout(tuple(inputs.integer(extent, "each extent of field_shape", 1) for extent in shape), 1)
        with constants():
            explicit = original.entries()
        self.has_entries = explicit is not None
        if explicit is not None:
            if not (
                isinstance(explicit, CoupledOperator)
                and explicit.layout.size == self.layout.size
                and explicit.has_entries
            ):
                raise InputError(f"{name}.entries() must return stencil(...) or as_operator(matrix) of the same size")
            self.layout = Layout(self.field_shape, explicit.layout.components, explicit.layout.order)
            self.grid = explicit.grid
            self.geometric = explicit.geometric
            self._first = [explicit.with_zeros_kept()]  # In a list, it is no child of this module.

    @property
    def dtype(self) -> torch.dtype:  # type: ignore[override]
        return self.original.dtype

    @property
    def device(self) -> torch.device:
        return self.original.device

    @property
    def public(self) -> Operator:
        return self.original

    def explicit(self) -> CoupledOperator:
        """The entries as they are now. Only their values tell whether the operator has changed."""

        def build() -> CoupledOperator:
            if not self.has_entries:
                raise self._no_entries()
            renew(self.original)
            explicit = self.original.entries()
            if not (isinstance(explicit, CoupledOperator) and explicit.has_pattern_of(self._first[0])):
                raise InputError("the pattern of the operator's entries() has changed; make a new operator")
            return explicit.with_zeros_kept()

        return once_per_call(self, ("entries", transforms.mode()), build)

    def _derives_from(self) -> list[nn.Module]:
        return [self.explicit()] if self.has_entries else [self.original]

    def _settings(self) -> Hashable:
        return None if self.has_entries else object()  # Nothing tells when a function has changed.

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        move_along(self.original, fn)
        return self

    def _action(self, dtype: torch.dtype) -> Action:
        if isinstance(self.original, Adjoint) and isinstance(
            self.original.H, NativeOperator
        ):  # It takes any precision.
            return Action.of(self.layout.on_vectors(self.original, dtype), dtype)
        own = with_precision(dtype, self.dtype)
        return Action.of(self.layout.on_vectors(self.original if own == self.dtype else self._on_complex, own), dtype)

    def _on_complex(self, field: Tensor) -> Tensor:
        return torch.complex(self.original(field.real.contiguous()), self.original(field.imag.contiguous()))

    def matrix(self, dtype: torch.dtype, *, grounded: bool = True) -> sparse.BlockMatrix:
        return self.explicit().matrix(dtype, grounded=grounded)

    def null_space(self) -> NullSpace | None:
        return self.explicit().null_space() if self.has_entries else None

    def near_null_vectors(self) -> Tensor | None:
        return self.explicit().near_null_vectors()

    def contrast(self) -> Tensor | float:
        return self.explicit().contrast()

    def is_hermitian(self) -> bool:
        """Whether the operator is Hermitian. If it has no entries, that is tested on two random fields."""
        return once_per_call(self, "hermitian", lambda: detached(self)._probe())

    @constants()
    def _probe(self) -> bool:
        if self.has_entries:
            return self.explicit().is_hermitian()
        # NumPy draws them, because torch refuses to inside a vectorised backward pass.
        numbers = np.random.default_rng(0).normal(size=(self.layout.size, 1, 2, 1 + self.dtype.is_complex))
        fields = restored(torch.from_numpy(numbers)).to(self.device)
        (u, v), (left, right) = fields[:, 0].T, self.action(fields.dtype).times(fields)[:, 0].T
        rounding = torch.finfo(self.dtype).eps * (left.norm() + right.norm())
        return bool((torch.vdot(u, right) - torch.vdot(left, v)).abs() <= HERMITIAN_ROUNDINGS * rounding)

    def extra_repr(self) -> str:
        return repr(self.original)


class MatrixFree(Operator):
    """A function of fields `(batch, *field_shape)`. If it is a module, that is this operator's child."""

    def __init__(self, function: Callable[[Tensor], Tensor], field_shape: tuple[int, ...], dtype: torch.dtype) -> None:
        super().__init__()
        self.function = function
        self.field_shape = field_shape
        self.dtype = dtype
        with transforms.outside():  # By this buffer, `.to` says where the fields are.
            self.register_buffer("place", torch.empty(0, device="cpu"), False)
        if isinstance(owner := getattr(function, "__self__", None), nn.Module):
            self.function = _Method(owner, function.__name__)

    @transforms.uncompiled
    def forward(self, field: Array) -> Tensor:
        field = Layout(self.field_shape, 1).as_field(field, "field", getattr(field, "device", self.device))
        if field.is_complex() and not self.dtype.is_complex:
            return torch.complex(self.forward(field.real), self.forward(field.imag))
        flat = field.reshape(-1, *self.field_shape).to(self.dtype)
        result = self.function(flat)
        if not isinstance(result, Tensor) or result.shape != flat.shape:
            found = tuple(result.shape) if isinstance(result, Tensor) else type(result).__name__
            raise InputError(f"the operator's function must return fields of shape {tuple(flat.shape)}, not {found}")
        return result.reshape(field.shape)

    def extra_repr(self) -> str:
        return f"fields {self.field_shape}, {self.dtype}"


class _Method(nn.Module):
    """A module's method as a module, so that the parameters behind it are found."""

    def __init__(self, owner: nn.Module, name: str) -> None:
        super().__init__()
        self.owner, self.name = owner, name

    def forward(self, field: Tensor) -> Tensor:
        return getattr(self.owner, self.name)(field)


def on_host(operator: LinearOperator, fields: Tensor) -> Tensor:
    return _OnHost.apply(operator, fields)


class _OnHost(torch.autograd.Function):
    """SciPy's `LinearOperator` times each of a batch of fields."""

    @staticmethod
    def forward(operator: LinearOperator, fields: Tensor) -> Tensor:
        columns = fields.numpy(force=True).reshape(-1, operator.shape[1]).T
        try:
            images = np.stack([operator.matvec(column.copy()) for column in columns.T]) if columns.size else columns
        except NotImplementedError:
            raise NotImplementedError("torchmg needs the LinearOperator's rmatvec for gradients and D.H") from None
        return torch.as_tensor(images, device=fields.device).view(fields.shape)

    @staticmethod
    def setup_context(ctx: Any, arguments: tuple, _: Tensor) -> None:
        ctx.operator = arguments[0]

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple:
        return None, _OnHost.apply(ctx.operator.H, gradient)

    @staticmethod
    def jvp(ctx: Any, _: None, tangent: Tensor) -> Tensor:
        with transforms.forward_mode(True):
            return _OnHost.apply(ctx.operator, tangent)

    @staticmethod
    def vmap(_: object, axes: tuple, operator: LinearOperator, fields: Tensor) -> tuple:
        return _OnHost.apply(operator, fields.movedim(axes[1], 0)), 0
