"""Whose signs a propagator file has."""

import re

import h5py
import numpy as np
import pytest
import torch

import torchmg as mg
from tests.helpers import distance, randn
from tests.io.test_propagator_files import lime_messages
from tests.release.file_fixtures import FILES_1, FILES_2, quark
from tests.release.fixtures import VERSION_5

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

X, Y, Z = np.array([[0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]]), np.diag([1, -1])
GAMMAS = np.array([np.kron(-Y, X), np.kron(Y, Y), np.kron(-Y, Z), np.kron(X, np.eye(2))])
"""DeGrand and Rossi's."""


def stored(path, shape):
    """The sources and the solutions as another program would find them."""
    if path.suffix == ".h5":
        with h5py.File(path) as file:
            return file["source"][()], file["propagator"][()]
    records = [dict(message)["scidac-binary-data"] for message in lime_messages(path.read_bytes())[1:]]
    fields = np.frombuffer(b"".join(records), ">c16").reshape(len(records), *shape[3::-1], -1)
    fields = fields.transpose(0, 4, 3, 2, 1, 5).reshape(-1, *shape).astype(complex)
    return fields[::2], fields[1::2]


def as_another_programs(path):
    """Overwrites what torchmg says of itself. The descriptions have no checksums."""
    path.write_bytes(re.sub(rb"<info>[^<]*", lambda found: b"<info>".ljust(len(found[0])), path.read_bytes()))


def milcs_operator(links, mass, field):
    """(4 + m) - ½ Σ [(1 + γ) U ψ(z + μ) + (1 - γ) U† ψ(z - μ)], periodic, written out."""
    image = (4 + mass) * field
    for mu, gamma in enumerate(GAMMAS):
        ahead = np.einsum("...ab,n...sb->n...sa", links[mu], np.roll(field, -1, mu + 1))
        behind = np.roll(np.einsum("...ba,n...sb->n...sa", links[mu].conj(), field), 1, mu + 1)
        image = image - ((np.eye(4) + gamma) @ ahead + (np.eye(4) - gamma) @ behind) / 2
    return image


@pytest.mark.parametrize("suffix", [".h5", ".scidac"])
def test_a_file_for_milc_solves_milcs_equation_and_is_read_back_as_ours(suffix, tmp_path):
    links = mg.hot((3, 2, 3, 4), group="su2")
    operator = mg.wilson(links, mass=0.5, boundary="periodic")
    x = randn(8, *operator.field_shape)
    kept = x.clone()
    for convention in ("milc", "torchmg"):
        mg.save_propagator(operator, x, operator(x), path := tmp_path / f"p{suffix}", convention=convention)
        source, solution = stored(path, operator.field_shape)
        assert (distance(milcs_operator(links.numpy(), 0.5, solution), source) < 1e-14) == (convention == "milc")
        assert torch.equal(mg.load_propagator(path), kept) and torch.equal(x, kept)
        assert torch.equal(mg.load_propagator(path, convention=convention), kept)
    with pytest.raises(mg.InputError, match="records the convention 'torchmg', and 'milc' was given"):
        mg.load_propagator(path, convention="milc")


def test_a_propagator_that_milc_has_computed(shared, tmp_path):
    """MILC saved it in Fermilab's basis. Turned back as MILC's reader does, it is what MILC puts in a SciDAC file."""
    data = np.load(shared / "dirac" / "wilson_clover.npz")
    turn = np.array([[0, 1, 0, 1j], [-1, 0, -1j, 0], [0, 1, 0, -1j], [-1, 0, 1j, 0]]) @ GAMMAS[3] / np.sqrt(2)
    by_spin = data["propagator"].reshape(4, 3, *data["propagator"].shape[1:])
    milcs = np.einsum("ab,sc...bk,ts->tc...ak", turn, by_spin, turn.conj()).reshape(data["propagator"].shape)
    operator = mg.wilson(data["links"], mass=data["mass"], csw=data["csw"], boundary="periodic")
    f = mg.source(operator)
    mg.save_propagator(operator, milcs, f, path := tmp_path / "theirs.scidac")
    as_another_programs(path)
    with pytest.warns(UserWarning, match="does not record its convention"):
        assert distance(operator(mg.load_propagator(path)), f) > 0.5
    ours = mg.load_propagator(path, convention="milc")
    assert distance(operator(ours), f) < 1e-6

    mg.save_propagator(operator, ours, f, path, convention="milc")
    source, solution = stored(path, operator.field_shape)
    assert np.array_equal(source, f) and np.array_equal(solution, milcs)


@pytest.mark.parametrize("spins", [4, 1])
def test_another_programs_file_gets_a_warning_unless_its_convention_is_given(spins, tmp_path):
    links = mg.hot((2,) * 4)
    operator = mg.wilson(links, mass=0.5) if spins == 4 else mg.staggered(links, mass=0.5, phases="txyz")
    x = randn(2 * spins, *operator.field_shape)
    mg.save_propagator(operator, x, operator(x), path := tmp_path / "p.scidac", convention="milc")
    as_another_programs(path)
    as_stored = stored(path, operator.field_shape)[1]
    with pytest.warns(UserWarning, match="γ₅ S γ₅" if spins == 4 else "txyz"):
        assert np.array_equal(mg.load_propagator(path), as_stored)
    assert np.array_equal(mg.load_propagator(path, convention="torchmg"), as_stored)
    assert torch.equal(mg.load_propagator(path, convention="milc"), x)


@pytest.mark.parametrize(
    "path", [*FILES_1.glob("wilson.*"), *FILES_2.glob("wilson.*"), *FILES_2.glob("for_milc.*")], ids=lambda p: p.name
)
def test_released_files_keep_their_meaning(path):
    """Those named wilson have an attribute "convention" of the caller's own, which says "milc"."""
    assert distance(quark()(mg.load_propagator(path)), mg.source(quark())) < 1e-7


def test_a_released_staggered_file_gets_no_warning():
    assert torch.equal(mg.load_propagator(VERSION_5 / "quark.scidac"), mg.load_propagator(VERSION_5 / "quark.h5"))


def test_what_has_no_counterpart_in_milc_is_refused(tmp_path):
    links = mg.hot((2,) * 4)
    for operator, columns, convention, cause in [
        (mg.wilson(links, mass=0.5), 8, "grid", "one of 'torchmg', 'milc'"),
        (mg.wilson(links, mass=0.5), 2, "milc", "a column for each spin and colour"),
        (mg.wilson(mg.hot((2, 2)), mass=0.5), 4, "milc", "four dimensions"),
        (mg.wilson(links, mass=0.5, gammas=-GAMMAS), 8, "milc", "DeGrand-Rossi"),
        (mg.staggered(links, mass=0.5), 2, "milc", "txyz"),
    ]:
        f = mg.source(operator)[:columns]
        with pytest.raises(mg.InputError, match=cause):
            mg.save_propagator(operator, f, f, tmp_path / "p.h5", convention=convention)
    assert not [*tmp_path.iterdir()]
