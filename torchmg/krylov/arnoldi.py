"""The dominant eigenvalue of an iteration matrix."""

import torch
from torch import Tensor

from torchmg.krylov.problem import Map
from torchmg.split import Split


@torch.no_grad()
def dominant_mode(apply: Map, metric: Map, start: Tensor, steps: int, split: Split) -> tuple[float, float, Tensor]:
    """The largest |Ritz value| of `apply`, its residual and its vector, by Arnoldi in the product (a, metric b)."""

    def length(vector: Tensor, weighted: Tensor) -> float:
        return float(split.sum(torch.vdot(vector.flatten(), weighted.flatten()).real).abs().sqrt())

    steps = min(steps, int(split.sum(start.new_full((), start.numel(), dtype=torch.int64))) if split else start.numel())
    basis = start.new_empty((steps, start.numel()))
    hessenberg = start.new_zeros((steps + 1, steps))
    vector, size = start, length(start, metric(start))
    for step in range(steps):
        torch.mul(vector.flatten(), 1 / size, out=basis[step])
        known = basis[: step + 1]
        vector = apply(known[-1].view_as(start))
        weighted = metric(vector)
        before = size = length(vector, weighted)
        for _ in range(2):  # a second time only after heavy cancellation
            overlaps = split.sum(known @ weighted.flatten().conj().resolve_conj()).conj()
            hessenberg[: step + 1, step] += overlaps
            vector = torch.addmv(vector.flatten(), known.T, overlaps, alpha=-1).view_as(start)
            weighted = metric(vector)
            size = length(vector, weighted)
            if size > 0.1 * before:
                break
        hessenberg[step + 1, step] = size
        if not size > 1e-6 * before:  # the space is invariant, or the numbers are not finite
            break
    square = hessenberg[: step + 1, : step + 1].cpu()
    if not square.isfinite().all():
        return float("inf"), 0.0, start
    values, vectors = torch.linalg.eig(square)
    largest = values.abs().argmax()
    weights = vectors[:, largest] if start.is_complex() else vectors[:, largest].real
    residual = size * float(vectors[-1, largest].abs())
    return float(values[largest].abs()), residual, (weights.to(start.device) @ known).view_as(start)
