import json
import re
import struct

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchmg as mg
from tests.helpers import distance
from torchmg.lattice.gauge import link_trace


def load(shared, name):
    return mg.load_gauge(next((shared / "gauge").glob(f"{name}.*")), shape=(4,) * 4 if "bare" in name else None)


def test_every_foreign_file_gives_its_expected_values(shared):
    expected = json.loads((shared / "gauge" / "expected.json").read_text())
    assert len(expected) == len(list((shared / "gauge").iterdir())) - 1
    for name, values in expected.items():
        links = load(shared, name.rsplit(".", 1)[0])
        assert links.shape == (4, *values["dims"], values["nc"], values["nc"])
        spatial = np.mean([mg.plaquette(links[:3, :, :, :, t]) for t in range(links.shape[4])])
        measured = mg.plaquette(links), spatial, link_trace(links)
        assert measured == pytest.approx([values[key] for key in ("plaquette", "spatial", "link_trace")], abs=1e-8), (
            name
        )


@pytest.mark.parametrize(
    "twins",
    [
        ("nersc_su3_3x3_f64be_8884", "ildg_f64_8884"),
        ("milc_le_4444", "ildg_milc_f32_4444"),
        ("milc_le_4444", "scidac_milc_f32_4444"),
        ("milc_be_4448", "ildg_foreign_f32_4448"),
        ("nersc_su3_3x2_f32be_4444", "ildg_qdpxx_f64_4444"),
    ],
)
def test_twins_are_the_same_field(shared, twins):
    assert distance(*(load(shared, name) for name in twins)) < 1e-6


def test_links_agree_with_those_of_the_dirac_reference(shared):
    reference = np.load(shared / "dirac" / "wilson_clover.npz")["links"]
    assert distance(load(shared, "milc_le_4448_ll"), reference) < 1e-6


def test_gauge_equivalent_files_have_one_epsilon0(shared):
    first, second = (mg.covariant_laplacian(load(shared, f"milc_be_4448{end}"), delta_m2=1e-4) for end in ("", "_gf"))
    assert first.epsilon0 == pytest.approx(second.epsilon0, abs=1e-6)


def test_damage_to_foreign_files_is_refused(shared, tmp_path):
    for source in (shared / "gauge").glob("*_*"):
        data, shape = source.read_bytes(), (4,) * 4 if "bare" in source.name else None
        middle = len(data) // 2
        for damaged in (data[:middle], data[:30], data[:middle] + bytes(range(40)) + data[middle + 40 :]):
            (tmp_path / "file").write_bytes(damaged)
            with pytest.raises(mg.InputError, match=r"truncated|checksum|plaquette|unitary"):
                mg.load_gauge(tmp_path / "file", shape=shape)


def test_a_bare_lime_file_asks_for_its_shape(shared):
    with pytest.raises(mg.InputError, match="give shape"):
        mg.load_gauge(shared / "gauge" / "lime_bare_su2_f64_4444.ildg")


@given(st.tuples(*[st.integers(1, 3)] * 4), st.sampled_from(["su2", "su3"]))
@pytest.mark.parametrize("suffix", ["nersc", "ildg", "npy", "pt"])
def test_round_trips(tmp_path, suffix, shape, group):
    links = mg.hot(shape, group=group).conj()
    mg.save_gauge(links, tmp_path / f"links.{suffix}")
    assert torch.equal(mg.load_gauge((tmp_path / f"links.{suffix}").rename(tmp_path / "renamed.milc")), links)


@pytest.mark.parametrize(
    ("datatype", "group", "rows"),
    [("4D_SU3_GAUGE", "su3", 2), ("4D_SU2_GAUGE", "su2", 1), ("4D_SU2_GAUGE_2x2", "su2", 2)],
)
@pytest.mark.parametrize(
    ("label", "dtype"), [("IEEE32", "<c8"), ("IEEE32", ">c8"), ("IEEE64LITTLE", "<c16"), (None, ">c8")]
)
def test_nersc_variants(tmp_path, datatype, group, rows, label, dtype):
    links = mg.hot((2, 3, 4, 5), group=group)
    stored = np.ascontiguousarray(links.numpy().transpose(4, 3, 2, 1, 0, 5, 6)[..., :rows, :], dtype[1:])
    header = [f"DATATYPE={datatype}", "free text", "NOTE = a=b", f"CHECKSUM = {int(stored.view('u4').sum()) % 2**32:x}"]
    header += [f"DIMENSION_{i}   = {i + 1}" for i in (4, 3, 2, 1)] + [f"FLOATING_POINT = {label}"] * bool(label)
    text = "\n".join(["BEGIN_HEADER", *header, "END_HEADER\n"])
    (tmp_path / "file").write_bytes(text.encode() + stored.astype(dtype).tobytes())
    assert distance(mg.load_gauge(tmp_path / "file"), links) < 1e-6


def test_openqcd_axes(tmp_path):
    links, records = mg.hot((2, 4, 6, 8), group="su3"), []
    for t, x, y, z in np.ndindex(8, 2, 4, 6):
        for mu in (3, 0, 1, 2) if (t + x + y + z) % 2 else ():
            records += [links[mu, x, y, z, t], links[mu].roll(1, mu)[x, y, z, t]]
    header = struct.pack("<4id", 8, 2, 4, 6, 3 * mg.plaquette(links))
    (tmp_path / "file").write_bytes(header + torch.stack(records).numpy().tobytes())
    assert torch.equal(mg.load_gauge(tmp_path / "file"), links)


def test_a_wrong_header_plaquette_is_refused(tmp_path):
    links, path = mg.heatbath((2,) * 4, beta=2.0, sweeps=2), tmp_path / "a.nersc"
    mg.save_gauge(links, path)
    path.write_bytes(re.sub(rb"PLAQUETTE = \S+", b"PLAQUETTE = 0.123456", path.read_bytes(), count=1))
    with pytest.raises(mg.InputError, match="wrong plaquette"):
        mg.load_gauge(path)


def test_no_code_runs_from_a_file(tmp_path):
    class Planted:
        def __reduce__(self):
            return open, (str(tmp_path / "ran"), "w")

    torch.save(Planted(), tmp_path / "a.pt")
    np.save(tmp_path / "a.npy", np.array([Planted()]))
    for read, name in ((mg.load_gauge, "a.pt"), (mg.load_gauge, "a.npy"), (mg.load, "a.pt")):
        with pytest.raises(mg.InputError):
            read(tmp_path / name)
    assert not (tmp_path / "ran").exists()
