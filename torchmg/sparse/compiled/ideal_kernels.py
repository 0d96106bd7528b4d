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
    """Each row's strong columns. `settings` are the factor for a coupling of the diagonal's sign, the
    threshold of strength, and the least strength that counts at all."""
    opposed, threshold, least = settings[0], settings[1], settings[2]
    for row in range(first, last):
        top = 0.0
        for entry in range(starts[row], ends[row]):
            share = values[entry] * inverses[row]
            top = max(top, (columns[entry] != row) * max(-share.real, opposed * abs(share)))
        place = need_starts[row]
        if top > least:
            for entry in range(starts[row], ends[row]):
                share, other = values[entry] * inverses[row], columns[entry]
                needs[place] = other
                place += (max(-share.real, opposed * abs(share)) >= threshold * top) & (other != row)
        need_ends[row] = place


def served(
    first: int, last: int, thread: int,
    starts: Pointer, needs: Pointer, need_ends: Pointer, is_coupled: Pointer,
    serve_starts: Pointer, serves: Pointer, serve_ends: Pointer,
) -> None:  # fmt: skip
    """The transposed graph, on one thread. `serve_ends` starts at zero.

    Relaxation alone solves a row that needs no other, such as a Dirichlet row, so it is struck from the needs.
    """
    for row in range(first, last):
        end = starts[row]
        for place in range(starts[row], need_ends[row]):
            needs[end] = other = needs[place]
            serve_ends[other] += is_coupled[other]
            end += is_coupled[other]
        need_ends[row] = end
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
    starts: Pointer, ends: Pointer, columns: Pointer, visit: Pointer, numbers: Pointer,
    taken: Pointer, colours: Pointer,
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
    starts: Pointer, ends: Pointer, columns: Pointer, values: Pointer, factors: Pointer,
    centres: Pointer, offsets: Pointer, children: Pointer, settings: Pointer, sums: Pointer, lists: Pointer,
    used: Pointer, room: int, new_starts: Pointer, new_ends: Pointer, new_columns: Pointer, new_values: Pointer,
) -> None:  # fmt: skip
    """For each coarse point, a combination r of rows that nearly cancels the fine columns. It starts as the sum of the
    point's `children`, itself among them, and each step is one of Jacobi's on r D = 0 in the fine columns.

    `factors` are -1 over the diagonal on fine points, and 0 on coarse ones. `settings` are a number of unknowns, the
    number of steps, the smallest weight that is kept, and the stride between the points that get a row.
    The children are kept in any case, and come first. A thread
    has two halves of sums and of lists: one for r, and one for what a step makes of it, which starts and ends at zero.
    """
    size, steps, threshold = int(settings[0]), int(settings[1]), settings[2]
    new, old = 2 * thread * size, (2 * thread + 1) * size
    for new_row in range(first, last):
        index = new_row * int(settings[3])
        count = own = offsets[index + 1] - offsets[index]
        for place in range(own):
            lists[new + place] = lists[old + place] = children[offsets[index] + place]
            sums[old + place] = 1
        for _ in range(steps):
            end = new + own
            for place in range(new, end):
                sums[new + lists[place]] = 1e-300
            for place in range(old, old + count):
                row, weight = lists[place], sums[place]
                for entry in range(starts[row], ends[row]):
                    lists[end] = other = columns[entry]
                    end += sums[new + other] == 0
                    total = sums[new + other] + weight * values[entry] * (other != row)
                    sums[new + other] = total if total != 0 else 1e-300
            count = 0
            for place in range(new, end):
                other = lists[place]
                weight = 1 if other == centres[index] else sums[new + other] * factors[other]
                lists[old + count], sums[old + count], sums[new + other] = other, weight, 0
                count += (abs(weight) >= threshold) | (place < new + own)
        at = thread * room + used[8 * thread]
        used[8 * thread] += count
        if used[8 * thread] <= room:
            new_starts[new_row], new_ends[new_row] = at, at + count
            for place in range(count):
                new_columns[at + place], new_values[at + place] = lists[old + place], sums[old + place]


def column_sums(
    first: int, last: int, thread: int,
    starts: Pointer, ends: Pointer, columns: Pointer, values: Pointer, weights: Pointer, sums: Pointer, size: int,
) -> None:  # fmt: skip
    """Adds each row, times its weight, to the thread's own sums."""
    for row in range(first, last):
        for entry in range(starts[row], ends[row]):
            sums[thread * size + columns[entry]] += weights[row] * values[entry]


def restore_sums(
    first: int, last: int, thread: int,
    starts: Pointer, ends: Pointer, columns: Pointer, values: Pointer, parents: Pointer, deficits: Pointer,
) -> None:  # fmt: skip
    """Gives what a column of the restriction lacks to its entry in the parent's row."""
    for row in range(first, last):
        for entry in range(starts[row], ends[row]):
            values[entry] += deficits[columns[entry]] * (parents[columns[entry]] == row)


def coarse_rows(
    first: int, last: int, thread: int,
    left_starts: Pointer, left_ends: Pointer, left_columns: Pointer, left: Pointer,
    starts: Pointer, ends: Pointer, columns: Pointer, values: Pointer, parents: Pointer, settings: Pointer,
    sums: Pointer, lists: Pointer, used: Pointer, room: int,
    new_starts: Pointer, new_ends: Pointer, new_columns: Pointer, new_values: Pointer,
) -> None:  # fmt: skip
    """R D A for an interpolation that copies each row's parent, with each diagonal element first in its row.

    `settings` are a thread's number of sums, the share of a row's largest coupling below which another is added to the
    diagonal instead, and the stride between the coarse points that R has rows for. The last sum is for the columns
    without a parent.
    """
    size, threshold = int(settings[0]), settings[1]
    mine = thread * size
    for new_row in range(first, last):
        index = new_row * int(settings[2])
        lists[mine], sums[mine + index], end = index, 1e-300, mine + 1
        sums[mine + size - 1] = 1
        for place in range(left_starts[new_row], left_ends[new_row]):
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
            new_starts[new_row], new_ends[new_row] = at, at + count
            new_columns[at], new_values[at] = index, diagonal


def scatter(
    first: int, last: int, thread: int,
    starts: Pointer, ends: Pointer, targets: Pointer, values: Pointer, moved: Pointer,
) -> None:  # fmt: skip
    for row in range(first, last):
        for entry in range(starts[row], ends[row]):
            moved[targets[entry]] = values[entry]
