"""An ensemble's records know their inputs and solutions by all of their contents."""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.io

from tests.release.file_fixtures import COMMAND, FILES_1, FILES_2, UNKNOWNS, write_inputs
from torchmg.io import fingerprints

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture(autouse=True)
def inputs(run):
    write_inputs()


def solved_row():
    """Where the source is that the stored solution belongs to."""
    source = scipy.io.mmread("matrices/A.mtx") @ np.load("solutions/A.mtx.npy")
    assert np.sort(source) == pytest.approx([0] * (UNKNOWNS - 1) + [1], abs=1e-7)
    return source.argmax()


def changed_in_place(name, old, new):
    """The size stays, and the time of modification is put back, as `cp -p` or `rsync` would leave it."""
    before = Path(name).stat()
    Path(name).write_bytes(Path(name).read_bytes().replace(old, new, 1))
    os.utime(name, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert Path(name).stat().st_size == before.st_size


@pytest.mark.parametrize("settling", [0, fingerprints.SETTLED_NANOSECONDS], ids=["old files", "new files"])
@pytest.mark.parametrize(
    ("option", "name", "old", "new"),
    [
        ("source", "source.txt", b"0\n1\n", b"1\n0\n"),
        ("near_null", "null.txt", b"1", b"2"),
        ("input", "matrices/A.mtx", b"9 9 3", b"9 9 4"),
    ],
)
def test_a_changed_input_is_another_problem(run, monkeypatch, settling, option, name, old, new):
    monkeypatch.setattr(fingerprints, "SETTLED_NANOSECONDS", settling)
    assert run(COMMAND)[1]["solved"] == 1
    changed_in_place(name, old, new)
    status, _, err = run(COMMAND)
    assert status == 2 and f"another {option};" in err
    changed_in_place(name, new, old)
    assert run(COMMAND)[1]["already_done"] == 1 and solved_row() == 10


def test_an_input_may_be_renamed_but_not_left_out(run):
    assert run(COMMAND)[1]["solved"] == 1
    Path("source.txt").rename("other.txt")
    assert run(COMMAND.replace("source.txt", "other.txt"))[1]["already_done"] == 1
    assert "another source;" in run(COMMAND.replace("--source source.txt", ""))[2]


def test_a_changed_solution_is_solved_again(run):
    assert run(COMMAND)[1]["solved"] == 1
    np.save("solutions/A.mtx.npy", np.zeros(UNKNOWNS))
    assert run(COMMAND)[1]["solved"] == 1 and solved_row() == 10


def test_files_that_have_not_been_touched_are_not_read_again(run, monkeypatch):
    monkeypatch.setattr(fingerprints, "SETTLED_NANOSECONDS", 0)
    assert run(COMMAND)[1]["solved"] == 1
    monkeypatch.delattr(fingerprints.hashlib, "file_digest")
    assert run(COMMAND)[1]["already_done"] == 1


def test_the_times_of_a_file_that_has_just_changed_are_not_trusted():
    assert fingerprints.Fingerprint.of_input(Path("null.txt")).stamp is None


@pytest.mark.parametrize("released", [FILES_1, FILES_2], ids=lambda folder: folder.name)
def test_released_records_go_on_working(run, released):
    shutil.copytree(released, "solutions", copy_function=shutil.copyfile)
    status, result, _ = run(COMMAND)
    assert (status, result["already_done"]) == (0, 1) and solved_row() == 10
    assert "another rtol" in run(f"{COMMAND} --rtol 1e-4")[2]
    assert "another near_null" in run(COMMAND.replace("--near_null null.txt", ""))[2]
    changed_in_place("source.txt", b"point", b"Point")
    assert "another source" in run(COMMAND)[2]
    changed_in_place("source.txt", b"Point", b"point")
    Path("solutions/A.mtx.npy").unlink()
    assert run(COMMAND)[1]["solved"] == 1 and json.loads(Path("solutions/A.mtx.json").read_text())["version"] == 2


def test_a_record_of_version_1_says_what_it_cannot_know(run):
    shutil.copytree(FILES_1, "solutions")
    for name in ("solutions/A.mtx.json", "null.txt"):
        os.utime(name, (1e9, 1e9))
    changed_in_place("source.txt", b"0\n1\n", b"1\n0\n")
    with pytest.warns(UserWarning, match=r"source\.txt is newer than.*remove the record"):
        assert run(COMMAND)[1]["already_done"] == 1
