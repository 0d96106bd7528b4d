"""No output replaces an input, and names need not be UTF-8."""

import json
import os
from dataclasses import fields
from pathlib import Path
from typing import get_args

import h5py
import numpy as np
import pytest
import scipy.io

import torchmg as mg
from tests.helpers import distance
from tests.io.test_conventions import as_another_programs, stored
from tests.matrices import dirichlet
from tests.release.file_fixtures import quark
from torchmg.cli import main, paths
from torchmg.cli.commands import COMMANDS

ODD = os.fsdecode(b"caf\xe9")
QUARKS = "u.npy --model staggered --mass 1"
NOT_FILES = {"shape", "group", "device", "boundary", "site", "momentum", "dilution", "split", "model"}
NOT_FILES |= {"gamma", "source_gamma", "sink_momentum", "betas", "models", "variable", "source_variable"}


@pytest.fixture(autouse=True)
def files(run):
    scipy.io.mmwrite("A.mtx", dirichlet(3, "rows"))
    np.save("v.npy", np.ones((1, 9)))
    Path("in").mkdir()
    for name in ("u.npy", "long.npy", "in/a", "in/b"):
        mg.save_gauge(mg.hot((4, 4), group="u1"), name, format="npy")
    Path("c.yaml").write_text("seed: 1\n")
    mg.Learner(width=2).save("learner")


def everything():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def test_every_option_that_takes_text_is_known_to_name_a_file_or_not():
    options = [field for command in COMMANDS.values() for field in fields(command.options)]
    texts = {field.name for field in options if str in (field.type, *get_args(field.type))}
    assert texts == NOT_FILES | {*paths.READ, *paths.WRITTEN}


@pytest.mark.parametrize("alias", ["itself", "symbolic link", "hard link", "linked folder"])
@pytest.mark.parametrize(
    ("line", "name"),
    [
        ("solve A.mtx -o {}", "A.mtx"),
        ("solve A.mtx v.npy -o {}", "v.npy"),
        ("solve A.mtx --source v.npy -o {}", "v.npy"),
        ("solve A.mtx --near_null v.npy -o {}", "v.npy"),
        ("solve A.mtx --learner learner -o {}", "learner"),
        ("solve A.mtx --config c.yaml -o {}", "c.yaml"),
        ("solve A.mtx --steps 1 --checkpoint {}", "A.mtx"),
        (f"solve {QUARKS} --long_links long.npy -o {{}}", "long.npy"),
        (f"solve {QUARKS} --plot {{}}", "u.npy"),
        ("modes A.mtx --near_null v.npy -o {}", "v.npy"),
        (f"modes {QUARKS} --long_links long.npy -o {{}}", "long.npy"),
        ("fit A.mtx --learner learner -o {}", "learner"),
        ("fit A.mtx --config c.yaml -o {}", "c.yaml"),
        ("fit A.mtx --learner learner -o s --checkpoint {}", "learner"),
        ("learn in --mass2 1 -o {}", "in/b"),
        ("learn in --mass2 1 --learner learner -o {}", "learner"),
        ("learn in --mass2 1 -o s --checkpoint {}", "in/b"),
        ("links u.npy -o {}", "u.npy"),
        ("generate --shape 4x4 --config c.yaml -o {}", "c.yaml"),
        ("sample --model o3 --shape 4x4 --beta 1 --config c.yaml --checkpoint {}", "c.yaml"),
        ("sample learner -o {}", "learner"),
    ],
)
def test_no_output_replaces_an_input(run, line, name, alias):
    output = {"itself": name, "linked folder": f"here/{name}"}.get(alias, f"alias{Path(name).suffix}")
    if alias == "linked folder":
        Path("here").symlink_to(".")
    elif alias != "itself":
        (os.symlink if alias == "symbolic link" else os.link)(name, output)
    before = everything()
    status, _, err = run(line.format(output))
    assert status == 2 and "would replace an input" in err and "set-up" not in err and everything() == before


@pytest.mark.parametrize(
    ("line", "link", "name"),
    [
        ("solve u.npy --model staggered --mass 1.0,2.0 -o p.h5", "p.mass2.0.h5", "u.npy"),
        ("solve in --mass2 1 -o out", "out/b.npy", "in/a"),
        ("solve in --mass2 1 --config c.yaml -o out", "out/b.json", "c.yaml"),
        ("demo --config c.yaml -o out", "out/convergence.png", "c.yaml"),
    ],
)
def test_nor_does_one_whose_name_the_command_makes_up(run, line, link, name):
    Path("out").mkdir()
    Path(link).symlink_to(Path(name).resolve())
    before = Path(name).read_bytes()
    status, _, err = run(line)
    assert status == 2 and "would replace an input" in err and Path(name).read_bytes() == before


@pytest.mark.parametrize(
    "line",
    [
        "fit A.mtx -o s --checkpoint s",
        "fit A.mtx -o s --log_dir ./s",
        f"solve {QUARKS} -o p.png --plot p.png",
        "sample --model o3 --shape 4x4 --beta 1 -o s.pt --checkpoint s.pt",
    ],
)
def test_two_outputs_are_not_one_file(run, line):
    before = everything()
    status, _, err = run(line)
    assert status == 2 and "would replace" in err and everything() == before


def test_a_pipe_is_refused_before_the_work_and_a_word_is_not_taken_for_a_file(run):
    os.mkfifo("pipe")
    status, _, err = run("solve A.mtx -o pipe")
    assert status == 2 and "not a regular file" in err and "set-up" not in err and Path("pipe").is_fifo()
    assert [run("solve A.mtx --source point -o point")[0] for _ in range(2)] == [0, 0]
    mg.save_gauge(mg.hot((2, 2)), "A.mtx", format="npy")  # An input is protected only while its command runs.


def test_the_convention_of_an_output_and_of_a_source(run):
    operator, line = quark(), "solve q.npy --model wilson --mass 0.5"
    mg.save_gauge(operator.links, "q.npy")
    assert run(f"{line} --convention milc -o p.scidac")[0] == 0
    mirrored = mg.wilson(operator.links, mass=0.5, gammas=-operator.gammas)
    assert distance(mirrored(stored(Path("p.scidac"), operator.field_shape)[1]), mg.source(operator)) < 1e-7

    as_another_programs(Path("p.scidac"))
    with pytest.warns(UserWarning, match="does not record its convention"):
        assert run(f"{line} --source p.scidac")[0] == 0
    assert run(f"{line} --source p.scidac --source_convention milc -o x.npy")[0] == 0
    assert distance(operator(operator(np.load("x.npy"))), mg.source(operator)) < 1e-6
    for more in ("--convention milc -o x.npy", "--source_convention milc"):
        status, _, err = run(f"{line} {more}")
        assert status == 2 and "convention does not apply" in err


def test_names_that_are_not_utf_8_in_reports_records_and_attributes(run, capsys):
    Path("in").rename(ODD)
    Path(ODD, "a").rename(Path(ODD, ODD))
    np.save(f"{ODD}.npy", np.ones((4, 4, 1)))
    line = f"solve {ODD} --model staggered --mass 1 --source {ODD}.npy --format h5 -o out{ODD}"
    status, result, _ = run(line)
    assert status == 0 and result["files"]["file"] == ["b", ODD]
    record = json.loads(Path(f"out{ODD}", f"{ODD}.json").read_bytes().decode("ascii"))
    with h5py.File(record["result"]["output"]) as file:
        assert (file.attrs["input"], file.attrs["source"]) == (r"caf\udce9", r"caf\udce9.npy")
    assert main(line.split()) == 0 and r"caf\udce9   already done" in capsys.readouterr().out
    assert run(f"fit A.mtx --steps 0 -o {ODD}.s")[0] == 0 and run(f"solve {ODD}.s -o {ODD}.csv")[0] == 0
    assert r"caf\udce9.csv: the file is unrecognised" in run(f"inspect {ODD}.csv")[2]


@pytest.mark.slow
@pytest.mark.parametrize(
    "line",
    [
        f"fit u.npy --mass2 1 --steps 2 --checkpoint {ODD}.ckpt -o s --log_dir",
        f"sample --model o3 --shape 4x4 --beta 0.1 --checkpoint {ODD}.pt --log_dir",
        "demo --shape 8x8 --sweeps 1 --steps 1 --delta_m2 0.1 -o",
    ],
    ids=lambda line: line.split()[0],
)
def test_logs_in_a_folder_whose_name_is_not_utf_8(line):
    assert [main([*line.split(), ODD]) for _ in range(2)] == [0, 0]  # The second run resumes.
    assert [file for file in Path(ODD).rglob("events.*") if file.stat().st_size]
