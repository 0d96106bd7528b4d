"""Numba in place of the three kernels that would take the interpreter hours in a four-dimensional set-up.

Kernels allocate nothing, so the count of memory stays that of the Triton back end. Only that count uses these.
"""

from contextlib import contextmanager
from unittest import mock

import numpy as np
import torch

from tests.device import traffic
from torchmg.sparse import BlockMatrix, Clover, Hopping, Pattern, block_diagonal, recording_to
from torchmg.sparse.compiled import backend


def numbers(array, *shape):
    return array.view(torch.complex64 if array.dtype == torch.int64 else torch.complex128).view(shape)


def multiply(starts, stops, columns, blocks, x, base, y, height, batch, has_base, sign, *, ROWS, COLUMNS, **_):
    x, y = numbers(x, -1, COLUMNS, batch), numbers(y, -1, ROWS, batch)
    assert torch.equal(starts[1:], stops)
    matrix = BlockMatrix(Pattern(starts.numpy(), columns.numpy(), len(x)), numbers(blocks, -1, ROWS, COLUMNS))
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


def hop(neighbours, links, x, base, clover, y, factors, first_row, _, height, batch, has_base, sign, **constants):
    steps, colours, term = constants["STEPS"], constants["COLOURS"], constants["CLOVER"]
    links, side = numbers(links, -1, steps, colours, colours), colours * constants["SPINS"]
    x, base, y = (numbers(array, height, 2 * side, batch) for array in (x, base, y))
    clover = Clover(block_diagonal(numbers(clover, -1, side, side), False), term == "hop") if term else None
    hopping, parity = Hopping(neighbours.view(-1, steps).numpy(), links, len(links) // 2), int(first_row > 0)
    arguments = x, base if has_base else None, tuple(factors.tolist()), sign, clover
    y.copy_(backend.hop(hopping, None if height == len(links) else parity, *arguments))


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
