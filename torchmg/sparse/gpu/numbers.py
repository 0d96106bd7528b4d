"""What the kernels share: real and complex numbers in memory, and small blocks of them.

Triton has no complex type, so a number is a pair (real, imaginary). A complex64 array is passed as int64, which makes
each number one load. Real arrays give a pair too, whose second half the compiler drops.
"""

import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeAlias

import triton
import triton.language as tl
from triton.language import constexpr

if TYPE_CHECKING:
    from triton.runtime import KernelInterface

Tile: TypeAlias = tl.tensor
"""A value that is known when the kernel runs: an address, an integer, or a tile of them or of numbers."""


def kernel(function: Callable) -> "KernelInterface":
    """Triton would compile again for sizes of 1 and for aligned addresses, and those copies would go unchecked."""
    varying = [
        name for name, given in inspect.signature(function).parameters.items() if given.annotation is not constexpr
    ]
    return triton.jit(function, do_not_specialize=varying, do_not_specialize_on_alignment=varying)


@triton.jit
def positions(SIZE: constexpr) -> Tile:
    """This program's share of the work. Indices into a large array need 64 bits."""
    return tl.program_id(0).to(tl.int64) * SIZE + tl.arange(0, SIZE)


@triton.jit
def load(array: Tile, index: Tile, mask: Tile, COMPLEX: constexpr) -> tuple:
    if array.dtype.element_ty == tl.int64:
        both = tl.load(array + index, mask, 0)
        real = both.to(tl.int32).to(tl.float32, bitcast=True)
        imaginary = (both >> 32).to(tl.int32).to(tl.float32, bitcast=True)
    elif COMPLEX:
        place = array + (index + index)
        real = tl.load(place, mask, 0.0)
        imaginary = tl.load(place + 1, mask, 0.0)
    else:
        real = tl.load(array + index, mask, 0.0)
        imaginary = real
    return real, imaginary


@triton.jit
def store(array: Tile, index: Tile, real: Tile, imaginary: Tile, mask: Tile, COMPLEX: constexpr) -> None:
    if array.dtype.element_ty == tl.int64:
        low = real.to(tl.float32).to(tl.uint32, bitcast=True).to(tl.int64)
        high = imaginary.to(tl.float32).to(tl.uint32, bitcast=True).to(tl.int64)
        tl.store(array + index, low | (high << 32), mask)
    elif COMPLEX:
        place = array + (index + index)
        tl.store(place, real, mask)
        tl.store(place + 1, imaginary, mask)
    else:
        tl.store(array + index, real, mask)


@triton.jit
def times(a_re: Tile, a_im: Tile, b_re: Tile, b_im: Tile, COMPLEX: constexpr) -> tuple:
    real = a_re * b_re
    imaginary = real
    if COMPLEX:
        real -= a_im * b_im
        imaginary = a_re * b_im + a_im * b_re
    return real, imaginary


@triton.jit
def scaled(factor_re: Tile, factor_im: Tile, real: Tile, imaginary: Tile, COMPLEX_FACTORS: constexpr) -> tuple:
    """A number times a factor that may be real."""
    result_re = factor_re * real
    result_im = factor_re * imaginary
    if COMPLEX_FACTORS:
        result_re -= factor_im * imaginary
        result_im += factor_im * real
    return result_re, result_im


@triton.jit
def element(
    blocks: Tile, entry: Tile, row: Tile, column: Tile, mask: Tile,
    ROWS: constexpr, COLUMNS: constexpr, QUATERNION: constexpr, COMPLEX: constexpr,
) -> tuple:  # fmt: skip
    """One number of a block. A quaternion [[a, -b*], [b, a*]] stores a and b."""
    if QUATERNION:
        real, imaginary = load(blocks, 2 * entry + (row ^ column), mask, COMPLEX)
        real = tl.where(column > row, -real, real)
        imaginary = tl.where((column & row) == 1, -imaginary, imaginary)
    else:
        real, imaginary = load(blocks, (entry * ROWS + row) * COLUMNS + column, mask, COMPLEX)
    return real, imaginary
