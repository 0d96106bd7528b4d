"""A file for a library that cannot recover from a failed write."""

import io
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import IO

from torchmg.runtime import signals


class ShieldedFile(io.RawIOBase):
    """Passes for a file whose writes never fail. It keeps the first error, and drops the writes after that."""

    def __init__(self, descriptor: int) -> None:
        self._descriptor = descriptor
        self._position = 0
        self._error: OSError | None = None

    def raise_error(self) -> None:
        if self._error is not None:
            raise self._error

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        starts = {os.SEEK_SET: 0, os.SEEK_CUR: self._position}
        self._position = offset + (starts[whence] if whence in starts else os.fstat(self._descriptor).st_size)
        return self._position

    def readinto(self, buffer: memoryview) -> int:  # type: ignore[override]
        count = os.preadv(self._descriptor, [buffer], self._position)
        self._position += count
        return count

    def write(self, data: memoryview) -> int:  # type: ignore[override]
        rest = memoryview(data).cast("B")
        size = len(rest)
        self._position += size
        with self._keeping_the_error():
            while rest and self._error is None:
                rest = rest[os.pwrite(self._descriptor, rest, self._position - len(rest)) :]
        return size

    def truncate(self, size: int | None = None) -> int:
        size = self._position if size is None else size
        with self._keeping_the_error():
            os.ftruncate(self._descriptor, size)
        return size

    @contextmanager
    def _keeping_the_error(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self._error = self._error or error.with_traceback(None)


@contextmanager
def shielded(file: IO[bytes]) -> Iterator[tuple[ShieldedFile, Callable[[], None]]]:
    """A stand-in for an open file, and a function to call between steps of the work.

    Errors of the disk and signals wait for that function, or for the end of the block, so that none is raised within
    the library. A failed write takes the place of whatever the library has made of the missing bytes.
    """
    shield = ShieldedFile(file.fileno())
    with signals.held() as deliver:

        def between_steps() -> None:
            deliver()
            shield.raise_error()

        try:
            yield shield, between_steps
        except Exception:
            shield.raise_error()
            raise
        shield.raise_error()
