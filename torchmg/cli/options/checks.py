"""What commands do with their options before any work."""

from pathlib import Path
from typing import Any

import torch

from torchmg import inputs
from torchmg.inputs import InputError
from torchmg.ranks import Ranks
from torchmg.storage import files


def pick(options: Any, *names: str) -> dict[str, Any]:
    return {name: getattr(options, name) for name in names}


def checked_device(name: str) -> torch.device:
    return Ranks.here().device(inputs.device(name))


def check_output(output: str | None, *sources: str | None) -> None:
    """Refuse, before any work, an output that cannot be written or that would replace an input."""
    if output is not None and files.check_writable(output).resolve() in [
        Path(name).resolve() for name in sources if name
    ]:
        raise InputError(f"the output {output} would replace an input")


def files_in(name: str) -> list[Path]:
    """A folder's visible files, in the order of their names; or the one file of this name."""
    if not Path(name).is_dir():
        return [Path(name)]
    found = sorted(path for path in Path(name).iterdir() if not (path.is_dir() or path.name.startswith(".")))
    if not found:
        raise InputError(f"the folder {name} holds no files")
    return found
