"""What the kernels share: how threads are numbered, and real and complex numbers in memory.

Every tile has one axis, along the threads, so a kernel reads like the program of one thread. With more axes Triton
would choose which of them lies along a warp, and its releases choose differently. What a thread holds beyond one number
is a tuple, which the compiler unrolls into registers.

Triton has no complex type, so a number is a pair (real, imaginary). Real arrays give a pair too, whose second half the
compiler drops.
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
"""A value that is known when the kernel runs: an address or a number, either shared or one for each thread."""
Number: TypeAlias = tl.tuple
"""Two tiles. The arguments of a kernel may have only Triton's own types."""
Numbers: TypeAlias = tl.tuple


def kernel(function: Callable) -> "KernelInterface":
    """Triton would compile again for sizes of 1 and for aligned addresses, and those copies would go unchecked."""
    varying = [
        name for name, given in inspect.signature(function).parameters.items() if given.annotation is not constexpr
    ]
    return triton.jit(function, do_not_specialize=varying, do_not_specialize_on_alignment=varying)


@triton.jit
def positions(count: Tile, SIZE: constexpr) -> Tile:
    """This program's share of `count` things. They have 64 bits only if the count has, since dividing those is slow."""
    return tl.program_id(0).to(count.dtype) * SIZE + tl.arange(0, SIZE)


@triton.jit
def positions_and_lanes(count: Tile, LANES: constexpr, SIZE: constexpr) -> tuple:
    """The same if `LANES` neighbouring threads work on each thing."""
    thread = tl.arange(0, SIZE)
    return tl.program_id(0).to(count.dtype) * (SIZE // LANES) + thread // LANES, thread % LANES


@triton.jit
def over_lanes(number: Number, LANES: constexpr, COMPLEX: constexpr) -> Number:
    """The sum over `LANES` neighbouring threads, for each of them. They share a warp, so this needs no barrier."""
    real, imaginary = number
    if LANES > 1:
        real = _sum_over_lanes(real, LANES)
        if COMPLEX:
            imaginary = _sum_over_lanes(imaginary, LANES)
    return real, imaginary


@triton.jit
def load(array: Tile, index: Tile, mask: Tile, COMPLEX: constexpr) -> Number:
    return load_run(array, index, mask, 1, COMPLEX)[0]


@triton.jit
def store(array: Tile, index: Tile, real: Tile, imaginary: Tile, mask: Tile, COMPLEX: constexpr) -> None:
    store_run(array, index, ((real, imaginary),), mask, 0, 1, COMPLEX)


@triton.jit
def load_run(array: Tile, index: Tile, mask: Tile, COUNT: constexpr, COMPLEX: constexpr) -> tuple:
    """`COUNT` numbers that follow each other in memory, from an index that `COUNT` divides. Masked ones are zero."""
    PARTS: constexpr = 2 if COMPLEX else 1
    values = load_values(array + index.to(tl.int64) * PARTS, mask, COUNT * PARTS)
    numbers = ()
    for first in tl.static_range(0, COUNT * PARTS, PARTS):
        numbers += ((values[first], values[first + PARTS - 1]),)  # type: ignore[assignment]
    return numbers


@triton.jit
def store_run(
    array: Tile, index: Tile, numbers: Numbers, mask: Tile, FIRST: constexpr, COUNT: constexpr, COMPLEX: constexpr
) -> None:
    """Stores `COUNT` of the numbers, starting with number `FIRST`, where `load_run` would find them."""
    PARTS: constexpr = 2 if COMPLEX else 1
    values = ()
    for part in tl.static_range(COUNT * PARTS):
        values += (numbers[FIRST + part // PARTS][part % PARTS].to(array.dtype.element_ty),)  # type: ignore[assignment]
    _store_values(array + index.to(tl.int64) * PARTS, values, mask, COUNT * PARTS)


@triton.jit
def load_values(address: Tile, mask: Tile, COUNT: constexpr) -> tuple:
    """So many elements of an array for each thread, in loads of up to 128 bits. The mask may be None."""
    EITHER: constexpr = COUNT | (128 // address.dtype.element_ty.primitive_bitwidth)
    AT_ONCE: constexpr = EITHER & -EITHER  # The largest power of two that divides both.
    values = ()
    for first in tl.static_range(0, COUNT, AT_ONCE):
        addresses = _aligned(address, first, AT_ONCE)
        if mask is None:  # noqa: SIM108
            loaded = tl.load(addresses)
        else:
            loaded = tl.load(addresses, mask[:, None] if AT_ONCE > 1 else mask, 0)
        values += _taken_apart(loaded, AT_ONCE)
    return values


@triton.jit
def load_components(
    vectors: Tile, component: Tile, member: Tile, batch: Tile, mask: Tile,
    COUNT: constexpr, WIDTH: constexpr, ONE_COLUMN: constexpr, COMPLEX: constexpr,
) -> tuple:  # fmt: skip
    """`COUNT` components of `WIDTH` columns of a batch, one component after the other. Components count through all
    sites."""
    if ONE_COLUMN:
        numbers = load_run(vectors, component, mask, COUNT, COMPLEX)
    else:
        numbers = ()
        index = component * batch + member
        for _ in tl.static_range(COUNT):
            numbers += load_run(vectors, index, mask, WIDTH, COMPLEX)
            index += batch
    return numbers


@triton.jit
def store_components(
    vectors: Tile, component: Tile, member: Tile, batch: Tile, numbers: Numbers, mask: Tile,
    COUNT: constexpr, WIDTH: constexpr, ONE_COLUMN: constexpr, COMPLEX: constexpr,
) -> None:  # fmt: skip
    if ONE_COLUMN:
        store_run(vectors, component, numbers, mask, 0, COUNT, COMPLEX)
    else:
        index = component * batch + member
        for first in tl.static_range(0, COUNT * WIDTH, WIDTH):
            store_run(vectors, index, numbers, mask, first, WIDTH, COMPLEX)
            index += batch


@triton.jit
def real_zeros(COUNT: constexpr, REAL: constexpr, SIZE: constexpr) -> tuple:
    """What sums start from. Triton 3.4 can mistake two sums of a loop for one if they start from the same value, so
    each zero is a false comparison of its own. The compiler's later stages make plain zeros of them."""
    thread = tl.arange(0, SIZE)
    values = ()
    for index in tl.static_range(COUNT):
        values += ((thread == SIZE + index).to(REAL),)  # type: ignore[assignment]
    return values


@triton.jit
def zeros(COUNT: constexpr, REAL: constexpr, SIZE: constexpr) -> tuple:
    values = real_zeros(2 * COUNT, REAL, SIZE)
    numbers = ()
    for first in tl.static_range(0, 2 * COUNT, 2):
        numbers += ((values[first], values[first + 1]),)  # type: ignore[assignment]
    return numbers


@triton.jit
def multiply_add(total: Number, a: Number, b: Number, COMPLEX: constexpr) -> Number:
    """total + a b, in the order that makes each product a fused multiply-add."""
    real = total[0] + a[0] * b[0]
    imaginary = total[1]
    if COMPLEX:
        real -= a[1] * b[1]
        imaginary = imaginary + a[0] * b[1] + a[1] * b[0]
    return real, imaginary


@triton.jit
def scaled(factor_re: Tile, factor_im: Tile, real: Tile, imaginary: Tile, COMPLEX_FACTORS: constexpr) -> Number:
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
) -> Number:  # fmt: skip
    """One number of a block. A quaternion [[a, -b*], [b, a*]] stores a and b."""
    if QUATERNION:
        real, imaginary = load(blocks, 2 * entry + (row ^ column), mask, COMPLEX)
        real = tl.where(column > row, -real, real)
        imaginary = tl.where((column & row) == 1, -imaginary, imaginary)
    else:
        real, imaginary = load(blocks, (entry * ROWS + row) * COLUMNS + column, mask, COMPLEX)
    return real, imaginary


@triton.jit
def _sum_over_lanes(values: Tile, LANES: constexpr) -> Tile:
    SIZE: constexpr = values.shape[0]
    total = tl.sum(tl.reshape(values, (SIZE // LANES, LANES)), 1, keep_dims=True)
    return tl.reshape(tl.broadcast_to(total, (SIZE // LANES, LANES)), (SIZE,))


@triton.jit
def _aligned(address: Tile, FIRST: constexpr, COUNT: constexpr) -> Tile:
    """The addresses of one access. Its second axis stays within a thread, since the compiler is told that it may use
    one instruction. `launch` sees to the alignment."""
    if COUNT > 1:
        BYTES: constexpr = address.dtype.element_ty.primitive_bitwidth // 8
        addresses = address[:, None] + tl.arange(FIRST, FIRST + COUNT)[None, :]
        addresses = tl.max_contiguous(tl.multiple_of(addresses, (BYTES, BYTES * COUNT)), (1, COUNT))
    else:
        addresses = address + FIRST
    return addresses


@triton.jit
def _taken_apart(loaded: Tile, COUNT: constexpr) -> tuple:
    """The `COUNT` columns of a tile, in order. Each round halves every piece into its even and odd columns."""
    pieces = (loaded,)
    for done in tl.static_range(3):
        if COUNT >> done > 1:
            evens = ()
            odds = ()
            for index in tl.static_range(1 << done):
                piece = pieces[index]
                if COUNT >> done > 2:
                    piece = tl.reshape(piece, (loaded.shape[0], COUNT >> (done + 1), 2))
                even, odd = tl.split(piece)
                evens += (even,)  # type: ignore[assignment]
                odds += (odd,)  # type: ignore[assignment]
            pieces = evens + odds  # type: ignore[assignment]
    return pieces


@triton.jit
def _store_values(address: Tile, values: Numbers, mask: Tile, COUNT: constexpr) -> None:
    EITHER: constexpr = COUNT | (128 // address.dtype.element_ty.primitive_bitwidth)
    AT_ONCE: constexpr = EITHER & -EITHER  # The largest power of two that divides both.
    for first in tl.static_range(0, COUNT, AT_ONCE):
        if AT_ONCE == 1:
            joined = values[first]
        elif AT_ONCE == 2:
            joined = tl.join(values[first], values[first + 1])
        else:
            joined = tl.join(tl.join(values[first], values[first + 2]), tl.join(values[first + 1], values[first + 3]))
            joined = tl.reshape(joined, (mask.shape[0], 4))
        tl.store(_aligned(address, first, AT_ONCE), joined, mask[:, None] if AT_ONCE > 1 else mask)
