"""The exact inverse of an operator."""

from collections.abc import Callable, Hashable
from functools import partial
from typing import TypeVar

import torch
from torch import Tensor

from torchmg import sparse
from torchmg.modules.base import with_precision
from torchmg.modules.derived import constants, derived
from torchmg.nn.smoothers import Smoother
from torchmg.operators import OperatorLike
from torchmg.operators.coarse import CoarseDirac, Galerkin, PetrovGalerkin
from torchmg.runtime import devices, inputs, limits, transforms
from torchmg.runtime.inputs import IndefiniteError
from torchmg.sparse.compaction import unrounded
from torchmg.sparse.factor import ZERO_PIVOT, Factor

T = TypeVar("T")

DENSE_UP_TO = 128
GPU_DENSE_UP_TO = 2048
"""Up to so many unknowns, a product with the dense inverse is quicker than a call of SuperLU. On a GPU that call
includes two copies and a wait; the figure for it is an estimate."""
TRANSFORMED_UP_TO = 1024
"""Under `torch.func`, operators of up to so many unknowns are inverted as dense matrices."""
CHOLESKY_FROM = 400
"""From so many unknowns on an inversion takes milliseconds, and Cholesky's method or even-odd reduction saves half."""
DENSE_BYTES = 48
"""What inverting a dense matrix takes for each entry: three copies in complex double precision."""


class Exact(Smoother):
    """D⁻¹, as a direct solver or to end a cycle with. It has no weights, follows D, and can be differentiated.

    A sparse operator is factored by SciPy's SuperLU, in double precision and on the host. A small or matrix-free one
    is inverted as a dense matrix, on its device. A GPU solves with the factor of a coarse operator by itself.

    Args:
        operator: D.
        dense: Whether to invert it as a dense matrix, whatever its size.
    """

    def __init__(self, operator: OperatorLike, *, dense: bool | None = None) -> None:
        super().__init__(operator)
        self.operator.split.refuse("a direct solve")
        size, device = self.operator.layout.size, self.operator.device
        if inputs.choice(dense, (None, True, False), "dense") is None:
            dense = size <= largest_dense(device) or not self.operator.has_terms()
        elif not dense and not self.operator.has_terms():
            raise self.operator._no_entries()
        self.dense = bool(dense)
        if self.dense:
            limits.require(DENSE_BYTES * size**2, "a dense inverse", device)

    def options(self) -> dict[str, int | bool]:
        return {"dense": self.dense}

    def bind(self, dtype: torch.dtype, adjoint: bool = False) -> Callable[..., Tensor]:
        if (wider := self.operator.resolving_dtype(dtype)) != dtype:
            exact = self.bind(wider, adjoint)
            return lambda rhs, start=None, reverse=False: sparse.scale(exact(sparse.scale(rhs, 1.0, wider)), 1.0, dtype)
        # Only a dense inverse lets `vmap` run over the weights on which a coarse operator depends.
        is_transformed = transforms.active() and self.operator.layout.size <= TRANSFORMED_UP_TO
        if not (self.dense or is_transformed):
            factor = self.factor(with_precision(self.operator.dtype, dtype))  # A real one serves complex fields too.
            return lambda rhs, start=None, reverse=False: factor.solve(rhs, adjoint)
        # A function may capture a tensor that requires a gradient, which only a product with it shows.
        may_be_tracked = any(transforms.mode()[:2]) and not self.operator.has_terms()
        inverse = self._inverted(dtype) if may_be_tracked else self._inverse(dtype)
        inverse = sparse.adjoint(inverse) if adjoint else inverse

        @unrounded()  # The lowest mode sets the size of all its entries, so rounding would hide the other modes.
        def solve(rhs: Tensor, start: Tensor | None = None, reverse: bool = False) -> Tensor:
            return sparse.multiply(inverse, rhs.reshape(inverse.pattern.width, -1, rhs.shape[2])).view(rhs.shape)

        return solve

    @derived
    def factor(self, dtype: torch.dtype) -> Factor:
        is_coarse = isinstance(self.operator, PetrovGalerkin)
        is_iterated = isinstance(self.operator.ungrounded().unreduced(), Galerkin)

        def factored() -> Factor:
            return Factor(self.operator.terms(dtype), self.operator.is_hermitian(), is_coarse, is_iterated)

        return self._shared(("factor", dtype), factored)

    @constants()
    def check_invertible(self, dtype: torch.dtype) -> None:
        """Refuses an operator with a zero pivot. One that is singular only to rounding may pass."""
        if not self.dense:
            self.factor(dtype)
        elif not self._inverse(dtype).blocks.isfinite().all():
            raise IndefiniteError(ZERO_PIVOT)

    @derived
    @constants()
    def is_positive(self, dtype: torch.dtype) -> bool:
        """Whether a Hermitian operator is positive, which its factor shows. A zero mode may pass."""
        if self.dense:
            return not torch.linalg.cholesky_ex(self._written_out(dtype)).info.any()
        return self.factor(dtype).is_positive

    def _written_out(self, dtype: torch.dtype) -> Tensor:
        """The dense matrix, `(1, n, n)`."""
        operator, layout = self.operator, self.operator.layout
        if operator.has_entries:
            dense = sparse.parts.within_groups(operator.matrix(dtype).expanded(), layout.sites)
        else:
            units = torch.eye(layout.size, dtype=dtype, device=operator.device).view(layout.sites, -1, layout.size)
            columns = map(operator.action(dtype).times, units.split(sparse.batch_size(units), dim=2))
            dense = torch.cat([*columns], dim=2).flatten(0, 1)[None]
        # A Hermitian operator is of second order, so its condition number may be too large for single precision.
        return dense.to(torch.promote_types(dtype, torch.float64)) if operator.is_hermitian() else dense

    @derived
    def _inverse(self, dtype: torch.dtype) -> sparse.BlockMatrix:
        return self._shared(("inverse", dtype), partial(self._inverted, dtype))

    def _shared(self, key: Hashable, compute: Callable[[], T]) -> T:
        """A set-up builds several networks on one coarse operator, so that operator keeps what each would compute."""
        whole = self.operator.unreduced()
        if not isinstance(whole, Galerkin):
            return compute()
        kept, key = whole.kept(), (key, whole is self.operator)
        if key not in kept:
            kept[key] = compute()
        return kept[key]

    def _inverted(self, dtype: torch.dtype) -> sparse.BlockMatrix:
        operator, dense = self.operator, self._written_out(dtype)
        components = operator.layout.components
        is_large = dense.is_cpu and dense.shape[1] >= CHOLESKY_FROM
        if is_large and isinstance(operator, CoarseDirac) and operator.evens < operator.layout.sites:
            inverse = _inverse_by_parity(dense[0], operator.evens * components, operator.site_size)[None]
        else:
            inverse = _inverse_of(dense, operator.is_hermitian())
        return sparse.parts.from_groups(inverse.to(dtype), components if components <= sparse.MAX_BLOCK else 1)


def _inverse_of(dense: Tensor, is_hermitian: bool) -> Tensor:
    """Cholesky's method needs a look at whether it has succeeded, which on a GPU would be a wait."""
    is_suited = is_hermitian and dense.is_cpu and dense.shape[1] >= CHOLESKY_FROM
    if is_suited and transforms.are_constant(dense):
        root, failed = torch.linalg.cholesky_ex(dense)
        if not failed.any():
            return torch.cholesky_inverse(root)
    return torch.linalg.inv_ex(dense).inverse


def _inverse_by_parity(dense: Tensor, evens: int, site: int) -> Tensor:
    """For a matrix whose first rows are even, and whose odd sites, of so many rows, are not coupled to each other.

    Only the Schur complement is inverted as a whole, which takes under half of the time.
    """
    (even, above), (below, odd) = (rows.tensor_split([evens], dim=1) for rows in dense.tensor_split([evens]))
    count = len(odd) // site
    sites = odd.reshape(count, site, count, site).diagonal(dim1=0, dim2=2).permute(2, 0, 1)
    within = torch.linalg.inv_ex(sites).inverse
    down = (within @ below.reshape(count, site, evens)).flatten(0, 1)
    across = (within.mT @ above.T.reshape(count, site, evens)).flatten(0, 1).T
    schur = torch.linalg.inv_ex(even - above @ down).inverse
    top = torch.cat([schur, -(schur @ across)], dim=1)
    bottom = -(down @ top)
    return torch.cat([top, torch.cat([bottom[:, :evens], bottom[:, evens:] + torch.block_diag(*within)], dim=1)])


def largest_dense(device: torch.device) -> int:
    return GPU_DENSE_UP_TO if devices.is_gpu(device) else DENSE_UP_TO
