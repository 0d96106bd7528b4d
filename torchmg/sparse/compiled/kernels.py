"""The CPU kernels. Each does the rows `first` to `last` on one `thread`, through raw pointers.

Nothing here checks a bound: `backend` checks shapes, and `Pattern` vouches for indices. An argument that a flag turns
off is never read, and any tensor of its type stands in for it.
"""

from typing import Any

from torchmg.sparse.compiled.tiles import accumulate, adjoint, collect, empty_sum, finish, outer, spread, zero

Pointer = Any


def multiply(
    first: int, last: int, thread: int,
    starts: Pointer, stops: Pointer, columns: Pointer, blocks: Pointer, x: Pointer, base: Pointer, y: Pointer, sign: int,
) -> None:  # fmt: skip
    """y = base + sign A x, or y = A x when sign is 0, over the entries `starts[row]` to `stops[row]`."""
    for row in range(first, last):
        total = empty_sum(y)
        for entry in range(starts[row], stops[row]):
            total = accumulate(total, blocks, entry, x[columns[entry]])
        if sign == 0:
            y[row] = finish(total)
        elif sign > 0:
            y[row] = base[row] + finish(total)
        else:
            y[row] = base[row] - finish(total)


def sweep(
    first: int, last: int, thread: int,
    fresh_starts: Pointer, fresh_stops: Pointer, stale_starts: Pointer, stale_stops: Pointer, columns: Pointer,
    blocks: Pointer, inverses: Pointer, rhs: Pointer, start: Pointer, x: Pointer, defects: Pointer,
    has_start: int, keep_defects: int,
) -> None:  # fmt: skip
    """One colour of Gauss-Seidel: fresh entries couple to rows already in `x`, stale ones to rows of `start`."""
    for row in range(first, last):
        total = empty_sum(x)
        for entry in range(fresh_starts[row], fresh_stops[row]):
            total = accumulate(total, blocks, entry, x[columns[entry]])
        before = zero(x)
        if has_start:
            before = start[row]
            for entry in range(stale_starts[row], stale_stops[row]):
                total = accumulate(total, blocks, entry, start[columns[entry]])
        defect = rhs[row] - finish(total)
        x[row] = before + finish(accumulate(empty_sum(x), inverses, row, defect))
        if keep_defects:
            defects[row] = defect


def sample(
    first: int, last: int, thread: int,
    starts: Pointer, stops: Pointer, columns: Pointer, left: Pointer, right: Pointer, base: Pointer, blocks: Pointer,
    has_base: int, negate: int,
) -> None:  # fmt: skip
    """blocks = base ± left right†, on the pattern."""
    for row in range(first, last):
        tile = zero(left) - left[row] if negate else left[row]
        for entry in range(starts[row], stops[row]):
            block = outer(tile, right[columns[entry]])
            blocks[entry] = base[entry] + block if has_base else block


def product(
    first: int, last: int, thread: int,
    left_offsets: Pointer, left_columns: Pointer, left: Pointer,
    right_offsets: Pointer, right_columns: Pointer, right: Pointer,
    offsets: Pointer, columns: Pointer, blocks: Pointer, slots: Pointer, width: int,
) -> None:  # fmt: skip
    """blocks = left right, on the pattern. `slots[thread, column]` starts at -1 and finds a column's entry."""
    mine = thread * width
    for row in range(first, last):
        begin, end = offsets[row], offsets[row + 1]
        for entry in range(begin, end):
            slots[mine + columns[entry]] = entry
            blocks[entry] = zero(blocks)
        for a in range(left_offsets[row], left_offsets[row + 1]):
            inner = left_columns[a]
            for b in range(right_offsets[inner], right_offsets[inner + 1]):
                entry = slots[mine + right_columns[b]]
                if entry >= begin:  # a thread's rows ascend, so marks left by earlier rows are smaller
                    blocks[entry] = blocks[entry] + finish(accumulate(empty_sum(blocks), left, a, right[b]))


def mirror(first: int, last: int, thread: int, sources: Pointer, blocks: Pointer, result: Pointer) -> None:
    for entry in range(first, last):
        result[entry] = adjoint(blocks, sources[entry])


def gather(first: int, last: int, thread: int, sources: Pointer, x: Pointer, factors: Pointer, y: Pointer) -> None:
    factor = spread(factors, x)
    for row in range(first, last):
        y[row] = factor * x[sources[row]]


def dot(first: int, last: int, thread: int, a: Pointer, b: Pointer, sums: Pointer) -> None:
    total = zero(a)
    for row in range(first, last):
        total = total + a[row] * b[row]
    collect(sums, thread, total)


def combine(first: int, last: int, thread: int, x: Pointer, factors: Pointer, y: Pointer, result: Pointer) -> None:
    factor = spread(factors, x)
    for row in range(first, last):
        result[row] = x[row] + factor * y[row]


def advance(
    first: int, last: int, thread: int,
    steps: Pointer, direction: Pointer, image: Pointer, x: Pointer, residual: Pointer, rounded: Pointer, sums: Pointer,
) -> None:  # fmt: skip
    step, total = spread(steps, x), zero(x)
    for row in range(first, last):
        x[row] = x[row] + step * direction[row]
        tile = residual[row] - step * image[row]
        residual[row] = tile
        rounded[row] = tile
        total = total + tile * tile
    collect(sums, thread, total)
