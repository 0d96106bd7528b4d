"""The parts of the split path that one process can check."""

import zlib

import numpy as np
import scipy.stats
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchmg.io import checksums
from torchmg.lattice import noise
from torchmg.split import WHOLE
from torchmg.storage import blocks

windows = st.lists(st.lists(st.integers(0, 5), min_size=3, max_size=3).map(sorted), min_size=1, max_size=4).map(
    lambda axes: (tuple(size + 1 for *_, size in axes), tuple(slice(first, last + 1) for first, last, _ in axes))
)


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


@given(windows)
def test_a_window_of_a_file_is_that_of_its_array(tmp_path, case):
    (shape, window), path = case, tmp_path / "array"
    array = np.arange(np.prod(shape)).astype(">f8").reshape(shape)
    path.write_bytes(b"head" + array.tobytes())
    assert np.array_equal(blocks.read(path, 4, ">f8", shape, window), array[window])


@given(windows)
def test_a_window_of_a_stream_is_that_of_the_whole_draw(monkeypatch, case):
    (shape, window), generator = case, seeded()
    monkeypatch.setattr(noise, "CHUNK", 1)
    part = noise.part_of_stream(lambda size: torch.randn(size, generator=generator), shape, window)
    assert torch.equal(part, torch.randn(shape, generator=seeded())[window])


@given(st.permutations(range(70)), st.integers(1, 69))
def test_checksums_of_parts_combine_to_the_definition(order, cut):
    rows, expected = np.random.default_rng(0).random((70, 3)), [0, 0]
    for site, row in enumerate(rows):
        for which, shift in enumerate((site % 29, site % 31)):
            expected[which] ^= ((word := zlib.crc32(row)) << shift | word >> 32 - shift) & 0xFFFFFFFF
    first, second = (checksums.of_sites(rows[sites], sites, WHOLE) for sites in np.split(np.array(order), [cut]))
    assert np.bitwise_xor(first, second).tolist() == expected


def test_noise_by_site_is_white_and_gaussian():
    values = noise.normal_at(torch.arange(20_000), 6, seeded())
    assert torch.equal(noise.normal_at(torch.tensor([7, 19_999]), 6, seeded()), values[[7, 19_999]])
    reals = torch.view_as_real(values).flatten(1).double() * 2**0.5
    assert scipy.stats.kstest(reals.flatten(), "norm").pvalue > 1e-3
    other = torch.view_as_real(noise.normal_at(torch.arange(20_000), 6, seeded(1))).flatten(1)
    correlations = torch.corrcoef(torch.cat([reals, reals.roll(1, 0), other], dim=1).T)
    assert (correlations - torch.eye(36)).abs().max() < 4.5 / 20_000**0.5
