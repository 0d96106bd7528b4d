"""The 16-bit copies of blocks and links, against NumPy's reading of their bytes and against the unrounded products."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchmg as mg
from tests.helpers import distance, randn
from torchmg import sparse
from torchmg.sparse import BlockMatrix, Hopping, Pattern, compaction, packing

HALF_ROUNDING = 2.0**-11


def matrix_of(dtype=torch.complex64, shape=(3, 2), quaternion=False, seed=0):
    """Some of its rows are empty."""
    mask = np.random.default_rng(seed).random((9, 7)) < 0.3
    mask[0], mask[1, 0] = False, True
    pattern = Pattern(np.append(0, mask.sum(1).cumsum()), mask.nonzero()[1], mask.shape[1])
    return BlockMatrix(pattern, randn(pattern.entries, *shape, dtype=dtype, seed=seed), quaternion)


def hopping_of(links):
    sites, steps = links.shape[:2]
    return Hopping(np.random.default_rng(0).integers(sites, size=(sites, steps), dtype=np.int32), links, sites)


def unitary(colours=3, steps=8):
    return torch.linalg.qr(randn(40, steps, colours, colours))[0].to(torch.complex64).contiguous()


@settings(max_examples=30)
@given(st.integers(0, 1000), st.sampled_from([torch.float32, torch.complex64]), st.integers(1, 8), st.integers(1, 8))
def test_rows_of_any_size_keep_eleven_bits(seed, dtype, rows, columns):
    matrix = matrix_of(dtype, (rows, columns), seed=seed)
    owners = matrix.pattern.rows()
    sizes = torch.from_numpy(10 ** np.random.default_rng(seed).uniform(-30, 30, 9)).float()
    matrix = matrix.with_blocks(matrix.blocks * sizes[owners, None, None])
    values, scales = packing.packed_blocks(matrix)
    numbers = (torch.view_as_real(matrix.blocks) if dtype.is_complex else matrix.blocks).double()
    assert values.dtype == torch.float16 and values.is_contiguous() and values.shape == numbers.shape
    assert scales.dtype == torch.float32 and scales.shape == (9,) and (torch.frexp(scales).mantissa == 0.5).all()
    found = values.double().flatten(1) * scales.double()[owners, None]
    assert ((found - numbers.flatten(1)).abs() <= HALF_ROUNDING * numbers.flatten(1).abs()).all()


def test_zeros_and_the_ends_of_the_range():
    numbers = torch.tensor([0.0, 3e38, -1e-37, 65535.0])
    matrix = sparse.block_diagonal(numbers.view(-1, 1, 1), False)
    assert torch.allclose(packing.unpacked_blocks(matrix).flatten(), numbers, rtol=HALF_ROUNDING, atol=0)


@pytest.mark.parametrize(("shape", "quaternion"), [((3, 2), False), ((2, 1), True)])
def test_a_rounded_restriction_is_the_adjoint_of_the_rounded_interpolation(shape, quaternion):
    matrix = matrix_of(shape=shape, quaternion=quaternion)
    matrix = matrix.with_blocks(matrix.blocks * torch.logspace(-2, 2, len(matrix.blocks))[:, None, None])
    up, down = (part.with_blocks(packing.unpacked_blocks(part)) for part in (matrix, sparse.adjoint(matrix)))
    assert not torch.equal(up.blocks, matrix.blocks)
    assert np.array_equal(up.to_scipy().toarray().conj().T, down.to_scipy().toarray())


def test_only_the_reference_rounds_a_compact_product():
    matrix, x = matrix_of(), randn(7, 2, 4, dtype=torch.complex64)
    assert torch.equal(sparse.multiply(matrix.compacted(), x), sparse.multiply(matrix, x))
    with sparse.torch_backend():
        rounded, plain = sparse.multiply(matrix.compacted(), x), sparse.multiply(matrix, x)
    halves = torch.view_as_complex(torch.view_as_real(matrix.blocks).half().float())
    assert distance(rounded, sparse.multiply(matrix.with_blocks(halves), x)) < 1e-6
    assert distance(plain, sparse.multiply(matrix, x)) < 1e-6 < distance(rounded, plain)


def test_what_is_compact():
    matrix = matrix_of().compacted()
    assert matrix.compact and matrix.head(4).compact
    assert not any(part.compact for part in (matrix.uncached(), matrix.expanded(), sparse.adjoint(matrix)))
    assert not matrix_of(torch.complex128).compacted().compact
    assert not matrix.with_blocks(matrix.blocks.clone().requires_grad_()).compacted().compact


def test_only_large_matrices_are_read_from_copies(monkeypatch):
    matrix, numbers = matrix_of(), matrix_of(torch.float32, (1, 1))
    with compaction.compacting():
        assert not compaction.as_read(matrix).compact
        monkeypatch.setattr(compaction, "SMALLEST", 1)
        assert compaction.as_read(matrix).compact and not compaction.as_read(numbers).compact
        assert not sparse.eagerly(lambda: torch.tensor(compaction.as_read(matrix).compact))
    assert not compaction.as_read(matrix).compact


@pytest.mark.parametrize("steps", [4, 8])
def test_the_words_of_a_link(steps):
    links = unitary(steps=steps)
    links[3], links[4] = 0, -torch.eye(3)
    hopping = hopping_of(links)
    packed = packing.packed_links(hopping)
    assert packed.dtype == torch.int32 and packed.is_contiguous() and packed.shape == (steps, 2, 40, 4)
    words = packed.numpy().transpose(2, 0, 1, 3).reshape(40, steps, 8)
    numbers = ((words << 16 >> 16) + 1j * (words >> 16)) / 32767
    assert np.array_equal(words[..., 7], hopping.neighbours)
    assert np.abs(numbers[..., :6] - links[:, :, :2].flatten(2).numpy()).max() < 0.72 / 32767
    assert np.abs(numbers[..., 6] - np.linalg.det(links.numpy())).max() < 0.75 / 32767
    assert (packing.unpacked_links(packed) - links).abs().max() < packing.LINK_ERROR


@pytest.mark.parametrize("factor", [0.999, 1.001, 1e-6, float("nan")])
def test_one_link_that_is_not_unitary_prevents_packing(factor):
    links = unitary()
    links[7, 5] *= factor
    hopping = hopping_of(links)
    assert packing.packed_links(hopping) is None and hopping.compacted() is hopping


def test_other_colours_and_double_precision_are_not_packed():
    assert not any(hopping_of(links).compacted().compact for links in (unitary(2), unitary(4), unitary().cdouble()))


@pytest.mark.parametrize("boundary", ["periodic", "antiperiodic", "dirichlet"])
def test_a_compact_hop_is_the_hop_to_its_rounding(boundary):
    hopping = mg.wilson(mg.hot((2, 2, 2, 4), group="su3"), mass=0.1, boundary=boundary)._hopping(torch.complex64)
    x = randn(32, 12, 2, dtype=torch.complex64)
    with sparse.torch_backend():
        assert 2e-6 < distance(sparse.hop(hopping.compacted(), x, 1.0), sparse.hop(hopping, x, 1.0)) < 1e-4
