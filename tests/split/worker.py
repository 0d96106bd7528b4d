"""A command of torchmg, in which the rank VICTIM meets the MISHAP at its first call of the function WHERE."""

import os
import signal
import sys
from pathlib import Path

from torchmg.cli import main
from torchmg.runtime import watch
from torchmg.runtime.inputs import InputError
from torchmg.split.team import Team
from torchmg.storage.blocks import SharedFile


def mishap(*_):
    Path("mishap").touch()
    if os.environ["MISHAP"] == "error":
        raise InputError("this rank alone has bad input")
    os.kill(os.getpid(), getattr(signal, os.environ["MISHAP"]))


if __name__ == "__main__":
    watch.SILENCE = float(os.environ.get("SILENCE", watch.SILENCE))
    if os.environ.get("VICTIM") == os.environ.get("RANK", os.environ.get("SLURM_PROCID")):
        setattr({"write": SharedFile, "add_up": Team}[os.environ["WHERE"]], os.environ["WHERE"], mishap)
    sys.exit(main())
