"""What each way of solving is expected to cost, from counts of the operator's numbers. No clock is read.

The unit is a millisecond of two processor cores. The coefficients are fitted to times over several sizes and kinds of
operator; the benchmark's `choice` suite shows how well they choose. Only their ratios matter.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

from torchmg.operators import NativeOperator
from torchmg.setup import memory

IMPORTING_LIGHTNING = 2500.0
"""The time that importing Lightning takes. It is always counted, so that the choice does not depend on what the process
has done before."""
FIELD_PASSES = 4
"""The vectors of a CG step cost as much as so many fields' numbers in the matrix."""


class Cost(NamedTuple):
    fixed: float
    """The time that does not grow with the operator, which is mostly Python's."""
    per_million: float

    def of(self, numbers: float) -> float:
        return self.fixed + self.per_million * numbers / 1e6


class SetUpCost(NamedTuple):
    cost: Cost
    iterations: float
    """The iterations that a solve to 1e-8 then takes."""


@dataclass(frozen=True)
class Family:
    plain_step: Cost
    iteration: Cost
    """The cost of an iteration with a network."""
    full: SetUpCost
    quick: SetUpCost | None = None
    learners: dict[str, SetUpCost] = field(default_factory=dict)
    """The keys are the endings of the pretrained learners' names, such as "-direct"."""


TRAINING_STEP = Cost(20, 16)
"""The cost of a training step with the layers' gradient."""
HERMITIAN = Family(
    plain_step=Cost(0.05, 0.33),
    iteration=Cost(0.25, 1.05),
    full=SetUpCost(Cost(60, 68), 15),
    quick=SetUpCost(Cost(48, 42), 27),
    learners={"-direct": SetUpCost(Cost(85, 94), 12), "": SetUpCost(Cost(130, 133), 11)},
)
FERMIONS = {
    ("wilson", 2): Family(Cost(0.4, 3), Cost(1.8, 34), SetUpCost(Cost(250, 700), 8)),
    ("wilson", 4): Family(
        Cost(0.4, 3.4), Cost(0.8, 31), SetUpCost(Cost(330, 3200), 14), learners={"": SetUpCost(Cost(300, 2200), 15)}
    ),
    ("staggered", 2): Family(
        Cost(0.08, 1.7), Cost(0.7, 55), SetUpCost(Cost(850, 4000), 13), SetUpCost(Cost(360, 950), 19)
    ),
    ("staggered", 4): Family(Cost(0.08, 5), Cost(0.5, 90), SetUpCost(Cost(150, 18_000), 30)),
}
HISQ = Family(Cost(0.08, 10), Cost(0.5, 170), SetUpCost(Cost(150, 10_000), 15))


def family_of(operator: NativeOperator) -> Family:
    if getattr(operator, "is_hisq", False):
        return HISQ
    return FERMIONS[operator.kind, len(operator.grid.shape)] if operator.fermion and operator.grid else HERMITIAN


def numbers_of(operator: NativeOperator) -> float:
    """The real numbers of a fermion's field, or those that a CG step reads for any other operator."""
    parts, components = 1 + operator.dtype.is_complex, operator.layout.components
    size, ranks = operator.layout.size, operator.split.size  # The choice is that of one rank, whatever the split.
    if operator.fermion:
        return parts * size * ranks
    in_a_block = 4 if components == 2 else parts * components**2  # SU(2) blocks are quaternions.
    return (memory.block_count(operator) * in_a_block + FIELD_PASSES * parts * size) * ranks
