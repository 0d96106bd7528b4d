"""The lowest eigenpairs of a Hermitian operator, by a preconditioned block iteration on columns `(n, block)`."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchmg.krylov.columns import Columns
from torchmg.krylov.problem import Map, Status

PATIENCE = 40
"""Steps without a new smallest residual after which the iteration has stagnated."""


@dataclass(frozen=True)
class Eigenpairs:
    values: Tensor
    vectors: Tensor
    residuals: Tensor
    iterations: int
    status: Status


def block_iteration(
    operator: Map,
    improve: Map,
    start: Tensor,
    tolerances: Callable[[Tensor, Tensor], Tensor],
    limit: int,
    algebra: Columns,
    *,
    memory: bool,
) -> Eigenpairs:
    """Rayleigh-Ritz on X and improve(D X - X λ), until each true residual is within `tolerances(λ, X)`.

    With `memory` the previous step joins them, which makes this LOBPCG. All three parts are kept orthonormal, so that
    degenerate levels and vectors that have converged cannot make the small eigenproblem ill-conditioned.
    """
    basis, span = orthonormal(algebra, start, start[:, :0]), algebra.span
    size = span * basis.shape[1]
    values, rotation = algebra.eigh(algebra.inner(basis, operator(basis)))
    basis, projected = algebra.times(basis, rotation), torch.diag(values).to(basis.dtype)
    best, best_step = torch.inf, 0
    status: Status = "step_limit"
    for step in range(limit + 1):
        vectors, levels = basis[:, : size // span].contiguous(), values[:size:span]
        residuals = operator(vectors).addcmul_(vectors, levels.to(vectors.dtype), value=-1)
        norms = lengths(residuals)
        excess = norms / tolerances(levels, vectors)
        active = excess > 1
        if (worst := float(excess.clamp(min=1).log().sum())) < best:
            best, best_step = worst, step
        if not norms.isfinite().all() or not active.any() or step - best_step > PATIENCE:
            status = "breakdown" if not norms.isfinite().all() else "stagnation" if active.any() else "converged"
            break
        if step == limit:
            break
        picks = torch.diag(1 / norms)[:, active].to(residuals.dtype)  # a product is faster than indexing columns
        fresh = orthonormal(algebra, improve(residuals @ picks), basis)
        image = operator(fresh)
        cross, own = algebra.inner(basis, image), algebra.inner(fresh, image)
        joint = torch.cat([torch.cat([projected, cross], dim=1), torch.cat([cross.mH, own], dim=1)])
        values, rotation = algebra.eigh(joint)
        keep, rest = rotation[:, :size], rotation[:, size:]
        if memory:  # what the old vectors have outside the new ones
            moved = torch.linalg.qr(rest[:size][active.repeat_interleave(span)].mH).Q
            keep = torch.cat([keep, rest @ algebra.paired(moved)], dim=1)
        basis = algebra.times(fresh, keep[len(projected) :], add=algebra.times(basis, keep[: len(projected)]))
        projected = keep.mH @ joint @ keep
    return Eigenpairs(levels, vectors, norms, step, status)


def polished(
    found: Eigenpairs, operator: Map, improve: Map, tolerances: Callable, limit: int, algebra: Columns
) -> Eigenpairs:
    """Plain steps X ← X - improve(D X - X λ), with Rayleigh-Ritz within X alone.

    Rayleigh-Ritz sees the squares of residuals. Where more vectors than the block holds lie within rounding of one
    level, it cannot tell the accurate ones, and `block_iteration` stagnates.
    """
    latest = found
    for step in range(found.iterations + 1, min(found.iterations + PATIENCE, limit) + 1):
        vectors = latest.vectors
        change = improve(operator(vectors) - vectors * latest.values)
        latest = block_iteration(operator, improve, vectors - change, tolerances, 0, algebra, memory=False)
        if latest.vectors.shape != vectors.shape or latest.status == "breakdown":
            break
        if latest.status == "converged":
            return replace(latest, iterations=step)
    return found


def orthonormal(algebra: Columns, vectors: Tensor, basis: Tensor) -> Tensor:
    """Orthonormal columns that span what `vectors`, which are overwritten, add to the orthonormal `basis`."""
    for _ in range(3):
        overlaps = algebra.inner(basis, vectors)
        vectors = algebra.times(basis, -overlaps, add=vectors.contiguous())
        gram = algebra.inner(vectors, vectors)
        scales = (gram.diagonal().real + lengths(overlaps).square()).clamp(min=1e-300).rsqrt()
        weights, directions = algebra.eigh(gram * scales * scales[:, None])
        kept = weights > max(1e-14 * float(weights[-1]), 1e-26)
        vectors = algebra.times(vectors, scales[:, None] * directions[:, kept] * weights[kept].rsqrt())
        if not kept.any() or weights[kept][0] > 1e-3:  # little was cancelled, so little accuracy was lost
            break
    return vectors


def lengths(columns: Tensor) -> Tensor:
    if not columns.is_complex():
        return columns.square().sum(dim=0).sqrt()
    return torch.view_as_real(columns.resolve_conj()).flatten(1).square().sum(dim=0).view(-1, 2).sum(dim=1).sqrt()
