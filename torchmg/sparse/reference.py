"""The primitives in plain torch operations: the reference for the compiled back ends, and what stands in for them.

Products with vectors are scalar CSR products, which torch hands to cuSPARSE (MKL on the CPU). Index work is done once
on the host and uploaded, so nothing here waits for the device.
"""

import warnings
from collections.abc import Callable
from functools import partial
from itertools import pairwise

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from torchmg.runtime import transforms
from torchmg.sparse import blocks as algebra
from torchmg.sparse import packing
from torchmg.sparse.directions import Directions
from torchmg.sparse.hopping import SIGMAS, Clover, Hopping
from torchmg.sparse.matrix import BlockMatrix, Splitting, to_device, uploaded
from torchmg.sparse.pattern import Pattern, diagonal_pattern

BATCH = 64
"""Right-hand sides solved together: enough to fill a device, few enough to bound the memory."""
DENSE = 256
"""A sweep over at most this many unknowns is one dense product instead of a product per colour."""
MIXERS = (0x2545F4914F6CDD1D, 0x5851F42D4C957F2D)
"""Odd multipliers that scramble 64 bits well: those of the xorshift* and PCG random generators."""
TERMS = 2**20
"""Block products formed at a time, which bounds the temporary memory."""


def multiply(matrix: BlockMatrix, x: Tensor, base: Tensor | None, sign: int) -> Tensor:
    """base + sign A x. x may be of lower precision than A."""
    if (key := ("csr", matrix.compact)) not in matrix.prepared:
        blocks = packing.unpacked_blocks(matrix) if matrix.compact else matrix.blocks.detach()
        matrix.prepared[key] = _csr(matrix.pattern, algebra.full(blocks, matrix.quaternion))
    csr = matrix.prepared[key]
    flat = x.to(matrix.blocks.dtype).flatten(0, 1)
    y = csr @ flat if base is None else torch.addmm(base.flatten(0, 1), csr, flat, alpha=sign)
    y = y.neg_() if base is None and sign < 0 else y
    return y.contiguous().view(matrix.pattern.height, matrix.blocks.shape[1], x.shape[2])


def multiply_by_entries(matrix: BlockMatrix, x: Tensor, base: Tensor | None, sign: int) -> Tensor:
    """`multiply` by dense operations alone, which is slower, but which every transform of PyTorch can follow."""
    pattern, blocks = matrix.pattern, algebra.full(matrix.blocks, matrix.quaternion)
    terms = _times(blocks, x.to(blocks.dtype).index_select(0, uploaded(pattern, "columns", pattern.columns, x)))
    base = terms.new_zeros((pattern.height, *terms.shape[1:])) if base is None else base
    return base.index_add(0, _rows(pattern, x), sign * terms)


def hop(
    hopping: Hopping,
    parity: int | None,
    x: Tensor,
    base: Tensor | None,
    factors: tuple[float, float],
    sign: int,
    clover: Clover | None = None,
) -> Tensor:
    """factors[0] H x + factors[1] base, all directions at once. A negative sign gives H†."""
    if clover is not None:
        plain_hop = partial(hop, hopping, parity, x, factors=factors, sign=sign)
        return clover.around(plain_hop, partial(multiply, base=None, sign=1), base, factors[1])
    (rows, columns), colours = hopping.spans(parity), hopping.links.shape[-1]
    if ("torch", parity, sign) not in hopping.prepared:
        sigmas = sign * np.concatenate([-SIGMAS[hopping.dimensions], SIGMAS[hopping.dimensions]])
        projectors = np.stack([np.broadcast_to(np.eye(sigmas.shape[1]), sigmas.shape), sigmas], axis=2)
        steps = np.arange(len(sigmas))
        sources = (np.asarray(hopping.neighbours)[rows.start : rows.stop] - columns.start) * len(steps) + steps
        hopping.prepared["torch", parity, sign] = (
            to_device(sources.ravel(), x.device),
            to_device(projectors.astype(np.complex128 if x.dtype == torch.complex128 else np.complex64), x.device),
        )
    sources, projectors = hopping.prepared["torch", parity, sign]
    halves = torch.einsum("mspt,zpctb->zmcsb", projectors, x.reshape(len(x), 2, colours, -1, x.shape[2]))
    links = _links_of(hopping)[rows.start : rows.stop].flatten(0, 1)
    moved = _times(links, halves.flatten(0, 1).flatten(2).index_select(0, sources)).view(len(rows), *halves.shape[1:])
    y = torch.einsum("mspt,zmcsb->zpctb", factors[0] * projectors.conj(), moved).reshape(len(rows), *x.shape[1:])
    return (y if base is None else y.add(base, alpha=factors[1])).contiguous()


def sweep_down(splitting: Splitting, rhs: Tensor) -> tuple[Tensor, Tensor]:
    """x = (lower triangle of A)⁻¹ rhs, and the open rows of rhs - A x."""
    x = _triangular_solver(splitting, up=False)(rhs.flatten(0, 1)).view_as(rhs)
    if not splitting.open_rows:
        return x, x.new_empty((0, *x.shape[1:]))
    return x, multiply(_strict_part(splitting, upper=True), x, None, -1)


def sweep_up(splitting: Splitting, rhs: Tensor, start: Tensor | None) -> Tensor:
    """(upper triangle of A)⁻¹ (rhs - (rest of A) start), where `start` has the open rows."""
    if start is not None and splitting.open_rows:
        rhs = multiply(_strict_part(splitting, upper=False), start, rhs, -1)
    return _triangular_solver(splitting, up=True)(rhs.flatten(0, 1)).view_as(rhs)


def sampled_product(
    pattern: Pattern, left: Tensor, right: Tensor, quaternion: bool, base: Tensor | None, sign: int
) -> Tensor:
    """The blocks of base + sign left right† on the pattern: the gradient of a product with respect to the blocks."""
    rows, columns = _rows(pattern, left), uploaded(pattern, "columns", pattern.columns, left)
    blocks = _times(left.index_select(0, rows), right.index_select(0, columns).mH)
    if quaternion:
        first, second = blocks[:, 0, 0] + blocks[:, 1, 1].conj(), blocks[:, 1, 0] - blocks[:, 0, 1].conj()
        blocks = torch.stack([first, second], dim=1)[..., None]
    return sign * blocks if base is None else base.add(blocks, alpha=sign)


def sampled_triangles(
    pattern: Pattern, lower: tuple[Tensor, Tensor], upper: tuple[Tensor, Tensor], quaternion: bool, up: bool
) -> Tensor:
    """-left right† of one pair below the diagonal and of the other above it. The diagonal is `upper`'s if `up`.

    The vectors that have only the open rows (right in `lower`, or left in `upper`) are not needed on the others.
    """
    padded = [
        [F.pad(vectors, (0, 0, 0, 0, 0, pattern.height - len(vectors))) for vectors in pair] for pair in (lower, upper)
    ]
    below, above = (sampled_product(pattern, left, right, quaternion, None, -1) for left, right in padded)
    mask = pattern.derived(("side", up, below.device), lambda: to_device(_is_beyond(pattern, not up), below.device))
    return torch.where(mask[:, None, None], *((below, above) if up else (above, below)))


def product(left: BlockMatrix, right: BlockMatrix, pattern: Pattern) -> Tensor:
    """The blocks of left right on the pattern; other entries are dropped."""
    device = left.blocks.device
    factors = left.pattern, right.pattern
    terms = pattern.derived(("terms", device), lambda: to_device(_terms(*factors, pattern), device), *factors)
    lefts = algebra.full(left.blocks, left.quaternion)
    blocks = lefts.new_zeros((pattern.entries, lefts.shape[1], right.blocks.shape[2]))
    for a, b, entry in terms.split(TERMS, dim=1):
        values = _times(lefts.index_select(0, a), right.blocks.index_select(0, b))
        if transforms.active():
            blocks = blocks.index_add(0, entry, values)
        elif device.type == "cpu":
            blocks.index_add_(0, entry, values)
        else:  # where index_add_ sums in no fixed order
            blocks.index_put_((entry,), values, accumulate=True)
    return blocks.to(right.blocks.dtype)


def mirror(pattern: Pattern, blocks: Tensor, quaternion: bool) -> Tensor:
    """The blocks of the adjoint matrix."""
    sources = uploaded(pattern, "mirror", pattern.transposition[1], blocks)
    return algebra.adjoint(blocks.index_select(0, sources), quaternion)


def gather(pattern: Pattern, x: Tensor, factors: Tensor, dtype: torch.dtype) -> Tensor:
    """factors x at the one column that each row of the pattern has, as `dtype`."""
    return scale(x.index_select(0, uploaded(pattern, "columns", pattern.columns, x)), factors, dtype)


def scale(x: Tensor, factors: Tensor, dtype: torch.dtype) -> Tensor:
    precision = torch.promote_types(x.dtype, dtype)
    return (x * factors.to(precision if factors.is_complex() else precision.to_real())).to(dtype)


def concatenate(first: Tensor, second: Tensor) -> Tensor:
    return torch.cat([first, second])


def dot(a: Tensor, b: Tensor) -> Tensor:
    """Re (a, b) for each batch member, in double precision."""
    return _inner(a, b).real.double().contiguous()


def dots(a: Tensor, others: tuple[Tensor, ...], out: Tensor) -> Tensor:
    """`dot` with each of the others, into a row of `out`."""
    return torch.stack([dot(a, b) for b in others], out=out)


def complex_dot(a: Tensor, b: Tensor) -> Tensor:
    return _inner(a, b).to(torch.complex128)


def complex_dots(a: Tensor, b: Tensor, out: Tensor) -> Tensor:
    """The real and imaginary part of (a, b) for each batch member, and after all those (a, a) for each."""
    return torch.cat([torch.view_as_real(complex_dot(a, b)).flatten(), dot(a, a)], out=out)


def _inner(a: Tensor, b: Tensor) -> Tensor:
    dtype = torch.promote_types(a.dtype, b.dtype)
    a, b = a.to(dtype).flatten(0, 1), b.to(dtype).flatten(0, 1)
    return torch.vdot(a[:, 0], b[:, 0])[None] if a.shape[1] == 1 else torch.linalg.vecdot(a, b, dim=0)


def combine(x: Tensor, factors: Tensor, y: Tensor, out: Tensor | None) -> Tensor:
    """x + factors y, with a factor for each batch member."""
    return torch.addcmul(x, y.to(x.dtype), factors.to(x.dtype), out=out)


complex_combine = combine


def quotient(numerators: Tensor, denominators: Tensor, sign: int, sizes: Tensor, goals: Tensor) -> Tensor:
    """sign numerators / denominators where the denominator is positive and the size above its goal, else 0."""
    return (sign * numerators / denominators).where((denominators > 0) & (sizes > goals), 0)


def advance(
    steps: Tensor, direction: Tensor, image: Tensor, x: Tensor, residual: Tensor, rounded: Tensor, squares: Tensor
) -> None:
    """x += steps direction, residual -= steps image, a copy of it into `rounded`, and its square into `squares`."""
    steps = steps.to(x.dtype)
    x.addcmul_(direction, steps)
    residual.addcmul_(image, steps, value=-1)
    if rounded is not residual:
        rounded.copy_(residual)
    squares.copy_(dot(residual, residual))


def orthogonalise(directions: Directions, direction: Tensor, image: Tensor) -> None:
    """Takes from the image its parts along the kept images, and the same from the direction. Then keeps both."""
    directions.in_turn(complex_dot if image.is_complex() else dot, combine, direction, image)


def as_words(tensor: Tensor) -> Tensor:
    data = (
        tensor.detach().resolve_conj().resolve_neg().contiguous().as_strided((tensor.numel(),), (1,)).view(torch.uint8)
    )
    aligned = len(data) % 4 == data.storage_offset() % 4 == 0
    return (data if aligned else F.pad(data, (0, -len(data) % 4))).view(torch.int32)


def fingerprint(*tensors: Tensor) -> tuple[int, ...]:
    """A hash of each tensor, for one wait."""
    return tuple(torch.stack([*map(_hashed, tensors)]).tolist())


def _hashed(tensor: Tensor) -> Tensor:
    """Each four bytes are scrambled together with their position, and all are summed."""
    words = as_words(tensor).long()
    words = (words + torch.arange(len(words), device=words.device) * MIXERS[0]) * MIXERS[1]
    return ((words ^ (words >> 32 & 0xFFFFFFFF)) * MIXERS[0]).sum()


def empty_like(tensor: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    return tensor.new_empty(tensor.shape, dtype=dtype)


def replayed(function: Callable, device: torch.device) -> Callable:
    return function


def _links_of(hopping: Hopping) -> Tensor:
    """The links as a hop reads them."""
    if not hopping.compact or (packed := packing.packed_links(hopping)) is None:
        return hopping.links
    if "unpacked" not in hopping.prepared:
        hopping.prepared["unpacked"] = packing.unpacked_links(packed)
    return hopping.prepared["unpacked"]


def _times(a: Tensor, b: Tensor) -> Tensor:
    """Batched products of tiny matrices, for which elementwise operations beat bmm."""
    total = a.narrow(2, 0, 1) * b.narrow(1, 0, 1)
    for inner in range(1, a.shape[2]):
        factors = a.narrow(2, inner, 1), b.narrow(1, inner, 1)
        total = total + factors[0] * factors[1] if transforms.active() else total.addcmul_(*factors)
    return total


def _rows(pattern: Pattern, like: Tensor) -> Tensor:
    return pattern.derived(("row of each entry", like.device), lambda: to_device(pattern.rows(), like.device))


def _csr(pattern: Pattern, blocks: Tensor) -> Tensor:
    _, rows, columns = blocks.shape

    def expand() -> list[Tensor]:
        import scipy.sparse

        numbers = np.arange(blocks.numel()).reshape(blocks.shape)
        shape = (pattern.height * rows, pattern.width * columns)
        scalar = scipy.sparse.bsr_array((numbers, pattern.columns, pattern.offsets), shape=shape).tocsr()
        return [to_device(array, blocks.device) for array in (scalar.indptr, scalar.indices, scalar.data)]

    offsets, indices, sources = pattern.derived(("csr", rows, columns, blocks.device), expand)
    values = blocks.flatten().index_select(0, sources)
    return _sparse_tensor(offsets, indices, values, (pattern.height * rows, pattern.width * columns))


def _sparse_tensor(offsets: Tensor, indices: Tensor, values: Tensor, shape: tuple[int, int]) -> Tensor:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse (CSR tensor support is in beta|invariant checks)")
        return torch.sparse_csr_tensor(offsets, indices, values, shape, device=values.device, check_invariants=False)


def _is_beyond(pattern: Pattern, upper: bool) -> np.ndarray:
    """Which entries are strictly above the diagonal, or strictly below."""
    return pattern.columns > pattern.rows() if upper else pattern.columns < pattern.rows()


def _part(pattern: Pattern, upper: bool, rows: range, columns: range, device: torch.device) -> tuple[Pattern, Tensor]:
    """The strict triangle's entries in these rows, which lie in these columns: their pattern, and (entry, row)."""

    def compute() -> tuple[Pattern, Tensor]:
        first, last = pattern.offsets[rows.start], pattern.offsets[rows.stop]
        entries = first + np.flatnonzero(_is_beyond(pattern, upper)[first:last])
        owners = pattern.rows()[entries]
        offsets = np.searchsorted(owners, np.arange(rows.start, rows.stop + 1))
        part = Pattern(offsets, pattern.columns[entries] - columns.start, len(columns))
        return part, to_device(np.stack([entries, owners]), device)

    return pattern.derived(("part", upper, rows, columns, device), compute)


def _strict_part(splitting: Splitting, upper: bool) -> BlockMatrix:
    """A above the diagonal, with the open rows, or below it, with the open columns."""
    if ("strict", upper) not in splitting.matrix.prepared:
        matrix, sizes = splitting.matrix, (range(splitting.open_rows), range(splitting.matrix.pattern.height))
        part, (entries, _) = _part(matrix.pattern, upper, sizes[not upper], sizes[upper], matrix.blocks.device)
        splitting.matrix.prepared["strict", upper] = BlockMatrix(
            part, matrix.blocks.detach()[entries], matrix.quaternion
        )
    return splitting.matrix.prepared["strict", upper]


def _triangular_solver(splitting: Splitting, up: bool) -> Callable[[Tensor], Tensor]:
    """The inverse of a triangle on flat vectors. Rows are divided by their diagonal first: one product per colour."""
    if ("triangle", up) in splitting.matrix.prepared:
        return splitting.matrix.prepared["triangle", up]
    matrix, pattern, device = splitting.matrix, splitting.matrix.pattern, splitting.inverses.device
    inverses = algebra.full(splitting.inverses, matrix.quaternion)
    blocks, size = algebra.full(matrix.blocks.detach(), matrix.quaternion), matrix.block_shape[0]
    scale, steps = _csr(diagonal_pattern(pattern.height), inverses), []
    for first, last in list(pairwise(pattern.colours or ()))[:: -1 if up else 1][1:]:
        known = range(last, pattern.height) if up else range(first)
        part, (entries, rows) = _part(pattern, up, range(first, last), known, device)
        coupling = _csr(part, _times(inverses[rows], blocks[entries]))
        steps.append((slice(first * size, last * size), coupling, slice(known.start * size, known.stop * size)))

    def solve(b: Tensor) -> Tensor:
        x = scale @ b
        for mine, coupling, others in steps:
            x[mine].addmm_(coupling, x[others], alpha=-1)
        return x

    small = pattern.height * size <= DENSE and len(steps) > 0
    result = solve(torch.eye(pattern.height * size, dtype=blocks.dtype, device=device)).matmul if small else solve
    return splitting.matrix.prepared.setdefault(("triangle", up), result)


def _terms(left: Pattern, right: Pattern, result: Pattern) -> np.ndarray:
    """The entries of left, right and result that take part in each term of the product, `(3, terms)`."""
    keys, rows, found = np.append(result.keys(), -1), left.rows().astype(np.int64), []
    stride = max(1, TERMS * right.height // max(right.entries, 1))
    for first in range(0, left.entries, stride):
        inner = left.columns[first : first + stride]
        counts = right.offsets[inner + 1] - right.offsets[inner]
        a = np.repeat(np.arange(first, first + len(inner)), counts)
        b = np.arange(len(a)) + np.repeat(right.offsets[inner + 1] - counts.cumsum(), counts)
        wanted = rows[a] * result.width + right.columns[b]
        entry = np.searchsorted(keys[:-1], wanted)
        found.append(np.stack([a, b, entry]).astype(np.int32)[:, keys[entry] == wanted])
    return np.concatenate(found, axis=1)
