"""Made-up arguments for each form of each primitive, the same on every device."""

import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchmg.sparse import reference
from torchmg.sparse.directions import GROUP, Directions
from torchmg.sparse.forms import COMPLEX_FACTORS, Form, depth
from torchmg.sparse.hopping import Clover, Hopping
from torchmg.sparse.matrix import BlockMatrix, Splitting
from torchmg.sparse.pattern import Pattern, diagonal_pattern

SITES = 38
"""Enough for several programs and a partly filled last one. Vectors that stand alone are `LONGER` times as long."""
LONGER = 32
PERIOD = 65_521
"""A large array repeats so many random numbers, which takes the host no time. A prime lines up with no stride."""


class SampleArguments:
    """The method of a primitive's name gives calls that between them take each of its branches.

    By default they are small and irregular. With `sites` they are like a lattice's, and only the first is of use.
    """

    def __init__(self, form: Form, device: torch.device, sites: int | None = None, batch: int = 12) -> None:
        self.form, self.device, self.regular = form, device, sites is not None
        self.sites, self.length = sites or SITES, sites or LONGER * SITES
        self.batch = batch if form.width > 1 else 1 if self.regular or form.one_column else 3
        self._random = np.random.default_rng(0)

    def calls(self) -> Iterator[tuple]:
        return getattr(self, self.form.primitive)()

    def multiply(self) -> Iterator[tuple]:
        (rows, columns), (dtype, given) = self.form.block, self.form.dtypes
        matrix, x = self._matrix(rows, columns, dtype), self._vectors(self.sites, columns, given)
        if self.form.compact:
            matrix = matrix.compacted()
        yield matrix, x, None, 1
        yield matrix, x, self._vectors(self.sites, rows, dtype), -1

    def sweep_down(self) -> Iterator[tuple]:
        yield self._splitting(), self._vectors(self.sites, self.form.block[0])

    def sweep_up(self) -> Iterator[tuple]:
        ((splitting, rhs),) = self.sweep_down()
        yield splitting, rhs, self._vectors(splitting.open_rows, rhs.shape[1])
        yield splitting, rhs, None

    def hop(self) -> Iterator[tuple]:
        (dimensions, colours), half, variant = self.form.block, self.sites // 2, self.form.variant
        nearby = self._near(np.arange(2 * half) % half, 2 * dimensions, half)
        neighbours = (nearby + half * (np.arange(2 * half) < half)[:, None]).astype(np.int32)
        if self.form.compact:
            hopping = Hopping(neighbours, self._unitary_links(2 * half, 2 * dimensions), half).compacted()
        else:
            hopping = Hopping(neighbours, self._numbers(2 * half, 2 * dimensions, colours, colours), half)
        for parity, has_base, sign in ((None, True, 1), (0, False, 1), (1, True, -1)):
            sites, side = len(hopping.spans(parity)[0]), hopping.components // 2
            x, base = (self._vectors(sites, 2 * side) for _ in range(2))
            blocks = BlockMatrix(diagonal_pattern(2 * sites), self._numbers(2 * sites, side, side)) if variant else None
            clover = blocks and Clover(blocks, variant == "then clover")
            has_base = has_base or variant == "plus clover"
            yield hopping, parity, x, base if has_base else None, (-0.3, 1.1), sign, clover

    def sampled_product(self) -> Iterator[tuple]:
        self.batch = self.form.lanes if self.regular else self.form.lanes + 1
        matrix, vectors = (
            self._matrix(self.form.block[0], self.form.block[1]),
            [self._vectors(self.sites, n) for n in self.form.block],
        )
        yield matrix.pattern, *vectors, matrix.quaternion, None, 1
        yield matrix.pattern, *vectors, matrix.quaternion, matrix.blocks, -1

    def sampled_triangles(self) -> Iterator[tuple]:
        self.batch = self.form.lanes if self.regular else self.form.lanes + 1
        splitting, size = self._splitting(), self.form.block[0]
        whole, other, part = (self._vectors(n, size) for n in (self.sites, self.sites, splitting.open_rows))
        yield splitting.matrix.pattern, (whole, other), (part, other), self.form.quaternion, False
        yield splitting.matrix.pattern, (whole, part), (whole, other), self.form.quaternion, True

    def product(self) -> Iterator[tuple]:
        (rows, inner, columns), dtypes = self.form.block, self.form.dtypes
        yield self._matrix(rows, inner, dtypes[0]), self._matrix(inner, columns, dtypes[1]), self._pattern(9)

    def mirror(self) -> Iterator[tuple]:
        matrix = self._matrix(self.form.block[0], self.form.block[1])
        yield matrix.pattern, matrix.blocks, matrix.quaternion

    def gather(self) -> Iterator[tuple]:
        order = np.argsort(np.arange(self.length) % 2, kind="stable")
        yield Pattern.permutation(order), *next(self.scale())

    def scale(self) -> Iterator[tuple]:
        yield self._vectors(self.length, 2), self._coefficients(), self.form.dtypes[1]

    def concatenate(self) -> Iterator[tuple]:
        yield self._vectors(self.length, 2), self._vectors(self.length - 5, 2)

    def dot(self) -> Iterator[tuple]:
        for length in (self.length, 3):  # The short ones need no second launch.
            a, *others = self._of_each_type(length)
            yield a, *((b + a).to(b.dtype) for b in others)  # Sums that nearly cancel would have no accurate digits.

    complex_dot = dot

    def dots(self) -> Iterator[tuple]:
        for a, *others in self.dot():
            yield a, tuple(others), self._numbers(len(others), self.batch, dtype=torch.float64)

    def complex_dots(self) -> Iterator[tuple]:
        for a, b in self.dot():
            yield a, b, self._numbers(3 * self.batch, dtype=torch.float64)

    def combine(self) -> Iterator[tuple]:
        x, y, out = self._of_each_type(self.length)
        factors = self._factors(torch.float64 if self.form.primitive == "combine" else torch.complex128)
        yield x, factors, y, out
        if out.dtype == x.dtype:
            yield x, factors, y, x

    complex_combine = combine

    def quotient(self) -> Iterator[tuple]:
        self.batch = self.sites
        yield self._coefficients(), self._factors(), -1, self._factors(), self._factors()

    def advance(self) -> Iterator[tuple]:
        for length in (self.length, 3):
            *vectors, rounded = self._of_each_type(length)
            alone = length == 3 and rounded.dtype == vectors[-1].dtype
            yield self._coefficients(), *vectors, vectors[-1] if alone else rounded, self._factors()

    def orthogonalise(self) -> Iterator[tuple]:
        """Each call relies on what the earlier ones have kept."""
        directions = Directions(self._vectors(self.length, 2), GROUP + 2, reference.empty_like)
        for _ in range(directions.capacity):
            directions.open_slot()
            yield directions, self._vectors(self.length, 2), self._vectors(self.length, 2)

    def fingerprint(self) -> Iterator[tuple]:
        yield self._numbers(self.length, 4, dtype=torch.float64), self._numbers(3, dtype=torch.complex64)

    def _numbers(self, *shape: int, dtype: torch.dtype | None = None) -> Tensor:
        dtype = dtype or self.form.dtypes[0]
        if (count := math.prod(shape)) > PERIOD:
            return self._numbers(PERIOD, dtype=dtype).repeat(count // PERIOD + 1)[:count].view(shape)
        values = torch.from_numpy(self._random.uniform(-1, 1, (*shape, 2)))
        return (
            (torch.view_as_complex(values) if dtype.is_complex else values[..., 0])
            .to(dtype)
            .contiguous()
            .to(self.device)
        )

    def _unitary_links(self, sites: int, steps: int) -> Tensor:
        """Drawn from a few matrices of U(3), whose numbers are the same on every device."""
        real, imaginary = self._random.normal(size=(2, 61, 3, 3))
        few = torch.from_numpy(np.linalg.qr(real + 1j * imaginary).Q).to(self.form.dtypes[0]).to(self.device)
        return few[torch.arange(sites * steps, device=self.device).view(sites, steps) % len(few)]

    def _vectors(self, sites: int, components: int, dtype: torch.dtype | None = None) -> Tensor:
        return self._numbers(sites, components, self.batch, dtype=dtype)

    def _of_each_type(self, length: int) -> list[Tensor]:
        return [self._vectors(length, 2, dtype) for dtype in self.form.dtypes]

    def _factors(self, dtype: torch.dtype = torch.float64) -> Tensor:
        return self._numbers(self.batch, dtype=dtype)

    def _coefficients(self) -> Tensor:
        return self._factors(torch.complex128 if self.form.variant == COMPLEX_FACTORS else torch.float64)

    def _near(self, sites: NDArray, count: int, total: int) -> NDArray:
        """So many neighbours of each site: those of a torus, or at random."""
        if not self.regular:
            return self._random.integers(total, size=(len(sites), count))
        side = max(2, round(total ** (2 / max(count, 2))))
        steps = [(-1) ** index * side ** (index // 2) % total for index in range(count)]
        return (sites[:, None] + steps) % total

    def _row_length(self) -> int:
        """For the lanes to take several turns."""
        return max(3, 5 * self.form.lanes * depth(self.form) // self.form.block[1])

    def _pattern(self, length: int) -> Pattern:
        """An irregular one has rows of many lengths, among them none."""
        pattern = Pattern.from_table(self._near(np.arange(self.sites), length, self.sites), self.sites)
        if self.regular:
            return pattern
        rows = pattern.rows()
        kept = self._random.integers(4, size=len(rows)) < rows % 5
        return Pattern(np.searchsorted(rows[kept], np.arange(self.sites + 1)), pattern.columns[kept], self.sites)

    def _matrix(
        self, rows: int, columns: int, dtype: torch.dtype | None = None, pattern: Pattern | None = None
    ) -> BlockMatrix:
        pattern, quaternion = pattern or self._pattern(self._row_length()), self.form.quaternion
        return BlockMatrix(
            pattern, self._numbers(pattern.entries, rows, 1 if quaternion else columns, dtype=dtype), quaternion
        )

    def _splitting(self) -> Splitting:
        """Three colours. Sweeps take any inverses of the diagonal that are Hermitian, and these make them stable."""
        colours = (0, self.sites // 2, self.sites * 2 // 3, self.sites)
        sites, size, length = np.arange(self.sites), self.form.block[0], self._row_length()
        table = self._near(sites + self.sites // 2, length, self.sites)
        for first, last in pairwise(colours):
            inside = (table[first:last] >= first) & (table[first:last] < last)
            table[first:last] = np.where(inside, sites[first:last, None], table[first:last])
        matrix = self._matrix(size, size, pattern=Pattern.from_table(np.c_[sites, table], self.sites, colours))
        inverses = self._numbers(self.sites, *matrix.blocks.shape[1:]) / (size * length)
        return Splitting(matrix, inverses + reference.algebra.adjoint(inverses, matrix.quaternion), colours[-2])
