"""The loops behind `sparse.ideal`, in the form that `kernels` describes.

Row i of a matrix has the entries `starts[i]` to `ends[i]`, in any order. A kernel that makes a matrix gives each thread
so much `room`, and counts in `used` what the thread needs, even if that is more.
"""

from typing import Any

import numpy as np

Pointer = Any

MASKED_COLOURS = 62


def strong(
    first: int, last: int, thread: int,
    starts: Pointer, ends: Pointer, columns: Pointer, values: Pointer, inverses: Pointer, settings: Pointer,
    need_starts: Pointer, needs: Pointer, need_ends: Pointer,
) -> None:  # fmt: skip
    """Each row's strong columns, the strongest first. `settings` are the factor for a coupling of the diagonal's sign,
    the threshold of strength, and the least strength that counts at all."""
    opposed, threshold, least = settings[0], settings[1], settings[2]
    for row in range(first, last):
        top, best = 0.0, row
        for entry in range(starts[row], ends[row]):
            share = values[entry] * inverses[row]
            strength = (columns[entry] != row) * max(-share.real, opposed * abs(share))
            best = columns[entry] if strength > top else best
            top = max(top, strength)
        place = need_starts[row]
        if top > least:
            needs[place] = best
            place += 1
            for entry in range(starts[row], ends[row]):
                share, other = values[entry] * inverses[row], columns[entry]
                needs[place] = other
                place += (max(-share.real, opposed * abs(share)) >= threshold * top) & (other != row) & (other != best)
        need_ends[row] = place


def served(
    first: int, last: int, thread: int,
    starts: Pointer, needs: Pointer, need_ends: Pointer, serve_starts: Pointer, serves: Pointer, serve_ends: Pointer,
) -> None:  # fmt: skip
    """The transposed graph, on one thread. `serve_ends` starts at zero."""
    for row in range(first, last):
        for place in range(starts[row], need_ends[row]):
            serve_ends[needs[place]] += 1
    total = 0
    for row in range(first, last):
        serve_starts[row] = total
        total += serve_ends[row]
        serve_ends[row] = serve_starts[row]
    for row in range(first, last):
        for place in range(starts[row], need_ends[row]):
            serves[serve_ends[needs[place]]] = row
            serve_ends[needs[place]] += 1


def colour(
    first: int, last: int, thread: int,
    starts: Pointer, ends: Pointer, columns: Pointer, visit: Pointer, numbers: Pointer, taken: Pointer, colours: Pointer,
) -> None:  # fmt: skip
    """Greedy colours of the coarse points, and apart from them of the others, on one thread. They start at -1.

    The pattern need not be symmetric, so a row also tells its colour to the rows that it reads, by a bit in `taken`. A
    row that finds no free bit gets a colour of its own.
    """
    spare = MASKED_COLOURS
    for index in range(first, last):
        row = visit[index]
        mask, is_fine = taken[row], numbers[row] < 0
        for entry in range(starts[row], ends[row]):
            other = colours[columns[entry]]
            is_rival = ((numbers[columns[entry]] < 0) == is_fine) & (other >= 0) & (other < MASKED_COLOURS)
            mask |= np.int64(is_rival) << (other & 63)
        own = 0
        while own < MASKED_COLOURS and mask >> own & 1:
            own += 1
        if own == MASKED_COLOURS:
            colours[row] = spare
            spare += 1
            continue
        colours[row] = own
        for entry in range(starts[row], ends[row]):
            taken[columns[entry]] |= np.int64((numbers[columns[entry]] < 0) == is_fine) << own


def one_point(
    first: int, last: int, thread: int,
    starts: Pointer, ends: Pointer, columns: Pointer, values: Pointer, inverses: Pointer, numbers: Pointer,
    parents: Pointer,
) -> None:  # fmt: skip
    """The coarse point on which each row depends most, or -1."""
    for row in range(first, last):
        top, best = 0.0, numbers[row]
        for entry in range(starts[row], ends[row] if best < 0 else starts[row]):
            strength = -(values[entry] * inverses[row]).real * (numbers[columns[entry]] >= 0)
            best = numbers[columns[entry]] if strength > top else best
            top = max(top, strength)
        parents[row] = best


def restriction(
    first: int, last: int, thread: int,
    starts: Pointer, ends: Pointer, columns: Pointer, values: Pointer, inverses: Pointer, numbers: Pointer,
    centres: Pointer, settings: Pointer, sums: Pointer, lists: Pointer, size: int, used: Pointer, room: int,
    new_starts: Pointer, new_ends: Pointer, new_columns: Pointer, new_values: Pointer,
) -> None:  # fmt: skip
    """For each coarse point c, the combination of rows r = e_c + z in which z nearly cancels the fine columns of row c.

    With rows that are divided by their diagonal, a step is z ← -r (A - 1) on the fine columns. `settings` are the
    number of steps, and the share of z's largest weight that another needs to be kept. A thread has two halves of `size`
    sums, which start and end at zero, and two lists of columns: one for r, and one for what the step makes of it.
    """
    steps, threshold = int(settings[0]), settings[1]
    new, old = 2 * thread * size, (2 * thread + 1) * size
    for index in range(first, last):
        centre, count = centres[index], 1
        lists[old], sums[old] = centre, 1
        for _ in range(steps):
            end = new
            for place in range(old, old + count):
                row = lists[place]
                factor = sums[place] * inverses[row]
                for entry in range(starts[row], ends[row]):
                    other = columns[entry]
                    if numbers[other] < 0 and other != row:
                        lists[end] = other
                        end += sums[new + other] == 0
                        total = sums[new + other] - factor * values[entry]
                        sums[new + other] = total if total != 0 else 1e-300
            least = 1e-200
            for place in range(new, end):
                least = max(least, threshold * abs(sums[new + lists[place]]))
            count = 1
            for place in range(new, end):
                other = lists[place]
                lists[old + count], sums[old + count] = other, sums[new + other]
                count += abs(sums[new + other]) >= least
                sums[new + other] = 0
        at = thread * room + used[8 * thread]
        used[8 * thread] += count
        if used[8 * thread] <= room:
            new_starts[index], new_ends[index] = at, at + count
            for place in range(count):
                row = lists[old + place]
                new_columns[at + place] = row
                new_values[at + place] = sums[old + place] * (inverses[row] / inverses[centre])


def coarse_rows(
    first: int, last: int, thread: int,
    left_starts: Pointer, left_ends: Pointer, left_columns: Pointer, left: Pointer,
    starts: Pointer, ends: Pointer, columns: Pointer, values: Pointer, parents: Pointer, settings: Pointer,
    sums: Pointer, lists: Pointer, used: Pointer, room: int,
    new_starts: Pointer, new_ends: Pointer, new_columns: Pointer, new_values: Pointer,
) -> None:  # fmt: skip
    """R D A for an interpolation that copies each row's parent, with each diagonal element first in its row.

    `settings` are a thread's number of sums, and the share of a row's largest coupling below which another is added to
    the diagonal instead. The last sum is for the columns without a parent.
    """
    size, threshold = int(settings[0]), settings[1]
    mine = thread * size
    for index in range(first, last):
        lists[mine], sums[mine + index], end = index, 1e-300, mine + 1
        sums[mine + size - 1] = 1
        for place in range(left_starts[index], left_ends[index]):
            row, factor = left_columns[place], left[place]
            for entry in range(starts[row], ends[row]):
                parent = parents[columns[entry]]
                lists[end] = other = parent if parent >= 0 else size - 1
                end += sums[mine + other] == 0
                total = sums[mine + other] + factor * values[entry] * (parent >= 0)
                sums[mine + other] = total if total != 0 else 1e-300
        least = 1e-280
        for place in range(mine + 1, end):
            least = max(least, threshold * abs(sums[mine + lists[place]]))
        at = thread * room + used[8 * thread]
        fits = used[8 * thread] + end - mine <= room
        diagonal, count = sums[mine + index], 1
        sums[mine + index] = 0
        for place in range(mine + 1, end):
            value = sums[mine + lists[place]]
            sums[mine + lists[place]] = 0
            is_kept = abs(value) >= least
            if fits:
                new_columns[at + count], new_values[at + count] = lists[place], value
            count += is_kept
            diagonal += value * (not is_kept)
        used[8 * thread] += count if fits else room + end - mine
        if fits:
            new_starts[index], new_ends[index] = at, at + count
            new_columns[at], new_values[at] = index, diagonal


def scatter(
    first: int, last: int, thread: int, starts: Pointer, ends: Pointer, targets: Pointer, values: Pointer, moved: Pointer
) -> None:  # fmt: skip
    for row in range(first, last):
        for entry in range(starts[row], ends[row]):
            moved[targets[entry]] = values[entry]
