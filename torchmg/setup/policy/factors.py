"""When a direct solve takes the place of a network, because none suits the operator.

That can show at three times: in the set-up (`instead_of_a_set_up`), in training (`after_training`), and in a solve.
There a slow network is first offered more time (`with_more_time`), and is replaced if it fails (`after_a_solve`).
"""

import math
from dataclasses import replace

from torchmg.modules.base import detached
from torchmg.modules.derived import constants
from torchmg.nn import Network
from torchmg.operators import NativeOperator
from torchmg.runtime.inputs import IndefiniteError, InputError
from torchmg.setup import events
from torchmg.setup.families import family_of
from torchmg.setup.growth.scores import Tested
from torchmg.setup.options import SetUp
from torchmg.setup.planning import Planner
from torchmg.setup.policy.basics import serving, weights_stamp
from torchmg.setup.policy.growth import grown, growth_of
from torchmg.setup.policy.rounds import HOPELESS
from torchmg.solving.preconditioned import PreconditionedOperator
from torchmg.solving.solution import Solution

NEAR_THE_FLOOR = 1e-7
"""A solve that stagnates below this residual has met rounding, which a factor would meet too."""
SLOW_ITERATION = 4
"""An iteration of a slow solve costs so many usual ones, since GCR then keeps many directions."""
LONGEST_WAIT = 500
"""A factor that fits into memory is never put off for more iterations, since its price is only a rough estimate."""
INDEFINITE = "it is indefinite or singular"


def instead_of_a_set_up(operator: NativeOperator, options: SetUp, refusal: InputError) -> Network:
    """The direct solve, for an operator whose set-up has ended with this error. That is raised if there may be none."""
    is_indefinite = isinstance(refusal, IndefiniteError)
    try:
        network = _factored(operator, options, INDEFINITE if is_indefinite else str(refusal))
    except InputError as error:
        raise (IndefiniteError if is_indefinite else type(error))(str(error)) from None
    if network is None:
        raise refusal
    return network


@constants()
def after_training(network: Network) -> Network:
    """A trained network is final. So it is tested at once, and replaced if it hardly converges."""
    if not network.operator.is_general():
        return network
    steps = Tested.of(PreconditionedOperator(network, network.operator)).steps
    if steps <= HOPELESS or _price_of_the_factor(network) == math.inf:
        return network
    return _in_place_of(network, "a test on noise did not converge") or network


def is_the_fallback_of(network: Network) -> bool:
    """Whether it has layers that a direct solve is to replace if they fail."""
    fallback = network.fallback_set_up()
    return fallback is not None and not network.krylov_alone and fallback.changes.get("coarsening") == "direct"


@constants()
def with_more_time(network: Network) -> Network | None:
    """For a network that has spent its allowance: itself with a larger one, or None if it is time for the factor.

    It may go on for as long as the factor would take, and for ever if that does not fit into memory. Where growth is
    quicker than the factor, it grows first.
    """
    fallback, options = network.fallback_set_up(), SetUp(**network.set_up_options)
    assert fallback is not None
    price = _price_of_the_factor(network)
    if fallback.guessing or price <= fallback.allowance:  # Only an allowance that has been raised lets a solve guess.
        return None
    growth = growth_of(network, "auto" if options.grow else False)
    if any(grower.price < price * (options.solves or 1) for grower in growth.growers):
        network = grown(network, growth)[0]
    if price < math.inf:
        network.set_fallback(replace(fallback, allowance=math.ceil(min(price, LONGEST_WAIT)), guessing=True))
    else:
        network.set_fallback(None)
        network.fallbacks += () if network.is_grown else (str(events.FactorTooLarge()),)
    return network


@constants()
def after_a_solve(solution: Solution, network: Network) -> Network | None:
    """The direct solve, if this solution, which has stopped before the caller's limit, shows that the network fails."""
    if solution.converged or network.krylov_alone:
        return None
    if solution.status == "indefinite":
        return _in_place_of(network, INDEFINITE)
    is_far_off = solution.status != "stagnation" or not solution.residual < NEAR_THE_FLOOR
    cause = str(events.SolveEnded(solution.status, solution.iterations))
    if is_far_off and is_the_fallback_of(network):
        return _in_place_of(network, cause)
    if not (is_far_off and detached(network.operator).has_unknown_zero_modes()):
        return None
    # Its diagonal was raised to cover zero modes, but that also hides eigenvalues that are slightly negative.
    try:
        return _in_place_of(network, cause)
    except InputError:  # The operator is singular after all, or its factor too large.
        return None


def _price_of_the_factor(network: Network) -> float:
    """In iterations of each solve, or infinite if it does not fit into memory. This takes a search of the graph."""
    operator = detached(network.operator)
    family = family_of(operator)
    cost, matrix = family.cost(operator, SetUp()), family.factored_matrix(operator)
    if cost is None or matrix is None:
        return math.inf
    planner = Planner(operator, cost, network.set_up_options["solves"] or 1)
    if (direct := planner.direct(matrix, to_beat=math.inf)) is None:
        return math.inf
    return direct.total / planner.solves / (SLOW_ITERATION * planner.seconds(cost.iteration))


def _in_place_of(network: Network, cause: str) -> Network | None:
    """The direct solve for this network's operator, if there may be one."""
    own = network.operator.approximated()
    if (direct := _factored(detached(own), SetUp(**network.set_up_options), cause)) is None:
        return None
    direct.seed, direct.migration = network.seed, network.migration
    return serving(direct, own)


def _factored(operator: NativeOperator, options: SetUp, cause: str) -> Network | None:
    """It says why it is a direct solve, unless the user asked for one. None if the family has no last resort for this
    operator, or the user has said what the layers are to hold."""
    is_free = options.coarsening in ("auto", "direct") and not options.names_the_channels and not operator.split
    if not is_free or (family := family_of(operator).last_resort(operator)) is None:
        return None
    is_asked_for = options.coarsening == "direct" and options.solves is None
    try:
        network = family.direct(operator)
    except InputError as error:
        raise error if is_asked_for else type(error)(str(events.NoWayToSolve(cause, str(error)))) from None
    network.set_up_options = vars(options)
    network.untrained_weights = weights_stamp(network)
    if not is_asked_for:
        network.choice = str(events.Factored(cause))
        network.fallbacks += (network.choice,)
    return network
