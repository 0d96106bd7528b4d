"""Starts kernels, and puts them on the tape that is being recorded."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import torch
import triton
from torch import Tensor

from torchmg.runtime import devices
from torchmg.sparse.forms import WIDEST_LOAD, padded
from torchmg.sparse.gpu import old_interpreter
from torchmg.sparse.gpu.tape import Constant, Launch, Tape
from torchmg.sparse.recording import off_the_tape, plain, recording

if TYPE_CHECKING:
    from triton.runtime import KernelInterface

old_interpreter.mend()

THREADS = 256
"""The threads of a program. Eight such programs fill a multiprocessor."""
REGISTERS = 128
"""The most registers for a thread. Without this the assembler spills a few to stay at 32, where most threads can run at
once."""
INTERPRETED_TILE = 2**19 if triton.knobs.runtime.interpret else 0
"""The interpreter takes as long for a small tile as for a large one, so there tiles grow up to this many elements."""


def tile(wanted: int, each: int, elements: int = THREADS) -> int:
    """How many of the `wanted` things a program takes, if `each` has so many of its tile's elements."""
    return max(1, elements // each, min(padded(wanted), INTERPRETED_TILE // each))


def programs(wanted: int, size: int) -> int:
    return -(-wanted // size)


def empty(shape: Sequence[int], dtype: torch.dtype, device: torch.device) -> Tensor:
    """An uninitialised tensor for a result, which kernels then fill without reading it first."""
    result = torch.empty(shape, dtype=dtype, device=device)
    if isinstance(tape := recording.get(), Tape):
        tape.allocated(result)
    return result


def launch(
    kernel: "KernelInterface", grid: tuple[int, ...], *arguments: Any, writes: Sequence[Tensor], **constants: Constant
) -> None:
    """`writes` are the arguments that the kernel changes. The first argument is a tensor."""
    if 0 in grid:
        return
    written = tuple(index for index, argument in enumerate(arguments) if any(argument is t for t in writes))
    values = tuple(_as_array(argument) if isinstance(argument, Tensor) else int(argument) for argument in arguments)
    started = Launch(kernel, grid, values, {"num_warps": THREADS // 32, "maxnreg": REGISTERS, **constants}, written)
    with devices.as_current(arguments[0].device):  # Triton launches there, whichever device holds the arguments.
        started.run()
    if isinstance(tape := recording.get(), Tape):
        tape.add(started)
    else:
        off_the_tape()


def _as_array(tensor: Tensor) -> Tensor:
    """The tensor as a flat array of real numbers."""
    tensor = plain(tensor).detach()
    if tensor.dim() >= 3 and not _is_aligned(tensor):
        off_the_tape()
        tensor = tensor.clone()
    flat = tensor.as_strided((tensor.numel(),), (1,))
    return flat.view(flat.dtype.to_real()) if flat.is_complex() else flat


def _is_aligned(tensor: Tensor) -> bool:
    """Whether its sites or blocks start where they would in a new tensor, as far as the widest loads can tell. Slices
    of sites always do, and so do results."""
    return tensor.data_ptr() % math.gcd(math.prod(tensor.shape[1:]) * tensor.element_size(), WIDEST_LOAD) == 0
