"""Which products read 16-bit copies: within `compacting`, those whose bytes are worth saving."""

from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Protocol, Self, TypeVar

PACKED = "packed"
"""The key of a copy in `prepared`."""
SMALLEST = 2**21
"""A GPU reads fewer bytes than these in less time than a kernel takes to start, which is a few microseconds."""


class Packable(Protocol):
    """A `BlockMatrix` or a `Hopping`."""

    @property
    def prepared(self) -> dict[Hashable, object]: ...
    @property
    def packable_bytes(self) -> int: ...
    def compacted(self) -> Self: ...


Factor = TypeVar("Factor", bound=Packable)


class Copies:
    """The 16-bit copies that were made within one `compacting` block."""

    def __init__(self) -> None:
        self.holders: list[dict[Hashable, object]] = []

    def discard(self) -> None:
        for prepared in self.holders:
            prepared.pop(PACKED, None)


_copies: ContextVar[Copies | None] = ContextVar("copies", default=None)


@contextmanager
def compacting() -> Iterator[Copies]:
    """Within this block and thread, products and hops in single precision may be rounded to 16 bits."""
    copies = Copies()
    token = _copies.set(copies)
    try:
        yield copies
    finally:
        _copies.reset(token)


@contextmanager
def unrounded() -> Iterator[None]:
    """Suspends `compacting`."""
    token = _copies.set(None)
    try:
        yield
    finally:
        _copies.reset(token)


def is_compacting() -> bool:
    return _copies.get() is not None


def is_worthwhile(factor: Packable) -> bool:
    return factor.packable_bytes >= SMALLEST


def as_read(factor: Factor) -> Factor:
    """The matrix or the hopping term as a product is to read it now."""
    copies = _copies.get()
    if copies is None or not is_worthwhile(factor):
        return factor
    if PACKED not in factor.prepared:
        copies.holders.append(factor.prepared)
    return factor.compacted()
