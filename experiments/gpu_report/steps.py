"""What a worker is asked to do, and what comes of it."""

from dataclasses import dataclass, field
from typing import Literal, TypeAlias

Figures: TypeAlias = dict[str, float]

Role: TypeAlias = Literal["main", "further", "peer"]
"""A report is incomplete without a main step. A further one counts if it runs, and another's solver never counts."""


@dataclass(frozen=True, eq=False)
class Step:
    section: str
    row: str
    """Several steps may fill one row of the table."""
    action: str
    """What it does for that row, as in "timing"."""
    function: str
    """As "module:name". It is called with the device's name and the `arguments`, and returns an `Outcome`."""
    limit: float
    """Seconds after which it counts as hung."""
    arguments: dict[str, object] = field(default_factory=dict)
    role: Role = "main"
    after: "Step | None" = None
    """This step runs only once that one has given figures, as it does if it reaches its end, even with a fallback."""

    def __str__(self) -> str:
        return f"{self.section}: {self.row} ({self.action})"


@dataclass(frozen=True)
class Outcome:
    status: Literal["passed", "failed", "skipped"] = "passed"
    remark: str = ""
    figures: Figures = field(default_factory=dict)
    facts: dict[str, object] = field(default_factory=dict)
    """What the first step learns about the machine and the code."""

    @classmethod
    def judged(cls, flaw: str | None, figures: Figures) -> "Outcome":
        return cls("failed" if flaw else "passed", flaw or "", figures)


NO_TIME = Outcome("skipped", "no time")
CUT_OFF = Outcome("skipped", "stopped for lack of time")
