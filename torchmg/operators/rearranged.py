"""Operators that are made from the entries of another, for the networks of non-Hermitian matrices."""

import numpy as np
import torch
from numpy.typing import NDArray

from torchmg import sparse
from torchmg.lattice.geometry import inverse_order
from torchmg.modules.derived import constants, derived
from torchmg.operators.definite import elements, row_sums
from torchmg.operators.layout import Layout
from torchmg.operators.native import Action, Dependent, NativeOperator
from torchmg.runtime.inputs import InputError
from torchmg.sparse import BlockMatrix, Pattern
from torchmg.sparse.ideal import Draft
from torchmg.sparse.structure import Rows


class Resorted(Dependent):
    """The same operator on the same fields, with one unknown to a site, and in another order.

    Row i of its vectors is number `order[i]` of the parent's, and `colours` are the bounds of its colours.
    """

    def __init__(self, parent: NativeOperator, order: NDArray, colours: tuple[int, ...]) -> None:
        places = Pattern.permutation(parent.layout.places()[order])
        super().__init__(parent, Layout(parent.field_shape, 1, places))
        self.order = order
        with constants():
            numbers = as_numbers(parent.matrix(parent.exact_dtype))
        self.pattern, sources = numbers.sorted(order, inverse_order(order), colours)
        self._sources = Pattern.permutation(sources)

    def matrix(self, dtype: torch.dtype, *, grounded: bool = True) -> BlockMatrix:
        return self._matrix(dtype, grounded or not self.is_singular())

    @derived
    def _matrix(self, dtype: torch.dtype, grounded: bool) -> BlockMatrix:
        source = torch.promote_types(dtype, self.exact_dtype)
        numbers = self.parent.matrix(source, grounded=grounded).expanded().blocks.reshape(-1, 1, 1)
        return BlockMatrix(self.pattern, sparse.permute(self._sources, numbers, dtype=dtype))

    def is_singular(self) -> bool:
        return self.parent.is_singular()


def as_numbers(matrix: BlockMatrix) -> Draft:
    """A row for each unknown. Its values say where each number is among the flattened blocks."""
    pattern, side = matrix.pattern, matrix.block_shape[0]
    numbers = np.arange(pattern.entries * side**2, dtype=np.int32)
    if side == 1:
        return Draft(Rows.of(pattern.offsets, pattern.columns), numbers)
    import scipy.sparse

    rows = scipy.sparse.bsr_array((numbers.reshape(-1, side, side), pattern.columns, pattern.offsets)).tocsr()
    return Draft(Rows.of(rows.indptr, rows.indices), rows.data)


class Upwinded(Dependent):
    """A real matrix with as much diffusion added as turns central differences into upwind ones.

    Where the two couplings of a pair differ in sign, drift outweighs diffusion, and relaxation would diverge. Both are
    then lowered by the positive one, and the two diagonal elements are raised by it. The pattern must be symmetric.
    """

    def __init__(self, parent: NativeOperator) -> None:
        if parent.dtype.is_complex or parent.layout.components > 1:
            raise InputError("only a real matrix without blocks can be upwinded")
        super().__init__(parent, parent.layout)

    def matrix(self, dtype: torch.dtype, *, grounded: bool = True) -> BlockMatrix:
        return self._matrix(dtype, grounded or not self.is_singular())

    @derived
    def _matrix(self, dtype: torch.dtype, grounded: bool) -> BlockMatrix:
        matrix = self.parent.matrix(self.exact_dtype, grounded=grounded)
        sign = elements(matrix).sign().sum().sign()
        own, mirrored = sign * matrix.blocks, sign * sparse.adjoint(matrix).blocks
        diffusion = BlockMatrix(matrix.pattern, sign * torch.maximum(own, mirrored) * (own * mirrored < 0))
        diagonal = sparse.uploaded(matrix.pattern, "diagonal", matrix.pattern.diagonal, own)
        blocks = (matrix.blocks - diffusion.blocks).index_put((diagonal,), row_sums(diffusion), accumulate=True)
        return BlockMatrix(matrix.pattern, blocks.to(dtype))

    def is_singular(self) -> bool:
        return self.parent.is_singular()

    def neighbourly_order(self) -> NDArray:
        return self.parent.neighbourly_order()


class Transposed(Dependent):
    """D†, on D's own vectors. Unlike `D.H` it has entries."""

    def __init__(self, parent: NativeOperator) -> None:
        super().__init__(parent, parent.layout)

    def matrix(self, dtype: torch.dtype, *, grounded: bool = True) -> BlockMatrix:
        return sparse.adjoint(self.parent.matrix(dtype, grounded=grounded))

    def _action(self, dtype: torch.dtype) -> Action:
        return self.parent.adjoint_action(dtype)

    def row_numbers(self) -> sparse.Table | None:
        return self.parent.row_numbers()


class HermitianPart(Dependent):
    """(D + D†) / 2 of a matrix whose pattern is symmetric, without derivatives. Set-ups find supports for D on it.

    D is first turned by the mean phase or sign of its diagonal.
    """

    def __init__(self, parent: NativeOperator) -> None:
        super().__init__(parent, parent.layout)
        self.grid = parent.grid
        self.geometric = parent.geometric

    def matrix(self, dtype: torch.dtype, *, grounded: bool = True) -> BlockMatrix:
        return self._matrix(dtype)

    @derived
    @constants()
    def _matrix(self, dtype: torch.dtype) -> BlockMatrix:
        matrix = self.parent.matrix(self.exact_dtype)
        phase = torch.sgn(torch.sgn(elements(matrix)).sum())  # If it is zero, a set-up finds this not positive.
        turned = matrix.with_blocks(matrix.blocks * phase.conj())
        blocks = (turned.blocks + sparse.adjoint(turned).blocks) / 2
        return BlockMatrix(matrix.pattern, blocks.to(dtype), matrix.quaternion, hermitian=True)

    def is_hermitian(self) -> bool:
        return True

    def near_null_vectors(self) -> torch.Tensor | None:
        return self.parent.near_null_vectors()

    def contrast(self) -> torch.Tensor | float:
        return self.parent.contrast()

    def neighbourly_order(self) -> NDArray:
        return self.parent.neighbourly_order()
