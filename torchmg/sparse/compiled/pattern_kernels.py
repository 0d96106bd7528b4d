"""The loops behind `sparse.structure`, in the form that `kernels` describes. They read and write indices alone."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import intrinsic, register_jitable

from torchmg.sparse.compiler.lowering import Lowering, Values
from torchmg.sparse.compiler.tiles import Indices
from torchmg.sparse.compiler.vector_ir import INT, broadcast

Pointer = Any

LANES = 16
RANKED = 512
"""A row of up to so many entries is sorted by counting, for each, the smaller ones, which takes no branch."""
LARGEST = 2**31 - 1


def reach(
    first: int, last: int, thread: int,
    a_offsets: Pointer, a: Pointer, b_offsets: Pointer, b: Pointer, c_offsets: Pointer, c: Pointer, has_c: int,
    inner: int, span: int, marks: Pointer, lists: Pointer,
    stride: int, used: Pointer, room: int, starts: Pointer, ends: Pointer, found: Pointer,
) -> None:  # fmt: skip
    """The columns in every `stride`-th row of a b, or of a b c, in any order.

    A thread has `span` marks and list places, the first `inner` of them for a b. It appends rows to its own `room` in
    `found`, and goes on counting when that is full.
    """
    mine, theirs, position = thread * span, thread * span + inner, used[thread]
    for index in range(first, last):
        row, begin, end = index * stride, mine, mine
        for entry in range(a_offsets[row], a_offsets[row + 1]):
            end = _note(b, b_offsets[a[entry]], b_offsets[a[entry] + 1], marks, mine, row + 1, lists, end)
        if has_c:
            middle, begin, end = end, theirs, theirs
            for place in range(mine, middle):
                end = _note(c, c_offsets[lists[place]], c_offsets[lists[place] + 1], marks, theirs, row + 1, lists, end)
        starts[index] = thread * room + position
        ends[index], position = starts[index] + end - begin, position + end - begin
        if position <= room:
            shift = starts[index] - begin
            for place in range(begin, end):
                found[shift + place] = lists[place]
    used[thread] = position


@register_jitable
def _note(
    columns: Pointer, begin: int, stop: int, marks: Pointer, origin: int, mark: int, lists: Pointer, end: int
) -> int:
    """Lists the columns that do not have the mark yet. Each is written down first, which saves a branch."""
    for entry in range(begin, stop):
        column = columns[entry]
        lists[end] = column
        end += marks[origin + column] != mark
        marks[origin + column] = mark
    return end


def renumber(
    first: int, last: int, thread: int,
    rows: Pointer, starts: Pointer, found: Pointer, places: Pointer, offsets: Pointer, columns: Pointer, keys: Pointer,
    has_targets: int, targets: Pointer,
) -> None:  # fmt: skip
    """Row `rows[i]` gets the `places` of the columns in row i, sorted. They must be distinct.

    `targets` tells where each has gone. Reading the rows in turn passes over them once, and not once for each colour.
    """
    mine = thread * (RANKED + LANES)
    for given in range(first, last):
        row = rows[given]
        source, begin, count = starts[given], offsets[row], offsets[row + 1] - offsets[row]
        if count > RANKED:
            for index in range(count):
                columns[begin + index] = places[found[source + index]]
            _shell_sort(columns, begin, begin + count)
            for index in range(source, source + count * has_targets):
                targets[index] = _entry(offsets, columns, row, places[found[index]])
            continue
        for index in range(count):
            keys[mine + index] = places[found[source + index]]
        for index in range(LANES):
            keys[mine + count + index] = LARGEST
        for index in range(count):
            key, rank = keys[mine + index], begin
            for others in range(mine, mine + count, LANES):
                rank += _count_below(keys, others, key)
            columns[rank] = key
            if has_targets:
                targets[source + index] = rank


@register_jitable
def _shell_sort(keys: Pointer, begin: int, end: int) -> None:
    gap = end - begin
    while gap > 1:
        gap = max(gap * 5 // 11, 1)
        for index in range(begin + gap, end):
            key, place = keys[index], index
            while place - gap >= begin and keys[place - gap] > key:
                keys[place], place = keys[place - gap], place - gap
            keys[place] = key


@intrinsic
def _count_below(typing: Context, keys: Indices, start: types.Integer, key: types.Integer) -> Lowering:
    """How many of the `LANES` keys from `start` on are less than `key`."""

    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Values) -> ir.Value:
        address = builder.bitcast(builder.gep(arguments[0], [arguments[1]]), ir.VectorType(INT, LANES).as_pointer())
        bound = broadcast(builder, builder.trunc(arguments[2], INT), LANES)
        below = builder.bitcast(builder.icmp_signed("<", builder.load(address, align=4), bound), ir.IntType(LANES))
        return builder.zext(builder.ctpop(below), ir.IntType(64))

    return types.int64(keys, types.int64, types.int64), generate


@register_jitable
def _entry(offsets: Pointer, columns: Pointer, row: int, column: int) -> int:
    """Where a sorted row has this column, or -1."""
    low, count = offsets[row], offsets[row + 1] - offsets[row]
    while count > 1:
        half = count >> 1
        low, count = low + half * (columns[low + half] <= column), count - half
    return low if count and columns[low] == column else -1


def transpose(
    first: int, last: int, thread: int,
    offsets: Pointer, columns: Pointer, width: int, bounds: Pointer, rows: Pointer, has_sources: int, sources: Pointer,
) -> None:  # fmt: skip
    """Transposes a pattern, on one thread. `bounds` start as `width` + 2 zeros, and all but the last become the
    offsets."""
    for entry in range(offsets[last]):
        bounds[columns[entry] + 2] += 1
    for column in range(width):
        bounds[column + 2] += bounds[column + 1]
    for row in range(first, last):
        for entry in range(offsets[row], offsets[row + 1]):
            place = bounds[columns[entry] + 1]
            rows[place], bounds[columns[entry] + 1] = row, place + 1
            if has_sources:
                sources[place] = entry


def starts(first: int, last: int, thread: int, rows: Pointer, offsets: Pointer) -> None:
    for entry in range(first, last):
        for row in range(rows[entry - 1] + 1 if entry else 0, rows[entry] + 1):
            offsets[row] = entry


def diagonal(first: int, last: int, thread: int, offsets: Pointer, columns: Pointer, entries: Pointer) -> None:
    for row in range(first, last):
        entries[row] = _entry(offsets, columns, row, row)


def mirrors(first: int, last: int, thread: int, offsets: Pointer, columns: Pointer, entries: Pointer) -> None:
    """An entry on or above the diagonal finds its mirror image, and tells it. The others must start at -1."""
    for row in range(first, last):
        entry = offsets[row + 1] - 1
        while entry >= offsets[row] and columns[entry] >= row:
            entries[entry] = other = _entry(offsets, columns, columns[entry], row)
            if other >= 0:
                entries[other] = entry
            entry -= 1


def slots(
    first: int, last: int, thread: int,
    rows: Pointer, columns: Pointer, sites: Pointer, order: Pointer, size: int,
    offsets: Pointer, sorted_columns: Pointer, result: Pointer, taken: Pointer,
) -> None:  # fmt: skip
    """Where each number goes among the flattened blocks. `sites` has each unknown's row, `order` each row's site."""
    entry, before = 0, (-1, -1)
    for index in range(first, last):
        i, j = sites[rows[index]], sites[columns[index]]
        if (i, j) != before:
            entry, before = _entry(offsets, sorted_columns, i, j), (i, j)
        slot = entry
        if size > 1:
            slot = (slot * size + rows[index] - order[i] * size) * size + columns[index] - order[j] * size
        result[index], taken[slot] = slot, 1


def colour(
    first: int, last: int, thread: int,
    starts: Pointer, ends: Pointer, columns: Pointer, visit: Pointer, colours: Pointer, taken_for: Pointer,
) -> None:  # fmt: skip
    """Colours the rows greedily, on one thread. `colours` start at the number of rows, and `taken_for` at -1."""
    for index in range(first, last):
        row, free = visit[index], 0
        for entry in range(starts[row], ends[row]):
            taken_for[colours[columns[entry]]] = row
        while taken_for[free] == row:
            free += 1
        colours[row] = free


def length_keys(
    first: int, last: int, thread: int,
    starts: Pointer, ends: Pointer, columns: Pointer, colours: Pointer, windows: Pointer, order: Pointer, keys: Pointer,
) -> None:  # fmt: skip
    """A sorting key for each row. From the highest bits down it holds the window, the number of entries in earlier
    colours, the number of others, and the row's place."""
    for window in range(first, last):
        for place in range(windows[window], windows[window + 1]):
            row, earlier = order[place], 0
            for entry in range(starts[row], ends[row]):
                earlier += colours[columns[entry]] < colours[row]
            later = ends[row] - starts[row] - earlier
            keys[place] = window << 41 | min(earlier, 31) << 36 | min(later, 31) << 31 | place


def breadth_first(
    first: int, last: int, thread: int, starts: Pointer, ends: Pointer, columns: Pointer, seen: Pointer, visit: Pointer
) -> None:
    """Lists the rows breadth first, on one thread. `visit` has a spare place at its end."""
    done = count = 0
    for root in range(first, last):
        visit[count] = root
        count, seen[root] = count + 1 - seen[root], 1
        while done < count:
            for entry in range(starts[visit[done]], ends[visit[done]]):
                visit[count] = other = columns[entry]
                count, seen[other] = count + 1 - seen[other], 1
            done += 1
