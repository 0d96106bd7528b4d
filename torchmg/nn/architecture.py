"""Which network."""

from dataclasses import dataclass
from typing import Literal, get_args

from torchmg import inputs
from torchmg.inputs import InputError

Method = Literal["vcycle", "feedforward", "unigrid"]
Cycle = Literal["V", "W", "K"]


@dataclass(frozen=True)
class Architecture:
    """The arguments of `fit` that say which network it builds."""

    method: Method = "vcycle"
    cycle: Cycle = "V"
    tied: bool = True
    constrained: bool = True

    def __post_init__(self) -> None:
        inputs.choice(self.method, get_args(Method), "method")
        inputs.choice(self.cycle, get_args(Cycle), "cycle")
        inputs.choice(self.tied, (True, False), "tied")
        inputs.choice(self.constrained, (True, False), "constrained")
        if self.method != "vcycle" and self.cycle != "V":
            raise InputError(f"cycle={self.cycle!r} needs method='vcycle'")
        if self.method != "feedforward" and not self.tied:
            raise InputError("tied=False needs method='feedforward'")
