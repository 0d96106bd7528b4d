"""Chooses the set-up and the training that give the shortest total time for a number of solves."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch

from torchmg.krylov.patience import Patience
from torchmg.modules.derived import constants
from torchmg.nn import Network
from torchmg.nn.architecture import Architecture
from torchmg.nn.hierarchy import FallbackSetUp
from torchmg.operators import NativeOperator
from torchmg.runtime import inputs
from torchmg.runtime.inputs import InputError
from torchmg.setup import costs
from torchmg.setup.lifting import definite_set_up, first_candidate
from torchmg.setup.networks import SetUp, by_geometry, set_up
from torchmg.solving.preconditioned import PreconditionedOperator
from torchmg.training.options import LAYERWISE_UP_TO

USUAL_SOLVES = 12
"""What the choice of a learner assumes if the number is not given: the columns of a propagator."""
PROBED_SOLVES = 8
"""For so many solves or more, plain Krylov steps are first tried on noise. For fewer that would cost too much, so the
first solve itself is the trial."""
TRAINED_SHARE, FEWEST_ITERATIONS, LEARNING_STEPS = (0.64, 0.76), 9, 10
"""Training leaves this share of the iterations, in two dimensions and in more, but never fewer than
`FEWEST_ITERATIONS`. The gain that is still to come falls by a factor e every `LEARNING_STEPS` steps."""
PROBE_LIMIT = 100


@dataclass(frozen=True)
class Way:
    """A set-up, by its `changes` to the options, with the expected cost of it and of all solves."""

    name: str
    changes: dict[str, Any]
    cost: float


@dataclass(frozen=True)
class Planner:
    operator: NativeOperator
    architecture: Architecture
    options: SetUp
    solves: int

    def set_up(self, changes: dict[str, Any], generator: torch.Generator) -> Network:
        options = replace(self.options, **changes)
        return definite_set_up(self.operator, lambda D: set_up(D, self.architecture, options, generator))

    @property
    def is_free(self) -> bool:
        """Whether the caller has left the kind of network open."""
        usual = replace(self.options, learner="auto", precision="auto") == SetUp()
        usual = usual and self.architecture == Architecture(cycle="K" if self.operator.fermion else "V")
        return usual and self.options.learner in ("auto", None) and (self.operator.has_entries or self.operator.fermion)

    @property
    def on_lattice(self) -> bool:
        if self.operator.fermion or self.operator.grid is None:  # A matrix is not assembled before memory is checked.
            return False
        return by_geometry(first_candidate(self.operator), self.options)

    def ways(self) -> list[Way]:
        """The set-ups that are possible for this operator. The full one comes first."""
        family, numbers = costs.family_of(self.operator), costs.numbers_of(self.operator)
        offers: list[tuple[str, dict[str, Any], costs.SetUpCost]] = [("the full set-up", {}, family.full)]
        if family.quick and (self.operator.fermion or self.on_lattice):
            offers.append(("the quick set-up", {"start": "quick"}, family.quick))
        if self.options.learner == "auto" and (stem := self._learners_stem()):
            for ending, offer in family.learners.items():
                offers.append((f"the {stem}{ending} learner", {"learner": stem + ending}, offer))
        iteration = self.solves * family.iteration.of(numbers)
        return [Way(name, changes, cost.of(numbers) + count * iteration) for name, changes, (cost, count) in offers]

    def training(self, iterations: float) -> tuple[int, float]:
        """How many training steps are worth their time for a network that needs so many iterations, and the time that
        they save."""
        numbers, shape = costs.numbers_of(self.operator), self.operator.grid.shape  # type: ignore[union-attr]
        saved = iterations - max(TRAINED_SHARE[len(shape) > 2] * iterations, FEWEST_ITERATIONS)
        most, step = self.solves * saved * costs.HERMITIAN.iteration.of(numbers), costs.TRAINING_STEP.of(numbers)
        steps = min(round(LEARNING_STEPS * math.log(max(most / step / LEARNING_STEPS, 1))), LAYERWISE_UP_TO)
        gain = most * (1 - math.exp(-steps / LEARNING_STEPS)) - steps * step - costs.IMPORTING_LIGHTNING
        return (steps, gain) if gain > 0 else (0, 0.0)

    def in_plain_steps(self, cost: float) -> int:
        """How many plain Krylov steps each solve could take in the same total time."""
        return math.ceil(
            cost / self.solves / costs.family_of(self.operator).plain_step.of(costs.numbers_of(self.operator))
        )

    def _learners_stem(self) -> str | None:
        """The name that the pretrained learners for such an operator share."""
        operator = self.operator
        if getattr(operator, "csw", 0) and operator.fermion:  # "wilson-4d" helps only clover without a twist.
            return "wilson-4d" if operator.field_shape[-2:] == (4, 3) and not getattr(operator, "mu", 0) else None
        if not (operator.kind == "covariant_laplacian" and operator.dtype.is_complex and self.on_lattice):
            return None
        colours, quaternion = operator.field_shape[-1], operator.matrix(operator.exact_dtype).quaternion
        group = "u1" if colours == 1 else "su2" if quaternion else None
        return f"{group}-2d" if group and len(operator.field_shape) == 3 else None


@constants()
def without_set_up(planner: Planner, generator: torch.Generator, steps: int | None) -> Network:
    """Plain CG for a split operator that is no fermion, with a warning. A network that was asked for is refused."""
    cause = f"{planner.operator.kind} has no distributed set-up, which only wilson, staggered and hisq have"
    if steps or not planner.is_free:
        raise InputError(f"{cause}; give no options of the network or its training, or fit it on one rank")
    network = planner.set_up({"coarsening": "none"}, generator)
    network.choice = f"no set-up: {cause}"
    network.fallbacks += (f"{cause}, so it is solved by {network.extra_repr()}",)
    inputs.warn(network.fallbacks[-1])
    return network


@constants()
def planned(
    planner: Planner, generator: torch.Generator, steps: int | None, *, told: bool, trainable: bool
) -> tuple[Network, int | None]:
    """The untrained network, and how many steps to train it for. Unless the user has `told` the number of solves, only
    a learner is chosen."""
    if not planner.is_free or steps or (steps is None and not told):
        network = planner.set_up({}, generator)
        network.choice = "the arguments leave nothing to choose" if told else None
        return network, steps or (0 if told else steps)
    full, *_ = ways = [way for way in planner.ways() if told or "start" not in way.changes]
    best = min(ways, key=lambda way: way.cost)
    if not told:
        return planner.set_up(best.changes, generator), 0
    trainable = trainable and steps is None and planner.on_lattice and not planner.operator.is_singular()
    trains = trainable and full.cost - planner.training(costs.HERMITIAN.full.iterations)[1] < best.cost
    best, occasion = full if trains else best, f"for {planner.solves:,} solve{'s' * (planner.solves > 1)}"
    allowance = planner.in_plain_steps(best.cost)
    plain, probed = planner.set_up({"coarsening": "none"}, generator), planner.solves >= PROBED_SOLVES
    needed = (
        PreconditionedOperator(plain, plain.operator).probe(2 * allowance, Patience(allowance, True)) if probed else 0
    )
    if needed <= allowance:
        changes = {"coarsening": planner.options.coarsening, **best.changes}
        reserve = FallbackSetUp(allowance, changes, guessing=True)
        plain.set_fallback(reserve.settled() if probed else reserve)
        found = f"a trial on noise took {needed}" if probed else "a solve that needs more will switch to it"
        plain.choice = (
            f"{occasion}, no set-up: {best.name} pays only if a solve needs over {allowance:,} plain steps, and {found}"
        )
        return plain, 0
    name = plain.extra_repr()
    del plain
    network, steps = planner.set_up(best.changes, generator), 0
    if trains and not network.operator.is_approximation:
        steps = planner.training(
            min(PreconditionedOperator(network, network.operator).probe(PROBE_LIMIT), PROBE_LIMIT)
        )[0]
    training = f" and {steps} steps of training" if steps else " without training"
    network.choice = (
        f"{occasion}, {best.name}{training}: a set-up pays if {name} needs over {allowance:,} steps a solve, and a "
        "trial on noise showed that it does"
    )
    return network, steps
