"""The definite approximation G of a matrix A that is nearly Hermitian and positive definite. G is exactly so.

A row of A is *bare* if it holds nothing but its diagonal, as where a Dirichlet value is imposed. Let C be the other
entries in the columns of bare rows, and d the diagonal. Then G = (A - C) s, made exactly Hermitian, where the diagonal
s holds signs. So A x = f is G y = f - C d⁻¹ f with x = s y, apart from A's asymmetry, which
refinement against A itself removes.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchmg import sparse
from torchmg.runtime import transforms
from torchmg.sparse import BlockMatrix

ASSEMBLY_ROUNDING = 2e-5
"""The asymmetry that counts as rounding: summing in single precision or printing six digits stays below it."""
PRINTED_ROUNDING = 1e-9
"""What ten digits leave of a row sum that was zero, against the sum of the row's magnitudes."""
HARMLESS = 1e-13
"""An asymmetry below this is not looked into, and the matrix counts as Hermitian."""


@dataclass(frozen=True)
class Asymmetry:
    size: float
    """|A_ij - A_ji*| at most, relative to the entry or to the geometric mean of the two diagonal elements."""
    entry: tuple[int, int]
    """Where it is, counted in the rows of a vector."""


@dataclass(frozen=True)
class Reformulation:
    signs: Tensor
    """s, `(sites, components, 1)`."""
    kept: Tensor | None
    """Which numbers of the blocks are not in C, if any are."""
    elimination: BlockMatrix | None
    """C d⁻¹"""
    asymmetry: Asymmetry | None
    """The asymmetry of A - C."""

    @property
    def changes_nothing(self) -> bool:
        return self.kept is None and bool((self.signs == 1).all())

    def definite(self, matrix: BlockMatrix) -> BlockMatrix:
        """G"""
        blocks = matrix.blocks * _of_columns(matrix, self.signs)
        blocks = blocks if self.kept is None else blocks * self.kept
        if self.asymmetry is not None or transforms.tracked(blocks):
            blocks = blocks / 2 + sparse.adjoint(BlockMatrix(matrix.pattern, blocks)).blocks / 2
        return BlockMatrix(matrix.pattern, blocks, hermitian=True)

    def eliminated(self, vectors: Tensor, adjoint: bool = False) -> Tensor:
        """(1 - C d⁻¹) v, or the same with the adjoint. It is a new tensor, or v itself."""
        if self.elimination is None:
            return vectors
        matrix = self.elimination.with_blocks(self.elimination.blocks.to(vectors.dtype))
        return sparse.residual(sparse.adjoint(matrix) if adjoint else matrix, vectors, vectors)


def reformulate(matrix: BlockMatrix, asymmetry: Asymmetry | None) -> Reformulation:
    """Finds s and C for a matrix with a symmetric pattern. Only values count, not which zeros are stored or how they
    are blocked."""
    diagonal = elements(matrix).real[..., None]
    if (diagonal > 0).all() and (asymmetry is None or coupling_sums(matrix).all()):  # C is then empty.
        return Reformulation(torch.ones_like(diagonal), None, None, asymmetry)
    bare = (coupling_sums(matrix) == 0) & (diagonal != 0)
    removed = (off_diagonal(matrix).blocks != 0) & _of_columns(matrix, bare)
    kept, elimination = None, None
    if removed.any():
        kept, divisors = ~removed, _of_columns(matrix, diagonal.where(bare, 1))
        elimination = BlockMatrix(matrix.pattern, matrix.blocks * removed / divisors)
    coupled = diagonal[~bare]
    negative = bool((coupled < 0).any() and not (coupled > 0).any())
    # A bare row that nothing else refers to is an eigenvalue, whose sign is as harmless as a Dirichlet row's.
    signs = torch.where(bare, diagonal.sign(), -1.0 if negative else 1.0).to(diagonal.dtype)
    rest = matrix if kept is None else BlockMatrix(matrix.pattern, matrix.blocks * kept)
    return Reformulation(signs, kept, elimination, asymmetry_of(rest))


def asymmetry_of(matrix: BlockMatrix) -> Asymmetry | None:
    """The largest asymmetry, or None if the matrix is exactly Hermitian."""
    blocks = matrix.blocks
    if blocks.is_meta or torch.equal(blocks, mirrored := sparse.adjoint(BlockMatrix(matrix.pattern, blocks)).blocks):
        return None
    difference, roots = mirrored.sub_(blocks), elements(matrix).abs().sqrt()
    sizes = BlockMatrix(matrix.pattern, difference.abs() if difference.is_complex() else difference.abs_())
    if (bound := float((sparse.multiply(sizes, 1 / roots[..., None]) / roots[..., None]).max())) <= HARMLESS:
        return Asymmetry(bound, (0, 0))
    rows, side = matrix.pattern.rows(), blocks.shape[1]
    means = roots[rows][:, :, None] * roots[matrix.pattern.columns][:, None, :]
    shares = (sizes.blocks / torch.maximum(blocks.abs(), means)).nan_to_num(0, 0)
    entry, within = divmod(int(shares.argmax()), side**2)
    row, column = int(rows[entry]) * side + within // side, int(matrix.pattern.columns[entry]) * side + within % side
    return Asymmetry(float(shares.max()), (row, column))


def elements(matrix: BlockMatrix) -> Tensor:
    """The diagonal elements, `(sites, components)`, without derivatives. The matrix remembers them."""
    if "diagonal elements" not in matrix.prepared:
        diagonal = matrix.diagonal().detach().diagonal(dim1=1, dim2=2)
        diagonal = torch.cat([diagonal, diagonal.conj()], dim=1) if matrix.quaternion else diagonal.contiguous()
        matrix.prepared["diagonal elements"] = diagonal
    return matrix.prepared["diagonal elements"]


def magnitudes(matrix: BlockMatrix) -> BlockMatrix:
    blocks = matrix.expanded().blocks
    return BlockMatrix(matrix.pattern, blocks.abs() if blocks.is_complex() else sparse.copy(blocks).abs_())


def off_diagonal(matrix: BlockMatrix) -> BlockMatrix:
    """The magnitudes of the entries, with zeros on the diagonal."""
    sizes = magnitudes(matrix)
    entries = sparse.uploaded(matrix.pattern, "diagonal", matrix.pattern.diagonal, sizes.blocks)
    sizes.blocks.diagonal(dim1=1, dim2=2)[entries] = 0
    return sizes


def coupling_sums(matrix: BlockMatrix) -> Tensor:
    """The row sums of `off_diagonal`, which the matrix remembers."""
    if "coupling sums" not in matrix.prepared:
        matrix.prepared["coupling sums"] = row_sums(off_diagonal(matrix))
    return matrix.prepared["coupling sums"]


def row_sums(matrix: BlockMatrix) -> Tensor:
    """`(sites, components, 1)`"""
    return sparse.multiply(matrix, matrix.blocks.new_ones((matrix.pattern.width, matrix.block_shape[1], 1)))


def _of_columns(matrix: BlockMatrix, values: Tensor) -> Tensor:
    """A value for each unknown, at each number of its column."""
    return values.index_select(0, sparse.uploaded(matrix.pattern, "columns", matrix.pattern.columns, values)).mT
