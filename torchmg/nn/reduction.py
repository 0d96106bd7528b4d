"""Iterating on the even sites alone."""

from dataclasses import replace

import torch
from torch import Tensor

from torchmg import sparse
from torchmg.krylov.problem import Iteration, Map, Pass, System
from torchmg.operators import Dirac, Staggered


def reduced_system(operator: Dirac, preconditioner: Map | None, precision: torch.dtype) -> System:
    """S z = b in double precision, and in `precision` where that is enough."""
    exact = operator.even_odd(operator.exact_dtype)

    def schur(z: Tensor) -> Tensor:
        return exact.schur(z if z.dtype == operator.exact_dtype else sparse.scale(z, 1.0, operator.exact_dtype))

    # A staggered S has the squared condition number of D, which single precision cannot iterate on.
    rough = None if isinstance(operator, Staggered) else operator.even_odd(precision).schur
    return System(schur, exact.residual, preconditioner, precision, rough_operator=rough)


def on_even_sites(operator: Dirac, reduced: System) -> System:
    """D x = f, by which a solution is judged, with the iteration done on the reduced system."""
    even_odd = operator.even_odd(operator.exact_dtype)

    def run(iteration: Iteration, residual: Tensor, targets: Tensor, limit: int) -> Pass:
        rhs = even_odd.reduce(residual)
        if (sparse.dot(rhs, rhs) <= targets.square()).all() and limit:  # the odd sites' own equations are all there is
            return Pass(even_odd.expand(sparse.zeros_like(rhs), residual), "converged", [[0.0] * len(targets)])
        done = iteration(reduced, rhs, targets, limit)
        return replace(done, x=even_odd.expand(done.x, residual))

    return System(*operator.action(operator.exact_dtype), delegate=run)
