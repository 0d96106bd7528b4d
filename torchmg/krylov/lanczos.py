"""The lowest eigenvalue of a Hermitian operator."""

import torch
from torch import Tensor

from torchmg import sparse
from torchmg.krylov.problem import Map

CHECK_EVERY = 10


@torch.no_grad()
def lowest_eigenvalue(operator: Map, start: Tensor, tolerance: float, limit: int) -> tuple[float, float]:
    """The value and its eigen-residual, which bounds the error: Lanczos until that is within `tolerance`, or `limit`.

    It keeps three vectors. The loss of orthogonality only repeats eigenvalues that have converged.
    """
    from scipy.linalg import eigh_tridiagonal

    # Vectors stay unnormalised by one step, which saves a pass over them: `vector` has the length `length`.
    previous, vector = torch.zeros_like(start), start
    length = before = sparse.dot(start, start).sqrt()
    diagonal, beside = [], []
    for step in range(1, limit + 1):
        image = operator(vector)
        sparse.combine(image, -(length / before).square(), previous, out=image)
        alpha = sparse.dot(vector, image) / length.square()
        sparse.combine(image, -alpha, vector, out=image)
        previous, vector, before, length = vector, image, length, sparse.dot(image, image).sqrt()
        diagonal.append(float(alpha))
        beside.append(float(length / before))
        if step % (CHECK_EVERY * (1 + step // 2000)) == 0 or beside[-1] <= tolerance or step == limit:
            values, vectors = eigh_tridiagonal(diagonal, beside[:-1], select="i", select_range=(0, 0))
            if (error := beside[-1] * abs(float(vectors[-1, 0]))) <= tolerance:
                break
        if not 1e-50 < float(length) < 1e50:
            previous, vector, before, length = previous / length, vector / length, before / length, length / length
    return float(values[0]), error
