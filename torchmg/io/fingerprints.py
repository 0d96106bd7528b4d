"""Tells whether a file still has the contents that it had, if possible without reading it again."""

import hashlib
import time
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

from torchmg.io import solver_folder

SETTLED_NANOSECONDS = 3 * 10**9
"""Some file systems keep times in steps of two seconds, so a change soon after another may leave them as they are."""


@dataclass(frozen=True)
class Fingerprint:
    """The `stamp` is the file's number and its times of change. While those stay, the contents are not read again."""

    size: int
    sha256: str
    stamp: str | None

    @classmethod
    def of_output(cls, path: Path) -> Self:
        """Of a file that this process has just completed, and that no other is writing."""
        stamp = _stamp(path)
        return cls(path.stat().st_size, _digest(path), stamp)

    @classmethod
    def of_input(cls, path: Path) -> Self:
        path = file_for(path)
        is_settled = time.time_ns() - path.stat().st_ctime_ns > SETTLED_NANOSECONDS
        found = cls.of_output(path)
        return found if is_settled else replace(found, stamp=None)

    def matches(self, path: Path) -> bool:
        return path.stat().st_size == self.size and (_stamp(path) == self.stamp or _digest(path) == self.sha256)


def file_for(path: Path) -> Path:
    """The index of a solver's folder holds the checksums of its other files."""
    return path / solver_folder.INDEX if path.is_dir() else path


def _stamp(path: Path) -> str:
    """A program can set the time of modification back, as `cp -p` does, but not the time of the change of status."""
    status = path.stat()
    return f"{status.st_ino}:{status.st_mtime_ns}:{status.st_ctime_ns}"


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
