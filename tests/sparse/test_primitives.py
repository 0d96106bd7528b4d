"""Both back ends against dense algebra: values, and gradients by torch's own autograd on the dense form."""

from itertools import pairwise

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchmg import sparse
from torchmg.sparse import BlockMatrix, Pattern, Splitting

# dtype, components, quaternion, batch
CASES = [
    (torch.float64, 1, False, 1),
    (torch.float32, 2, False, 3),
    (torch.complex128, 1, False, 4),
    (torch.complex128, 3, False, 1),
    (torch.complex64, 3, False, 4),
    (torch.complex64, 6, False, 1),
    (torch.float64, 4, False, 1),
    (torch.complex128, 2, True, 1),
    (torch.complex64, 2, True, 4),
    (torch.complex128, 2, True, 9),
]


class Maker:
    def __init__(self, dtype, size, quaternion, batch, seed=0):
        self.dtype, self.size, self.quaternion, self.batch = dtype, size, quaternion, batch
        self.generator = torch.Generator().manual_seed(seed)

    def randn(self, *shape):
        return torch.randn(shape, dtype=self.dtype, generator=self.generator).requires_grad_()

    def vectors(self, sites):
        return self.randn(sites, self.size, self.batch)

    def mask(self, height, width, fill=0.3):
        return (torch.rand(height, width, generator=self.generator) < fill).numpy()

    def matrix(self, mask, colours=None):
        pattern = Pattern(np.append(0, mask.sum(1).cumsum()), mask.nonzero()[1], mask.shape[1], colours)
        blocks = self.randn(pattern.entries, self.size, 1 if self.quaternion else self.size)
        return BlockMatrix(pattern, blocks, self.quaternion)

    def hermitian(self, colours):
        """A coloured, diagonally dominant matrix, and the leaf tensor that it is made from."""
        mask = self.mask(colours[-1], colours[-1], min(0.3, 3 / colours[-1]))
        for first, last in pairwise(colours):
            mask[first:last, first:last] = np.eye(last - first)
        raw = self.matrix(mask | mask.T, colours)
        shift = torch.zeros_like(raw.blocks)
        shift[raw.pattern.diagonal] = 30 * torch.eye(self.size, dtype=self.dtype)[:, : raw.blocks.shape[2]]
        blocks = raw.blocks + sparse.adjoint(raw).blocks + shift
        return BlockMatrix(raw.pattern, blocks, self.quaternion, hermitian=True), raw.blocks

    def agree(self, ours, expected, leaves=()):
        tolerance = 3e4 * torch.finfo(self.dtype).eps ** 1.3 if torch.finfo(self.dtype).bits == 32 else 1e-11
        pairs = [(ours, expected.reshape(ours.shape))]
        if leaves:
            weights = self.randn(*ours.shape).detach()
            gradients = (torch.autograd.grad(y, leaves, weights, retain_graph=True) for y in pairs[0])
            pairs += zip(*gradients, strict=True)
        for a, b in pairs:
            assert torch.linalg.vector_norm(a - b) <= tolerance * torch.linalg.vector_norm(b)


def dense(matrix):
    pattern, blocks = matrix.pattern, matrix.blocks
    if matrix.quaternion:
        blocks = torch.cat([blocks, torch.stack([-blocks[:, 1].conj(), blocks[:, 0].conj()], dim=1)], dim=2)
    table = blocks.new_zeros(pattern.height, pattern.width, *blocks.shape[1:])
    table[pattern.rows(), pattern.columns] = blocks
    return table.transpose(1, 2).flatten(2).flatten(0, 1)


def flat(vectors):
    return vectors.flatten(0, 1)


@pytest.fixture(params=CASES, ids=lambda case: "-".join(map(str, case)))
def make(request, backend):
    return Maker(*request.param)


def test_multiply_and_adjoint(make):
    matrix, x, y = make.matrix(make.mask(7, 5)), make.vectors(5), make.vectors(7)
    leaves = (matrix.blocks, x, y)
    make.agree(sparse.multiply(matrix, x), dense(matrix) @ flat(x), leaves[:2])
    make.agree(sparse.multiply(matrix, x, add=y), flat(y) + dense(matrix) @ flat(x), leaves)
    make.agree(sparse.residual(sparse.adjoint(matrix), y, x), flat(x) - dense(matrix).mH @ flat(y), leaves)
    np.testing.assert_array_equal(matrix.to_scipy().toarray(), dense(matrix).detach())


@pytest.mark.parametrize("colours", [(0, 5), (0, 3, 4, 9), (0, 120, 200, 300)])
def test_sweeps_are_triangular_solves(make, colours):
    matrix, leaf = make.hermitian(colours)
    rhs, start, splitting = make.vectors(colours[-1]), make.vectors(colours[-1]), Splitting.of(matrix)
    site, full = torch.arange(colours[-1]).repeat_interleave(make.size), dense(matrix)
    lower = full * (site[:, None] >= site)

    expected = torch.linalg.solve(lower, flat(rhs))
    x, remainder = sparse.sweep_down(splitting, rhs)
    remainder = torch.cat([remainder, torch.zeros_like(x[len(remainder) :])])
    make.agree(x + 0.1 * remainder, expected + 0.1 * (flat(rhs) - full @ expected), (leaf, rhs))
    expected = flat(start) + torch.linalg.solve(lower.mH, flat(rhs) - full @ flat(start))
    make.agree(sparse.sweep_up(splitting, rhs, start) + start, expected + flat(start), (leaf, rhs, start))
    make.agree(sparse.sweep_up(splitting, rhs), torch.linalg.solve(lower.mH, flat(rhs)), (leaf, rhs))


def test_galerkin(make):
    (operator, leaf), kernel = make.hermitian((0, 4, 9)), make.matrix(make.mask(9, 4, 0.4))
    coarse = sparse.galerkin(operator, kernel, (0, 1, 2, 3, 4))
    make.agree(dense(coarse), dense(kernel).mH @ dense(operator) @ dense(kernel), (leaf, kernel.blocks))


@given(st.tuples(*[st.integers(1, 12)] * 3), st.integers(0, 99))
def test_product_keeps_exactly_the_pattern(backend, sizes, seed):
    make, (height, inner, width) = Maker(torch.complex128, 2, True, 1, seed), sizes
    masks = [make.mask(*shape) for shape in ((height, inner), (inner, width), (height, width))]
    for mask in masks:
        mask[0, 0] = True
    left, right, target = map(make.matrix, masks)
    kept = torch.from_numpy(np.kron(masks[2], np.ones((2, 2))))
    make.agree(dense(sparse.product(left, right, target.pattern)), dense(left) @ dense(right) * kept)


def test_vector_operations(make):
    x, y = make.vectors(6000), make.vectors(6000)
    factors = torch.linspace(-1, 2, make.batch, dtype=torch.float64)
    typed = factors.to(make.dtype)
    make.agree(sparse.dot(x, x + y).to(make.dtype), (x.conj() * (x + y)).sum((0, 1)).real.to(make.dtype), (x, y))
    order = np.random.default_rng(0).permutation(6000)
    make.agree(sparse.permute(Pattern(np.arange(6001), order, 6000), x, factors), typed * x[order], (x,))
    with torch.no_grad():
        make.agree(sparse.combine(x, factors, y.conj()), x + typed * y.conj())
        solution, residual, rounded = x.clone(), y.clone(), torch.empty_like(x)
        norms = torch.empty_like(factors)
        sparse.advance(factors, y, x, solution, residual, rounded, norms)
        make.agree(torch.cat([solution, residual, rounded]), torch.cat([x + typed * y, *[y - typed * x] * 2]))
        make.agree(norms, (y - typed * x).abs().square().sum((0, 1)))


def test_vector_operations_with_complex_factors(make):
    if not make.dtype.is_complex:
        with pytest.raises(ValueError, match="complex"):
            sparse.scale(make.vectors(3), torch.ones(make.batch, dtype=torch.complex128))
        return
    x, y = make.vectors(600), make.vectors(600)
    factors = (torch.linspace(-1, 2, make.batch, dtype=torch.float64) + 0.5j).requires_grad_()
    typed, other = factors.to(make.dtype), (1 + 1j) * x + y
    overlaps = (x.conj() * other).sum((0, 1))
    make.agree(sparse.inner(x, other).to(make.dtype), overlaps, (x, y))
    make.agree(sparse.combine(x, factors, y), x + typed * y, (x, y, factors))
    make.agree(sparse.scale(x, factors), typed * x, (x, factors))
    make.agree(sparse.scale(x, factors.detach()), typed.detach() * x, (x,))
    with torch.no_grad():
        products, solution, residual = sparse.Projection(x), x.clone(), other.clone()
        products.measure(x, other)
        steps = sparse.ratio(products.overlap, products.square)
        expected = overlaps / x.abs().square().sum((0, 1))
        sparse.advance(steps, y, x, solution, residual, residual, products.square)
        make.agree(torch.cat([solution, residual]), torch.cat([x + expected * y, other - expected * x]))
        make.agree(products.square, residual.abs().square().sum((0, 1)))


@pytest.mark.parametrize(("dtype", "batch"), [(torch.float64, 12), (torch.complex128, 2)])
@torch.no_grad()
def test_directions_are_orthogonalised_like_their_images(backend, dtype, batch):
    make = Maker(dtype, 1, False, batch)
    given = [make.vectors(50) for _ in range(10)]
    kept = sparse.directions_like(given[0], len(given))
    for vectors in given:
        kept.open_slot()
        sparse.orthogonalise(kept, 2 * vectors, image := vectors.clone())
    basis, triangle = torch.linalg.qr(torch.stack(given).flatten(1, 2).permute(2, 1, 0))
    expected = (basis[..., -1] * triangle[:, -1, -1:]).T.reshape(image.shape)
    make.agree(torch.cat([image, *kept.slot(len(given) - 1)]), torch.cat([expected, 2 * expected, expected]))


@torch.no_grad()
def test_threads_agree_with_the_reference_on_a_large_matrix(two_threads):
    make = Maker(torch.complex128, 2, True, 4)
    (operator, _), kernel = make.hermitian((0, 1500, 3000, 4000)), make.matrix(make.mask(4000, 1000, 0.003))
    rhs = make.vectors(4000)

    def compute():
        x, remainder = sparse.sweep_down(Splitting.of(operator), rhs)
        return x, remainder, sparse.galerkin(operator, kernel, (0, 1000)).blocks

    compiled = compute()
    with sparse.torch_backend():
        for ours, expected in zip(compiled, compute(), strict=True):
            make.agree(ours, expected)


@torch.no_grad()
@pytest.mark.parametrize(("batch", "python_calls"), [(1, 1), (9, 3)])
def test_replay_follows_its_input_and_gives_way_to_torch(batch, python_calls):
    make = Maker(torch.complex128, 2, True, batch)
    matrix, x, calls = make.matrix(make.mask(9, 9)), make.vectors(9), []

    def function():
        calls.append(None)
        return sparse.dot(x, sparse.multiply(matrix, x, add=x))

    replay = sparse.replayed(function, x)
    for _ in range(3):
        x.copy_(make.vectors(9))
        make.agree(replay(), (flat(x).conj() * (flat(x) + dense(matrix) @ flat(x))).sum(0).real)
    assert len(calls) == python_calls


@torch.no_grad()
def test_wrong_shapes_never_reach_a_kernel():
    make = Maker(torch.complex128, 2, True, 1)
    matrix = make.matrix(make.mask(7, 5))
    for x in (make.vectors(4), make.vectors(5)[:, :1], make.vectors(5).real):
        with pytest.raises(ValueError, match="expected"):
            sparse.multiply(matrix, x)


@pytest.mark.parametrize(
    ("offsets", "columns", "cause"),
    [
        ([0, 2], [0, 3], "outside"),
        ([0, 2], [-1, 0], "outside"),
        ([0, 3], [0, 1], "offsets"),
        ([0, 2], [1, 1], "ascend"),
    ],
)
def test_untrusted_indices_are_checked(offsets, columns, cause):
    with pytest.raises(ValueError, match=cause):
        Pattern.checked(np.array(offsets), np.array(columns), 3)
