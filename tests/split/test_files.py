"""Each rank reads and writes its own part of a file."""

import os
import pickle
import struct
from unittest import mock

import numpy as np
import pytest
import torch
import torch.distributed as dist

import torchmg as mg
from tests.helpers import distance
from tests.split.cases import both, fields, links
from tests.split.pool import cut, on_ranks, run_on
from torchmg.lattice import noise

pytestmark = pytest.mark.split


def once(work):
    if dist.get_rank() == 0:
        work()
    dist.barrier()


@on_ranks("t", "xt", "zy")
def test_other_programs_gauge_files(mesh, shared):
    for path in sorted(set((shared / "gauge").iterdir()) - {shared / "gauge" / "expected.json"}):
        shape = "4x4x4x4" if "bare" in path.name else None
        with mock.patch("os.preadv", wraps=os.preadv) as reading:
            parts = mg.load_gauge(path, shape=shape, mesh=mesh)
        assert torch.equal(parts.full_tensor(), mg.load_gauge(path, shape=shape)), path
        assert 0 < sum(call.args[1][0].nbytes for call in reading.call_args_list) <= path.stat().st_size / mesh.size()


@on_ranks("x", "xt")
def test_ddalphaamg_and_fortran_order(mesh, tmp_path):
    field = links((4, 2, 6, 8))
    header = struct.pack("<4id", 8, 6, 2, 4, 3 * mg.plaquette(field))
    once(lambda: (tmp_path / "dd").write_bytes(header + field.flip(0).permute(4, 3, 2, 1, 0, 5, 6).numpy().tobytes()))
    once(lambda: np.save(tmp_path / "f.npy", np.asfortranarray(field.numpy().astype(">c16"))))
    for name in ("dd", "f.npy"):
        assert torch.equal(mg.load_gauge(tmp_path / name, mesh=mesh).full_tensor(), field)


@on_ranks("t", "zy")
@pytest.mark.parametrize("suffix", ["npy", "nersc", "ildg"])
def test_gauge_files_are_written_in_parts_and_damage_is_found_by_all(mesh, suffix, tmp_path):
    field, path = links((2, 4, 6, 4)), tmp_path / f"links.{suffix}"
    mg.save_gauge(cut(field, mesh, 1, 4), path)
    assert torch.equal(mg.load_gauge(path), field) and os.listdir(tmp_path) == [path.name]
    data = bytearray(path.read_bytes())
    data[-2000:-1984] = b"\xff" * 16 if suffix == "npy" else bytes([data[-2000] ^ 1]) + data[-1999:-1984]
    dist.barrier()
    once(lambda: path.write_bytes(data))
    with pytest.raises(mg.InputError, match="NaN" if suffix == "npy" else "wrong checksum"):
        mg.load_gauge(path, mesh=mesh)


@on_ranks("t", "xt")
@pytest.mark.parametrize("suffix", ["h5", "scidac"])
@pytest.mark.parametrize("name", ["wilson", "staggered"])
def test_propagator_files(mesh, name, suffix, tmp_path):
    whole, split = both(name, (4, 2, 2, 8), mesh)
    (x, parts), path = fields(whole, mesh, whole.layout.components), tmp_path / f"split.{suffix}"
    mg.save_propagator(split, parts, mg.source(split, site=(3, 1, 0, 6)), path)
    assert torch.equal(mg.load_propagator(path), x)
    assert torch.equal(mg.load_propagator(path, mesh=mesh).full_tensor(), x)
    if suffix == "scidac":
        assert b"point at 3,1,0,6" in path.read_bytes()
        return
    import h5py

    f = mg.source(whole, site=(3, 1, 0, 6))
    with h5py.File(path) as root:
        assert np.array_equal(root["source"], f) and root.attrs["source"] == "point at 3,1,0,6"
        assert root["residuals"][0] == pytest.approx(distance(whole(x[0]), f[0]))


@on_ranks("t")
def test_a_full_disk_on_one_rank_leaves_the_old_file(mesh, tmp_path):
    import resource
    import signal

    path, before = tmp_path / "links.nersc", resource.getrlimit(resource.RLIMIT_FSIZE)
    once(lambda: path.write_text("old"))
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2**16 if dist.get_rank() else before[0], before[1]))
    try:
        with pytest.raises(OSError, match=r"links\.nersc"):
            mg.save_gauge(cut(links((4, 4, 4, 4)), mesh, 1, 4), path)
        with pytest.raises(OSError, match="cannot write"):
            mg.fit(both("wilson", (4, 4, 4, 8), mesh)[1], steps=0).save(tmp_path / "solver")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    dist.barrier()
    assert os.listdir(tmp_path) == [path.name] and path.read_text() == "old"


@on_ranks()
def save_solvers(mesh, folder):
    from tests.split.test_operators import others

    mg.fit(both("wilson", (16, 16), mesh)[1], steps=0).save(folder / "wilson")
    for name, operator in others(lambda x, first: cut(x, mesh, first, 2)).items():
        mg.fit(operator, coarsening="none").save(folder / name)
        f, parts = fields(whole := mg.load(folder / name).operator, mesh)
        assert distance(mg.load(folder / name, mesh=mesh).operator(parts).full_tensor(), whole(f)) < 1e-14
        assert distance(operator(parts).full_tensor(), whole(f)) < 1e-14


def test_a_damaged_or_hostile_folder_is_refused(tmp_path):
    run_on("t", save_solvers, folder=tmp_path)
    (subfolder,) = (tmp_path / "wilson").glob("fields-*")
    shard = max(subfolder.glob("*.distcp"))
    data = bytearray(shard.read_bytes())
    data[len(data) // 2] ^= 1
    for path, contents, message in (
        (shard, data, "wrong checksum"),
        (shard, data[:100], "truncated, damaged or missing"),
        (subfolder / ".metadata", pickle.dumps(os.getcwd), "more than tensors and plain values"),
    ):
        path.write_bytes(contents)
        with pytest.raises(mg.InputError, match=message):
            mg.load(tmp_path / "wilson")


@on_ranks("xt")
def test_noise_depends_on_the_site_and_not_on_the_split(mesh):
    whole, split = both("wilson", (6 * 2, 10 * 2), mesh)
    drawn = [D.layout.unpack(D.noise(3, torch.Generator().manual_seed(5), D.dtype)) for D in (whole, split)]
    assert torch.equal(split.layout.distributed(drawn[1]).full_tensor(), drawn[0])
    for dtype in (torch.float32, torch.complex128):
        with mock.patch.object(noise, "CHUNK", 1):  # so that the stream comes in several pieces
            block = noise.gaussian_field(split.split, (7, 13, 3), dtype, torch.Generator().manual_seed(1))
        expected = torch.randn((14, 26, 3), dtype=dtype, generator=torch.Generator().manual_seed(1))
        assert torch.equal(split.split.distributed(block, 0).full_tensor(), expected)
