"""How a network is trained."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, get_args

from torchmg import inputs
from torchmg.inputs import InputError

Gradient = Literal["exact", "layers"]

EXACT_STEPS, LAYERWISE_STEPS, FERMION_STEPS = 120, 48, 40
"""The default lengths of a run."""
LAYERWISE_UP_TO = 60
"""Layer by layer, the iterations level off by then. The exact gradient goes on to save about one more."""
SMALL_LATTICE = 128**2
MEASURE_EVERY = 20
LEARNER_STEPS, LEARNER_RATE, RESIDENT, VISITS = 1000, 0.2, 12, 30


@dataclass(frozen=True)
class Training:
    """The arguments of `fit` that make the learning rule."""

    loss: Literal["slow", "white"] | Callable[[Any, Any], Any] = "slow"
    learning_rate: float = 0.1
    pool: int | None = None
    gradient: Gradient = "exact"

    def __post_init__(self) -> None:
        if not callable(self.loss):
            inputs.choice(self.loss, ("slow", "white"), "loss, unless it is a function,")
        object.__setattr__(self, "learning_rate", inputs.number(self.learning_rate, "learning_rate", positive=True))
        if inputs.choice(self.gradient, get_args(Gradient), "gradient") == "layers" and self.loss != "slow":
            raise InputError("gradient='layers' needs loss='slow'")
        if self.pool is not None:
            object.__setattr__(self, "pool", inputs.integer(self.pool, "pool", 1))

    def plain(self) -> dict[str, Any]:
        """As a checkpoint holds them: a function goes by its name."""
        name = self.loss if isinstance(self.loss, str) else getattr(self.loss, "__name__", type(self.loss).__name__)
        return {**vars(self), "loss": name}

    def pool_for(self, sites: int) -> int:
        """On a small lattice a step's time is overhead, so more errors cost nothing."""
        return self.pool or (8 if sites <= SMALL_LATTICE else 4)
