"""Work as counts of an operator's applications, of bytes and of calls, and the rates that turn it into seconds.

No clock is read, so the same call always makes the same choice, and only the ratios of the rates matter. The
benchmark's `choice` and `direct` suites show how well they choose.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch

from torchmg.modules.state import Settings
from torchmg.runtime import devices

FIELD_PASSES = 4
"""An application of D within a Krylov step moves its couplings once, and about so many fields."""


class Rates(NamedTuple):
    bandwidth: float
    """Bytes a second that the kernels move."""
    calls: float
    """Calls a second. A call is the work of Python that goes with one plain Krylov step, whatever its size."""


CPU = Rates(bandwidth=24e9, calls=2e4)
"""Measured on two cores."""
GPU = Rates(bandwidth=1e12, calls=2e4)
"""An estimate for a data-centre card, which no GPU has checked."""
HOST_FLOPS = 1.6e10
"""What SuperLU reaches in the dense parts of a factor. It runs on the host, wherever the operator is."""


class Work(NamedTuple):
    applications: float
    """The part that grows with the operator, as so many applications of it."""
    calls: float
    """The part that does not."""


DIRECT_SOLVE = Work(1, 2)
"""The usual work around a solve of SuperLU's, which is the residual of its solution."""


class Offer(NamedTuple):
    """A set-up that a family has for an operator. `planning` turns its counts into the seconds of a `Way`."""

    name: str
    changes: Settings
    """How its options differ from the default ones."""
    work: Work
    iterations: float
    """The iterations that a solve to 1e-8 then takes."""


@dataclass(frozen=True)
class Cost:
    """What solving with one operator takes."""

    application: float
    """The bytes that one application moves, on all ranks together, so that no choice depends on the split."""
    plain_step: Work
    iteration: Work
    """An iteration with a network."""
    offers: list[Offer]
    """The full set-up comes first."""
    training_step: Work | None = None
    """A step with the layers' gradient, where training after the full set-up is known to save iterations."""
    direct_solve: Work = DIRECT_SOLVE

    def seconds(self, work: Work, device: torch.device) -> float:
        rates = rates_of(device)
        return work.applications * self.application / rates.bandwidth + work.calls / rates.calls


def rates_of(device: torch.device) -> Rates:
    return GPU if devices.is_gpu(device) else CPU
