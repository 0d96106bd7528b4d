"""Which paths may be written. Every writer asks here, so that no output replaces an input, a device or a pipe."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from torchmg.runtime.inputs import InputError

Identity = tuple[int, int]
"""A file's device and number, which are the same under all its names and through all links."""

_protected: ContextVar[dict[Identity, Path]] = ContextVar("protected")


@contextmanager
def protecting(paths: Iterable[Path]) -> Iterator[None]:
    """Within this block no writer replaces any of these files."""
    token = _protected.set({_identity(path): path for path in paths if path.exists()})
    try:
        yield
    finally:
        _protected.reset(token)


def check_writable(path: str | os.PathLike) -> Path:
    """Refuses a path that cannot be written, before the work that it is to receive."""
    path = Path(path)
    if path.is_dir():
        raise InputError(f"cannot write {path}: it is a folder")
    if path.exists() and not path.is_file():
        raise InputError(f"cannot write {path}: it is a pipe, a device or a socket, and not a regular file")
    if path.exists() and (replaced := _protected.get({}).get(_identity(path))):
        raise InputError(f"the output {path} would replace an input" + ("" if replaced == path else f", {replaced}"))
    target = Path(os.path.realpath(path)) if path.is_symlink() else path  # A link stays, and its target is written.
    if target.is_symlink():
        raise InputError(f"cannot write {path}: its links go round in a circle")
    if not target.parent.is_dir():
        raise InputError(f"cannot write {path}: there is no folder {target.parent}")
    if not os.access(target.parent, os.W_OK):
        raise InputError(f"cannot write {path}: its folder is read-only")
    return path


def _identity(path: Path) -> Identity:
    status = path.stat()
    return status.st_dev, status.st_ino
