"""Which products read 16-bit copies: within `compacting`, those whose bytes are worth saving."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Protocol, Self, TypeVar, cast

from torchmg.runtime import transforms

PACKED = "packed"
HALVES, WITH_CROSSINGS, FOLDED = "halves", "halves with crossings", "folded halves"
"""The keys of a copy in `prepared`: in the form that GPUs read, and in those of the CPU's kernels."""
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
T = TypeVar("T")


class Copies:
    """The 16-bit copies that were made within one `compacting` block."""

    def __init__(self) -> None:
        self.holders: list[dict[Hashable, object]] = []

    def discard(self) -> None:
        for prepared in self.holders:
            for key in (PACKED, HALVES, WITH_CROSSINGS, FOLDED):
                prepared.pop(key, None)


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
    return factor.compacted() if is_compacting() and is_worthwhile(factor) else factor


def kept(factor: Packable, key: Hashable, pack: Callable[[], T]) -> T:
    """The factor's copy, which is made if there is none. Another thread may discard it, so it is looked up once."""
    try:
        return cast(T, factor.prepared[key])
    except KeyError:
        if (copies := _copies.get()) is not None:
            copies.holders.append(factor.prepared)
        with transforms.outside():
            return cast(T, factor.prepared.setdefault(key, pack()))
