"""The primitives as launches. Each takes the `Form` that fixes what is compiled, and then what `reference`'s does."""

from collections.abc import Sequence
from itertools import pairwise
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import torch
from torch import Tensor

from torchmg.sparse import packing
from torchmg.sparse.directions import GROUP, Directions
from torchmg.sparse.forms import WARP, Form
from torchmg.sparse.gpu import entry_kernels, hop_kernel, row_kernels, shapes, sum_kernels, vector_kernels
from torchmg.sparse.gpu.launch import REGISTERS, THREADS, empty, launch, programs, tile
from torchmg.sparse.gpu.tape import Constant
from torchmg.sparse.hopping import Clover, Hopping
from torchmg.sparse.matrix import BlockMatrix, Splitting, to_device
from torchmg.sparse.pattern import IndexName, Pattern
from torchmg.sparse.reference import MIXERS, as_words

if TYPE_CHECKING:
    from triton.runtime import KernelInterface

PER_THREAD = 4
"""Elements of a vector for each thread, so that enough loads are under way to keep the memory busy."""
MAX_PARTS = 512
"""Programs that share a sum: enough for every multiprocessor, and few enough for one program to add up."""
SMALL_SWEEP_THREADS = 512
"""The one program of a small layer has a multiprocessor to itself. More threads would leave each too few registers."""
DOUBLE_HOP = 128, 255
"""The threads of a program and their most registers, for a hop in double precision. Its sums alone can take 48."""
NEVER = 2**31 - 1


def multiply(form: Form, matrix: BlockMatrix, x: Tensor, base: Tensor | None, sign: int) -> Tensor:
    y = empty((matrix.pattern.height, form.block[0], x.shape[2]), matrix.blocks.dtype, x.device)
    return _multiply_into(form, matrix, _indices(matrix.pattern, "offsets", x), x, base, y, sign)


def sweep_down(form: Form, splitting: Splitting, rhs: Tensor) -> tuple[Tensor, Tensor]:
    x, left = (empty((rows, *rhs.shape[1:]), rhs.dtype, rhs.device) for rows in (len(rhs), splitting.open_rows))
    _sweep(form, splitting, rhs, x, x, left)
    return x, left


def sweep_up(form: Form, splitting: Splitting, rhs: Tensor, start: Tensor | None) -> Tensor:
    x = empty(rhs.shape, rhs.dtype, rhs.device)
    _sweep(form, splitting, rhs, start, x, None)
    return x


def hop(
    form: Form, hopping: Hopping, parity: int | None, x: Tensor, base: Tensor | None,
    factors: tuple[float, float], sign: int, clover: Clover | None = None,
) -> Tensor:  # fmt: skip
    rows, columns = hopping.spans(parity)
    if "triton" not in hopping.prepared:
        hopping.prepared["triton"] = to_device(hopping.neighbours, x.device), hopping.links.detach().contiguous()
    if ("triton", factors) not in hopping.prepared:  # Triton would round a float argument to single precision.
        hopping.prepared["triton", factors] = to_device(np.array(factors, float), x.device)
    neighbours, links = hopping.prepared["triton"]
    if form.compact:
        links = packing.packed_links(hopping)
    y = empty((len(rows), *x.shape[1:]), x.dtype, x.device)
    count = len(rows) * x.shape[2]
    lanes = shapes.hop_lanes(form)
    threads, registers = DOUBLE_HOP if x.dtype == torch.complex128 else (THREADS, REGISTERS)
    size = tile(count, lanes, threads)
    launch(
        hop_kernel.hop, (programs(count, size),), neighbours, links, x, _or(base, x),
        x if clover is None else clover.matrix.blocks, y, hopping.prepared["triton", factors],
        rows.start, columns.start, len(hopping.links), count, x.shape[2], base is not None, sign,
        writes=[y], S=shapes.of_hop(form, size * lanes), num_warps=threads // WARP, maxnreg=registers,
    )  # fmt: skip
    return y


def sampled_product(
    form: Form, pattern: Pattern, left: Tensor, right: Tensor, quaternion: bool, base: Tensor | None, sign: int
) -> Tensor:
    return _sampled(form, pattern, (left, right), (left, right), base, sign, NEVER)


def sampled_triangles(form: Form, pattern: Pattern, lower: tuple, upper: tuple, quaternion: bool, up: bool) -> Tensor:
    return _sampled(form, pattern, lower, upper, None, -1, 0 if up else 1)


def product(form: Form, left: BlockMatrix, right: BlockMatrix, pattern: Pattern) -> Tensor:
    (rows, inner, columns), like = form.block, right.blocks
    blocks = empty((pattern.entries, rows, columns), like.dtype, like.device)
    longest = right.pattern.longest_row(like.device)
    size = tile(blocks.numel(), form.lanes)
    factors = [(*(_indices(m.pattern, name, like) for name in ("offsets", "columns")), m.blocks) for m in (left, right)]
    launch(
        entry_kernels.product, (programs(blocks.numel(), size),), *factors[0], *factors[1],
        _indices(pattern, "rows", like), _indices(pattern, "columns", like), blocks,
        blocks.numel(), longest.bit_length(), writes=[blocks],
        ROWS=rows, INNER=inner, COLUMNS=columns, QUATERNION=form.quaternion, **_types(*form.dtypes),
        LANES=form.lanes, SIZE=size * form.lanes,
    )  # fmt: skip
    return blocks


def mirror(form: Form, pattern: Pattern, blocks: Tensor, quaternion: bool) -> Tensor:
    result = empty(blocks.shape if quaternion else blocks.mT.shape, blocks.dtype, blocks.device)
    _over_elements(
        entry_kernels.mirror, result, _indices(pattern, "mirror", blocks), blocks, result, result.numel(),
        ROWS=form.block[0], COLUMNS=form.block[1], QUATERNION=quaternion, COMPLEX=blocks.is_complex(),
    )  # fmt: skip
    return result


def gather(form: Form, pattern: Pattern | None, x: Tensor, factors: Tensor, dtype: torch.dtype) -> Tensor:
    y = empty((len(x) if pattern is None else pattern.height, *x.shape[1:]), dtype, x.device)
    _over_elements(
        vector_kernels.scale, y, x if pattern is None else _indices(pattern, "columns", x), x, _doubles(factors), y,
        y.numel(), x.shape[1] * x.shape[2], x.shape[2],
        GATHER=pattern is not None, COMPLEX_FACTORS=factors.is_complex(), **_types(*form.dtypes),
    )  # fmt: skip
    return y


def scale(form: Form, x: Tensor, factors: Tensor, dtype: torch.dtype) -> Tensor:
    return gather(form, None, x, factors, dtype)


def concatenate(form: Form, first: Tensor, second: Tensor) -> Tensor:
    y = empty((len(first) + len(second), *first.shape[1:]), first.dtype, first.device)
    _over_elements(vector_kernels.concatenate, y, first, second, y, first.numel(), y.numel(), COMPLEX=y.is_complex())
    return y


def combine(form: Form, x: Tensor, factors: Tensor, y: Tensor, out: Tensor | None) -> Tensor:
    out = empty(x.shape, x.dtype, x.device) if out is None else out
    _over_elements(
        vector_kernels.combine, out, x, _doubles(factors), y, out,
        out.numel(), out.shape[2], COMPLEX_FACTORS=factors.is_complex(), **_types(x.dtype),
    )  # fmt: skip
    return out


complex_combine = combine


def quotient(form: Form, numerators: Tensor, denominators: Tensor, sign: int, sizes: Tensor, goals: Tensor) -> Tensor:
    result = empty(numerators.shape, numerators.dtype, numerators.device)
    _over_elements(
        vector_kernels.quotient, result, numerators, denominators, sizes, goals, result, len(result), sign,
        COMPLEX=numerators.is_complex(),
    )  # fmt: skip
    return result


def dot(form: Form, a: Tensor, b: Tensor) -> Tensor:
    return dots(form, a, (b,), empty(a.shape[2:], torch.float64, a.device))


def dots(form: Form, a: Tensor, others: tuple[Tensor, ...], out: Tensor) -> Tensor:
    second = "imaginary" if out.is_complex() else "other" if len(others) > 1 else ""
    _summed(form, sum_kernels.dots, a, out, (a, others[0], others[-1]), SECOND=second, COMPLEX=a.is_complex())
    return out


def complex_dot(form: Form, a: Tensor, b: Tensor) -> Tensor:
    return dots(form, a, (b,), empty(a.shape[2:], torch.complex128, a.device))


def complex_dots(form: Form, a: Tensor, b: Tensor, out: Tensor) -> Tensor:
    _summed(form, sum_kernels.dots, a, out, (a, b, b), SECOND="imaginary and square", COMPLEX=True)
    return out


def advance(
    form: Form, steps: Tensor, direction: Tensor, image: Tensor, x: Tensor, residual: Tensor, rounded: Tensor,
    squares: Tensor,
) -> None:  # fmt: skip
    vectors = _doubles(steps), direction, image, x, residual, rounded
    _summed(
        form, sum_kernels.advance, x, squares, vectors, rounded is not residual, writes=vectors[3:],
        COMPLEX_FACTORS=steps.is_complex(), **_types(x.dtype),
    )  # fmt: skip


def orthogonalise(form: Form, directions: Directions, direction: Tensor, image: Tensor) -> None:
    """Uses classical Gram-Schmidt, which takes three launches however many directions are kept."""
    length, batch, device = image.shape[0] * image.shape[1], image.shape[2], image.device
    (count, size), sums = _parts(length, form.width), directions.capacity * batch
    parts = empty((sums, 3, count), torch.float64, device)
    factors = empty((sums,), torch.promote_types(image.dtype, torch.float64), device)
    counted, each = empty((1,), torch.int32, device), tile(sums, MAX_PARTS)
    launch(
        sum_kernels.overlaps_with_earlier, (count, programs(batch, form.width)), directions.table, directions.used,
        image, parts, length, batch, writes=[parts],
        GROUP=GROUP, COMPLEX=image.is_complex(), WIDTH=form.width, SIZE=size,
    )  # fmt: skip
    launch(
        sum_kernels.factors_of_earlier, (programs(sums, each),), parts, factors, directions.used, counted, batch, count,
        writes=[factors, counted], COMPLEX=image.is_complex(), PARTS=MAX_PARTS, SIZE=each,
    )  # fmt: skip
    _over_elements(
        vector_kernels.remove_earlier, image, directions.table, counted, directions.used, factors, direction, image,
        image.numel(), batch, writes=[direction, directions.used], GROUP=GROUP, **_types(image.dtype),
    )  # fmt: skip


def fingerprint(form: Form, *tensors: Tensor) -> tuple[int, ...]:
    """One launch and one wait serve all the tensors, whose addresses the kernel reads from a table."""
    arrays, device = [*map(_in_whole_words, tensors)], tensors[0].device
    table = np.array([(array.data_ptr(), array.nbytes // 4) for array in arrays], np.int64)
    count, size = _parts(int(table[:, 1].max()), 1)
    parts = empty((len(arrays), count), torch.int64, device)
    constants = {"STRIDE": MIXERS[0], "MIXER": MIXERS[1], "SIZE": size}
    launch(sum_kernels.fingerprint, (count, len(arrays)), to_device(table, device), parts, writes=[parts], **constants)
    return tuple(parts.sum(dim=1).tolist())


def _in_whole_words(tensor: Tensor) -> Tensor:
    """A tensor with the memory of `as_words`. Most are one already."""
    is_plain = tensor.is_contiguous() and not (tensor.is_conj() or tensor.is_neg())
    return tensor if is_plain and tensor.element_size() >= 4 else as_words(tensor)


def _types(*dtypes: torch.dtype) -> dict[str, Any]:
    return {"COMPLEX": dtypes[0].is_complex, "REAL": shapes.real_type(*dtypes)}


def _doubles(factors: Tensor) -> Tensor:
    return factors if factors.is_complex() else factors.double()


def _or(optional: Tensor | None, placeholder: Tensor) -> Tensor:
    """An argument that a flag turns off is never read, and any tensor of its type will do."""
    return placeholder if optional is None else optional


def _indices(pattern: Pattern, name: IndexName | Literal["bounds"], like: Tensor) -> Tensor:
    if name != "bounds":
        return pattern.indices(name, like.device)
    return pattern.derived((name, like.device), lambda: to_device(np.array(pattern.colours, np.int32), like.device))


def _multiply_into(
    form: Form, matrix: BlockMatrix, starts: Tensor, x: Tensor, base: Tensor | None, y: Tensor, sign: int
) -> Tensor:
    pattern = matrix.pattern
    blocks, scales = packing.packed_blocks(matrix) if form.compact else (matrix.blocks, matrix.blocks)
    count = y.numel() // (shapes.held_rows(form) * form.width)
    size = tile(count, form.lanes)
    launch(
        row_kernels.multiply, (programs(count, size),), starts, _indices(pattern, "offsets", x)[1:],
        _indices(pattern, "columns", x), blocks, scales, x, _or(base, y), y, count, x.shape[2], base is not None, sign,
        writes=[y], S=shapes.of_rows(form, size * form.lanes),
    )  # fmt: skip
    return y


def _sweep(form: Form, splitting: Splitting, rhs: Tensor, lower: Tensor | None, x: Tensor, left: Tensor | None) -> None:
    """Sweeps down the colours and puts the residual into `left`. Without `left` it sweeps up."""
    matrix, batch, up = splitting.matrix, rhs.shape[2], left is None
    spans = list(pairwise(matrix.pattern.colours or ()))
    offsets, above, columns = (_indices(matrix.pattern, name, x) for name in ("offsets", "above", "columns"))
    arrays = offsets, above, columns, matrix.blocks, splitting.inverses, rhs, _or(lower, x), x
    if form.variant:
        size = tile(max(last - first for first, last in spans), form.lanes, SMALL_SWEEP_THREADS)
        launch(
            row_kernels.sweep_whole, (batch // form.width,), *arrays, _or(left, x),
            _indices(matrix.pattern, "bounds", x), len(spans), 0 if left is None else len(left), batch,
            lower is not None, up, writes=[x, _or(left, x)], num_warps=SMALL_SWEEP_THREADS // WARP,
            S=shapes.of_rows(form, size * form.lanes),
        )  # fmt: skip
        return
    for first, last in spans[:: -1 if up else 1]:
        count = (last - first) * batch // form.width
        size = tile(count, form.lanes)
        launch(
            row_kernels.sweep_colour, (programs(count, size),), *arrays, first, count, batch,
            lower is not None, up, writes=[x], S=shapes.of_rows(form, size * form.lanes),
        )  # fmt: skip
    if left is not None:
        _multiply_into(form, matrix, above, x, None, left, -1)


def _sampled(
    form: Form, pattern: Pattern, lower: tuple, upper: tuple, base: Tensor | None, sign: int, upper_from: int
) -> Tensor:
    (rows, columns), like = form.block, lower[0]
    blocks = empty((pattern.entries, rows, 1 if form.quaternion else columns), like.dtype, like.device)
    size = tile(blocks.numel(), form.lanes)
    launch(
        entry_kernels.sampled_product, (programs(blocks.numel(), size),), _indices(pattern, "rows", like),
        _indices(pattern, "columns", like), *lower, *upper, _or(base, blocks), blocks, blocks.numel(), like.shape[2],
        base is not None, sign, upper_from, len(upper[0]), len(lower[1]), writes=[blocks],
        ROWS=rows, COLUMNS=columns, QUATERNION=form.quaternion, **_types(like.dtype),
        LANES=form.lanes, SIZE=size * form.lanes,
    )  # fmt: skip
    return blocks


def _over_elements(
    kernel: "KernelInterface",
    result: Tensor,
    *arguments: Tensor | int,
    writes: Sequence[Tensor] = (),
    **constants: Constant,
) -> None:
    size = tile(result.numel(), 1, PER_THREAD * THREADS)
    launch(kernel, (programs(result.numel(), size),), *arguments, writes=[result, *writes], SIZE=size, **constants)


def _parts(length: int, width: int) -> tuple[int, int]:
    """How many programs share a sum over so many numbers, and how many of them each takes at a time."""
    size = tile(programs(length, 2), width, PER_THREAD * THREADS)
    return min(max(programs(length, size), 1), MAX_PARTS), size


def _summed(
    form: Form,
    kernel: "KernelInterface",
    like: Tensor,
    out: Tensor,
    arrays: tuple,
    *flags: int,
    writes: Sequence[Tensor] = (),
    **constants: Constant,
) -> None:
    length, batch = like.shape[0] * like.shape[1], like.shape[2]
    (count, size), sums = _parts(length, form.width), torch.view_as_real(out) if out.is_complex() else out
    parts = sums if count == 1 else empty((sums.numel(), count), torch.float64, like.device)
    launch(
        kernel, (count, programs(batch, form.width)), *arrays, parts, length, batch, *flags,
        writes=[parts, *writes], WIDTH=form.width, SIZE=size, **constants,
    )  # fmt: skip
    if count > 1:
        _add_up(parts, sums, count)


def _add_up(parts: Tensor, sums: Tensor, count: int) -> None:
    size = tile(sums.numel(), MAX_PARTS)
    grid = (programs(sums.numel(), size),)
    launch(sum_kernels.add_up, grid, parts, sums, sums.numel(), count, writes=[sums], PARTS=MAX_PARTS, SIZE=size)
