"""A set-up on a lattice makes its noise and its patterns on the device, and gets the CPU's."""

from functools import partial

import numpy as np
import pytest
import scipy.sparse
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchmg as mg
from tests.device import host_work
from tests.device.simulated import DEVICE
from tests.helpers import noise
from torchmg.lattice import noise as by_site
from torchmg.runtime import inputs
from torchmg.sparse import LazyPattern, Pattern, Table, indexing

SET_UPS = {
    # Matrices of spins take 33 kB on any lattice.
    "clover": ((8, 8, 4, 8), "su3", partial(mg.wilson, mass=1.0, csw=1.0), 40_000),
    "Wilson, with unequal boxes": ((54, 50), "u1", partial(mg.wilson, mass=0.5), 8000),
    # The host colours the graph of the boxes.
    "staggered": ((64, 60), "u1", partial(mg.staggered, mass=0.2), 15_000),
    # Its noise, of 16 bytes a site, is the stream of torch's generator on the host.
    "Laplacian": ((33, 64), "su2", partial(mg.covariant_laplacian, mass2=0.1), 16 * 33 * 64 + 6000),
}
"""The lattice, the group, the operator, and the most bytes that cross. One more index for each site exceeds that."""


@pytest.mark.parametrize("name", SET_UPS)
def test_a_set_up_leaves_the_host_no_work_on_sites_and_finds_the_network_of_the_cpu(name, monkeypatch):
    shape, group, make, most_bytes = SET_UPS[name]
    links, sites, on, host_sizes = mg.hot(shape, group=group), np.prod(shape), Table.on, [0]

    def watched(table, device):
        values = on(table, device)
        host_sizes.append(values.numel() * values.is_cpu)
        return values

    with monkeypatch.context() as patch:
        patch.setattr(Table, "on", watched)
        solver, moved, _ = host_work.set_up(make, links.to(DEVICE))
    assert 0 < moved.total() < most_bytes, moved
    assert max(host_sizes) < sites / 4
    expected, f = mg.fit(make(links), steps=0), noise(make(links))
    found, wanted = solver.to("cpu").network(f), expected.network(f)
    assert (found - wanted).norm() < 2e-3 * wanted.norm()


def test_the_slope_shows_links_that_go_through_the_host():
    def wasteful(links):
        return mg.wilson(links.cpu().to(links.device), mass=2.0)

    small, large = (mg.hot(shape, group="u1") for shape in ((4, 4), (4, 8)))
    first, _, slope = host_work.for_each_site(wasteful, small, large, repeats=1)
    assert small.nbytes / 16 <= min(slope.downloaded, slope.uploaded) < small.nbytes / 8
    assert first.operations > 100


def test_noise_on_the_device_is_the_same_in_any_number_of_pieces(monkeypatch):
    sites = torch.tensor([5, 0, 2**33, 77, 3])
    monkeypatch.setattr(by_site, "GPU_CHUNK", 14)
    found = by_site.normal_at(sites.to(DEVICE), 7, inputs.generator(3))
    assert found.device == DEVICE
    torch.testing.assert_close(found.cpu(), by_site.normal_at(sites, 7, inputs.generator(3)))


def on_device(matrix):
    offsets, columns = (torch.from_numpy(array).to(DEVICE) for array in (matrix.indptr, matrix.indices))
    return Pattern.of_tensors(offsets, columns, matrix.shape[1])


def assert_same(pattern, matrix):
    expected = Pattern.of(scipy.sparse.csr_array(matrix))
    assert isinstance(pattern, LazyPattern) and (pattern.height, pattern.width) == matrix.shape
    for name in ("offsets", "columns", "rows", "mirror"):
        found = pattern.indices(name, DEVICE)
        assert found.dtype == torch.int32 and found.tolist() == expected.indices(name, torch.device("cpu")).tolist()
    assert pattern.entries == matrix.nnz and pattern.longest_row(DEVICE) == np.diff(expected.offsets).max()


@settings(max_examples=25)
@given(st.lists(st.integers(1, 9), min_size=4, max_size=4), st.sampled_from([0, 0.2, 0.7]), st.integers(1, 40))
def test_products_and_transposes_on_the_device_are_those_of_scipy(sizes, density, terms):
    random = np.random.default_rng(terms)
    a, b, c = (scipy.sparse.csr_array(random.random(sizes[i : i + 2]) < density) for i in range(3))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(indexing, "TERMS", terms)
        assert_same(on_device(a).times(Pattern.of(b), on_device(c), device=DEVICE), a @ b @ c)
    assert_same(on_device(a).transposed, a.T)
    assert_same(on_device(a).head(1, DEVICE), a[:1])


def test_a_missing_diagonal_block_is_refused_on_the_device():
    assert on_device(scipy.sparse.csr_array(np.tri(3))).indices("above", DEVICE).tolist() == [1, 3, 6]
    with pytest.raises(ValueError, match="every diagonal block"):
        on_device(scipy.sparse.csr_array(np.tri(3, k=-1))).indices("diagonal", DEVICE)
