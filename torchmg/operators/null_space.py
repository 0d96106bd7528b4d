"""The exact zero modes of a graph Laplacian: one for each connected component that nothing grounds."""

from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchmg import sparse


@dataclass(frozen=True)
class NullSpace:
    """Orthonormal zero modes as the columns of `basis`, and for each a row at which it is large."""

    basis: sparse.BlockMatrix
    pins: NDArray

    def part(self, vectors: Tensor) -> Tensor:
        basis = (
            self.basis
            if vectors.dtype == self.basis.blocks.dtype
            else self.basis.with_blocks(self.basis.blocks.to(vectors.dtype))
        )
        return sparse.multiply(basis, sparse.multiply(sparse.adjoint(basis), vectors))

    def remove(self, vectors: Tensor) -> Tensor:
        return sparse.subtract(vectors, self.part(vectors))

    def grounded(self, matrix: sparse.BlockMatrix) -> sparse.BlockMatrix:
        """The matrix with a site of each component grounded: definite, and exact for consistent systems."""
        entries = torch.as_tensor(matrix.pattern.diagonal[self.pins], device=matrix.blocks.device)
        old = matrix.blocks[entries]
        return matrix.with_blocks(matrix.blocks.index_put((entries,), (2 * old).where(old != 0, 1)))


def find_null_space(matrix: sparse.BlockMatrix, candidate: Tensor | None, rounding: float) -> NullSpace | None:
    """The components on which the matrix of scalars annihilates the candidate, by default a constant."""
    from scipy.sparse.csgraph import connected_components

    values = matrix.pattern.to_scipy(matrix.blocks.flatten().numpy(force=True))
    vector = np.ones(values.shape[0]) if candidate is None else candidate[:, 0, 0].numpy(force=True)
    unbalanced = np.abs(values @ vector) > (2 * rounding + 1e-14) * (abs(values) @ np.abs(vector))
    if unbalanced.all():
        return None
    count, labels = connected_components(values != 0, directed=False)
    squares = np.bincount(labels, np.abs(vector) ** 2, count)
    singular = (np.bincount(labels, unbalanced, count) == 0) & (squares > 0)
    if not singular.any():
        return None
    rows = np.flatnonzero(singular[labels])
    columns = (np.cumsum(singular) - 1)[labels[rows]]
    pattern = sparse.Pattern(np.append(0, np.cumsum(singular[labels])), columns, int(singular.sum()))
    entries = torch.from_numpy(vector[rows] / np.sqrt(squares[labels[rows]])).to(matrix.blocks)
    by_weight = np.argsort(np.abs(values.diagonal() * vector**2)[rows], kind="stable")
    pins = np.empty(pattern.width, dtype=np.int64)
    pins[columns[by_weight]] = rows[by_weight]  # the last, and heaviest, stays
    return NullSpace(sparse.BlockMatrix(pattern, entries.view(-1, 1, 1)), pins)
