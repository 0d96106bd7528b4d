"""The vectors and recorded steps of a Krylov method, which a small solve borrows from the one before."""

from collections.abc import Callable
from dataclasses import replace
from types import TracebackType
from typing import Generic, Protocol, Self, TypeVar, cast

from torch import Tensor

from torchmg import sparse
from torchmg.krylov.problem import System
from torchmg.runtime import devices

SPARE_BYTES = 2**22
"""For vectors up to this size, recording the steps is a tenth of a solve or more, so a solver keeps them."""
FEWEST_VECTORS = 16
"""About what the smallest work space holds."""


class WorkSpace(Protocol):
    def __init__(self, system: System, residual: Tensor, is_kept: bool) -> None:
        """One that `is_kept` takes only the shape of the residual, which stays the caller's."""

    @property
    def nbytes(self) -> int: ...


Space = TypeVar("Space", bound=WorkSpace)


class Loan(Generic[Space]):
    """A work `space` for the time of a `with` block. An exception may leave it in any state, so it is then dropped."""

    def __init__(self, kind: Callable[[System, Tensor, bool], Space], system: System, residual: Tensor) -> None:
        spare, size = system.spare, residual.nbytes
        self.spare = spare if spare and size <= SPARE_BYTES and spare.has_room_for(FEWEST_VECTORS * size) else None
        self.is_kept = self.spare is not None
        # Work that one stream has queued on these vectors may not be done when another starts on them.
        self.key = kind, residual.shape, residual.dtype, self.is_kept and devices.stream_of(residual.device)
        waiting = self.spare and self.spare.take(self.key)
        self.size = waiting.size if waiting else 0
        if waiting:
            self.space = cast(Space, waiting.space)
        else:  # A space that held its system's spare would be in a cycle, and wait for a collection.
            self.space = kind(replace(system, spare=None), residual, self.is_kept)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, traceback: TracebackType | None) -> None:
        if self.spare is not None and kind is None:
            size = self.space.nbytes
            self.spare.put(self.key, self.space, size, has_grown=size > self.size)

    def cancel(self) -> None:
        """For a space that has been changed so that it would not suit the next solve."""
        self.spare = None

    def result(self, vectors: Tensor) -> Tensor:
        """Vectors of the space, in memory that no later solve writes to."""
        return sparse.copy(vectors) if self.is_kept else vectors
