"""From what a user passes as an operator, which may be a matrix, to the form that the library works with."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Protocol, TypeGuard, TypeVar, cast
from weakref import WeakValueDictionary

import numpy as np
import torch
from torch import Tensor

from torchmg.modules.base import is_plain
from torchmg.modules.derived import constants
from torchmg.operators import given
from torchmg.operators.base import Adjoint, Operator
from torchmg.operators.coupled import CoupledOperator
from torchmg.operators.custom import Adapter, MatrixFree, on_host
from torchmg.operators.dirac import Dirac
from torchmg.operators.entries import sorted_entries
from torchmg.operators.matrix import MatrixOperator
from torchmg.operators.native import Grounded, NativeOperator
from torchmg.operators.rearranged import Transposed
from torchmg.operators.views import AppliedAdjoint, AsItStands
from torchmg.runtime import inputs, transforms
from torchmg.runtime.inputs import Array, InputError

if TYPE_CHECKING:
    from scipy.sparse import sparray, spmatrix
    from scipy.sparse.linalg import LinearOperator


class Matrix(Protocol):
    """A dense or sparse matrix of NumPy, SciPy or torch, or SciPy's `LinearOperator`."""

    @property
    def shape(self) -> tuple[int, ...]: ...


Given = TypeVar("Given")
OperatorLike = Operator | Matrix

_in_use: WeakValueDictionary[int, Operator] = WeakValueDictionary()
"""The operator that was last made of a matrix, by the matrix's id, for as long as some layer uses it."""


def is_matrix(value: object) -> TypeGuard[Matrix]:
    return hasattr(value, "matvec") or (not callable(value) and getattr(value, "ndim", None) == 2)


def as_native(value: object, user: str) -> NativeOperator:
    """`value`, which a caller passed to `user` as the operator, in the form that the library works with."""
    if isinstance(value, NativeOperator):
        return value
    if is_matrix(value) and not isinstance(value, Operator):
        return as_native(_shared(value), user)
    if not isinstance(value, Operator):
        makers = "covariant_laplacian makes one of links, as_operator of a function, and a matrix is one"
        remedy = "pass its .operator" if hasattr(value, "operator") else makers
        raise InputError(f"{user} needs an operator, not {type(value).__name__}; {remedy}")
    if "_adapter" not in vars(value) or vars(value)["_adapter"][0].public is not value:
        vars(value)["_adapter"] = [Adapter(value)]  # In a list, it is not among what the operator is derived from.
    return vars(value)["_adapter"][0]


def with_entries(operator: Given) -> Given | NativeOperator:
    """`D.H` as one of our own operators, which a set-up can coarsen if it can D. Anything else stays as it is."""
    if (original := adjoint_of(operator)) is None:
        return operator
    if isinstance(original, Dirac):
        return original.dagger()
    # Each entry of a matrix has a derivative of its own, so D cannot stand for D† if they are followed.
    is_followed = isinstance(original, CoupledOperator) and original.has_approximations and original.follows_couplings
    if original.is_hermitian() and not is_followed:
        return original
    return Transposed(original) if original.has_entries and not original.fermion else AppliedAdjoint(original)


def to_be_solved(operator: Operator) -> Operator:
    """The operator whose inverse the user means, also if it was taken from within a network."""
    is_from_a_network = isinstance(operator, Grounded) or (
        isinstance(operator, NativeOperator) and operator.is_approximation
    )
    return AsItStands(cast(NativeOperator, operator)) if is_from_a_network else operator


def adjoint_of(operator: object) -> NativeOperator | None:
    """D, if this is the plain `D.H` of one of our own operators."""
    original = operator.original if isinstance(operator, Adjoint) and is_plain(operator) else None
    return original if isinstance(original, NativeOperator) and is_plain(original) else None


def of_matrix(
    matrix: Array | sparray | spmatrix, block_size: int = 1, near_null: Array | None = None
) -> MatrixOperator:
    shape, rows, columns, source, read = given.coordinates(matrix)
    if shape[0] != shape[1]:
        raise InputError(f"the matrix is not square: its shape is {shape}")
    operator = MatrixOperator(sorted_entries(shape[0], rows, columns, block_size), source, read, near_null)
    operator.from_dense = getattr(matrix, "layout", None) == torch.strided or isinstance(matrix, np.ndarray)
    return operator


def of_function(
    function: LinearOperator | Callable[[Tensor], Tensor],
    field_shape: Sequence[int] | int | None = None,
    dtype: torch.dtype | None = None,
) -> MatrixFree:
    size = None
    if hasattr(function, "matvec"):
        matrix: LinearOperator = function
        if (size := matrix.shape[0]) != matrix.shape[1]:
            raise InputError(f"the matrix is not square: its shape is {matrix.shape}")
        field_shape = field_shape or (size,)
        dtype = dtype or inputs.as_tensor(np.zeros(0, matrix.dtype), "dtype").dtype
        function = partial(on_host, matrix)
    if field_shape is None:
        raise InputError("as_operator needs the field_shape of a function")
    operator = MatrixFree(
        function, tuple(field_shape) if isinstance(field_shape, Sequence) else (field_shape,), dtype or torch.float64
    )
    if size not in (None, as_native(operator, "as_operator").layout.size):
        raise InputError(f"field_shape {operator.field_shape} does not have the matrix's {size} numbers")
    return operator


def _shared(matrix: Matrix) -> Operator:
    """Layers that are given the same matrix get the same operator, so that they are fused, moved and saved as one."""
    new = of_function(matrix) if hasattr(matrix, "matvec") else of_matrix(matrix)
    if transforms.active():  # What is made within a transform must not outlive it.
        return new
    old = _in_use.get(id(matrix))
    if old is not None and _is_still_right(old, new):
        return old
    _in_use[id(matrix)] = new
    return new


def _is_still_right(old: Operator, new: Operator) -> bool:
    """The matrix may have been changed in place since, and another may have got its id."""
    if (type(old), old.device, old.dtype) != (type(new), new.device, new.dtype):
        return False
    if not (isinstance(old, MatrixOperator) and isinstance(new, MatrixOperator)):
        return True  # It holds its `LinearOperator`, which therefore keeps its id.
    if old.follows_couplings or new.follows_couplings:  # So it does a tensor that it follows.
        return old.follows_couplings == new.follows_couplings and old.has_pattern_of(new)
    with constants():
        return old.mass_above(new) == 0
