"""Lets the interpreter of Triton 3.6 and earlier run with NumPy 2.4 and later.

The interpreter keeps a scalar as an array of one element, and converts it with `int` to bound a loop. NumPy 2.4 refuses
that conversion. Triton 3.7 has the same mend.
"""

import triton
import triton.language as tl

MENDED_IN = (3, 7)


def mend() -> None:
    """Does nothing unless an old Triton interprets its kernels."""
    version = tuple(int(part) for part in triton.__version__.split(".")[:2])
    if version >= MENDED_IN or not triton.knobs.runtime.interpret:
        return
    from triton.runtime import interpreter

    original = interpreter._patch_lang_tensor

    def patch(tensor: type[tl.tensor], *scope: object) -> None:
        """Triton replaces the methods of its tensors anew for each launch."""
        original(tensor, *scope)
        tensor.__index__ = _as_integer

    interpreter._patch_lang_tensor = patch


def _as_integer(scalar: tl.tensor) -> int:
    return int(scalar.handle.data.item())
