"""A tape of kernel launches, from which `replayed` runs a whole Krylov step in one call."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor


@dataclass
class Recording:
    """`program` holds the latest launches. Each of the `earlier` programs is followed by a call back into Python."""

    program: bytes = b""
    earlier: list[tuple[bytes, Callable[[], Any]]] = field(default_factory=list)
    keep_alive: list[Any] = field(default_factory=list)
    complete: bool = True

    def extend(self, inner: "Recording") -> None:
        """By a function that was recorded on its own."""
        for program, then in inner.earlier:
            self.earlier.append((self.program + program, then))
            self.program = b""
        self.program, self.complete = self.program + inner.program, self.complete and inner.complete
        self.keep_alive.append(inner)


recording: ContextVar[Recording | None] = ContextVar("recording", default=None)


@contextmanager
def recording_to(tape: Recording | None) -> Iterator[None]:
    token = recording.set(tape)
    try:
        yield
    finally:
        recording.reset(token)


def off_the_tape() -> None:
    """Declare that what follows is not done by kernels, so that the function being recorded cannot be replayed."""
    if (tape := recording.get()) is not None:
        tape.complete = False


def eagerly(function: Callable[[], Tensor]) -> Tensor:
    """`function()`, which may do anything and returns a new tensor. A replay calls it again at this point."""
    if (tape := recording.get()) is None:
        return function()
    with recording_to(None):
        result = function()
    tape.earlier.append((tape.program, lambda: result.copy_(function())))
    tape.program = b""
    return result
