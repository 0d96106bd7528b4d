"""What the policy has decided, and why. Each event prints as a sentence for a solver's `choice` or `fallbacks`."""

import math
from dataclasses import dataclass


def _for(solves: int) -> str:
    return "for 1 solve" if solves == 1 else f"for {solves:,} solves"


@dataclass(frozen=True)
class NothingToChoose:
    def __str__(self) -> str:
        return "the arguments leave nothing to choose"


@dataclass(frozen=True)
class PlainStepsChosen:
    solves: int
    instead_of: str
    allowance: int
    needed: int | None
    """The steps that a test on noise took, if one was made."""

    def __str__(self) -> str:
        found = "a solve that needs more will switch to it"
        if self.needed is not None:
            found = f"a test on noise took {self.needed}"
        return (
            f"{_for(self.solves)}, no set-up: {self.instead_of} pays only if a solve needs over {self.allowance:,} "
            f"plain steps, and {found}"
        )


@dataclass(frozen=True)
class SetUpChosen:
    solves: int
    name: str
    training_steps: int | None
    """None if there are no weights to train."""
    grounds: str
    """Why plain steps were not chosen, as one of the next four events says it."""

    def __str__(self) -> str:
        training = ""
        if self.training_steps is not None:
            training = f" and {self.training_steps} steps of training" if self.training_steps else " without training"
        return f"{_for(self.solves)}, {self.name}{training}: {self.grounds}"


@dataclass(frozen=True)
class PlainStepsTested:
    method: str
    allowance: int

    def __str__(self) -> str:
        return (
            f"a set-up pays if {self.method} needs over {self.allowance:,} steps a solve, and a test on noise showed "
            "that it does"
        )


@dataclass(frozen=True)
class PlainStepsForeseen:
    allowance: int

    def __str__(self) -> str:
        return f"a set-up pays if a solve needs over {self.allowance:,} plain steps, and the matrix shows that one does"


@dataclass(frozen=True)
class FactorIsCheap:
    def __str__(self) -> str:
        return "a factor costs less than trying plain steps would"


@dataclass(frozen=True)
class LooseRegions:
    def __str__(self) -> str:
        return "some regions of the operator are joined so weakly that plain steps would not notice their error"


@dataclass(frozen=True)
class NoDistributedSetUp:
    kind: str

    def __str__(self) -> str:
        return f"{self.kind} has no distributed set-up, which only wilson, staggered and hisq have"


@dataclass(frozen=True)
class SolveEnded:
    status: str
    iterations: int

    def __str__(self) -> str:
        endings = {"step_limit": "was given up", "converged": "still had a large error"}
        ended = endings.get(self.status, f"ended with {self.status!r}")
        return f"a solve {ended} after {self.iterations:,} iterations"


@dataclass(frozen=True)
class Replaced:
    before: str
    after: str
    cause: SolveEnded | str

    def __str__(self) -> str:
        return f"{self.after} has taken the place of {self.before}, because {self.cause}"


@dataclass(frozen=True)
class Refreshed:
    count: int
    """How many refreshes there have been, with this one."""
    before: float
    after: float
    keeps_the_weights: bool

    def __str__(self) -> str:
        what = "the same weights on the present operator" if self.keeps_the_weights else "a new set-up"
        before = f"{self.before:.0f}" if self.before < math.inf else "many more"
        return (
            f"the couplings have changed, so the solver was refreshed (refresh {self.count}) with {what}, which takes "
            f"{self.after:.0f} iterations on noise in place of {before}"
        )


@dataclass(frozen=True)
class TrainingSetAside:
    def __str__(self) -> str:
        return (
            "the couplings have changed so much that a new set-up beats the trained or loaded weights, so solves now "
            "use that. solver.network is as it was, and refresh=False solves with it"
        )


@dataclass(frozen=True)
class NotRefreshed:
    cause: str

    def __str__(self) -> str:
        return f"solves have become slow since the couplings changed, but the solver was not refreshed: {self.cause}"


@dataclass(frozen=True)
class LearnerDiscarded:
    name: str | None
    cause: SolveEnded | str

    def __str__(self) -> str:
        return f"what the {self.name} learner wrote was discarded, because {self.cause}"


@dataclass(frozen=True)
class TrainingDiscarded:
    cause: str
    has_grown: bool = False

    def __str__(self) -> str:
        if self.has_grown:
            return f"the descent was discarded, because {self.cause}; the network is as it was after growth"
        return f"the training was discarded, because {self.cause}; the network is the untrained one"


@dataclass(frozen=True)
class DiagonalShifted:
    share: float

    def __str__(self) -> str:
        return (
            "the matrix is singular or nearly so, beyond the zero modes that are known, so the network is set up with "
            f"its diagonal raised by {self.share:.0e}. A solution may hold any part along such modes; near_null can "
            "name them"
        )


def _iterations(steps: float) -> str:
    """A test on noise is short, so large numbers are extrapolated."""
    return f"{math.ceil(steps)}" if steps <= 100 else "over 100"


@dataclass(frozen=True)
class Grew:
    before: float
    after: float
    layers_with_patches: int = 0

    def __str__(self) -> str:
        steps = f"{_iterations(self.before)} to {_iterations(self.after)}"
        patches = f"; {self.layers_with_patches} of its layers smooth on patches" if self.layers_with_patches else ""
        return f"the network has grown from its errors, which took its iterations on noise from {steps}{patches}"


@dataclass(frozen=True)
class GrowthDiscarded:
    before: float
    after: float
    """Infinite if no grown network was made, or none converged."""

    def __str__(self) -> str:
        if self.after == math.inf:
            return "the network has not grown, because no further channels were found that would pay for their work"
        steps = f"{_iterations(self.after)} iterations on noise in place of {_iterations(self.before)}"
        but = ", but each costs too much more" if self.after < self.before else ""
        return f"the network has not grown, because the best grown one takes {steps}{but}"


@dataclass(frozen=True)
class NothingToGrow:
    def __str__(self) -> str:
        return "the network has not grown, because it has no coarse layers of a kind that can"


@dataclass(frozen=True)
class GrowthFailed:
    cause: str

    def __str__(self) -> str:
        return f"the network is slow, but has not grown: {self.cause}"


OfGrowth = Grew | GrowthDiscarded | NothingToGrow | GrowthFailed


@dataclass(frozen=True)
class DescentStopped:
    steps: int

    def __str__(self) -> str:
        if not self.steps:
            return "there was no descent on the weights, since this network has next to nothing to gain from it"
        return f"the descent on the weights was stopped and undone after {self.steps} steps, which saved no iterations"


@dataclass(frozen=True)
class MembersSetUp:
    def __str__(self) -> str:
        return "one set-up for this solve alone, of the batch of operators that vmap runs over"


@dataclass(frozen=True)
class Factored:
    cause: str

    def __str__(self) -> str:
        return f"a direct solve is used, since no network suits this operator: {self.cause}"


@dataclass(frozen=True)
class NoWayToSolve:
    cause: str
    obstacle: str

    def __str__(self) -> str:
        return f"no network suits this operator, since {self.cause}; and a direct solve fails too: {self.obstacle}"


@dataclass(frozen=True)
class FactorTooLarge:
    def __str__(self) -> str:
        return "the network does not suit this operator, and is kept only because a factor would not fit into memory"
