"""How a network is trained."""

from dataclasses import dataclass
from typing import Literal

from torchmg import inputs

DEFAULT_STEPS = 120


@dataclass(frozen=True)
class Training:
    """The arguments of `fit` that make the learning rule."""

    loss: Literal["slow", "white"] = "slow"
    learning_rate: float = 0.02
    pool: int = 4

    def __post_init__(self) -> None:
        inputs.choice(self.loss, ("slow", "white"), "loss")
        object.__setattr__(self, "learning_rate", inputs.number(self.learning_rate, "learning_rate", positive=True))
        object.__setattr__(self, "pool", inputs.integer(self.pool, "pool", 1))
