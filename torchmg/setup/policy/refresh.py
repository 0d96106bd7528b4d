"""A solver whose couplings change from one solve to the next, and when it gets a new set-up.

The user's network is never changed or replaced, since optimisers, DDP and averages of weights rely on the tensors of a
model. A new set-up becomes its *successor*, which is kept beside it as a cache is, and serves its solves until its
weights are changed. All decisions come from counts of iterations and the estimates of `costs`, and none from a clock.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast
from weakref import WeakKeyDictionary

from torch import Tensor, nn

from torchmg import sparse
from torchmg.krylov.patience import Patience
from torchmg.modules.base import detached, is_ours, tensors_in
from torchmg.modules.computed import computed_names
from torchmg.modules.derived import constants, is_tracked
from torchmg.nn import Network
from torchmg.operators import CoupledOperator, NativeOperator, Operator
from torchmg.operators.custom import Adapter
from torchmg.runtime import transforms
from torchmg.runtime.inputs import InputError
from torchmg.setup import events, policy
from torchmg.setup.costs import Work
from torchmg.setup.families import family_of
from torchmg.setup.options import SetUp
from torchmg.setup.policy.basics import serving, steps_of, weights_stamp
from torchmg.setup.policy.growth import is_set_up_with_growth
from torchmg.setup.policy.paces import SLOWER, pace_of
from torchmg.solving.gradients import differentiable_solution
from torchmg.solving.preconditioned import PreconditionedOperator
from torchmg.solving.request import Request
from torchmg.solving.solution import Solution, doubts_in, joined

DRIFT_STEPS, RISE = 2, 1.1
"""Couplings count as drifting after so many operators in a row whose solves were quick, had just been quick, or took
this factor longer than the last. Otherwise the operators may be unrelated, and a set-up would be lost at once."""
WORTHWHILE = 1.2
"""A set-up that saves a smaller factor was in vain, and the next one waits twice as long."""
GROWTH_SOLVES = 30
"""About what growth adds to a set-up, in solves."""
FAR_SLOWER = 3
"""A network that cannot be set up again gets a warning once solves take so many times their first count."""
PROBE_MARGIN = 4
"""The network in service is tested on noise for at most so many times the steps of the new one."""
COMPOSED = "its network is not as fit built it. Build that again for the present operator"


@dataclass(frozen=True)
class Upkeep:
    """What solves have shown about a user's network. `paces` says what a pace is."""

    weights: object
    """The stamp of the user's weights, for which all else here holds."""
    origin: object
    """The stamp of the operator that they were set up for, if that is known."""
    fitted_to: object
    """The stamp of the operator that the network in service was set up for, or was last found good enough for."""
    successor: Network | None = None
    event: events.Refreshed | None = None
    """How the successor came about."""
    reference: float | None = None
    """The pace of the network in service when it was fresh."""
    last: object = None
    """The stamp of the last solve's operator."""
    last_pace: float = math.inf
    drift: int = 0
    """How many operators in a row have looked like drift."""
    is_slow: bool = False
    waste: float = 0.0
    """The iterations beyond those of a fresh network, in units of a set-up's cost."""
    threshold: int = 1
    """The waste that calls for a set-up."""
    has_warned: bool = False

    @property
    def is_due(self) -> bool:
        """Waiting until the waste equals the cost never loses more than a factor of two, whatever comes next."""
        is_drifting = self.drift >= DRIFT_STEPS * self.threshold
        return self.waste >= self.threshold or (self.is_slow and is_drifting)


_upkeep: WeakKeyDictionary[nn.Module, Upkeep] = WeakKeyDictionary()
"""Entries are replaced whole, so threads that share a solver can at worst lose a count or a set-up."""


def applies_to(preconditioned: PreconditionedOperator, owns: bool) -> bool:
    """A network that `owns` its operator needs watching only if that follows a tensor. A factor updates itself."""
    network, operator = preconditioned.network, preconditioned.operator
    has_couplings = isinstance(operator, CoupledOperator) or (isinstance(operator, Adapter) and operator.has_entries)
    if operator.split or not has_couplings or (owns and not _follows(operator)):
        return False
    return not isinstance(network, Network) or bool(network.coarse_operators) or (network.is_direct and not owns)


def note_fitted(network: Network) -> None:
    """Records that the network suits the couplings that its operator has now, unless more is known about it."""
    if network not in _upkeep and applies_to(PreconditionedOperator(network, network.operator), owns=True):
        stamp = _stamp(network.operator)
        _upkeep[network] = Upkeep(weights_stamp(network), stamp, stamp)


def has_drifted(network: Network) -> bool:
    """Whether its operator follows tensors that may have changed since the weights were made or tested."""
    if not _follows(network.operator):
        return False
    origin = _known(network).origin
    return origin is None or origin != _stamp(network.operator)


def last_refresh(network: nn.Module, operator: NativeOperator) -> events.Refreshed | None:
    """What gave the network the successor that would solve with this operator, if it has one."""
    if network not in _upkeep or _upkeep[network].event is None:
        return None
    upkeep = _known(network)
    return None if _stamp(operator) == upkeep.origin else upkeep.event


def in_service(network: nn.Module) -> nn.Module:
    """The network that solves with this one's own operator: itself, or its successor."""
    if not (isinstance(network, Network) and last_refresh(network, network.operator)):
        return network
    operator, successor = network.operator.approximated(), _known(network).successor
    return serving(successor, operator) if successor is not None and _fits(successor, operator) else network


@dataclass
class Refreshing:
    """One solve with a user's network and an operator that may have changed."""

    given: PreconditionedOperator
    owns: bool
    request: Request
    rhs: Tensor

    def __post_init__(self) -> None:
        self.stamp = _stamp(self.given.operator)
        self.upkeep = _known(self.given.network)
        self.refreshes: tuple[str, ...] = ()
        """The refreshes that this solve has made, which need no warning."""
        self.warnings: tuple[str, ...] = ()

    def solve(self, start: Tensor | None) -> tuple[Solution, nn.Module]:
        """The solution, and the user's network. That is another one only if it was provisional."""
        network = self.given.network
        if self.stamp == self.upkeep.origin:
            solution, network = self._with_given_network(start)
            if self.upkeep.successor is None and self.upkeep.fitted_to == self.stamp:
                self._count(solution)
        elif _is_as_built(network):
            solution = self._with_refreshes(start)
            solution = replace(solution, choice=str(self.upkeep.event) if self.upkeep.event else None)
        else:
            solution = self._with_given_network(start)[0]
            self._watch(solution)
        _upkeep[self.given.network] = self.upkeep
        return replace(solution, fallbacks=solution.fallbacks + self.warnings), network

    def _with_given_network(self, start: Tensor | None) -> tuple[Solution, nn.Module]:
        network = self.given.network
        if self.owns and isinstance(network, Network):
            return policy.solve(network, self.request, self.rhs, start)
        return differentiable_solution(self.given, self.request, self.rhs, start), network

    def _watch(self, solution: Solution) -> None:
        """For a network that only its user can set up again."""
        upkeep, pace = self.upkeep, pace_of(solution)
        if upkeep.reference is None:
            self.upkeep = replace(upkeep, reference=pace, fitted_to=self.stamp)
            return
        is_slow = solution.iterations > self._good_enough and (pace or 0) > FAR_SLOWER * upkeep.reference
        if is_slow and self.stamp != upkeep.fitted_to:
            self._warn_once(events.NotRefreshed(COMPOSED))

    def _warn_once(self, event: events.NotRefreshed) -> None:
        if not self.upkeep.has_warned:
            self.warnings += (str(event),)
        self.upkeep = replace(self.upkeep, has_warned=True)

    def _with_refreshes(self, start: Tensor | None) -> Solution:
        if self.upkeep.is_due and self.stamp != self.upkeep.fitted_to:
            self._refresh()
        present, patience = self._present(), self._patience()
        first = differentiable_solution(present, replace(self.request, gives_up=patience), self.rhs, start)
        self._count(first)
        if patience is None or first.iterations >= self.request.limit or not self._has_failed(first):
            return first
        self._refresh()
        with constants():  # A slow network can leave huge parts along zero modes that are not known.
            is_usable = first.status in ("step_limit", "converged") and not present.definite.has_unknown_zero_modes()
        start = first.x.detach() if is_usable else start
        rest = differentiable_solution(self._present(), self.request.after(first.iterations), self.rhs, start)
        self._count(rest)
        return joined(first, rest)

    def _has_failed(self, solution: Solution) -> bool:
        """Whether the solve has ended in a way that a better network may cure."""
        if solution.status in ("converged", "stagnation"):
            return self.upkeep.is_slow and (not solution.converged or bool(doubts_in(solution)))
        return True

    def _present(self) -> PreconditionedOperator:
        """The network in service. A successor's weights are put on the present operator, if they fit it."""
        successor, operator = self.upkeep.successor, self.given.operator
        if successor is None or not successor.operator.is_like(operator):
            return self.given
        if not _fits(successor, operator):
            return PreconditionedOperator(successor, operator)
        served = serving(successor, operator)
        return PreconditionedOperator(served, served.operator.approximated())

    def _patience(self) -> Patience | None:
        """A solve is given up once going on would cost more than a set-up, if its limit leaves room for another."""
        upkeep = self.upkeep
        usual, half = upkeep.reference or self._good_enough, self.request.limit // 2
        if self.stamp == upkeep.fitted_to or half < 2 * usual:
            return None
        affordable = max(2 * usual, usual + (upkeep.threshold - upkeep.waste) * self._price)
        return Patience(math.ceil(min(affordable, half)), guessing=True)

    @property
    def _good_enough(self) -> int:
        return family_of(self.given.operator).good_enough

    @cached_property
    def _price(self) -> float:
        """What a set-up costs, in iterations for all the right-hand sides and for their derivatives."""
        network, operator = cast(Network, self.given.network), self.given.operator
        cost = None
        with constants(), suppress(InputError):
            cost = family_of(network.operator).cost(detached(network.operator), SetUp(learner=None))
        if cost is None:  # No set-up is possible.
            return math.inf
        columns = max(self.rhs.numel() // operator.layout.size, 1)
        one_column = cost.seconds(cost.iteration, operator.device)
        all_columns = cost.seconds(Work(columns * cost.iteration.applications, cost.iteration.calls), operator.device)
        set_up = cost.seconds(cost.offers[0].work, operator.device)
        if is_set_up_with_growth(network):
            set_up += GROWTH_SOLVES * self._good_enough * one_column
        solves = 2 if transforms.tracked(self.rhs) or is_tracked(operator) else 1
        return set_up / (solves * all_columns)

    def _count(self, solution: Solution) -> None:
        upkeep, pace = self.upkeep, pace_of(solution)
        if pace is None:
            return
        if self.stamp == upkeep.fitted_to:  # A hard right-hand side is no reason for another set-up.
            self.upkeep = replace(upkeep, reference=upkeep.reference or pace, last=self.stamp, last_pace=pace)
            return
        reference = upkeep.reference or min(pace, self._good_enough)
        if min(solution.history) < policy.TELLING * solution.history[0]:
            reference = min(reference, pace)
        is_slow = pace > SLOWER * reference
        drift = upkeep.drift
        if self.stamp != upkeep.last:
            drift = drift + 1 if not (is_slow and upkeep.is_slow) or pace > RISE * upkeep.last_pace else 0
        # The operator may have become easier, so a pace that was never good counts as waste too.
        wasted = solution.iterations * max(1 - min(reference, self._good_enough) / pace, 0)
        self.upkeep = replace(
            upkeep,
            reference=reference,
            last=self.stamp,
            last_pace=pace,
            drift=drift,
            is_slow=is_slow,
            waste=upkeep.waste + (wasted and wasted / self._price),
        )

    @constants()
    def _refresh(self) -> None:
        """Sets a network up for the present operator. It takes over, unless the one in service is as good."""
        network, old = cast(Network, self.given.network), self.upkeep
        operator = detached(self.given.operator).own_copy()
        self.upkeep = replace(
            old, fitted_to=self.stamp, reference=None, drift=0, is_slow=False, waste=0.0,
            threshold=2 * old.threshold,
        )  # fmt: skip
        try:
            best = policy.set_up_like(network, operator, {"solves": None}, network.seed)
        except InputError as error:
            self._warn_once(events.NotRefreshed(f"a new set-up has failed ({error})"))
            return
        after, keeps_the_weights = steps_of(best, policy.REPLACEMENT_PROBE), False
        limit = int(min(after, policy.REPLACEMENT_PROBE))
        before = self._present().constant().probe(PROBE_MARGIN * limit)
        if not self.owns and old.successor is None and _fits(network, operator):
            carried = serving(detached(network), operator)
            if (steps := steps_of(carried, limit)) <= min(after, limit):
                best, after, keeps_the_weights = carried, steps, True
        if before <= min(after, limit):
            return
        were_the_users = old.event is None or old.event.keeps_the_weights
        if were_the_users and not keeps_the_weights and network.untrained_weights != old.weights:
            self.warnings += (str(events.TrainingSetAside()),)
        event = events.Refreshed(old.event.count + 1 if old.event else 1, before, after, keeps_the_weights)
        threshold = 1 if before >= WORTHWHILE * after and after < math.inf else self.upkeep.threshold
        self.upkeep = replace(self.upkeep, successor=best, event=event, threshold=threshold)
        self.refreshes += (str(event),)


def _follows(operator: NativeOperator) -> bool:
    """Whether it reads tensors that an optimiser may change."""
    return any(map(transforms.carries_derivative, tensors_in(operator)))


def _known(network: nn.Module) -> Upkeep:
    """What is known starts anew once the user has changed the weights, for example by training or loading."""
    upkeep = _upkeep.get(network)
    if not isinstance(network, Network):
        return upkeep or Upkeep(None, None, None)
    weights = weights_stamp(network)
    if upkeep is not None and upkeep.weights == weights:
        return upkeep
    origin = (upkeep and upkeep.origin) if _follows(network.operator) else _stamp(network.operator)
    return Upkeep(weights, origin, origin)


@constants()
def _stamp(operator: NativeOperator) -> object:
    """Equal for operators with equal couplings, whether those are followed or copied."""
    source = operator.explicit() if isinstance(operator, Adapter) and operator.has_entries else operator.approximated()
    if not isinstance(source, CoupledOperator) or source.split:
        return None
    # A batch would describe its members one by one.
    settings, tensors = (source._structure(), source._state()) if source.layout.members else source.describe()
    return settings, sparse.fingerprints(tensors.values())


def _is_as_built(network: nn.Module) -> bool:
    """Whether a new set-up would make a network like this one, apart from its weights."""
    if type(network) is not Network or network.wiring() != network.wiring_as_built:
        return False
    parts = [part for part in network.modules() if not isinstance(part, Operator)]
    if any(transforms.has_hooks(part) or computed_names(part) for part in parts):
        return False
    smoothers = (getattr(level, "smoother", None) for level in network.levels)
    return network.architecture.smoother is not None or all(part is None or is_ours(part) for part in smoothers)


@constants()
def _fits(network: Network, operator: NativeOperator) -> bool:
    """Whether the network's layers can be formed from this operator."""
    old = network.operator
    new = detached(operator).ordered_like(old)
    if not (new.is_like(old) and new.has_pattern_of(old)):
        return False
    if new.fermion:
        return True
    if detached(old).is_general() or new.is_general():
        return detached(old).is_general() and new.is_general()
    new = new.definite_approximation(old.diagonal_shift)
    is_quaternion = new.matrix(new.exact_dtype).quaternion
    return new.is_hermitian() and all(layer.quaternion == is_quaternion for layer in network.interpolations)
