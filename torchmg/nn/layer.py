"""The base of all layers."""

from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor, nn

from torchmg.modules.base import Module, with_precision
from torchmg.modules.derived import entry_point
from torchmg.operators import NativeOperator, OperatorLike, as_native
from torchmg.operators.native import move_along
from torchmg.runtime.inputs import Array, InputError
from torchmg.split import keeps_split


class Layer(Module):
    """A map from the residual of a field to its correction, computed in the field's precision.

    It uses an `operator` without owning it: that moves along to another device, but is neither cast nor saved.
    """

    operator: NativeOperator

    def __init__(self, operator: OperatorLike) -> None:
        super().__init__()
        self.link(operator=as_native(operator, type(self).__name__))

    @property
    def hermitian(self) -> bool:
        """Whether this map is Hermitian if the operator is."""
        return False

    def bind(self, dtype: torch.dtype) -> Callable[..., Tensor]:
        """The layer as it is now, on the operator's vectors of this type."""
        raise NotImplementedError

    @keeps_split
    @entry_point
    def forward(self, residual: Array) -> Tensor:
        field = self._as_field(residual, "residual")
        return self.operator.layout.on_fields(self.bind(field.dtype), field, field.dtype)

    def _as_field(self, values: Array, name: str) -> Tensor:
        field = self.operator.as_field(values, name)
        return field.to(with_precision(torch.promote_types(field.dtype, self.operator.dtype), field.dtype))

    def _part(self, module: nn.Module, name: str) -> nn.Module:
        """A module that is to act on this layer's fields."""
        return checked_part(module, name, self.operator.field_shape)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        if "operator" in vars(self):
            move_along(self.operator, fn)
        return super()._apply(fn, recurse)


def checked_part(module: object, name: str, field_shape: tuple[int, ...] | None = None) -> nn.Module:
    if not isinstance(module, nn.Module):
        remedy = "; make one from this class first" if isinstance(module, type) else ""
        raise InputError(
            f"{name} must be an nn.Module, not {getattr(module, '__name__', type(module).__name__)}{remedy}"
        )
    if isinstance(module, Layer) and field_shape not in (None, module.operator.field_shape):
        raise InputError(f"{name} acts on fields {module.operator.field_shape}, but here they are {field_shape}")
    return module


def is_hermitian(module: nn.Module) -> bool:
    """A user's module can say so by an attribute `hermitian = True`."""
    return getattr(module, "hermitian", False) is True
