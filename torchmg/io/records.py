"""A folder of results, one for each input file, which tells a later run what is done."""

import json
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Protocol

from torchmg.compat import records as first_version
from torchmg.io.fingerprints import Fingerprint, file_for
from torchmg.runtime.inputs import InputError
from torchmg.storage import files

FORMAT, VERSION = "torchmg-record", 2

Value = str | float | Sequence["Value"] | Mapping[str, "Value"] | None
Values = dict[str, Value]


class Known(Protocol):
    """What a record knows of an input."""

    def matches(self, path: Path) -> bool: ...


@dataclass(frozen=True)
class _Saved:
    """The contents of a record of any version. Version 1 has the solutions' size in place of their fingerprints."""

    settings: Values
    inputs: Mapping[str, Known]
    solutions: list[Fingerprint] | int
    result: Values


@dataclass(frozen=True)
class Record:
    """`NAME.json`, which is written after the `solutions`, such as `NAME.npy`, and vouches for them.

    The problem is given by the `settings` and by the contents of the `inputs`, which are named by their options.
    """

    path: Path
    settings: Values
    inputs: dict[str, Path]
    solutions: list[Path]

    def result(self) -> Values | None:
        """What was recorded, if the solutions are whole. The record of another problem is not to be overwritten."""
        if not self.path.exists():
            return None
        try:
            saved = _read(self.path)
        except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
            raise InputError(
                f"{self.path} is damaged, or not a record of this release; remove it to solve again"
            ) from None
        if others := self._differences(saved):
            raise InputError(f"{self.path} records a solve with another {', '.join(others)}; use another folder")
        return saved.result if self._has_solutions(saved.solutions) else None

    def fingerprints(self) -> dict[str, Fingerprint]:
        """Those of the inputs. They are taken before the solve, so that a file that changes during it counts as new."""
        return {option: Fingerprint.of_input(path) for option, path in self.inputs.items()}

    def write(self, result: Values, fingerprints: dict[str, Fingerprint]) -> None:
        contents: Values = {
            "format": FORMAT,
            "version": VERSION,
            "settings": self.settings,
            "inputs": {option: asdict(fingerprint) for option, fingerprint in fingerprints.items()},
            "solutions": [asdict(Fingerprint.of_output(path)) for path in self.solutions],
            "result": result,
        }
        with files.atomic(self.path) as file:
            file.write(json.dumps({**contents, "crc32": _checksum(contents)}).encode())

    def _differences(self, saved: _Saved) -> list[str]:
        others = {key for key in saved.settings | self.settings if saved.settings.get(key) != self.settings.get(key)}
        others |= saved.inputs.keys() ^ self.inputs.keys()
        if not others:  # Only then are the files read.
            others = {
                option for option, path in self.inputs.items() if not saved.inputs[option].matches(file_for(path))
            }
        return sorted(others)

    def _has_solutions(self, recorded: list[Fingerprint] | int) -> bool:
        if not all(map(Path.exists, self.solutions)):
            return False
        if isinstance(recorded, int):
            return recorded == sum(path.stat().st_size for path in self.solutions)
        return len(recorded) == len(self.solutions) and all(map(Fingerprint.matches, recorded, self.solutions))


def _read(path: Path) -> _Saved:
    contents = json.loads(path.read_bytes())
    if contents["format"] != FORMAT or contents["version"] not in (1, VERSION):
        raise ValueError("another format")
    settings, result = dict(contents["settings"]), dict(contents["result"])
    if contents["version"] == 1:
        known = first_version.inputs_in(settings, path)
        settings = {option: value for option, value in settings.items() if option not in known}
        return _Saved(settings, known, int(contents["bytes"]), result)
    if contents.pop("crc32") != _checksum(contents):
        raise ValueError("wrong checksum")
    fingerprints = {option: Fingerprint(**values) for option, values in contents["inputs"].items()}
    return _Saved(settings, fingerprints, [Fingerprint(**values) for values in contents["solutions"]], result)


def _checksum(contents: Values) -> str:
    """Of the values and not of the text, so that a record may be laid out anew."""
    return f"{zlib.crc32(json.dumps(contents, sort_keys=True).encode()):08x}"
