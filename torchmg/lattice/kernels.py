"""The CPU kernels of the heat bath, in the form that `sparse.compiled.kernels` describes."""

import math
from typing import Any

from torchmg.sparse.compiled.arithmetic import accumulate, empty_sum, finish

Pointer = Any


def loops(
    first: int, last: int, thread: int,
    links: Pointer, daggers: Pointer, ahead: Pointer, behind: Pointer, across: Pointer, count: int,
    mu: int, start: int, result: Pointer,
) -> None:  # fmt: skip
    """U_μ times its staples, for the sites from `start` on.

    Each table is flat, by direction and then site. `mu` and the `count` numbers in `across` are where directions begin.
    """
    for row in range(first, last):
        site, total = start + row, empty_sum(result)
        forward = ahead[mu + site]
        for index in range(count):
            nu = across[index]
            up, down = ahead[nu + site], behind[nu + site]
            upper = finish(accumulate(empty_sum(result), daggers, mu + up, daggers[nu + site]))
            lower = finish(accumulate(empty_sum(result), daggers, mu + down, links[nu + down]))
            total = accumulate(accumulate(total, links, nu + forward, upper), daggers, nu + ahead[mu + down], lower)
        result[row] = finish(accumulate(empty_sum(result), links, mu + site, finish(total)))


def subgroup_sizes(first: int, last: int, thread: int, loops: Pointer, i: int, j: int, sizes: Pointer) -> None:
    """The length of the quaternion part of rows and columns i and j of each 3×3 matrix."""
    for row in range(first, last):
        a = loops[9 * row + 4 * i] + loops[9 * row + 4 * j].conjugate()
        b = loops[9 * row + 3 * j + i] - loops[9 * row + 3 * i + j].conjugate()
        sizes[row] = math.sqrt(a.real**2 + a.imag**2 + b.real**2 + b.imag**2) / 2


def turn_subgroup(
    first: int, last: int, thread: int,
    links: Pointer, loops: Pointer, i: int, j: int, sizes: Pointer, draws: Pointer, reflect: int,
) -> None:  # fmt: skip
    """Multiplies rows i and j of both by q q if `reflect`, or else by draws q, where q undoes that quaternion part."""
    for row in range(first, last):
        a, b, at = 1 + 0j, 0j, 9 * row
        if sizes[row] > 0:
            a = (loops[at + 4 * i].conjugate() + loops[at + 4 * j]) * (0.5 / sizes[row])
            b = (loops[at + 3 * i + j].conjugate() - loops[at + 3 * j + i]) * (0.5 / sizes[row])
        c, d = (a, b) if reflect else (draws[2 * row], draws[2 * row + 1])
        a, b = c * a - d.conjugate() * b, d * a + c.conjugate() * b
        for matrix in (links, loops):
            for column in range(3):
                upper, lower = matrix[at + 3 * i + column], matrix[at + 3 * j + column]
                matrix[at + 3 * i + column] = a * upper - b.conjugate() * lower
                matrix[at + 3 * j + column] = b * upper + a.conjugate() * lower
