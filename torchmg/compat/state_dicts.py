"""The `state_dict`s of the first two releases, which hold weights without their patterns or their structure.

The set-up that such a release made is repeated, and the network is rebuilt before the weights are loaded.
"""

import contextlib
from collections.abc import Iterator
from dataclasses import replace

from torchmg.compat import first_release
from torchmg.modules.base import detached
from torchmg.modules.derived import constants
from torchmg.modules.state import Loading, State, under
from torchmg.nn import Network
from torchmg.nn.architecture import Architecture
from torchmg.nn.hierarchy import FallbackSetUp
from torchmg.operators import CoupledOperator, NativeOperator
from torchmg.runtime import inputs
from torchmg.runtime.inputs import InputError, StateError
from torchmg.setup import policy
from torchmg.setup.families import family_of
from torchmg.setup.options import SetUp

WEIGHT = "interpolation.weight"
PLAIN_ALLOWANCE = 1000
"""The steps that plain CG is allowed, which such a `state_dict` does not record. That release allowed about so many
for a single solve on a small matrix."""


@constants()
def network_for(network: Network, loading: Loading, name: str) -> Network | None:
    """The network that the weights belong to, or None if that is the present one or cannot be found."""
    state = loading.of(name)
    path = f"{name}." if name else ""

    def fits(other: Network) -> bool:
        theirs = {key: value.shape for key, value in state.items() if key.endswith(WEIGHT)}
        mine = {key: value.shape for key, value in other.named_parameters() if key.endswith(WEIGHT)}
        signatures = ((loading.signatures.get(path + part), here) for part, here in other._structures().items())
        return theirs == mine and all(saved in (None, here) for saved, here in signatures)

    if f"levels.0.{WEIGHT}" not in state:
        return _plain_steps(network) if network.is_direct and network.choice and state else None
    is_first = network.algebraic and first_release.wrote(state)
    if not is_first and fits(network):
        return None
    with contextlib.suppress(InputError):  # The usual checks then say what does not fit.
        for other in _earlier_networks(network, state, is_first):
            if fits(other):
                other.migration = network.migration
                return other
    if is_first:
        raise StateError(
            "size mismatch: the state_dict is from the first release, and its layers are not those which that release "
            "chooses for this operator here. Load it with that release, and carry the solver over with solver.save"
        )
    return None


def _earlier_networks(network: Network, state: State, is_first: bool) -> Iterator[Network]:
    own = network.operator.approximated()
    own = own.with_zeros_kept() if isinstance(own, CoupledOperator) else own  # As in those releases.
    if not is_first:
        yield _of_second_release(network, own, state)
    if network.algebraic:  # Weights of the first release may have been saved again by the second.
        own = own.definite_approximation(network.operator.diagonal_shift).in_order(None)
        for other in first_release.networks(network, own, _as_saved(own, state), state):
            other.set_up_options, other.written_by = network.set_up_options, network.written_by
            yield other


def _of_second_release(network: Network, own: NativeOperator, state: State) -> Network:
    """It chose multigrid where a direct solve is chosen now, and its solvers changed their layers as they ran."""
    architecture, options = network.architecture, SetUp(**network.set_up_options)
    if not network.coarse_operators:
        architecture, options = Architecture(cycle=family_of(own).cycle), replace(options, coarsening="auto")
    other = policy.set_up(_as_saved(own, state), architecture, options, inputs.generator(network.seed))
    other.set_fallback(None)
    return policy.serving(other, own)


def _plain_steps(network: Network) -> Network:
    """Where `solves` now chooses a direct solve, a `state_dict` without weights was that of plain CG."""
    own = network.operator.approximated()
    options = replace(SetUp(**network.set_up_options), coarsening="none")
    plain = policy.serving(policy.set_up(detached(own), Architecture(), options, inputs.generator(network.seed)), own)
    plain.set_fallback(FallbackSetUp(PLAIN_ALLOWANCE, {"coarsening": "direct"}, guessing=True))
    plain.choice = "no set-up, as in the state_dict; a solve that is slow will switch to a direct one"
    plain.migration = network.migration
    return plain


def _as_saved(operator: NativeOperator, state: State) -> NativeOperator:
    """A copy with the couplings of the `state_dict`, since the patterns depend on them."""
    theirs = detached(operator).own_copy()
    if couplings := under(state, "operator."):
        theirs.load_state_dict(couplings, strict=False)
    return theirs.own_copy()  # Within one call a module keeps what it has derived, so this must be a new one.
