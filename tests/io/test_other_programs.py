"""Gauge files that other programs write, and what their readers ask of ours."""

import re
import struct
from xml.etree import ElementTree

import numpy as np
import pytest
import torch

import torchmg as mg


def lexicographic(links):
    return links.permute(4, 3, 2, 1, 0, 5, 6).numpy()


def records(data):
    position, found = 0, []
    while position < len(data):
        _, _, flags, length, name = struct.unpack_from(">4sHHQ128s", data, position)
        found.append((name.rstrip(b"\0").decode(), flags, data[position + 144 : position + 144 + length]))
        position += 144 + length + -length % 8
    return found


def record(name, payload):
    return struct.pack(">IHHQ128s", 0x456789AB, 1, 0, len(payload), name.encode()) + payload + bytes(-len(payload) % 8)


def written(tmp_path, name, group="su3", seed=0):
    mg.save_gauge(links := mg.hot((2, 4, 6, 8), group=group, seed=seed), tmp_path / name)
    return links, (tmp_path / name).read_bytes()


@pytest.mark.parametrize("seed", range(4))
def test_a_nersc_header_has_what_grid_glu_and_pyquda_read(tmp_path, seed):
    links, data = written(tmp_path, "u.nersc", seed=seed)
    lines = data[: data.index(b"\nEND_HEADER\n")].decode().split("\n")[1:]
    assert all(re.fullmatch(r"[A-Z_0-9]+ = [^\s=]+", line) for line in lines)  # GLU and PyQUDA split them so.
    header, trace = (
        dict(line.split(" = ") for line in lines),
        np.einsum("dxyztaa->", links.numpy().real) / links[..., 0].numel(),
    )
    assert header["SEQUENCE_NUMBER"] == "1" and float(header["LINK_TRACE"]) == pytest.approx(trace, rel=1e-11, abs=0)


def test_a_lime_file_has_the_records_that_qdp_writes(tmp_path, shared):
    ours, theirs = (
        records(written(tmp_path, "u.ildg")[1]),
        records((shared / "gauge/ildg_qdpxx_f64_4444.lime").read_bytes()),
    )
    assert [one[:2] for one in ours] == [one[:2] for one in theirs]
    for (name, _, mine), (_, _, other) in zip(ours, theirs, strict=True):
        if "private" in name or name in ("ildg-format", "scidac-checksum"):
            a, b = ({part.tag: part.text for part in ElementTree.fromstring(text[:-1])} for text in (mine, other))
            fixed = {
                "version",
                "spacetime",
                "volfmt",
                "datatype",
                "precision",
                "colors",
                "typesize",
                "datacount",
            } & b.keys()
            assert list(a) == list(b) and all(a[key] == b[key] for key in fixed) and mine.endswith(b"\0")
    assert b"<dims>2 4 6 8 </dims>" in ours[0][2]


def test_ddalphaamg(tmp_path):
    links = mg.heatbath((2, 4, 6, 8), group="su3", beta=5.0, sweeps=2)
    header = struct.pack("<4id", 8, 6, 4, 2, 3 * mg.plaquette(links))
    (tmp_path / "conf").write_bytes(header + lexicographic(links)[..., ::-1, :, :].astype("<c16").tobytes())
    assert torch.equal(mg.load_gauge(tmp_path / "conf"), links)


@pytest.mark.parametrize(("colours", "announced"), [(3, True), (3, False), (2, True)])
@pytest.mark.parametrize("bits", [32, 64])
def test_ildg_without_the_last_row(tmp_path, colours, announced, bits):
    links, rows = mg.hot((2, 4, 6, 8), group=f"su{colours}"), f"<rows>{colours - 1}</rows>" * announced
    about = (
        f"<field>su{colours}gauge</field>{rows}<precision>{bits}</precision><lx>2</lx><ly>4</ly><lz>6</lz><lt>8</lt>"
    )
    binary = lexicographic(links)[..., :-1, :].astype(f">c{bits // 4}").tobytes()
    (tmp_path / "u").write_bytes(record("ildg-format", about.encode()) + record("ildg-binary-data", binary))
    torch.testing.assert_close(mg.load_gauge(tmp_path / "u"), links, rtol=0, atol=1e-6 if bits == 32 else 1e-14)


@pytest.mark.parametrize("end", [b"\n", b"\r\n"])
def test_a_line_end_after_the_last_record(tmp_path, end):
    links, data = written(tmp_path, "u.lime")
    (tmp_path / "u.lime").write_bytes(data + end)
    assert torch.equal(mg.load_gauge(tmp_path / "u.lime"), links)


def test_several_configurations_need_an_index(tmp_path):
    (first, one), (second, two) = written(tmp_path, "a.lime"), written(tmp_path, "b.lime", "su2")
    (path := tmp_path / "both").write_bytes(one + two)
    assert torch.equal(mg.load_gauge(path, index=0), first) and torch.equal(mg.load_gauge(path, index=1), second)
    for index, cause in ((None, "holds 2 configurations; give index"), (2, "at most 1")):
        with pytest.raises(mg.InputError, match=cause):
            mg.load_gauge(path, index=index)
    path.write_bytes(one + two[:-400] + bytes([two[-400] ^ 1]) + two[-399:])
    with pytest.raises(mg.InputError, match="wrong checksum"):
        mg.load_gauge(path, index=1)
    written(tmp_path, "u.nersc")
    with pytest.raises(mg.InputError, match="at most 0"):
        mg.load_gauge(tmp_path / "u.nersc", index=1)
