"""Kernels that orthogonalise against four of GCR's directions at once, which halves the passes over memory.

They take a wide batch in `parts`, as the vector kernels of `kernels` do.
"""

from torchmg.sparse.compiled.kernels import Pointer
from torchmg.sparse.compiler.arithmetic import collect, spread, times_i, zero


def four_dots(
    first: int, last: int, thread: int, batch: int, parts: int,
    a: Pointer, b: Pointer, c: Pointer, d: Pointer, x: Pointer, sums: Pointer,
) -> None:  # fmt: skip
    """The products of four vectors with x. Those of one column are neighbours in `sums`."""
    for part in range(parts):
        of_a = of_b = of_c = of_d = zero(x)
        for row in range(first * parts + part, last * parts, parts):
            tile = x[row]
            of_a, of_b = of_a + a[row] * tile, of_b + b[row] * tile
            of_c, of_d = of_c + c[row] * tile, of_d + d[row] * tile
        start = 4 * (thread * parts + part) * batch
        collect(sums, batch, 4, start, of_a)
        collect(sums, batch, 4, start + 1, of_b)
        collect(sums, batch, 4, start + 2, of_c)
        collect(sums, batch, 4, start + 3, of_d)


def add_four(
    first: int, last: int, thread: int, batch: int, parts: int,
    a: Pointer, b: Pointer, c: Pointer, d: Pointer, factors: Pointer, x: Pointer,
) -> None:  # fmt: skip
    for part in range(parts):
        start = 4 * part * batch
        of_a, of_b = spread(factors, batch, 4, start, x), spread(factors, batch, 4, start + 1, x)
        of_c, of_d = spread(factors, batch, 4, start + 2, x), spread(factors, batch, 4, start + 3, x)
        for row in range(first * parts + part, last * parts, parts):
            x[row] = x[row] + of_a * a[row] + of_b * b[row] + of_c * c[row] + of_d * d[row]


def complex_four_dots(
    first: int, last: int, thread: int, batch: int, parts: int,
    a: Pointer, b: Pointer, c: Pointer, d: Pointer, x: Pointer, sums: Pointer,
) -> None:  # fmt: skip
    for part in range(parts):
        a_re = a_im = b_re = b_im = c_re = c_im = d_re = d_im = zero(x)
        for row in range(first * parts + part, last * parts, parts):
            tile, turned = x[row], times_i(x[row])
            a_re, a_im = a_re + a[row] * tile, a_im - a[row] * turned
            b_re, b_im = b_re + b[row] * tile, b_im - b[row] * turned
            c_re, c_im = c_re + c[row] * tile, c_im - c[row] * turned
            d_re, d_im = d_re + d[row] * tile, d_im - d[row] * turned
        start = 8 * (thread * parts + part) * batch
        collect(sums, batch, 8, start, a_re)
        collect(sums, batch, 8, start + 1, a_im)
        collect(sums, batch, 8, start + 2, b_re)
        collect(sums, batch, 8, start + 3, b_im)
        collect(sums, batch, 8, start + 4, c_re)
        collect(sums, batch, 8, start + 5, c_im)
        collect(sums, batch, 8, start + 6, d_re)
        collect(sums, batch, 8, start + 7, d_im)


def complex_add_four(
    first: int, last: int, thread: int, batch: int, parts: int,
    a: Pointer, b: Pointer, c: Pointer, d: Pointer, factors: Pointer, x: Pointer,
) -> None:  # fmt: skip
    for part in range(parts):
        start = 8 * part * batch
        a_re, a_im = spread(factors, batch, 8, start, x), spread(factors, batch, 8, start + 1, x)
        b_re, b_im = spread(factors, batch, 8, start + 2, x), spread(factors, batch, 8, start + 3, x)
        c_re, c_im = spread(factors, batch, 8, start + 4, x), spread(factors, batch, 8, start + 5, x)
        d_re, d_im = spread(factors, batch, 8, start + 6, x), spread(factors, batch, 8, start + 7, x)
        for row in range(first * parts + part, last * parts, parts):
            turned = times_i(a_im * a[row] + b_im * b[row] + c_im * c[row] + d_im * d[row])
            x[row] = x[row] + a_re * a[row] + b_re * b[row] + c_re * c[row] + d_re * d[row] + turned
