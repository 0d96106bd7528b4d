"""The option that divides one lattice among ranks."""

from dataclasses import dataclass

from torchmg.cli import job
from torchmg.runtime.inputs import InputError
from torchmg.split.ranks import Ranks


@dataclass(frozen=True)
class SplitOptions:
    """One lattice over many ranks.

    Args:
        split: The ranks along each axis, such as 1x1x2x4, which torchrun or srun must start. Each reads, works on and
            writes only its own block.
    """

    split: str | None = None

    def require_one_group(self) -> None:
        """Refuses more ranks than one lattice needs, in a command that takes only one file."""
        if job.current.split and (count := Ranks.here().count) != job.current.split.size:
            raise InputError(f"--split {self.split} is for {job.current.split.size} ranks, and there are {count}")
