"""The CPU kernels of the heat bath, in the form that `sparse.compiled.kernels` describes."""

import math
from typing import Any

from numba.extending import register_jitable

from torchmg.sparse.compiler.arithmetic import accumulate, empty_sum, finish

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


def reflect(first: int, last: int, thread: int, links: Pointer, loops: Pointer, daggers: Pointer) -> None:
    """Over-relaxation of SU(3) links, by each of the three subgroups."""
    for at in range(9 * first, 9 * last, 9):
        for i, j in ((0, 1), (0, 2), (1, 2)):
            a, b = _undoing(loops, at, i, j)
            _turn(links, loops, at, i, j, a * a - b.conjugate() * b, 2 * a.real * b)
        _mirror(links, daggers, at)


def sizes(first: int, last: int, thread: int, loops: Pointer, i: int, j: int, result: Pointer) -> None:
    """The length of the quaternion part of rows and columns i and j."""
    for row in range(first, last):
        result[row] = _part(loops, 9 * row, i, j)[2] / 2


def heat(first: int, last: int, thread: int, links: Pointer, loops: Pointer, i: int, j: int, draws: Pointer) -> None:
    for row in range(first, last):
        (a, b), c, d = _undoing(loops, 9 * row, i, j), draws[2 * row], draws[2 * row + 1]
        _turn(links, loops, 9 * row, i, j, c * a - d.conjugate() * b, d * a + c.conjugate() * b)


def reunitarise(first: int, last: int, thread: int, links: Pointer, daggers: Pointer) -> None:
    """Makes SU(3) links unitary again, by Gram-Schmidt on two rows, whose cross product gives the third."""
    for at in range(9 * first, 9 * last, 9):
        _normalise(links, at)
        overlap = 0j
        for place in range(at, at + 3):
            overlap += links[place].conjugate() * links[place + 3]
        for place in range(at, at + 3):
            links[place + 3] -= overlap * links[place]
        _normalise(links, at + 3)
        for i, j, k in ((0, 1, 2), (1, 2, 0), (2, 0, 1)):
            links[at + 6 + k] = (links[at + i] * links[at + 3 + j] - links[at + j] * links[at + 3 + i]).conjugate()
        _mirror(links, daggers, at)


@register_jitable
def _part(loops: Pointer, at: int, i: int, j: int) -> tuple[complex, complex, float]:
    """Twice the adjoint of the quaternion part of rows and columns i and j, as its first column, and its length."""
    a = loops[at + 4 * i].conjugate() + loops[at + 4 * j]
    b = loops[at + 3 * i + j].conjugate() - loops[at + 3 * j + i]
    return a, b, math.sqrt(a.real**2 + a.imag**2 + b.real**2 + b.imag**2)


@register_jitable
def _undoing(loops: Pointer, at: int, i: int, j: int) -> tuple[complex, complex]:
    a, b, size = _part(loops, at, i, j)
    return (a * (1 / size), b * (1 / size)) if size > 0 else (1 + 0j, 0j)


@register_jitable(fastmath={"contract"})
def _turn(links: Pointer, loops: Pointer, at: int, i: int, j: int, a: complex, b: complex) -> None:
    """Multiplies rows i and j of both by the quaternion with the first column (a, b)."""
    for matrix in (links, loops):
        for place in range(at, at + 3):
            upper, lower = matrix[place + 3 * i], matrix[place + 3 * j]
            matrix[place + 3 * i] = a * upper - b.conjugate() * lower
            matrix[place + 3 * j] = b * upper + a.conjugate() * lower


@register_jitable
def _normalise(links: Pointer, at: int) -> None:
    square = 0.0
    for place in range(at, at + 3):
        square += links[place].real ** 2 + links[place].imag ** 2
    for place in range(at, at + 3):
        links[place] *= 1 / math.sqrt(square)


@register_jitable
def _mirror(links: Pointer, daggers: Pointer, at: int) -> None:
    for i in range(3):
        for j in range(3):
            daggers[at + 3 * i + j] = links[at + 3 * j + i].conjugate()
