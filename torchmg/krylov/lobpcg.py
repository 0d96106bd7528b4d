"""The lowest eigenpairs of a Hermitian operator, by a preconditioned block iteration on columns `(n, block)`."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchmg.krylov.columns import Columns
from torchmg.krylov.problem import Map, Status
from torchmg.runtime import inputs

PATIENCE = 40
"""Steps without a new smallest residual or a lower value after which the iteration has stagnated."""
LEAST_FALL = 1e-13
"""A value counts as lower if it has fallen by this share of the largest that the search has seen. Less is rounding."""
SAME_SCALE = 1e3
"""While vectors are polished, those whose values are larger by more than this factor are left out."""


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
    basis, span = full_basis(algebra, start), algebra.span
    size = span * basis.shape[1]
    values, rotation = algebra.eigh(algebra.inner(basis, operator(basis)))
    basis, projected = algebra.times(basis, rotation), torch.diag(values).to(basis.dtype)
    best, best_step, best_levels = torch.inf, 0, values[:size:span]
    largest = values.abs().max()
    status: Status = "step_limit"
    for step in range(limit + 1):
        vectors, levels = basis[:, : size // span].contiguous(), values[:size:span]
        residuals = operator(vectors).addcmul_(vectors, levels.to(vectors.dtype), value=-1)
        norms = lengths(residuals)
        excess = norms / tolerances(levels, vectors)
        active = excess > 1
        # Residuals grow for a while when a lower mode emerges, but the values fall.
        largest = largest.maximum(values.abs().max())
        fall = (best_levels - levels).where(active, 0).max() / largest
        worst = float(excess.clamp(min=1).log().sum())
        if worst < best or fall > LEAST_FALL:
            best, best_step, best_levels = worst, step, levels
        if not norms.isfinite().all() or not active.any() or step - best_step > PATIENCE:
            status = "breakdown" if not norms.isfinite().all() else "stagnation" if active.any() else "converged"
            break
        if step == limit:
            break
        picks = torch.diag(1 / norms)[:, active].to(residuals.dtype)  # a product is faster than indexing columns
        fresh = improve(residuals @ picks)
        if not fresh.sum().isfinite():
            status = "breakdown"
            break
        fresh = orthonormal(algebra, fresh, basis)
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
    level, it cannot tell the accurate ones, and `block_iteration` stagnates. It also does if the block holds modes on
    huge penalties, since their rounding spoils the small values. Once those have converged, they are left out here.
    """
    values, vectors, norms = found.values.clone(), found.vectors.clone(), found.residuals.clone()
    active = norms > tolerances(values, vectors)
    for step in range(found.iterations + 1, min(found.iterations + PATIENCE, limit) + 1):
        group = values.abs() <= SAME_SCALE * values[active].abs().maximum(norms[active]).max()
        old = vectors[:, group]
        change = improve(operator(old) - old * values[group])
        if not change.sum().isfinite():
            break
        new = block_iteration(operator, improve, old - change, _any_residual, 0, algebra, memory=False)
        if new.status == "breakdown":
            break
        values[group], vectors[:, group], norms[group] = new.values, new.vectors, new.residuals
        if not group.all():
            others = vectors[:, ~group].contiguous()
            others = algebra.times(new.vectors, -algebra.inner(new.vectors, others), add=others)
            vectors[:, ~group], norms[~group] = others, lengths(operator(others) - others * values[~group])
        active = norms > tolerances(values, vectors)
        if not active.any():
            order = values.argsort(stable=True)
            return Eigenpairs(values[order], vectors[:, order], norms[order], step, "converged")
    return found


def _any_residual(values: Tensor, _: Tensor) -> Tensor:
    return torch.full_like(values, torch.inf)


def full_basis(algebra: Columns, start: Tensor) -> Tensor:
    """As many orthonormal columns as `start`, which is overwritten, has. Noise replaces those that depend on others."""
    basis = orthonormal(algebra, start, start[:, :0])
    generator = inputs.generator(0)
    while (missing := min(start.shape[1], len(start) // algebra.span) - basis.shape[1]) > 0:
        noise = torch.randn((len(start), missing), dtype=start.dtype, generator=generator, device="cpu")
        basis = torch.cat([basis, orthonormal(algebra, noise.to(start.device), basis)], dim=1)
    return basis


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
