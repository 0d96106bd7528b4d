"""The scale on which each weight should move."""

from torch import nn

from torchmg.modules.derived import constants
from torchmg.operators import Operator
from torchmg.setup.families import family_of
from torchmg.solving.preconditioned import PreconditionedOperator

OF_A_NUMBER = 0.2
"""A single factor, such as ω, acts on every site, so it moves by this share of what other weights do."""
FROM_ZERO = 0.1
"""The size taken for weights that start at zero, which have none of their own."""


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
    shares = family_of(preconditioned.operator).step_shares(preconditioned)
    return {weight: size * shares.get(weight, 1.0) for weight, size in sizes.items()}
