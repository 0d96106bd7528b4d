"""The definite approximation G of a matrix A that is nearly Hermitian and positive definite. G is exactly so.

A row of A is *bare* if it holds nothing but its diagonal, as where a Dirichlet value is imposed. Let C be the other
entries in the columns of bare rows, and d the diagonal. Then G = t (A - C), made exactly Hermitian. The diagonal t
holds signs, or the scales of `operators.row_scales` if A - C is not Hermitian without them. So A x = f is
G x = t (f - C d⁻¹ f), apart from the asymmetry that is left, which refinement against A itself removes.
"""

from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchmg import sparse
from torchmg.operators import row_scales
from torchmg.runtime import transforms
from torchmg.sparse import BlockMatrix

ASSEMBLY_ROUNDING = 2e-5
"""The asymmetry that counts as rounding: summing in single precision or printing six digits stays below it."""
PRINTED_ROUNDING = 1e-9
"""What ten digits leave of a row sum that was zero, against the sum of the row's magnitudes."""
HARMLESS = 1e-13
"""An asymmetry below this is not looked into, and the matrix counts as Hermitian."""
LARGE, PROBED = 50_000, 2000
"""A matrix of so many numbers is first looked at in parts: in so many of its numbers, and around one of them."""


@dataclass(frozen=True)
class Asymmetry:
    size: float
    """|A_ij - A_ji*| at most, relative to the entry or to the geometric mean of the two diagonal elements.

    One above `ASSEMBLY_ROUNDING` need not be the largest in the matrix.
    """
    entry: tuple[int, int]
    """Where it is, counted in the rows of a vector."""


@dataclass(frozen=True)
class Reformulation:
    factors: Tensor
    """t, `(sites, components, 1)`."""
    kept: Tensor | None
    """Which numbers of the blocks are not in C, if any are."""
    elimination: BlockMatrix | None
    """C d⁻¹"""
    asymmetry: Asymmetry | None
    """The asymmetry of t (A - C). Above `ASSEMBLY_ROUNDING`, A has no definite approximation."""
    is_scaled: bool = False
    """Whether t holds more than a sign for each connected part."""

    @property
    def changes_nothing(self) -> bool:
        return self.kept is None and bool((self.factors == 1).all())

    def rewritten(self, matrix: BlockMatrix) -> BlockMatrix:
        """t (A - C)"""
        blocks = _scaled(matrix, self.factors).blocks
        return BlockMatrix(matrix.pattern, blocks if self.kept is None else blocks * self.kept)

    def definite(self, matrix: BlockMatrix) -> BlockMatrix:
        """G"""
        blocks = self.rewritten(matrix).blocks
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
    """Finds t and C for a matrix with a symmetric pattern. Only values count, not which zeros are stored or how they
    are blocked."""
    is_large = matrix.blocks.numel() > LARGE
    if is_large and asymmetry and not _is_rounding(asymmetry) and (lasting := _lasting_near(matrix, asymmetry)):
        return Reformulation(torch.ones_like(elements(matrix).real[..., None]), None, None, lasting)
    return _reformulated(matrix, asymmetry)


def _reformulated(matrix: BlockMatrix, asymmetry: Asymmetry | None) -> Reformulation:
    diagonal = elements(matrix)[..., None]
    if asymmetry is None and (diagonal.real > 0).all():  # C is then empty.
        return Reformulation(torch.ones_like(diagonal.real), None, None, None)
    bare = (coupling_sums(matrix) == 0) & (diagonal != 0)
    rest, kept, elimination = matrix, None, None
    if bare.any() and (removed := (off_diagonal(matrix).blocks != 0) & _of_columns(matrix, bare)).any():
        kept, divisors = ~removed, _of_columns(matrix, diagonal.where(bare, 1))
        elimination = BlockMatrix(matrix.pattern, matrix.blocks * removed / divisors)
        rest = BlockMatrix(matrix.pattern, matrix.blocks * kept)
        asymmetry = asymmetry_of(rest)
    if not _is_rounding(asymmetry) and (found := _with_scales(rest)):
        return Reformulation(found[0], kept, elimination, found[1], is_scaled=True)
    return Reformulation(_signs(diagonal.real, bare), kept, elimination, asymmetry)


def _signs(diagonal: Tensor, bare: Tensor) -> Tensor:
    is_negative = bool(((diagonal < 0) & ~bare).any() and not ((diagonal > 0) & ~bare).any())
    # A bare row that nothing else refers to is an eigenvalue, whose sign is as harmless as a Dirichlet row's.
    return torch.where(bare, diagonal.sign(), -1.0 if is_negative else 1.0).to(diagonal.dtype)


def _with_scales(matrix: BlockMatrix) -> tuple[Tensor, Asymmetry | None] | None:
    """Scales that make the matrix Hermitian up to rounding, and the asymmetry that they leave."""
    scales = row_scales.scales_of(matrix)
    if scales is None:
        return None
    left = asymmetry_of(_scaled(matrix, scales))
    return (scales, left) if _is_rounding(left) else None


def _lasting_near(matrix: BlockMatrix, asymmetry: Asymmetry) -> Asymmetry | None:
    """An asymmetry near this one that no reformulation removes. Most matrices that have one anywhere show it here."""
    side = matrix.block_shape[0]
    sample, sites = row_scales.sample_around(matrix, asymmetry.entry[0] // side)
    found = _reformulated(sample, asymmetry_of(sample)).asymmetry
    if found is None or _is_rounding(found):
        return None
    row, column = (int(sites[place // side]) * side + place % side for place in found.entry)
    return Asymmetry(found.size, (row, column))


def _is_rounding(asymmetry: Asymmetry | None) -> bool:
    return asymmetry is None or asymmetry.size <= ASSEMBLY_ROUNDING


def _scaled(matrix: BlockMatrix, factors: Tensor) -> BlockMatrix:
    """The matrix with each row times its factor."""
    rows = torch.as_tensor(matrix.pattern.rows(), device=factors.device)
    return BlockMatrix(matrix.pattern, matrix.blocks * sparse.selected(factors, rows))


def asymmetry_of(matrix: BlockMatrix) -> Asymmetry | None:
    """None if the matrix is exactly Hermitian."""
    blocks, pattern = matrix.blocks, matrix.pattern
    if blocks.is_meta:
        return None
    if blocks.numel() > LARGE:
        probed = np.random.default_rng(0).integers(pattern.entries, size=max(PROBED // blocks[0].numel(), 1))
        if not _is_rounding(found := _largest_among(matrix, probed)):
            return found
    if torch.equal(blocks, mirrored := sparse.adjoint(BlockMatrix(pattern, blocks)).blocks):
        return None
    difference, roots = mirrored.sub_(blocks), elements(matrix).abs().sqrt()
    sizes = BlockMatrix(pattern, difference.abs() if difference.is_complex() else difference.abs_())
    if (bound := float((sparse.multiply(sizes, 1 / roots[..., None]) / roots[..., None]).max())) <= HARMLESS:
        return Asymmetry(bound, (0, 0))
    rows = pattern.rows()
    return _largest(sizes.blocks, blocks, roots[rows], roots[pattern.columns], rows, pattern.columns)


def _largest_among(matrix: BlockMatrix, entries: NDArray) -> Asymmetry:
    """The largest asymmetry of a few entries, at a cost that does not grow with the matrix."""
    pattern = matrix.pattern
    rows, columns = np.searchsorted(pattern.offsets, entries.astype(np.int32), "right") - 1, pattern.columns[entries]
    places = np.stack([entries, pattern.transposition[1][entries], pattern.diagonal[rows], pattern.diagonal[columns]])
    blocks, mirrored, *diagonals = matrix.blocks[torch.as_tensor(places, device=matrix.blocks.device)]
    left, right = (diagonal.diagonal(dim1=1, dim2=2).abs().sqrt() for diagonal in diagonals)
    return _largest((blocks - mirrored.mH).abs(), blocks, left, right, rows, columns)


def _largest(
    differences: Tensor, blocks: Tensor, left: Tensor, right: Tensor, rows: NDArray, columns: NDArray
) -> Asymmetry:
    """For blocks at these rows and columns, whose diagonal elements have the square roots `left` and `right`."""
    side = blocks.shape[1]
    shares = (differences / torch.maximum(blocks.abs(), left[:, :, None] * right[:, None, :])).nan_to_num(0, 0)
    entry, within = divmod(int(shares.argmax()), side**2)
    row, column = int(rows[entry]) * side + within // side, int(columns[entry]) * side + within % side
    return Asymmetry(float(shares.max()), (row, column))


def elements(matrix: BlockMatrix) -> Tensor:
    """The diagonal elements, `(sites, components)`, without derivatives. The matrix remembers them."""
    if "diagonal elements" not in matrix.prepared:
        diagonal = matrix.diagonal().detach().diagonal(dim1=1, dim2=2)
        diagonal = torch.cat([diagonal, diagonal.conj()], dim=1) if matrix.quaternion else diagonal.contiguous()
        matrix.prepared["diagonal elements"] = diagonal
    return matrix.prepared["diagonal elements"]


def magnitudes(matrix: BlockMatrix) -> BlockMatrix:
    blocks = matrix.blocks.detach().resolve_conj()
    sizes = sparse.empty_like(blocks, blocks.dtype.to_real())
    if blocks.is_complex():
        torch.hypot(blocks.real.contiguous(), blocks.imag.contiguous(), out=sizes)  # `abs` takes twice as long.
    else:
        torch.abs(blocks, out=sizes)
    return BlockMatrix(matrix.pattern, torch.cat([sizes, sizes.flip(1)], dim=2) if matrix.quaternion else sizes)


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
