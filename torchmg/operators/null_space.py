"""The zero modes that can be told from a matrix: on each connected component, among constants and near-null vectors."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchmg import sparse
from torchmg.krylov.problem import Map
from torchmg.operators.definite import PRINTED_ROUNDING, coupling_sums, elements
from torchmg.operators.soft_modes import has_loose_regions
from torchmg.sparse import BlockMatrix
from torchmg.sparse.matrix import to_device
from torchmg.split import WHOLE

if TYPE_CHECKING:
    from scipy.sparse import csr_array

GROUNDING_SHIFT = 1e-12
"""The share by which the diagonal is raised where grounding one site of each component is not enough. It is well above
rounding, and below any mode that a solve can resolve."""
FAR_FROM_NULL = 1000
"""Candidates whose images are so many times what rounding could leave are not looked at any further."""
SAME_MODES = 1e-6
"""Two null spaces are the same if a vector of one has at most this share outside the other."""
WEAK = 1e-8
"""A coupling below this share of a diagonal element may be all that joins two parts, which are then nearly free."""


@dataclass(frozen=True)
class NullSpace:
    """Orthonormal zero modes Z as the columns of `basis`."""

    basis: BlockMatrix
    dual: BlockMatrix
    """Y with Z† Y = 1, which is as small as the diagonal in rows where that is small."""
    pins: NDArray | None
    """For each mode a row at which it is large, if a component has one mode at most."""
    weakly_joined: bool
    """Whether some parts hang on so weakly that they may be nearly free themselves."""
    exact: bool
    """Whether the modes are zero modes to the rounding of double precision."""
    shortest: bool = True
    """Whether a solution is to be the one of least norm, or else the one with Y† x = 0."""
    on_vectors: Callable[[Map], Map] | None = None
    """Adapts a map of the operator's vectors, if these methods are given vectors of another arrangement."""
    left: tuple[BlockMatrix, BlockMatrix] | None = None
    """The `basis` and `dual` of the adjoint, if they differ. The range is what is orthogonal to that basis."""
    scaled: tuple[BlockMatrix, BlockMatrix] | None = None
    """If the matrix is t A for a diagonal t: the `basis` and `dual` of A†, whose zero modes are t† Z."""

    def without_scales(self, adjoint: bool) -> NullSpace:
        """That of A or of its adjoint, if this is the null space of t A."""
        if self.scaled is None:
            return self
        if not adjoint:
            return replace(self, left=self.scaled, scaled=None)
        return replace(self, basis=self.scaled[0], dual=self.scaled[1], left=(self.basis, self.dual), scaled=None)

    @property
    def count(self) -> int:
        return self.basis.pattern.width

    def part(self, vectors: Tensor) -> Tensor:
        """The part that is orthogonal to the range."""
        basis, _ = self.left or (self.basis, self.dual)
        return self._through(basis, basis, vectors)

    def remove(self, vectors: Tensor) -> Tensor:
        return sparse.subtract(vectors, self.part(vectors))

    def in_range(self, residual: Tensor) -> Tensor:
        """The residual without its null part. Removing that evenly from all rows would swamp those that are tiny."""
        basis, dual = self.left or (self.basis, self.dual)
        return sparse.subtract(residual, self._through(dual, basis, residual))

    def without_modes(self, vectors: Tensor) -> Tensor:
        return sparse.subtract(vectors, self._through(self.basis, self.basis, vectors))

    def chosen(self, solution: Tensor) -> Tensor:
        right = self.basis if self.shortest else self.dual
        return sparse.subtract(solution, self._through(self.basis, right, solution))

    def _through(self, left: BlockMatrix, right: BlockMatrix, vectors: Tensor) -> Tensor:
        product: Map = partial(_through, left, right)
        return (product if self.on_vectors is None else self.on_vectors(product))(vectors)

    def has_modes_of(self, other: NullSpace) -> bool:
        """Whether both span the same space, as a mixture of the other's modes shows."""
        mixture = torch.linspace(1, 2, other.count, dtype=torch.float64, device=other.basis.blocks.device)
        vector = sparse.multiply(other.basis, mixture.to(other.basis.blocks.dtype)[:, None, None])
        return self.count == other.count and bool(self.remove(vector).norm() <= SAME_MODES * vector.norm())

    def weighted(self) -> NullSpace:
        return replace(self, shortest=False)

    def grounded(self, matrix: BlockMatrix) -> BlockMatrix:
        """A definite matrix. With a site of each component tied to the ground, it has the same solutions."""
        if self.pins is None:
            return with_diagonal_shift(matrix, GROUNDING_SHIFT)
        # The shift would swamp the energy of a region that is held more firmly than it, and so spoil the solution.
        if self.weakly_joined and has_loose_regions(matrix, WHOLE, 1 / GROUNDING_SHIFT):
            matrix = with_diagonal_shift(matrix, GROUNDING_SHIFT)
        entries = torch.as_tensor(matrix.pattern.diagonal[self.pins], device=matrix.blocks.device)
        old = matrix.blocks[entries]
        return matrix.with_blocks(matrix.blocks.index_put((entries,), (2 * old).where(old != 0, 1)))


def with_diagonal_shift(matrix: BlockMatrix, share: float) -> BlockMatrix:
    """The matrix with its diagonal raised by this share. A row of zeros gets a 1."""
    entries, blocks = (
        sparse.uploaded(matrix.pattern, "diagonal", matrix.pattern.diagonal, matrix.blocks),
        matrix.diagonal(),
    )
    elements = blocks.diagonal(dim1=1, dim2=2)
    raised = blocks + torch.diag_embed((share * elements + torch.finfo(blocks.dtype).tiny).where(elements != 0, 1))
    return matrix.with_blocks(matrix.blocks.index_put((entries,), raised))


def _through(left: BlockMatrix, right: BlockMatrix, vectors: Tensor) -> Tensor:
    """left right† vectors"""
    left, right = (
        m if m.blocks.dtype == vectors.dtype else m.with_blocks(m.blocks.to(vectors.dtype)) for m in (left, right)
    )
    return sparse.multiply(left, sparse.multiply(sparse.adjoint(right), vectors))


def find_null_space(
    matrix: BlockMatrix, near_null: Tensor | None, rounding: float, scales: Tensor | None = None
) -> NullSpace | None:
    """Looks for the zero modes of a Hermitian matrix whose numbers, like those of `near_null`, have this relative
    rounding. `scales` are the factors by which its rows have been multiplied, if any."""
    side, like = matrix.block_shape[0], matrix.blocks
    units = torch.eye(side, dtype=like.dtype, device=like.device).repeat(matrix.pattern.height, 1, 1)
    strict, options = 2 * rounding + 1e-14, [units] if near_null is None else [near_null, units]
    rough = max(strict, PRINTED_ROUNDING)
    sizes = coupling_sums(matrix) + elements(matrix).abs()[..., None]
    images = [sparse.multiply(matrix, vectors / vectors.abs().amax(dim=(0, 1))) / sizes for vectors in options]
    plain = near_null is None and side == 1
    if plain and (images[0].abs() > rough).all():
        return None  # No row is balanced, which is told without leaving the device.
    count, labels = sparse.graphs.components(matrix.pattern, (like != 0).numpy(force=True))
    if plain and np.bincount(labels[(images[0].abs() > 2 * rough).numpy(force=True).ravel()], minlength=count).all():
        return None
    if all(_exceeds_on_each(image, count, labels, FAR_FROM_NULL * rough) for image in images):
        return None
    search = _Search(matrix.to_scipy(), count, labels, strict)
    for candidates in options:
        search.look_among(candidates.flatten(0, 1).numpy(force=True))
    return search.result(like, scales) if search.found.any() else None


def _exceeds_on_each(vectors: Tensor, count: int, labels: NDArray, least: float) -> bool:
    """Whether on each of so many components, any combination of the columns whose coefficients have length one has a
    root mean square above the `least`."""
    columns = vectors.flatten(0, 1).nan_to_num(0, 0, 0)
    side = columns.shape[1]
    if count == 1:
        grams = (columns.mH @ columns)[None]
    else:
        squares = columns.conj()[:, :, None] * columns[:, None]
        grams = squares.new_zeros((count, side, side)).index_add_(0, to_device(labels, squares.device), squares)
    diagonals = grams.diagonal(dim1=1, dim2=2)
    sizes = to_device(np.bincount(labels).astype(float), grams.device)
    diagonals -= (least**2 * sizes + 1e-12 * diagonals.real.sum(dim=1))[:, None]
    return sparse.blocks.are_positive(grams)


class _Search:
    """All components are treated at once, each with small dense matrices of its own."""

    def __init__(self, matrix: csr_array, count: int, labels: NDArray, strict: float) -> None:
        import scipy.sparse

        matrix.eliminate_zeros()
        rows = matrix.shape[0]
        self.matrix = matrix
        self.sizes = abs(matrix)
        self.strict = strict
        self.labels = labels
        self.members = scipy.sparse.csr_array((np.ones(rows), (self.labels, np.arange(rows))), (count, rows))
        self.diagonal = np.abs(matrix.diagonal())
        means = self._means(self.diagonal)
        self.scales = np.where(means > 0, means, 1)[:, None]
        self.modes, self.found = np.zeros((rows, 0), matrix.dtype), np.zeros((count, 0), bool)
        self.exact = True

    def look_among(self, candidates: NDArray) -> None:
        """A component keeps the modes of the first candidates that give it as many as any."""
        candidates = candidates / np.abs(candidates).max(axis=0)
        vectors, errors, present = self._orthonormal(candidates, np.abs(candidates))
        energies = self._gram(vectors, self.matrix @ vectors / self.scales)
        rotation = np.linalg.eigh(energies + 4 * self.matrix.shape[0] * ~present[:, None] * np.eye(present.shape[1]))[1]
        vectors, errors = self._times(vectors, rotation), self._times(errors, np.abs(rotation))
        # A mode may vanish at a site, while the rounding of the combination that gives it does not.
        errors = errors + np.abs(vectors).max(axis=1, keepdims=True)
        images, bounds = self.matrix @ vectors, self.sizes @ errors / 2
        terms = (vectors.conj() * images).real / self.scales
        balanced, printed = (
            self.members @ (np.abs(images) > share * bounds) == 0 for share in (self.strict, PRINTED_ROUNDING)
        )
        # Unlike a small mass or a weak tie to the ground, rounding gives some rows a negative sum.
        negative = self.members @ ((terms < 0) & (np.abs(images) > self.strict * bounds)) > 0
        noise = self.members @ terms <= 4 * np.sqrt(self.members @ terms**2)
        found = (balanced | (printed & negative & noise)) & (self.members @ np.abs(vectors) ** 2 > 0.5)
        better = found.sum(axis=1) > self.found.sum(axis=1)
        if better.any():
            rough = (
                self.members @ (np.abs(images) > 1e-14 * self.sizes @ np.abs(vectors).max(axis=1, keepdims=True)) > 0
            )
            self.exact &= not (rough & found)[better].any()
            self.found = np.c_[self.found & ~better[:, None], found & better[:, None]]
            self.modes = np.c_[self.modes, vectors] * self.found[self.labels]

    def result(self, like: Tensor, scales: Tensor | None) -> NullSpace:
        modes, found, side = self.modes, self.found, like.shape[1]
        rows, which = np.nonzero(found[self.labels])
        columns, count = (np.cumsum(found) - 1).reshape(found.shape)[self.labels[rows], which], int(found.sum())
        keys, slots = np.unique(rows // side * count + columns, return_inverse=True)
        pattern = sparse.Pattern(np.searchsorted(keys // count, np.arange(len(modes) // side + 1)), keys % count, count)

        def stored(vectors: NDArray) -> BlockMatrix:
            blocks = np.zeros((len(keys), side, 1), vectors.dtype)
            blocks[slots, rows % side, 0] = vectors[rows, which]
            return BlockMatrix(pattern, torch.from_numpy(blocks).to(like))

        pins, weak = None, bool((self.sizes.data < WEAK * self.diagonal[self.sizes.indices]).any())
        if side == 1 and found.sum(axis=1).max() == 1:
            by_weight = np.argsort(self.diagonal[rows] * np.abs(modes[rows, which]) ** 2, kind="stable")
            pins = np.empty(count, dtype=np.int64)
            pins[columns[by_weight]] = rows[by_weight]  # The last, and heaviest, stays.
        result = NullSpace(stored(modes), stored(self._duals(modes, self.diagonal)), pins, weak, self.exact)
        if scales is None:
            return result
        factors = scales.numpy(force=True).ravel()
        left = factors.conj()[:, None] * modes
        left = self._orthonormal(left, np.abs(left))[0]
        return replace(result, scaled=(stored(left), stored(self._duals(left, self.diagonal / np.abs(factors)))))

    def _means(self, values: NDArray) -> NDArray:
        """The mean over each row's component."""
        return (self.members @ values / self.members.sum(axis=1))[self.labels]

    def _duals(self, modes: NDArray, diagonal: NDArray) -> NDArray:
        means = self._means(diagonal)
        weights = np.minimum(np.divide(diagonal, means, out=np.ones(len(means)), where=means > 0), 1)
        weighted = modes * weights[:, None]
        absent = ~self.found[:, None] * np.eye(self.found.shape[1])
        return self._times(weighted, np.linalg.inv(self._gram(modes, weighted) + absent))

    def _orthonormal(self, vectors: NDArray, errors: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """Makes the vectors orthonormal on each component, by Gram-Schmidt. `errors` bounds what cancels in each, and
        dependent ones become zero."""
        vectors, errors, present = (
            vectors.copy(),
            errors.copy(),
            np.zeros((self.members.shape[0], vectors.shape[1]), bool),
        )
        for index, (vector, error) in enumerate(zip(vectors.T, errors.T, strict=True)):
            for _ in range(2 * bool(index)):
                overlaps = (self.members @ (vectors[:, :index].conj() * vector[:, None]))[self.labels]
                vector -= (vectors[:, :index] * overlaps).sum(axis=1)
                error += (errors[:, :index] * np.abs(overlaps)).sum(axis=1)
            length, uncertain = (np.sqrt(self.members @ np.abs(part) ** 2) for part in (vector, error))
            present[:, index] = length > 2 * self.strict * uncertain
            factors = np.divide(1, length, out=np.zeros_like(length), where=present[:, index])[self.labels]
            vector *= factors
            error *= factors
        return vectors, errors, present

    def _gram(self, left: NDArray, right: NDArray) -> NDArray:
        return np.stack([self.members @ (column.conj()[:, None] * right) for column in left.T], axis=1)

    def _times(self, vectors: NDArray, small: NDArray) -> NDArray:
        return sum(column[:, None] * small[self.labels, index] for index, column in enumerate(vectors.T))  # type: ignore[return-value]
