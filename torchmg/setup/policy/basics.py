"""What every part of the policy does with a network."""

from torchmg import sparse
from torchmg.modules.derived import constants
from torchmg.nn import Network
from torchmg.operators import NativeOperator
from torchmg.runtime import transforms
from torchmg.solving.preconditioned import PreconditionedOperator


def steps_of(network: Network, limit: float) -> float:
    """The Krylov steps that it needs on noise, or infinity if they are more than the limit."""
    return PreconditionedOperator(network, network.operator).probe(int(limit))


@constants()
def weights_stamp(network: Network) -> object:
    """Plain values that change whenever one of its weights or the kind of a smoother does."""
    weights = [*map(transforms.values_of, network.parameters())]
    smoothers = [type(getattr(level, "smoother", None)).__name__ for level in network.levels]
    return smoothers, [weight.device.type for weight in weights], sparse.fingerprints(weights)


def serving(network: Network, operator: NativeOperator) -> Network:
    """The same weights on the user's operator, which may carry derivatives. They were set up on its values."""
    ordered = operator.approximated().ordered_like(network.operator)
    return network.on(ordered.definite_approximation(network.operator.diagonal_shift), shared=True)
