"""Records of version 1, which know an input by its size and both its ends, and the solutions by their size."""

import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from torchmg.runtime import inputs

ENDS = 2**16
FINGERPRINTED = ("input", "source")
"""The settings that held a fingerprint in place of a file's name."""


@dataclass(frozen=True)
class Ends:
    """Stands for an input's fingerprint. `record` is the file that holds the `text`."""

    text: str
    record: Path

    def matches(self, path: Path) -> bool:
        status = path.stat()
        with path.open("rb") as file:
            start = file.read(ENDS)
            file.seek(max(0, status.st_size - ENDS))
            same = self.text == f"{status.st_size}:{zlib.crc32(start + file.read(ENDS)):08x}"
        if same and status.st_size > 2 * ENDS:
            _warn_if_newer(path, self.record)
        return same


@dataclass(frozen=True)
class Name:
    """Stands for the fingerprint of an input of which only the name was recorded."""

    text: str
    record: Path

    def matches(self, path: Path) -> bool:
        if same := Path(self.text) == path:
            _warn_if_newer(path, self.record)
        return same


def inputs_in(settings: Mapping[str, object], record: Path) -> dict[str, Ends | Name]:
    """Those of a record's settings that stand for files. The built-in kinds of source have no colon in their names."""
    found: dict[str, Ends | Name] = {}
    for option, value in settings.items():
        if option in FINGERPRINTED and ":" in str(value):
            found[option] = Ends(str(value), record)
        elif option == "near_null":
            found[option] = Name(str(value), record)
    return found


def _warn_if_newer(path: Path, record: Path) -> None:
    if path.stat().st_mtime_ns > record.stat().st_mtime_ns:
        inputs.warn(
            f"{path} is newer than {record}, which an earlier release wrote and which cannot tell whether all of it is "
            "the same. The solution counts as done; if the file has changed, remove the record to solve again",
            UserWarning,
        )
