"""The forms in which a primitive is compiled for a GPU. A form says all that the compiler is told, and no size."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchmg.sparse.directions import Directions
from torchmg.sparse.hopping import Clover, Hopping
from torchmg.sparse.matrix import BlockMatrix, Splitting
from torchmg.sparse.pattern import Pattern

SECTOR = 4
"""So many columns of a batch in complex64 fill the 32 bytes in which a GPU's memory is read."""
WIDEST_LOAD = 16
"""The bytes that a thread can read in one instruction."""
WARP = 32
SMALL_SWEEP = 2048
"""A layer with at most so many unknowns is swept in one launch, since a colour would not fill one multiprocessor."""
COMPLEX_FACTORS = "complex factors"
"""The variant of a primitive whose coefficients are complex."""


class Form(NamedTuple):
    primitive: str
    dtypes: tuple[torch.dtype, ...]
    """The types of the primitive's blocks and vectors, in the order of its arguments."""
    block: tuple[int, ...] = ()
    """Rows and columns; for a product rows, inner size and columns; for a hop dimensions and colours."""
    quaternion: bool = False
    lanes: int = 1
    """How many threads share one sum."""
    width: int = 1
    """How many columns of a batch a thread takes together, or in a sum over a vector a program."""
    variant: str = ""
    one_column: bool = False
    """Whether it serves a single column only, whose components follow each other in memory."""
    compact: bool = False
    """Whether it reads the matrix from its 16-bit copy."""

    def __str__(self) -> str:
        types = "/".join(dict.fromkeys(str(dtype).removeprefix("torch.") for dtype in self.dtypes))
        shape = "×".join(map(str, self.block))
        if self.primitive == "hop":
            shape = f"{self.block[0]}D, N={self.block[1]}"
        shape = "quaternion" if self.quaternion else shape
        parts = self.variant, shape, types, "16 bits" if self.compact else "", "batch" if self.width > 1 else ""
        return f"{self.primitive} ({', '.join(filter(None, parts))})".removesuffix(" ()")


def padded(size: int) -> int:
    """The next power of two."""
    return 1 << (max(size, 1) - 1).bit_length()


def of_hop(dtype: torch.dtype, block: tuple[int, int], batch: int, variant: str = "", compact: bool = False) -> Form:
    width = 1 if batch == 1 else SECTOR
    return Form("hop", (dtype,), block, width=width, variant=variant, one_column=batch == 1, compact=compact)


def for_rows(form: Form, entries: float, batch: int) -> Form:
    """The form whose threads suit rows of so many entries. The lanes take few values, since each is compiled."""
    terms = entries * form.block[1] / depth(form)
    if batch == 1:
        return form._replace(lanes=_lanes_for_one_column(form, entries, terms), one_column=True)
    together = WIDEST_LOAD // form.dtypes[0].itemsize
    lanes = 1 if entries <= 12 else 4 if terms < 16 * WARP else WARP
    return form._replace(lanes=lanes, width=1 if batch % together else together)


def depth(form: Form) -> int:
    """How many columns of a block one load can take."""
    size = form.dtypes[0].itemsize // (2 if form.compact else 1)
    return 2 if form.quaternion else math.gcd(form.block[1], WIDEST_LOAD // size)


def multiply(matrix: BlockMatrix, x: Tensor, *_: object) -> Form:
    return _of_rows("multiply", matrix, x, matrix.pattern.entries, matrix.compact)


def sweep_down(splitting: Splitting, rhs: Tensor, *_: object) -> Form:
    form = _of_rows("sweep_down", splitting.matrix, rhs, splitting.matrix.pattern.entries - len(rhs))
    return form._replace(variant="small" if rhs.shape[0] * rhs.shape[1] <= SMALL_SWEEP else "")


def sweep_up(splitting: Splitting, rhs: Tensor, *_: object) -> Form:
    return sweep_down(splitting, rhs)._replace(primitive="sweep_up")


def hop(
    hopping: Hopping,
    parity: int | None,
    x: Tensor,
    base: object,
    factors: object,
    sign: int,
    clover: Clover | None = None,
) -> Form:
    variant = "" if clover is None else "then clover" if clover.of_hop else "plus clover"
    block = hopping.dimensions, hopping.links.shape[-1]
    return of_hop(x.dtype, block, x.shape[2], variant, hopping.compact)


def sampled_product(pattern: Pattern, left: Tensor, right: Tensor, quaternion: bool, *_: object) -> Form:
    block = left.shape[1], right.shape[1]
    return Form("sampled_product", (left.dtype,), block, quaternion, SECTOR if left.shape[2] > 2 else 1)


def sampled_triangles(pattern: Pattern, lower: tuple, upper: tuple, quaternion: bool, up: bool) -> Form:
    return sampled_product(pattern, lower[0], lower[1], quaternion)._replace(primitive="sampled_triangles")


def product(left: BlockMatrix, right: BlockMatrix, pattern: Pattern) -> Form:
    block, long = (*left.block_shape, right.blocks.shape[2]), left.pattern.entries > 4 * left.pattern.height
    return Form("product", (left.blocks.dtype, right.blocks.dtype), block, left.quaternion, 4 if long else 1)


def mirror(pattern: Pattern, blocks: Tensor, quaternion: bool) -> Form:
    return Form("mirror", (blocks.dtype,), (2, 2) if quaternion else tuple(blocks.shape[1:]), quaternion)


def gather(pattern: Pattern, x: Tensor, factors: Tensor, dtype: torch.dtype) -> Form:
    return Form("gather", (x.dtype, dtype))


def scale(x: Tensor, factors: Tensor, dtype: torch.dtype) -> Form:
    return Form("scale", (x.dtype, dtype), variant=_of_factors(factors))


def concatenate(first: Tensor, second: Tensor) -> Form:
    return Form("concatenate", (first.dtype,))


def dot(a: Tensor, b: Tensor) -> Form:
    return _of_sums("dot", a, b)


def dots(a: Tensor, others: tuple[Tensor, ...], out: Tensor) -> Form:
    return _of_sums("dots", a, *others)


def complex_dot(a: Tensor, b: Tensor) -> Form:
    return _of_sums("complex_dot", a, b)


def complex_dots(a: Tensor, b: Tensor, out: Tensor) -> Form:
    return _of_sums("complex_dots", a, b)


def combine(x: Tensor, factors: Tensor, y: Tensor, out: Tensor | None) -> Form:
    return Form("combine", (x.dtype, y.dtype, x.dtype if out is None else out.dtype))


def complex_combine(x: Tensor, factors: Tensor, y: Tensor, out: Tensor | None) -> Form:
    return combine(x, factors, y, out)._replace(primitive="complex_combine")


def quotient(numerators: Tensor, *_: object) -> Form:
    return Form("quotient", (), variant=_of_factors(numerators))


def advance(steps: Tensor, *vectors_and_squares: Tensor) -> Form:
    return _of_sums("advance", *vectors_and_squares[:-1])._replace(variant=_of_factors(steps))


def orthogonalise(directions: Directions, direction: Tensor, image: Tensor) -> Form:
    return _of_sums("orthogonalise", image)


def fingerprint(*tensors: Tensor) -> Form:
    return Form("fingerprint", ())


def _of_rows(primitive: str, matrix: BlockMatrix, x: Tensor, entries: int, compact: bool = False) -> Form:
    form = Form(primitive, (matrix.blocks.dtype, x.dtype), matrix.block_shape, matrix.quaternion, compact=compact)
    return for_rows(form, entries / max(matrix.pattern.height, 1), x.shape[2])


def _lanes_for_one_column(form: Form, entries: float, terms: float) -> int:
    """Each lane should have a few terms. Where a row has one block, lanes read along it if they fit it exactly."""
    if entries <= 1:
        loads = form.block[1] // depth(form)
        return loads if loads == padded(loads) else 1
    return WARP if terms >= 4 * WARP else 8 if terms > 12 else 2


def _of_sums(primitive: str, *vectors: Tensor) -> Form:
    batch = vectors[0].shape[2]
    return Form(primitive, tuple(v.dtype for v in vectors), width=1 if batch == 1 else SECTOR if batch <= 8 else 16)


def _of_factors(factors: Tensor) -> str:
    return COMPLEX_FACTORS if factors.is_complex() else ""
