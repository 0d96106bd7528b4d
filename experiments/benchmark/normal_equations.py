"""The usual solver for twisted mass, as a baseline: even-odd CG on the normal equations, on torchmg's own kernels."""

from collections.abc import Callable

import torch
from torch import Tensor

from experiments.benchmark import peers
from torchmg import sparse
from torchmg.krylov.bicgstab import RELIABLE
from torchmg.krylov.problem import UNWATCHED, Map, Pass, System, Watch
from torchmg.operators import Wilson
from torchmg.operators.even_odd import EVEN, ODD
from torchmg.solving.checked import plain_krylov
from torchmg.solving.solution import Solution
from torchmg.sparse.backends import backend_for


def solve(operator: Wilson, f: Tensor, limit: int) -> Solution:
    """Craig's form of CG for Ŝ = A - H A⁻¹ H / 4, in single precision with reliable updates."""
    schur, adjoint = (_schur(operator, sign) for sign in (1, -1))

    def iteration(system: System, residual: Tensor, targets: Tensor, limit: int, watch: Watch = UNWATCHED) -> Pass:
        rhs = residual
        on_evens, z = operator.reduction(rhs.dtype).diagonal, sparse.zeros_like(rhs)  # The system's unknown is A x.
        residual = sparse.copy(rhs, torch.complex64)
        update, direction, squares = sparse.zeros_like(residual), adjoint(residual), sparse.dot(rhs, rhs)
        norms, peak = list[list[float]](), squares.clone()
        while len(norms) < limit:
            before, step = squares.clone(), squares / sparse.dot(direction, direction)
            sparse.advance(step, direction, schur(direction), update, residual, residual, squares)
            norms.append(squares.sqrt().tolist())
            peak, done = peak.maximum(squares), bool((squares <= targets.square()).all())
            if done or (squares < RELIABLE**2 * peak).any():
                residual.copy_(system.residual(z.add_(on_evens(update.to(rhs.dtype))), rhs))
                update.zero_(), peak.copy_(squares.copy_(sparse.dot(residual, residual)))
                if (squares <= targets.square()).all():
                    return Pass(z, "converged", norms)
            sparse.combine(adjoint(residual), squares / before, direction, out=direction)
        return Pass(z, "step_limit", norms)

    return plain_krylov(operator, f, rtol=peers.RTOL, max_iterations=limit, iteration=iteration)


def _schur(operator: Wilson, sign: int) -> Map:
    """Ŝ, or for a negative sign its adjoint, in two kernels that each apply a site term as they go."""
    dtype, cut = torch.complex64, 2 * operator.evens
    hopping, blocks = operator._hopping(dtype), operator._site_blocks(dtype)
    even, odd = (
        sparse.block_diagonal(part.contiguous() if sign > 0 else sparse.blocks.adjoint(part, False), False)
        for part in (blocks[:cut], torch.linalg.inv(blocks[cut:]))
    )
    hop: Callable = backend_for(blocks).hop

    def schur(x: Tensor) -> Tensor:
        between = hop(hopping, ODD, x, None, (1.0, 1.0), sign, sparse.Clover(odd, True))
        return hop(hopping, EVEN, between, x, (-0.25, 1.0), sign, sparse.Clover(even))

    return schur
