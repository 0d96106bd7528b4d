"""Compiles a kernel for the shapes and precisions of its arguments, and keeps the result on disk."""

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import TypeVar

import numba
import torch
from numba import types
from numba.core.ccallback import CFunc
from numba.core.registry import cpu_target
from numba.core.typing import Signature

from torchmg.runtime import forks
from torchmg.sparse.compiler import seals
from torchmg.sparse.compiler.tiles import Indices, Shape, Tiles
from torchmg.sparse.lazy import without_collection

Kind = tuple[torch.dtype, int, int] | str
"""The kind of an argument: (dtype, rows, columns) for a stack of blocks or vectors, or a key of `PLAIN`."""

PLAIN = {
    "integer": types.int64,
    "indices": Indices(),
    "scratch": types.CPointer(types.int64),
    "numbers": types.CPointer(types.float64),
    "floats": types.CPointer(types.float32),
    "complexes": types.CPointer(types.complex128),
    "complex floats": types.CPointer(types.complex64),
    "flags": types.CPointer(types.uint8),
}

Compiled = TypeVar("Compiled")

_compiled: dict[tuple[Callable[..., None], bool, tuple[Kind, ...]], CFunc] = {}
_lock = forks.lock()


def address(kernel: Callable, quaternion: bool, kinds: tuple[Kind, ...]) -> int:
    """The entry point of `kernel`, compiled for these arguments."""
    key = (kernel, quaternion, kinds)
    if key not in _compiled:
        with _lock:
            if key not in _compiled:
                signature = types.void(types.int64, types.int64, types.int64, *_argument_types(quaternion, kinds))
                _compiled[key] = cached(numba.cfunc, kernel, signature, error_model="numpy")
    return _compiled[key].address


@without_collection()
def cached(
    compiler: Callable[..., Callable[[FunctionType], Compiled]],
    function: Callable[..., object],
    signature: Signature | str,
    **options: bool | str,
) -> Compiled:
    """`function` compiled under a name of its own.

    Numba notices changes to the function's file only, and two processes that add to one function's cache can overwrite
    each other's code, even with code for another processor if machines share the folder. A name made from the
    signature, all the generator's sources and the processor avoids both.
    """
    copy = FunctionType(function.__code__, function.__globals__)
    digest = hashlib.sha256(f"{_sources()}{_processor()}{signature}".encode()).hexdigest()[:20]
    copy.__name__ = copy.__qualname__ = f"{function.__name__}_{digest}"
    try:
        with seals.verified(copy):
            return compiler(signature, cache=True, **options)(copy)
    except (RuntimeError, OSError):  # no writable folder, or a full disk
        return compiler(signature, **options)(copy)


def sequential(function: Callable, signature: str) -> Callable:
    """An ordinary Numba function on arrays."""
    return cached(numba.njit, function, signature, nogil=True, error_model="numpy")


@cache
def _processor() -> str:
    """The model and the instruction sets that code is generated for, and the compiler."""
    return f"{cpu_target.target_context.codegen().magic_tuple()}{numba.__version__}"


@cache
def _sources() -> str:
    sparse = Path(__file__).parents[1]
    files = [*sorted(sparse.glob("compiler/*.py")), *sorted(sparse.glob("compiled/*.py")), sparse / "hopping.py"]
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


def _argument_types(quaternion: bool, kinds: tuple[Kind, ...]) -> list:
    """Tiles are worked on in the widest precision among the arguments; "numbers" are doubles."""
    widths = [64 if kind == "numbers" else 0 if isinstance(kind, str) else torch.finfo(kind[0]).bits for kind in kinds]
    bits = max(widths)

    def tiles(dtype: torch.dtype, rows: int, lanes: int) -> Tiles:
        shape = Shape(4, rows // 2, lanes, bits) if quaternion else Shape(1 + dtype.is_complex, rows, lanes, bits)
        return Tiles(shape, torch.finfo(dtype).bits)

    return [PLAIN[kind] if isinstance(kind, str) else tiles(*kind) for kind in kinds]
