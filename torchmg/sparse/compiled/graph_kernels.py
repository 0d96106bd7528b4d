"""The loops behind `sparse.graphs`."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

SIGNATURES = {
    "colour": "(i4[::1], i4[::1], i8[::1])",
    "strong": "(i4[::1], f8[::1], f8)",
    "split": "(i4[::1], i4[::1], b1[::1], b1[::1], i8[::1])",
    "shares": "(i4[::1], i4[::1], f8[::1], b1[::1], b1[::1], i8, f8)",
}


def colour(offsets: NDArray, columns: NDArray, visit: NDArray) -> NDArray:
    size = len(visit)
    colours, taken_for = np.full(size, size, np.int32), np.full(size + 1, -1, np.int32)
    for row in visit:
        for entry in range(offsets[row], offsets[row + 1]):
            taken_for[colours[columns[entry]]] = row
        free = 0
        while taken_for[free] == row:
            free += 1
        colours[row] = free
    return colours


def strong(offsets: NDArray, weights: NDArray, threshold: float) -> NDArray:
    result = np.zeros(len(weights), np.bool_)
    for row in range(len(offsets) - 1):
        largest = 0.0
        for entry in range(offsets[row], offsets[row + 1]):
            largest = max(largest, weights[entry])
        for entry in range(offsets[row], offsets[row + 1]):
            result[entry] = weights[entry] > 0 and weights[entry] >= threshold * largest
    return result


def split(offsets: NDArray, columns: NDArray, strong: NDArray, depends: NDArray, visit: NDArray) -> NDArray:
    """`depends[entry]` says that the entry's column depends strongly on its row.

    Each priority has a queue of rows, as a linked list. A row whose priority changes is queued again, and its older
    place is passed over.
    """
    size = len(visit)
    priority, undecided, coarse = np.zeros(size, np.int32), np.zeros(size, np.bool_), np.zeros(size, np.bool_)
    top = 0
    for row in range(size):
        for entry in range(offsets[row], offsets[row + 1]):
            priority[row] += depends[entry]
            undecided[row] |= strong[entry] or depends[entry]
        top = max(top, priority[row])
    heads, tails = np.full(2 * top + 1, -1, np.int64), np.full(2 * top + 1, -1, np.int64)
    rows, following = np.empty(size + len(columns), np.int32), np.empty(size + len(columns), np.int64)

    def enqueue(row: int, place: int) -> int:
        level = priority[row]
        rows[place], following[place] = row, -1
        if heads[level] < 0:
            heads[level] = place
        else:
            following[tails[level]] = place
        tails[level] = place
        return place + 1

    places = 0
    for row in visit:
        places = enqueue(row, places)
    while top >= 0:
        if heads[top] < 0:
            top -= 1
            continue
        row, heads[top] = rows[heads[top]], following[heads[top]]
        if not undecided[row] or priority[row] != top:
            continue
        coarse[row], undecided[row] = True, False
        for entry in range(offsets[row], offsets[row + 1]):
            other = columns[entry]
            if depends[entry] and undecided[other]:
                undecided[other] = False
                for further in range(offsets[other], offsets[other + 1]):
                    wanted = columns[further]
                    if strong[further] and undecided[wanted]:
                        priority[wanted] += 1
                        places, top = enqueue(wanted, places), max(top, priority[wanted])
        for entry in range(offsets[row], offsets[row + 1]):
            if strong[entry] and undecided[columns[entry]]:
                priority[columns[entry]] -= 1
                places = enqueue(columns[entry], places)
    return coarse


def shares(
    offsets: NDArray, columns: NDArray, weights: NDArray, strong: NDArray, coarse: NDArray, most: int, smallest: float
) -> Any:
    size = len(coarse)
    number = np.cumsum(coarse) - 1
    seen_by, amount, found = np.full(size, -1, np.int32), np.zeros(size), np.empty(size, np.int32)
    starts, parents, values = np.zeros(size + 1, np.int32), np.empty(size * most, np.int32), np.empty(size * most)

    def consider(row: int, point: int, count: int) -> int:
        if not coarse[point] or seen_by[point] == row:
            return count
        seen_by[point], amount[point], found[count] = row, 0.0, point
        return count + 1

    for row in range(size):
        count = consider(row, row, 0)
        amount[row] = 1.0
        entries = range(offsets[row], offsets[row] if coarse[row] else offsets[row + 1])
        for entry in entries:
            other = columns[entry]
            if strong[entry]:
                count = consider(row, other, count)
                for further in range(offsets[other], offsets[other] if coarse[other] else offsets[other + 1]):
                    if strong[further]:
                        count = consider(row, columns[further], count)
        for entry in entries:
            other = columns[entry]
            if seen_by[other] == row:
                amount[other] += weights[entry]
            elif strong[entry]:  # a fine neighbour passes its weight on, to the coarse points found and back to the row
                total = 0.0
                for further in range(offsets[other], offsets[other + 1]):
                    if seen_by[columns[further]] == row or columns[further] == row:
                        total += weights[further]
                for further in range(offsets[other], offsets[other + 1]):
                    if seen_by[columns[further]] == row and total > 0:
                        amount[columns[further]] += weights[entry] * (weights[further] / total)
        kept, total = 0, 0.0
        while kept < min(most, count):
            for index in range(kept + 1, count):
                if amount[found[index]] > amount[found[kept]]:
                    found[index], found[kept] = found[kept], found[index]
            if amount[found[kept]] <= smallest * amount[found[0]]:
                break
            kept, total = kept + 1, total + amount[found[kept]]
        for index in range(kept):
            place = starts[row]
            for rival in range(kept):
                place += found[rival] < found[index]
            parents[place], values[place] = number[found[index]], amount[found[index]] / total
        starts[row + 1] = starts[row] + kept
    return starts, parents[: starts[size]], values[: starts[size]]
