"""Writes Wilson propagators and an ensemble's records of a new format version:
`python -m tests.release.file_fixtures FOLDER`. Old folders never change."""

import contextlib
import sys
import tempfile
from pathlib import Path

import numpy as np

import torchmg as mg
from torchmg.cli import main

FILES_1, FILES_2 = (Path(__file__).with_name(f"files_{n}") for n in (1, 2))
UNKNOWNS = 40
COMMAND = "solve matrices --source source.txt --near_null null.txt --output solutions"


def quark():
    """Its links owe nothing to a random generator."""
    angles = np.sin(np.arange(4 * 16) ** 2).reshape(4, 2, 2, 2, 2, 1, 1)
    return mg.wilson(np.exp(1j * angles), mass=0.5)


def write_inputs(row=10):
    """The inputs of `COMMAND`. Comments put the numbers of the source more than 64 KiB from either end of its file."""
    Path("matrices").mkdir(exist_ok=True)
    entries = [f"{i} {i} 3\n{i} {i - 1} -1\n" for i in range(2, UNKNOWNS + 1)]
    header = f"%%MatrixMarket matrix coordinate real symmetric\n{UNKNOWNS} {UNKNOWNS} {2 * UNKNOWNS - 1}\n1 1 3\n"
    Path("matrices/A.mtx").write_text(header + "".join(entries))
    Path("null.txt").write_text("1\n" * UNKNOWNS)
    comments = "# a point source\n" * 4000
    Path("source.txt").write_text(comments + "".join(f"{int(i == row)}\n" for i in range(UNKNOWNS)) + comments)


def write(folder):
    folder.mkdir()
    operator = quark()
    f = mg.source(operator)
    x = mg.solve(operator, f).x
    for suffix in ("h5", "scidac"):
        mg.save_propagator(operator, x, f, folder / f"wilson.{suffix}", attributes={"convention": "milc"})
        mg.save_propagator(operator, x, f, folder / f"for_milc.{suffix}", convention="milc")
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        write_inputs()
        Path("solutions").symlink_to(folder)
        main(COMMAND.split())


if __name__ == "__main__":
    write(Path(sys.argv[1]).resolve())
