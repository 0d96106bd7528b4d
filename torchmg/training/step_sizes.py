"""The scale on which each weight should move."""

from typing import Any

from torch import nn

from torchmg import sparse
from torchmg.modules.base import reachable
from torchmg.modules.derived import constants
from torchmg.nn import Interpolation, Network
from torchmg.nn.smoothers import Smoother
from torchmg.operators import Operator
from torchmg.solving.preconditioned import PreconditionedOperator

OF_A_NUMBER = 0.2
"""A single factor, such as ω, acts on every site, so it moves by this share of what other weights do."""
OF_A_POLYNOMIAL = 0.5
FROM_ZERO = 0.1
"""The size taken for weights that start at zero, which have none of their own."""
INVERSE_ITERATIONS = 5


@constants()
def step_sizes(preconditioned: PreconditionedOperator) -> dict[nn.Parameter, float]:
    """The root mean square of each weight, or less where the optimiser's noise would lose the lowest mode."""
    parts = [*preconditioned.network.modules(), preconditioned.operator.public]
    couplings = {weight for part in parts if isinstance(part, Operator) for weight in part.parameters()}
    weights = (
        weight for weight in preconditioned.network.parameters() if weight.requires_grad and weight not in couplings
    )
    split = preconditioned.operator.split  # Each rank has an equal share of a weight, or else a copy of it.
    squares = {w: split.sum(w.abs().square().mean()) / split.size for w in weights}
    sizes = {
        w: (float(s.sqrt().nan_to_num()) or FROM_ZERO) * (1 if w.ndim else OF_A_NUMBER) for w, s in squares.items()
    }
    shares: dict[Any, float] = {}
    if preconditioned.operator.fermion:
        share = _share_for_fermions(preconditioned)
        for part in reachable(preconditioned.network):
            if isinstance(part, Interpolation | Smoother):
                shares |= dict.fromkeys(
                    part.parameters(), share if isinstance(part, Interpolation) else OF_A_POLYNOMIAL
                )
    elif isinstance(preconditioned.network, Network) and preconditioned.network.architecture.method == "unigrid":
        # A wide interpolation has little energy, so it tolerates little noise.
        fine, *coarse = (
            float(a.diagonal().real.mean()) for a in (preconditioned.operator, *preconditioned.network.coarse_operators)
        )
        shares = {
            layer.weight: energy / fine
            for layer, energy in zip(preconditioned.network.interpolations, coarse, strict=True)
        }
    return {weight: size * shares.get(weight, 1.0) for weight, size in sizes.items()}


def _share_for_fermions(preconditioned: PreconditionedOperator) -> float:
    """The factor on the steps of a fermion's interpolation weights. It falls with the lowest eigenvalue of the Schur
    complement, which inverse iteration estimates."""
    cycle, vector = preconditioned.cycle(), preconditioned.near_null_vectors()
    for _ in range(INVERSE_ITERATIONS):
        vector = cycle(sparse.scale(vector, preconditioned.operator.split.sum(sparse.dot(vector, vector)).rsqrt()))
    lowest = float(preconditioned.operator.split.sum(sparse.dot(vector, vector)).rsqrt())
    if preconditioned.iterated.is_hermitian():
        return min(10 * abs(preconditioned.operator.mass) * lowest**0.5, 0.15)  # type: ignore[arg-type]
    return min(20 * lowest, 1.0)
