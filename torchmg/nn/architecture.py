"""Which network."""

import pickle
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Literal, get_args

from torch import nn

from torchmg.operators import Operator
from torchmg.runtime import inputs
from torchmg.runtime.inputs import InputError

Method = Literal["vcycle", "feedforward", "unigrid"]
Cycle = Literal["V", "W", "K"]


@dataclass(frozen=True)
class Architecture:
    """The arguments of `fit` that say which network it builds."""

    method: Method = "vcycle"
    cycle: Cycle = "V"
    tied: bool = True
    constrained: bool = True
    sweeps: int = 1
    smoother: Callable[[Operator], nn.Module] | None = None

    def __post_init__(self) -> None:
        inputs.choice(self.method, get_args(Method), "method")
        inputs.choice(self.cycle, get_args(Cycle), "cycle")
        inputs.choice(self.tied, (True, False), "tied")
        inputs.choice(self.constrained, (True, False), "constrained")
        object.__setattr__(self, "sweeps", inputs.integer(self.sweeps, "sweeps", 1))
        if isinstance(self.smoother, nn.Module) or not (self.smoother is None or callable(self.smoother)):
            raise InputError("smoother must make a smoother from each layer's operator, as the class Chebyshev does")
        if self.method == "unigrid" and (self.smoother is not None or self.sweeps > 1):
            raise InputError("smoother and sweeps do not apply to the unigrid, which updates one point after another")
        if self.method != "vcycle" and self.cycle != "V":
            raise InputError(f"cycle={self.cycle!r} needs method='vcycle'")
        if self.method != "feedforward" and not self.tied:
            raise InputError("tied=False needs method='feedforward'")

    def __deepcopy__(self, memo: dict) -> "Architecture":
        return self

    def __reduce__(self) -> tuple:
        """A lambda cannot be pickled. The smoothers that it made can, and only a new set-up would miss it."""
        *values, smoother = (getattr(self, field.name) for field in fields(self))
        try:
            pickle.dumps(smoother)
        except (pickle.PicklingError, AttributeError):
            smoother = _not_pickled
        return Architecture, (*values, smoother)


def _not_pickled(_: Operator) -> nn.Module:
    raise InputError("a new set-up needs the function that made the smoothers, which could not be pickled; use fit")
