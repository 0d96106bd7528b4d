"""The expected total time of each way to solve, for a number of solves. It builds nothing and decides nothing."""

import math
from dataclasses import dataclass, replace

from torchmg import sparse
from torchmg.krylov.patience import DECADES
from torchmg.modules.state import Settings
from torchmg.nn.exact import largest_dense
from torchmg.operators import NativeOperator
from torchmg.operators.definite import elements
from torchmg.runtime import limits
from torchmg.setup import fill
from torchmg.setup.costs import Cost, Work
from torchmg.sparse import BlockMatrix

TRAINED_SHARE, FEWEST_ITERATIONS, LEARNING_STEPS = (0.64, 0.76), 9, 6
"""Training leaves this share of the iterations, in two dimensions and in more, but never fewer than
`FEWEST_ITERATIONS`. The gain that is still to come falls by a factor e every `LEARNING_STEPS` steps."""
LAYERWISE_UP_TO = 60
"""With the layers' gradient, the iterations stop falling after so many steps. The exact gradient may save one more."""
IMPORTING_LIGHTNING = Work(0, 50_000)
"""It is always counted, so that the choice does not depend on what the process has done before."""
DIRECT_SET_UP = Work(10, 30)
"""The work around SuperLU's own, which is the checks of the factor."""
TRYING_PLAIN_STEPS = Work(0, 100)
"""What it costs to begin with plain Krylov steps and to give them up, apart from the steps."""
MEMBERS_STEP = Work(0, 0.15)
"""What each member of a batch adds to a plain Krylov step, which follows the residual of each."""
CROSSINGS = 3
"""Where a matrix has smooth low modes, CG needs at least so many times the steps that lead across its graph."""
UNLIKE_A_MESH = 1.5
"""The fill is searched for only if a plane mesh of the same size would be solved within this factor of the best other
way. That spares the search where a direct solve has no chance."""


@dataclass(frozen=True)
class Way:
    """A set-up, by its `changes` to the options."""

    name: str
    changes: Settings
    set_up: float
    total: float
    """The expected seconds for the set-up and all solves."""
    plain_steps: float = 0
    """What is known of the steps that plain CG would need instead: about so many, or more."""
    trains: bool = False


@dataclass(frozen=True)
class Planner:
    operator: NativeOperator
    cost: Cost
    solves: int

    def seconds(self, work: Work) -> float:
        return self.cost.seconds(work, self.operator.device)

    def multigrids(self) -> list[Way]:
        """The full set-up comes first."""
        iteration = self.solves * self.seconds(self.cost.iteration)
        return [
            Way(name, changes, self.seconds(work), self.seconds(work) + iterations * iteration)
            for name, changes, work, iterations in self.cost.offers
        ]

    def trained(self) -> list[Way]:
        """The full set-up followed by training, if that would save time."""
        full = self.multigrids()[0]
        gain = self.training(self.cost.offers[0].iterations)[1]
        return [replace(full, total=full.total - gain, trains=True)] if gain else []

    def direct(self, matrix: BlockMatrix, to_beat: float) -> Way | None:
        """The direct solve of this matrix, if it fits into memory and takes fewer seconds than `to_beat`.

        A matrix that is small enough for a dense inverse always gets one, since any set-up would take longer.
        """
        size = self.operator.layout.size
        if size <= largest_dense(self.operator.device):
            return self._direct(fill.Fill(0, 0, 0))
        if self._direct(fill.of_a_plane_mesh(matrix)).total > UNLIKE_A_MESH * to_beat:
            return None
        estimate = fill.estimated(matrix)
        fits = estimate.memory <= limits.ALWAYS_FITS or 2 * estimate.memory <= limits.available()
        way = self._direct(estimate)
        if not fits or way.total >= to_beat:
            return None
        return replace(way, plain_steps=min(_steps_for_constants(matrix), CROSSINGS * estimate.depth))

    def training(self, iterations: float) -> tuple[int, float]:
        """How many training steps are worth their time for a network that needs so many iterations, and the seconds
        that they save."""
        if self.cost.training_step is None or self.operator.grid is None:
            return 0, 0.0
        share = TRAINED_SHARE[len(self.operator.grid.shape) > 2]
        saved = iterations - max(share * iterations, FEWEST_ITERATIONS)
        most = self.solves * saved * self.seconds(self.cost.iteration)
        step = self.seconds(self.cost.training_step)
        steps = min(round(LEARNING_STEPS * math.log(max(most / step / LEARNING_STEPS, 1))), LAYERWISE_UP_TO)
        gain = most * (1 - math.exp(-steps / LEARNING_STEPS)) - steps * step - self.seconds(IMPORTING_LIGHTNING)
        return (steps, gain) if gain > 0 else (0, 0.0)

    def in_plain_steps(self, way: Way) -> int:
        """How many plain Krylov steps each solve could take in the same total time."""
        step = self.seconds(self.cost.plain_step) + self.operator.layout.members * self.seconds(MEMBERS_STEP)
        return math.ceil(way.total / self.solves / step)

    def in_iterations(self, way: Way, multigrid: Way) -> float:
        """How many iterations each solve with the multigrid could take in the same total time as this way."""
        return (way.total - multigrid.set_up) / self.solves / self.seconds(self.cost.iteration)

    def _direct(self, estimate: fill.Fill) -> Way:
        set_up = estimate.factor_seconds + self.seconds(DIRECT_SET_UP)
        solve = estimate.solve_seconds + self.seconds(self.cost.direct_solve)
        return Way("a direct solve", {"coarsening": "direct"}, set_up, set_up + self.solves * solve)


def _steps_for_constants(matrix: BlockMatrix) -> float:
    """CG's steps at the condition number that the energy of a constant field shows. The true one is no smaller."""
    ones = matrix.blocks.new_ones((matrix.pattern.height, matrix.block_shape[0], 1))
    energy = float(sparse.dot(ones, sparse.multiply(matrix, ones)))
    diagonal = float(elements(matrix).real.sum())
    condition = abs(diagonal / energy) if energy else math.inf
    return math.sqrt(condition) * DECADES * math.log(10) / 2
