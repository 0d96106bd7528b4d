"""The first release's interpolation weights, on which the patterns of its `state_dict`s depend. Do not change them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

SIGNATURE = "(i4[::1], i4[::1], f8[::1], b1[::1], b1[::1], i8, f8)"


def interpolation(
    offsets: NDArray, columns: NDArray, weights: NDArray, strong: NDArray, coarse: NDArray, most: int, smallest: float
) -> Any:
    """How each row divides between the coarse points within two strong steps ("extended+i" interpolation)."""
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
