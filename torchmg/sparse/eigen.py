"""Eigenvectors of many small Hermitian matrices.

The batched solvers of GPUs have been reported to return wrong vectors without an error, for some matrices of a batch.
So each result is tested there, and the CPU takes over after a failure.
"""

import torch
from torch import Tensor

from torchmg.runtime import devices
from torchmg.sparse import health

EIGH_BATCH = 8192
"""Matrices in one call of `eigh`. cuSOLVER is reported to fail near 32,000."""
TOLERANCE = 200
"""In units of the precision's ε times the side of a matrix. LAPACK's results stay below 2."""


def eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """As `torch.linalg.eigh`, for `(count, side, side)`."""
    if not devices.is_gpu(matrices.device):
        return torch.linalg.eigh(matrices)
    values, vectors = zip(*map(_on_a_gpu, matrices.split(EIGH_BATCH)), strict=True)
    return torch.cat(values), torch.cat(vectors)


def _on_a_gpu(matrices: Tensor) -> tuple[Tensor, Tensor]:
    device = matrices.device
    if device in health.eigh_failures:
        return _on_the_host(matrices)
    try:
        values, vectors = torch.linalg.eigh(matrices)
    except torch.linalg.LinAlgError as error:
        flaw = f"failed ({health.summary(error)})"
    else:
        if _are_right(matrices, values, vectors):
            return values, vectors
        flaw = "gave a wrong result"
    if matrices.isfinite().all():  # Otherwise the device is not at fault.
        health.give_up_eigh(device, flaw)
    return _on_the_host(matrices)


def _on_the_host(matrices: Tensor) -> tuple[Tensor, Tensor]:
    values, vectors = torch.linalg.eigh(matrices.cpu())
    return values.to(matrices.device), vectors.to(matrices.device)


@torch.no_grad()
def _are_right(matrices: Tensor, values: Tensor, vectors: Tensor) -> bool:
    """Whether the values ascend, and A V = V Λ and V† V = 1 hold on one fixed mixture of each matrix's vectors."""
    side = matrices.shape[1]
    mixture = (2 + torch.arange(side, dtype=values.dtype, device=values.device).square().sin()) / 3
    mixed = vectors @ mixture.to(vectors.dtype)[:, None]
    images = matrices.tril() @ mixed + matrices.tril(-1).mH @ mixed  # `eigh` reads the lower triangle alone.
    residuals = images - vectors @ (values * mixture).to(vectors.dtype)[..., None]
    overlaps = vectors.mH @ mixed - mixture[:, None]

    limits = torch.finfo(values.dtype)
    tolerance = TOLERANCE * side * limits.eps
    allowed = tolerance * values.abs().amax(dim=1, keepdim=True) + limits.tiny
    are_solved = (residuals[..., 0].abs() <= allowed).all()
    are_orthonormal = (overlaps.abs() <= tolerance).all()
    return bool(are_solved & are_orthonormal & (values.diff(dim=1) >= -allowed).all())
