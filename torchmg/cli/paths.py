"""The files that a command reads and writes. No output may replace an input, or be another output."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import combinations
from pathlib import Path

from torchmg.cli.options import SourceOptions, files_in
from torchmg.io import solver_folder
from torchmg.learners.learner import PRETRAINED
from torchmg.runtime.inputs import InputError
from torchmg.storage import targets

READ = ("input", "more_inputs", "source", "near_null", "long_links", "learner")
WRITTEN = ("output", "plot", "checkpoint", "log_dir")
"""The options, of any command, that name files."""


@contextmanager
def guarded(options: object, config: Path | None) -> Iterator[None]:
    """Within this block the inputs are safe from every writer, also under names that a command makes up later."""
    written = {name: os.path.realpath(path) for name in WRITTEN if (path := getattr(options, name, None))}
    for first, second in combinations(written, 2):
        shares_a_folder = (first, second) == ("output", "log_dir") and Path(written[first]).is_dir()
        if written[first] == written[second] and not shares_a_folder:
            raise InputError(f"--{first} would replace --{second}, since both are {getattr(options, first)}")
    read = [path for name in _inputs(options) for path in _files_of(name)]
    with targets.protecting(read if config is None else [*read, config]):
        yield


def _inputs(options: object) -> Iterator[str]:
    for option in READ:
        value = getattr(options, option, None)
        if not value or (option == "learner" and value.lower() in ("auto", "none", *PRETRAINED)):
            continue
        if option == "source" and isinstance(options, SourceOptions) and options.source_kind is not None:
            continue
        yield from value if isinstance(value, tuple) else [value]


def _files_of(name: str) -> list[Path]:
    return [*Path(name).rglob("*")] if solver_folder.holds_solver(Path(name)) else files_in(name)
