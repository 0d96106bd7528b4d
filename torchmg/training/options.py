"""How a network is trained."""

from dataclasses import dataclass
from typing import Literal

from torchmg import inputs

DEFAULT_STEPS, FERMION_STEPS = 120, 40
SMALL_LATTICE = 128**2
LEARNER_STEPS, LEARNER_RATE, RESIDENT, VISITS = 1000, 0.2, 12, 30


@dataclass(frozen=True)
class Training:
    """The arguments of `fit` that make the learning rule."""

    loss: Literal["slow", "white"] = "slow"
    learning_rate: float = 0.1
    pool: int | None = None

    def __post_init__(self) -> None:
        inputs.choice(self.loss, ("slow", "white"), "loss")
        object.__setattr__(self, "learning_rate", inputs.number(self.learning_rate, "learning_rate", positive=True))
        if self.pool is not None:
            object.__setattr__(self, "pool", inputs.integer(self.pool, "pool", 1))

    def pool_for(self, sites: int) -> int:
        """On a small lattice a step's time is overhead, so more errors cost nothing."""
        return self.pool or (8 if sites <= SMALL_LATTICE else 4)
