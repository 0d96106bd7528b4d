"""A folder of results, one for each input file, which tells a later run what is done."""

import json
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torchmg.io import solver_folder
from torchmg.runtime.inputs import InputError
from torchmg.storage import files

FORMAT, VERSION = "torchmg-record", 1
ENDS = 2**16


@dataclass(frozen=True)
class Record:
    """`NAME.json`, which is written after the `solutions`, such as `NAME.npy`, and vouches for them."""

    path: Path
    settings: dict[str, Any]
    solutions: list[Path]

    def _bytes(self) -> int:
        return sum(path.stat().st_size for path in self.solutions)

    def result(self) -> dict[str, Any] | None:
        """What was recorded, if the solution is whole. The record of another problem is not to be overwritten."""
        if not self.path.exists():
            return None
        try:
            saved = json.loads(self.path.read_bytes())
            known = (saved["format"], saved["version"]) == (FORMAT, VERSION)
            settings, size, result = dict(saved["settings"]), saved["bytes"], dict(saved["result"])
        except (ValueError, LookupError, TypeError, RecursionError):
            known = False
        if not known:
            raise InputError(f"{self.path} is damaged, or not a record of this release; remove it to solve again")
        if others := sorted(key for key in settings | self.settings if settings.get(key) != self.settings.get(key)):
            raise InputError(f"{self.path} records a solve with another {', '.join(others)}; use another folder")
        return result if all(map(Path.exists, self.solutions)) and self._bytes() == size else None

    def write(self, result: dict[str, Any]) -> None:
        contents = {"format": FORMAT, "version": VERSION, "settings": self.settings}
        with files.atomic(self.path) as file:
            file.write(json.dumps({**contents, "bytes": self._bytes(), "result": result}).encode())


def fingerprint(path: Path) -> str:
    """The size, and a checksum of both ends: reading an ensemble again, only to skip it, would take hours."""
    path = path / solver_folder.INDEX if path.is_dir() else path
    size = path.stat().st_size
    with path.open("rb") as file:
        start = file.read(ENDS)
        file.seek(max(0, size - ENDS))
        return f"{size}:{zlib.crc32(start + file.read(ENDS)):08x}"
