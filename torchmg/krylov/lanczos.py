"""The lowest eigenvalue of a Hermitian operator."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchmg import sparse
from torchmg.krylov.problem import Map
from torchmg.split import WHOLE, Split

CHECK_EVERY = 10


def lowest_eigenvalue(
    operator: Map, start: Tensor, tolerance: float, limit: int, split: Split = WHOLE
) -> tuple[float, float]:
    """The value and its eigen-residual, which bounds the error. Lanczos runs until that is within `tolerance`."""
    return _lowest(operator, start, tolerance, limit, split)[:2]


@torch.no_grad()
def lowest_eigenvector(
    operator: Map, start: Tensor, tolerance: float, limit: int, split: Split = WHOLE
) -> tuple[Tensor, float]:
    """The vector and its eigen-residual. The recurrence is run twice, since its vectors are too many to keep."""
    _, error, weights = _lowest(operator, start, tolerance, limit, split)
    total = torch.zeros_like(start)
    for weight, (vector, length, *_) in zip(weights, _recurrence(operator, start, split), strict=False):
        sparse.combine(total, weight / length, vector, out=total)
    return total, error


@torch.no_grad()
def _lowest(
    operator: Map, start: Tensor, tolerance: float, limit: int, split: Split
) -> tuple[float, float, list[float]]:
    from scipy.linalg import eigh_tridiagonal

    diagonal, beside = [], []
    for step, (_, _, alpha, beta) in enumerate(_recurrence(operator, start, split), 1):
        diagonal.append(alpha)
        beside.append(beta)
        if step % (CHECK_EVERY * (1 + step // 2000)) == 0 or beta <= tolerance or step == limit:
            values, vectors = eigh_tridiagonal(diagonal, beside[:-1], select="i", select_range=(0, 0))
            if (error := beta * abs(float(vectors[-1, 0]))) <= tolerance or step == limit:
                break
    return float(values[0]), error, vectors[:, 0].tolist()


def _recurrence(operator: Map, start: Tensor, split: Split) -> Iterator[tuple[Tensor, Tensor, float, float]]:
    """Each vector, its length, and its α and β. The loss of orthogonality only repeats converged eigenvalues."""
    # Vectors stay unnormalised by one step, which saves a pass over them.
    previous, vector = torch.zeros_like(start), start
    length = before = split.sum(sparse.dot(start, start)).sqrt()
    while True:
        image = operator(vector)
        sparse.combine(image, -(length / before).square(), previous, out=image)
        alpha = split.sum(sparse.dot(vector, image)) / length.square()
        sparse.combine(image, -alpha, vector, out=image)
        previous, vector, before, length = vector, image, length, split.sum(sparse.dot(image, image)).sqrt()
        yield previous, before, float(alpha), float(length / before)
        if not 1e-50 < float(length) < 1e50:
            previous, vector, before, length = previous / length, vector / length, before / length, length / length
