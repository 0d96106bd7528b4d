"""The compiled work on indices, against SciPy's."""

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.csgraph import connected_components

import torchmg as mg
from torchmg import sparse
from torchmg.operators import entries
from torchmg.sparse import BlockMatrix, Pattern, graphs, structure
from torchmg.sparse.compiler import launch

SIZES, SEEDS, DENSITIES = st.integers(1, 40), st.integers(0, 99), st.sampled_from([0, 0.05, 0.3, 1])


@pytest.fixture(autouse=True, scope="module")
def on_two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


def random(height, width, density, seed):
    return sp.random_array((height, width), density=density, format="csr", rng=seed)


def symmetric(size, density, seed):
    matrix = random(size, size, density, seed)
    return sp.csr_array(matrix + matrix.T + sp.eye_array(size))


def same(pattern, matrix):
    other = Pattern.of(sp.csr_array(matrix))
    return np.array_equal(pattern.offsets, other.offsets) and np.array_equal(pattern.columns, other.columns)


@given(st.tuples(SIZES, SIZES, SIZES, SIZES), DENSITIES, SEEDS)
def test_products_and_transposes(sizes, density, seed):
    a, b, c = (random(*sizes[i : i + 2], density, seed + i) for i in range(3))
    first, second, third = map(Pattern.of, (a, b, c))
    assert same(first.times(second), a @ b) and same(first.times(second, third), a @ b @ c)
    flipped, sources = first.transposition
    assert same(flipped, a.T) and np.array_equal(a.data[sources], sp.csr_array(a.T).data)


def test_a_product_whose_sample_misses_its_long_rows():
    size = 2000
    hubs = sp.coo_array((np.ones(3 * size), (np.repeat([1, 2, 1002], size), np.tile(np.arange(size), 3))), (size, size))
    a = sp.csr_array(hubs + sp.eye_array(size))
    b = sp.csr_array(sp.diags_array(np.arange(size) % 5 > 0, dtype=float) @ a.T @ a + sp.eye_array(size))
    assert structure.estimated_entries(Pattern.of(b), Pattern.of(a)) < 0.01 * (b @ a).nnz
    assert 40 * b.nnz > launch.THREADED_WORK and same(Pattern.of(b).times(Pattern.of(a)), b @ a)


@given(SIZES, DENSITIES, SEEDS)
def test_components(size, density, seed):
    matrix = symmetric(2 * size, density / size, seed)
    blocked = matrix.tobsr((2, 2))
    blocked.sort_indices()
    count, labels = graphs.components(Pattern(blocked.indptr, blocked.indices, size), blocked.data)
    expected = connected_components(matrix)
    assert count == expected[0] and np.array_equal(labels, expected[1])


@pytest.mark.parametrize("by_length", [False, True])
def test_colours_of_an_irregular_graph(by_length):
    matrix = symmetric(5000, 1e-3, 0)
    rows = structure.Rows.of(matrix.indptr, matrix.indices)
    order, bounds = rows.colour_order(rows.breadth_first(), by_length)
    assert np.array_equal(np.sort(order), np.arange(5000))
    pattern = Pattern(*rows.sorted(order, np.argsort(order).astype(np.int32)), 5000, bounds)
    pattern.check_colours()
    assert same(pattern, matrix[order][:, order])


@given(st.integers(1, 12), st.integers(1, 3), DENSITIES, SEEDS, st.sampled_from(["csr", "csc", "twice", "lopsided"]))
def test_a_matrix_keeps_its_numbers_however_they_are_stored(sites, block, density, seed, storage):
    matrix = (
        random(*[sites * block] * 2, density, seed)
        if storage == "lopsided"
        else symmetric(sites * block, density, seed)
    )
    stored = matrix.asformat(storage) if storage in ("csr", "csc") else matrix
    if storage == "twice":
        stored = sp.csr_array((matrix.data.repeat(2) / 2, matrix.indices.repeat(2), 2 * matrix.indptr), matrix.shape)
    before = [array.copy() for array in (stored.data, stored.indices, stored.indptr)]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(entries, "CACHED_SITES", 4)
        found = mg.as_operator(stored, block_size=block).to_scipy()
    np.testing.assert_allclose(found.toarray(), matrix.toarray(), atol=1e-15)
    assert all(map(np.array_equal, before, (stored.data, stored.indices, stored.indptr)))


@given(SIZES, SIZES, DENSITIES, SEEDS, st.sampled_from([torch.float32, torch.float64, torch.complex128]))
def test_the_galerkin_product_of_numbers(fine, coarse, density, seed, dtype):
    a, p = symmetric(fine, density, seed), random(fine, coarse, density, seed + 1)
    p = sp.csr_array(p + 1j * p.multiply(p)) if dtype.is_complex else p
    exact = torch.promote_types(dtype, torch.float64)
    operator, up = (
        BlockMatrix(Pattern.of(m), torch.as_tensor(m.data).to(t).view(-1, 1, 1)) for m, t in ((a, exact), (p, dtype))
    )
    found = sparse.galerkin(operator, up, (0, coarse)).to_scipy().toarray()
    np.testing.assert_allclose(found, (p.conj().T @ a @ p).toarray(), rtol=50 * torch.finfo(dtype).eps)
