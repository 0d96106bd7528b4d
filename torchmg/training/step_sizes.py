"""The scale on which each weight should move."""

from typing import Any

from torch import nn

from torchmg import sparse
from torchmg.derived import constants
from torchmg.module import reachable
from torchmg.nn import Interpolation, Network, Preconditioner
from torchmg.nn.smoothers import Smoother
from torchmg.operators import Operator

OF_A_NUMBER = 0.2
"""A single factor, such as ω, acts on every site, so it moves by this share of what other weights do."""
OF_A_POLYNOMIAL = 0.5
FROM_ZERO = 0.1
"""The size taken for weights that start at zero, which have none of their own."""
INVERSE_ITERATIONS = 5


@constants()
def step_sizes(pair: Preconditioner) -> dict[nn.Parameter, float]:
    """The root mean square of each weight, or less where the optimiser's noise would lose the lowest mode."""
    parts = [*pair.network.modules(), pair.operator.public]
    couplings = {weight for part in parts if isinstance(part, Operator) for weight in part.parameters()}
    weights = (weight for weight in pair.network.parameters() if weight.requires_grad and weight not in couplings)
    split = pair.operator.split  # Each rank has an equal share of a weight, or else a copy of it.
    squares = {w: split.sum(w.abs().square().mean()) / split.size for w in weights}
    sizes = {
        w: (float(s.sqrt().nan_to_num()) or FROM_ZERO) * (1 if w.ndim else OF_A_NUMBER) for w, s in squares.items()
    }
    shares: dict[Any, float] = {}
    if pair.operator.fermion:
        share = _share_for_fermions(pair)
        for part in reachable(pair.network):
            if isinstance(part, Interpolation | Smoother):
                shares |= dict.fromkeys(
                    part.parameters(), share if isinstance(part, Interpolation) else OF_A_POLYNOMIAL
                )
    elif isinstance(pair.network, Network) and pair.network.architecture.method == "unigrid":
        # A wide interpolation has little energy, so it tolerates little noise.
        fine, *coarse = (float(a.diagonal().real.mean()) for a in (pair.operator, *pair.network.coarse_operators))
        shares = {
            layer.weight: energy / fine for layer, energy in zip(pair.network.interpolations, coarse, strict=True)
        }
    return {weight: size * shares.get(weight, 1.0) for weight, size in sizes.items()}


def _share_for_fermions(pair: Preconditioner) -> float:
    """The factor on the steps of a fermion's interpolation weights. It falls with the lowest eigenvalue of the Schur
    complement, which inverse iteration estimates."""
    cycle, vector = pair.cycle(), pair.near_null_vectors()
    for _ in range(INVERSE_ITERATIONS):
        vector = cycle(sparse.scale(vector, pair.operator.split.sum(sparse.dot(vector, vector)).rsqrt()))
    lowest = float(pair.operator.split.sum(sparse.dot(vector, vector)).rsqrt())
    if pair.iterated.is_hermitian():
        return min(10 * abs(pair.operator.mass) * lowest**0.5, 0.15)  # type: ignore[arg-type]
    return min(20 * lowest, 1.0)
