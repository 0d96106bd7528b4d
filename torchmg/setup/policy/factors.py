"""When a direct solve takes the place of a network, because none suits the operator."""

import math
from dataclasses import replace

from torchmg.modules.base import detached
from torchmg.modules.derived import constants
from torchmg.nn import Network
from torchmg.nn.hierarchy import FallbackSetUp
from torchmg.operators import NativeOperator
from torchmg.runtime.inputs import IndefiniteError, InputError
from torchmg.setup import events
from torchmg.setup.families import family_of
from torchmg.setup.families.base import Family
from torchmg.setup.families.general import ALLOWANCE
from torchmg.setup.growth.scores import Tested
from torchmg.setup.options import SetUp
from torchmg.setup.planning import Planner
from torchmg.setup.policy.basics import serving
from torchmg.setup.policy.growth import grown, growth_of
from torchmg.setup.policy.rounds import HOPELESS
from torchmg.solving.preconditioned import PreconditionedOperator
from torchmg.solving.solution import Solution

NEAR_THE_FLOOR = 1e-7
"""A solve that stagnates below this residual has met rounding, which a factor would meet too."""


def last_resort(operator: NativeOperator, options: SetUp) -> Family | None:
    """The family whose direct solve may stand in. A user who has shaped the layers gets an error instead."""
    is_free = options.coarsening in ("auto", "direct") and not options.names_the_channels
    return family_of(operator).last_resort(operator) if is_free and not operator.split else None


def factored(family: Family, operator: NativeOperator, options: SetUp, cause: object) -> Network:
    """The direct solve, which says why it is one unless it was asked for."""
    try:
        network = family.direct(operator)
    except InputError as error:
        kind = (
            IndefiniteError if isinstance(error, IndefiniteError) or isinstance(cause, IndefiniteError) else InputError
        )
        if options.coarsening == "direct":
            raise kind(str(error)) from None
        raise kind(str(events.NoWayToSolve(_reason(cause), str(error)))) from None
    network.set_up_options = vars(options)
    if options.coarsening != "direct":
        network.choice = str(events.Factored(_reason(cause)))
        network.fallbacks += (network.choice,)
    return network


def _reason(cause: object) -> str:
    return "it is indefinite or singular" if isinstance(cause, IndefiniteError) else str(cause)


def is_next(fallback: FallbackSetUp | None, is_plain: bool = False) -> bool:
    """Whether this is the fallback of a network that may not suit its operator."""
    return fallback is not None and not is_plain and fallback.changes.get("coarsening") == "direct"


@constants()
def put_off(network: Network, spent: int) -> Network | None:
    """For a network that has spent its allowance: what to go on with, or None if it is time for the factor.

    The network may go on for as long as the factor would take, and for ever if that does not fit into memory. Where
    growth is quicker than the factor, that is tried first.
    """
    fallback, options = network.fallback_set_up(), SetUp(**network.set_up_options)
    assert fallback is not None
    iterations = _price_of_the_factor(network)
    if iterations <= max(spent, fallback.allowance):
        return None
    growth = growth_of(network, "auto" if options.grow else False)
    if any(grower.price < iterations * (options.solves or 1) for grower in growth.growers):
        network = grown(network, growth)[0]
    if iterations < math.inf:
        network.set_fallback(replace(fallback, allowance=math.ceil(iterations), guessing=True))
    else:
        network.set_fallback(None)
        network.fallbacks += () if network.is_grown else (str(events.FactorTooLarge()),)
    return network


def _price_of_the_factor(network: Network) -> float:
    """In iterations of each solve, or infinite if it does not fit into memory. This takes a search of the graph."""
    operator = detached(network.operator)
    family = family_of(operator)
    cost, matrix = family.cost(operator, SetUp()), family.factored_matrix(operator)
    if cost is None or matrix is None:
        return math.inf
    planner = Planner(operator, cost, network.set_up_options["solves"] or 1)
    direct = planner.direct(matrix, to_beat=math.inf)
    return math.inf if direct is None else direct.total / planner.solves / planner.seconds(cost.iteration)


@constants()
def after(solution: Solution, network: Network) -> Network | None:
    """The direct solve, if this solution shows that the network does not suit its operator."""
    if network.is_direct or network.krylov_alone:
        return None
    if solution.status == "indefinite":
        return _in_place_of(network, IndefiniteError())
    fallback = network.fallback_set_up()
    if fallback is None or not is_next(fallback):
        return None
    if solution.converged:
        return None
    if solution.status == "step_limit":  # A limit of the caller's that is below the allowance shows nothing.
        has_failed = solution.iterations >= ALLOWANCE
    else:
        has_failed = solution.status == "breakdown" or not solution.residual < NEAR_THE_FLOOR
    return _in_place_of(network, events.SolveEnded(solution.status, solution.iterations)) if has_failed else None


@constants()
def after_training(network: Network) -> Network:
    """A trained network is final. So it is tested at once, if it may not suit its operator."""
    if not network.operator.is_general():
        return network
    steps = Tested.of(PreconditionedOperator(network, network.operator)).steps
    if steps <= HOPELESS or steps < _price_of_the_factor(network):
        return network
    return _in_place_of(network, "a test on noise did not converge") or network


def _in_place_of(network: Network, cause: object) -> Network | None:
    own, options = network.operator.approximated(), SetUp(**network.set_up_options)
    if (family := last_resort(values := detached(own), options)) is None:
        return None
    direct = factored(family, values, options, cause)
    direct.seed, direct.migration = network.seed, network.migration
    return serving(direct, own)
