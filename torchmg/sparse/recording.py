"""A tape of kernel launches, from which `replayed` runs a whole Krylov step in one call."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any


@dataclass
class Recording:
    program: bytes = b""
    keep_alive: list[Any] = field(default_factory=list)
    complete: bool = True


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


def unrecorded() -> AbstractContextManager[None]:
    """For work inside a `replayed` function that does not depend on its input."""
    return recording_to(None)
