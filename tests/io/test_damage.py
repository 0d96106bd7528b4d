"""Every reader, on its files cut short or with bytes changed."""

import gzip
import json
import random
import warnings

import h5py
import numpy as np
import pytest
import safetensors.torch
import scipy.io
import scipy.sparse
import torch

import torchmg as mg
from tests.helpers import noise, residuals
from tests.release.file_fixtures import FILES_1, FILES_2
from tests.release.fixtures import SOLVERS, VERSION_1, VERSION_3, VERSION_5, VERSION_6
from torchmg.io import matrix_file
from torchmg.storage import files
from torchmg.storage.archive import Archive, checksum

MATRIX = mg.conductance((3, 3), mass2=0.1).to_scipy()


def weights(module):
    return torch.cat([tensor.flatten().double() for tensor in module.state_dict().values()])


def resumed(path):
    return mg.sample("o3", (4, 4), beta=1.0, cycles=6, warm_up=2, checkpoint=path).fields


def gauge(path):
    mg.save_gauge(mg.hot((2, 1, 1, 2)), path)


def market(path):
    scipy.io.mmwrite(path.with_name("plain.mtx"), MATRIX)
    path.write_bytes((gzip.compress if path.suffix == ".gz" else bytes)(path.with_name("plain.mtx").read_bytes()))


def matrix(path):
    return torch.from_numpy(mg.load_matrix(path).to_scipy().toarray())


def fixture(path):
    path.write_bytes((VERSION_1 / path.name).read_bytes())


# A name, what writes it, what reads it, and whether the format has checksums, so that it can tell any change.
FORMATS = [
    ("a.nersc", gauge, mg.load_gauge, True),
    ("a.ildg", gauge, mg.load_gauge, True),
    ("a.pt", gauge, mg.load_gauge, True),
    ("a.npy", gauge, mg.load_gauge, False),
    ("a.mtx", market, matrix, False),
    ("a.gz", market, matrix, True),
    ("a.npz", lambda path: scipy.sparse.save_npz(path, MATRIX), matrix, True),
    ("a.txt", lambda path: np.savetxt(path, MATRIX.toarray()), lambda path: matrix_file.read_fields(path, 9), False),
    ("vcycle.safetensors", fixture, lambda path: weights(mg.load(path)), True),
    ("learner.safetensors", fixture, lambda path: weights(mg.Learner.load(path)), True),
    ("solver.ckpt", fixture, lambda path: weights(mg.load(path)), True),
    ("samples.pt", fixture, resumed, True),
]


def check(path, read, checked, trials):
    data, source, refused = path.read_bytes(), random.Random(0), 0
    expected = read(path)
    for trial in range(trials):
        damaged = bytearray(data[: source.randrange(len(data))] if trial % 4 == 0 else data)
        for _ in range(trial % 4):  # headers and directories are at the ends
            reach = source.choice([64, 400, len(data)])
            damaged[source.randrange(-reach, reach) % len(data)] = source.randrange(256)
        path.write_bytes(damaged)
        try:
            with warnings.catch_warnings(action="ignore"):
                found = read(path)
        except mg.InputError as error:
            refused += 1
            assert path.name in str(error)
        else:
            assert found.isfinite().all() or path.suffix == ".txt"
            optional = b"scidac-checksum\0"  # a LIME file need not have this record
            assert not checked or torch.equal(found, expected) or (optional in data) > (optional in damaged), trial
    assert refused > trials // 5


@pytest.mark.parametrize(("name", "write", "read", "checked"), FORMATS, ids=[entry[0] for entry in FORMATS])
def test_damage_gives_the_right_data_or_a_clear_error(tmp_path, name, write, read, checked):
    write(tmp_path / name)
    check(tmp_path / name, read, checked, 200)


@pytest.mark.parametrize("pattern", ["milc_le_4444.*", "scidac_*", "openqcd*"])
def test_damage_to_formats_that_are_only_read(tmp_path, shared, pattern):
    (tmp_path / "a").write_bytes(min((shared / "gauge").glob(pattern)).read_bytes())
    check(tmp_path / "a", mg.load_gauge, "openqcd" not in pattern, 60)


def leaves(node):
    for key, item in node.items() if isinstance(node, dict) else enumerate(node):
        yield node, key
        yield from leaves(item) if isinstance(item, dict | list) else ()


@pytest.mark.parametrize("name", SOLVERS)
def test_wrong_contents_under_a_right_checksum_never_crash_a_kernel_or_pass_for_a_solution(tmp_path, name):
    archive, source, refused = Archive.read(VERSION_1 / f"{name}.safetensors"), random.Random(0), 0
    for trial in range(60):
        settings, tensors = json.loads(archive.metadata["settings"]), {k: t.clone() for k, t in archive.tensors.items()}
        tensor = tensors[key := source.choice(sorted(tensors))]
        if trial % 3 == 0:
            node, place = source.choice(list(leaves(settings)))
            node[place] = source.choice([-1, 0, 1, 3, 2**31, 2**70, 0.5, True, None, "x", []])
        elif trial % 3 == 1:
            tensor.view(-1)[source.randrange(tensor.numel())] = source.choice([-1, 0, 1, 2**31 - 1])
        else:
            changes = [torch.flatten, torch.Tensor.long, torch.Tensor.half, lambda t: torch.atleast_1d(t)[1:]]
            tensors[key] = source.choice([*changes, lambda t: torch.atleast_1d(t)[..., :1]])(tensor).contiguous()
        text = json.dumps(settings)
        metadata = {**archive.metadata, "settings": text, "crc32": checksum(text, tensors)}
        safetensors.torch.save_file(tensors, tmp_path / "a", metadata)
        try:
            solver = mg.load(tmp_path / "a")
            solution = solver.solve(f := noise(solver.operator), rtol=1e-4, max_iterations=30, throw=False)
        except mg.InputError:
            refused += 1
        else:
            assert not solution.converged or residuals(solver.operator, solution.x, f) <= 2e-4
    assert refused > 10


def test_a_users_indices_are_checked():
    values, unchecked = torch.ones(2), {"size": (2, 2), "check_invariants": False}
    changed = [scipy.sparse.csr_array(np.eye(2)), scipy.sparse.coo_array(np.eye(2))]
    changed[0].indptr[1], changed[1].col[1] = 10**8, -1
    for given in (
        torch.sparse_coo_tensor([[1, 0], [0, 2]], values, **unchecked),
        torch.sparse_csr_tensor([0, 10**9, 2], [0, 1], values, **unchecked),
        torch.sparse_csc_tensor([0, 1, 2], [0, -7], values, **unchecked),
        *changed,
    ):
        with pytest.raises(mg.InputError, match=r"inconsistent|outside"):
            mg.as_operator(given)


def test_a_tensor_cannot_claim_more_than_its_file_holds(tmp_path):
    files.write_torch(torch.ones(1).expand(2, 10**6, 10**6, 1, 1), tmp_path / "a")
    with pytest.raises(mg.InputError, match="claims 8000000000000 bytes"):
        mg.load_gauge(tmp_path / "a")


@pytest.mark.parametrize(
    "path", [VERSION_5 / "twisted.safetensors", VERSION_3 / "stand_in.safetensors", VERSION_6 / "vcycle.safetensors"]
)
def test_a_solver_is_not_taken_for_one_of_an_earlier_version(tmp_path, path):
    """One flipped bit makes version 5 into 4, whose operators had no twisted mass."""
    archive = Archive.read(path)
    for version in range(1, int(archive.metadata["version"])):
        Archive(archive.metadata | {"version": str(version)}, archive.tensors).write(tmp_path / "a")
        with pytest.raises(mg.InputError, match=r"damaged|inconsistent"):
            mg.load(tmp_path / "a")


@pytest.mark.parametrize("folder", [FILES_1, FILES_2])
def test_a_propagator_is_read_whatever_has_become_of_the_heap_of_its_text(tmp_path, folder):
    """HDF5 has no checksum there, and some flipped bits send it into a loop without end."""
    data = (folder / "wilson.h5").read_bytes()
    (tmp_path / "a").write_bytes(data.replace(b"GCOL", b"????"))
    assert b"GCOL" in data and torch.equal(mg.load_propagator(tmp_path / "a"), mg.load_propagator(folder / "wilson.h5"))


def test_zeros_in_a_propagator_of_version_1_are_read_with_a_warning(tmp_path):
    (tmp_path / "a").write_bytes((FILES_1 / "wilson.h5").read_bytes())
    with h5py.File(tmp_path / "a", "r+") as file:
        file["propagator"][2, :, :, :, 1] = np.zeros((2, 2, 2, 4, 1), complex)
        expected = file["propagator"][()]
    with pytest.warns(UserWarning, match="all zero"):
        assert np.array_equal(mg.load_propagator(tmp_path / "a"), expected)


def test_a_tensor_that_a_flipped_bit_marks_as_a_folder(tmp_path):
    torch.save(torch.ones(100), tmp_path / "a")
    data = bytearray((tmp_path / "a").read_bytes())
    entry = data.rindex(b"PK\x01\x02", 0, data.rindex(b"data/0"))
    data[entry + 38] ^= 0x10  # The zip format has a member's attributes there.
    (tmp_path / "a").write_bytes(data)
    with pytest.raises(mg.InputError, match="damaged"):
        files.read_tensor(tmp_path / "a")


def test_a_member_of_an_npz_file_whose_header_has_become_shorter(tmp_path):
    scipy.sparse.save_npz(tmp_path / "a.npz", mg.conductance((40, 40)).to_scipy(), compressed=False)
    data = bytearray((tmp_path / "a.npz").read_bytes())
    data[data.index(b"\x93NUMPY", data.index(b"data.npy")) + 8] ^= 0x10  # the length of the header
    (tmp_path / "a.npz").write_bytes(data)
    with pytest.raises(mg.InputError, match="damaged"):
        mg.load_matrix(tmp_path / "a.npz")
