"""Propagator files, as other programs' readers go through them."""

import struct
import sys
import zlib
from functools import cache
from xml.etree import ElementTree

import h5py
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchmg as mg
from tests.helpers import residuals

SHAPE = (2, 4, 2, 6)
OPERATORS = {
    "wilson": lambda u: mg.wilson(u, kappa=0.1, csw=1.2, mu=0.05, boundary=[1, 1j, 1, -1]),
    "hisq": lambda u: mg.hisq(u, mass=0.5, naik_epsilon=-0.1, phases="txyz"),
}


@cache
def solved(kind):
    operator = OPERATORS[kind](mg.hot(SHAPE, group="su3"))
    f = mg.source(operator, site=(1, 2, 0, 3))
    return operator, mg.solve(operator, f, rtol=1e-6).x, f


def test_hdf5_says_what_was_solved(tmp_path):
    operator, x, f = solved("wilson")
    mg.save_propagator(operator, x, f, tmp_path / "p.h5", attributes={"ensemble": "hot", "trajectory": 7})
    with h5py.File(tmp_path / "p.h5") as file:
        assert np.array_equal(file["propagator"], x) and np.array_equal(file["source"], f)
        assert file["residuals"][()] == pytest.approx(residuals(operator, x, f), rel=1e-6)
        about = dict(file.attrs)
    assert np.array_equal(about.pop("gammas"), operator.gammas)
    assert about.pop("residual") == pytest.approx(residuals(operator, x, f).max(), rel=1e-6)
    assert about == {
        "format": "torchmg-propagator", "version": 2, "axes": "column,x,y,z,t,spin,colour", "action": "twisted clover",
        "mass": 1.0, "kappa": 0.1, "csw": 1.2, "mu": 0.05, "boundary": "periodic,1j,periodic,antiperiodic",
        "source": "point at 1,2,0,3", "ensemble": "hot", "trajectory": 7, "torchmg_convention": b"torchmg",
    }  # fmt: skip
    assert (tmp_path / "p.h5").stat().st_size < 1.4 * x.nbytes


def lime_messages(data):
    """Lists of (type, payload), told apart by the flags of the first and last record."""
    position, messages = 0, []
    while position < len(data):
        magic, version, flags, length, name = struct.unpack_from(">IHHQ128s", data, position)
        assert (magic, version) == (0x456789AB, 1)
        messages += [[]] * bool(flags & 0x8000)
        messages[-1].append((name.rstrip(b"\0").decode(), data[position + 144 : position + 144 + length]))
        position += 144 + (length + 7) // 8 * 8
        assert bool(flags & 0x4000) == (position == len(data) or data[position + 6] == 0x80)
    return messages


def tags(payload):
    assert payload.endswith(b"\0")
    root = ElementTree.fromstring(payload[:-1])
    return root.tag, {child.tag: child.text for child in root}


@pytest.mark.parametrize("kind", OPERATORS)
def test_scidac_has_what_qio_reads_in_its_order(kind, tmp_path):
    operator, x, f = solved(kind)
    mg.save_propagator(operator, x, f, tmp_path / "p.scidac", attributes={"note": "a < b & c"})
    opening, *records = lime_messages((tmp_path / "p.scidac").read_bytes())
    vector, prefix = ("DiracFermion", "usqcdProp") if kind == "wilson" else ("ColorVector", "usqcdKSProp")
    assert [name for name, _ in opening] == ["scidac-private-file-xml", "scidac-file-xml"]
    assert tags(opening[0][1])[1]["dims"].split() == ["2", "4", "2", "6"] and len(records) == 2 * len(x)
    root, header = tags(opening[1][1])
    assert (root, header["type"]) == (f"{prefix}File", f"USQCD_{vector}_Source_Sink_Pairs") and "a < b" in header[
        "info"
    ]
    for index, message in enumerate(records):
        (names, (private, user, binary, checksum)), column = zip(*message, strict=True), index // 2
        assert [name[7:] for name in names] == ["private-record-xml", "record-xml", "binary-data", "checksum"]
        site, (root, label) = tags(private)[1], tags(user)
        assert (site["datatype"], site["precision"], site["datacount"]) == (f"USQCD_D3_{vector}", "D", "1")
        assert root == ("usqcdSourceInfo", f"{prefix}Info")[index % 2]
        assert 3 * int(label.get("spin", 0)) + int(label["color"]) == column
        size, field, sums = int(site["typesize"]), (f, x)[index % 2][column], [0, 0]
        for rank, (t, z, y, first) in enumerate(np.ndindex(SHAPE[::-1])):
            stored = binary[rank * size : (rank + 1) * size]
            assert np.array_equal(np.frombuffer(stored, ">c16"), field[first, y, z, t].flatten())
            crc = zlib.crc32(stored)
            sums = [s ^ (crc << rank % n | crc >> 32 - rank % n) % 2**32 for s, n in zip(sums, (29, 31), strict=True)]
        assert [int(tags(checksum)[1][name], 16) for name in ("suma", "sumb")] == sums


@pytest.mark.parametrize("suffix", [".h5", ".scidac"])
@pytest.mark.parametrize("kind", OPERATORS)
def test_a_file_is_read_back_and_damage_is_named(kind, suffix, tmp_path):
    operator, x, f = solved(kind)
    mg.save_propagator(operator, x, f, path := tmp_path / f"p{suffix}")
    data = path.read_bytes()
    assert torch.equal(mg.load_propagator(path.rename(tmp_path / "any name")), x)

    @given(st.integers(0, len(data) - 9), st.booleans())
    def damaged(place, cut):
        path.write_bytes(data[:place] + (b"" if cut else bytes([data[place] ^ 16]) + data[place + 1 :]))
        try:
            found = mg.load_propagator(path)
        except mg.InputError as error:
            assert str(path) in str(error)
        else:
            assert not cut and torch.equal(found, x)

    damaged()


def test_hdf5_takes_any_batch_basis_and_precision(tmp_path):
    operator = mg.wilson(mg.hot((3, 4)).to(torch.complex64), mass=0.5).H
    f = mg.source(operator, "wall")[0]
    mg.save_propagator(operator, x := mg.solve(operator, f).x, f, tmp_path / "p.hdf5")
    assert torch.equal(mg.load_propagator(tmp_path / "p.hdf5"), x) and x.dtype == torch.complex64
    with h5py.File(tmp_path / "p.hdf5") as file:
        assert file.attrs["residual"] < 1e-5 and file.attrs["source"] == "3 sites at time 0"


def test_what_cannot_be_written_leaves_no_file(tmp_path, monkeypatch):
    operator, x, f = solved("wilson")
    for name, arguments, attributes, words in [
        ("p.npy", (operator, x, f), None, "suffix"),
        ("p.scidac", (operator, x[:2], f[:2]), None, "column for each spin and colour"),
        ("p.scidac", (operator.H, x, f), None, "DeGrand-Rossi"),
        ("p.scidac", (operator, x, f), {"note": "n" * 1000}, "room for"),
        ("p.h5", (operator, x, f[:2]), None, "shape of propagator"),
        ("p.h5", (operator, x * torch.nan, f), None, "NaN"),
        ("p.h5", (operator, x, f), {"residual": 0.0}, "the file's own"),
        ("p.h5", (operator, x, f), {"note": [1]}, "text or numbers"),
        ("p.h5", (mg.anderson((2, 2)), x, f), None, "fermion"),
    ]:
        with pytest.raises(mg.InputError, match=words):
            mg.save_propagator(*arguments, tmp_path / name, attributes=attributes)
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(mg.InputError, match="pip install h5py"):
        mg.save_propagator(operator, x, f, tmp_path / "p.h5")
    assert not [*tmp_path.iterdir()]


def test_other_files_are_named(tmp_path):
    mg.save_gauge(mg.hot(SHAPE, group="su3"), tmp_path / "u.lime")
    with h5py.File(tmp_path / "other.h5", "w") as file:
        file["propagator"] = np.ones(3)
    mg.save_propagator(*solved("hisq"), tmp_path / "p.lime")
    for read, name, words in [
        (mg.load_propagator, "u.lime", "no solutions"),
        (mg.load_propagator, "other.h5", "not a propagator that torchmg"),
        (mg.load_gauge, "p.lime", "another kind of field"),
    ]:
        with pytest.raises(mg.InputError, match=words):
            read(tmp_path / name)
