"""Numba in place of the three kernels that would take the interpreter hours in a four-dimensional set-up.

Kernels allocate nothing, so the count of memory stays that of the Triton back end. Only that count uses these.
"""

from contextlib import contextmanager
from unittest import mock

import numpy as np
import torch

from tests.device import traffic
from torchmg.sparse import BlockMatrix, Clover, Hopping, Pattern, block_diagonal, packing, recording_to
from torchmg.sparse.compiled import backend


def numbers(array, *shape):
    return array.view(array.dtype.to_complex()).view(shape)


def multiply(starts, stops, columns, blocks, scales, x, base, y, count, batch, has_base, sign, *, S, **_):
    block = S.rows.value, S.columns.value
    x, y = numbers(x, -1, block[1], batch), numbers(y, -1, block[0], batch)
    assert torch.equal(starts[1:], stops)
    if blocks.dtype == torch.float16:
        blocks = blocks.view(len(columns), -1) * scales.repeat_interleave(starts.diff())[:, None]
    matrix = BlockMatrix(Pattern(starts.numpy(), columns.numpy(), len(x)), numbers(blocks, -1, *block))
    y.copy_(backend.multiply(matrix, x, numbers(base, *y.shape) if has_base else None, sign))


def product(*arrays, ROWS, INNER, COLUMNS, **_):
    (rows, columns, blocks), height = arrays[6:9], len(arrays[0]) - 1
    width = int(max(columns.max(), arrays[4].max())) + 1
    left = BlockMatrix(
        Pattern(arrays[0].numpy(), arrays[1].numpy(), len(arrays[3]) - 1), numbers(arrays[2], -1, ROWS, INNER)
    )
    right = BlockMatrix(Pattern(arrays[3].numpy(), arrays[4].numpy(), width), numbers(arrays[5], -1, INNER, COLUMNS))
    pattern = Pattern(np.searchsorted(rows.numpy(), np.arange(height + 1)), columns.numpy(), width)
    numbers(blocks, -1, ROWS, COLUMNS).copy_(backend.product(left, right, pattern))


def hop(neighbours, links, x, base, clover, y, factors, first_row, _, sites, count, batch, has_base, sign, *, S, **__):
    steps, colours, height = 2 * S.dimensions.value, S.colours.value, count // batch
    side = colours * S.spins.value
    if S.packed:
        links = packing.unpacked_links(links.view(steps, 2, sites, 4))
    else:
        links = numbers(links, sites, steps, colours, colours)
    x, base, y = (numbers(array, height, 2 * side, batch) for array in (x, base, y))
    term = S.clover.value
    clover = Clover(block_diagonal(numbers(clover, -1, side, side), False), term == "hop") if term else None
    hopping = Hopping(neighbours.view(-1, steps).numpy(), links, sites // 2)
    parity = None if height == sites else int(first_row > 0)
    y.copy_(backend.hop(hopping, parity, x, base if has_base else None, tuple(factors.tolist()), sign, clover))


@contextmanager
def for_wilson_fermions():
    run, known = traffic.run, {function.__name__: function for function in (multiply, product, hop)}

    def either(interpret, kernel, *rest):
        def stand_in(kernel, *arguments, **constants):
            with recording_to(None):
                known[kernel.__name__](*arguments, **constants)

        run(stand_in if kernel.__name__ in known else interpret, kernel, *rest)

    with mock.patch.object(traffic, "run", either):
        yield
