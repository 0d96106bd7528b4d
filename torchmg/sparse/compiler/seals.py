"""Checksums for Numba's cache, which has none.

Numba unpickles its files and runs the machine code in them. Damage would give an exception in every later process, a
crash or wrong numbers, so the files are compared with their seal before Numba sees them.
"""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import count, takewhile
from pathlib import Path
from types import FunctionType

from numba.core.caching import CompileResultCacheImpl


@contextmanager
def verified(function: FunctionType) -> Iterator[None]:
    """Wraps the compilation of a function with `cache=True`. Files that are not as they were sealed are removed first.

    A process that meets the files of another before they are sealed compiles the function too, which does no harm.
    """
    naming = CompileResultCacheImpl(function)
    stem = Path(naming.locator.get_cache_path(), naming.filename_base)
    seal = Path(f"{stem}.sha256")
    sealed = seal.read_bytes() if seal.exists() else None
    if sealed != _digest(stem):
        for file in _files(stem):
            file.unlink(missing_ok=True)
    yield
    with suppress(OSError):  # Without a seal the next process compiles the function again.
        if (digest := _digest(stem)) != sealed:
            seal.write_bytes(digest)


def _files(stem: Path) -> list[Path]:
    """The index, and the numbered files of code."""
    index = Path(f"{stem}.nbi")
    code = takewhile(Path.exists, (Path(f"{stem}.{number}.nbc") for number in count(1)))
    return [index, *code] if index.exists() else [*code]


def _digest(stem: Path) -> bytes:
    return "".join(f"{hashlib.sha256(file.read_bytes()).hexdigest()}\n" for file in _files(stem)).encode()
