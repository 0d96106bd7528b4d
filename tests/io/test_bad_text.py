"""Bad text is refused with work in proportion to its size, and a packed file is not read past the fault.

Nothing is timed. Each text repeats something a million times, so work that grew as the square would take hours.
"""

import gzip
import struct

import numpy as np
import pytest

import torchmg as mg
from torchmg.cli import parsing
from torchmg.cli.commands import COMMANDS
from torchmg.io import matrix_file, text

MANY = 10**6
BANNER = "%%MatrixMarket matrix coordinate real general\n"
RUNS = ["1", " ", "(", '"', "%", "1e", " #A", "(1,", "+-", ",000"]
"""What the patterns of numbers, comments and separators can begin to match."""


@pytest.mark.parametrize("run", RUNS)
def test_long_runs_in_matrices_and_tables(run, tmp_path):
    long, path = run * (MANY // len(run) // (1 if len(run) == 1 else 4)), tmp_path / "a"
    for content in (f"{long}x", f"{BANNER}{long}x", f"{BANNER}1 1 1\n1 1 {long}x\n", f"%%MatrixMarket {long}x y z w"):
        path.write_text(content)
        with pytest.raises(mg.InputError) as refusal:
            mg.load_matrix(path)
        assert len(str(refusal.value)) < 500
    for content in (f"x{long}x\n1\n", f"{long}x\n", f"1;2\n3;{long}x\n", f"(1,2)\n({long}x\n"):
        path.write_text(content)
        with pytest.raises(mg.InputError) as refusal:
            matrix_file.read_fields(path, 7)
        assert len(str(refusal.value)) < 500


def test_a_long_quoted_cell(tmp_path):
    (tmp_path / "a").write_text(f'1.5,"{"1" * MANY}"\n')
    with pytest.raises(mg.InputError, match="not a row of a table"):
        matrix_file.read_fields(tmp_path / "a", 7)


@pytest.mark.parametrize(
    "line",
    [
        f"rtol: {'1' * (MANY // 2)}x",
        f"mass: {'1' * (MANY // 2)}x",
        f"steps: {'1:' * (MANY // 4)}1",
        f"source: &a {'x' * (MANY // 2)}\nshape: [{'*a,' * 10**4}]",
    ],
    ids=["number", "list", "base 60", "aliases"],
)
def test_long_values_in_a_config(line, tmp_path):
    (tmp_path / "c").write_text(line)
    with pytest.raises(mg.InputError, match=r"must be|longer than the file"):
        parsing.parse(["solve", "--config", str(tmp_path / "c")], COMMANDS)


def lime(name, payload=b""):
    return struct.pack(">IHHQ128s", 0x456789AB, 1, 0, len(payload), name.encode()) + payload + bytes(-len(payload) % 8)


@pytest.mark.slow
@pytest.mark.parametrize("read", [mg.load_gauge, mg.load_propagator])
def test_many_lime_records_with_one_long_description(read, tmp_path):
    long = b"<a><datacount>1</datacount>".rjust(20 * MANY)
    described = lime("scidac-private-record-xml", long) + lime("scidac-record-xml", long)
    (tmp_path / "a").write_bytes(described + b"".join(lime(f"{n}") + lime("scidac-binary-data") for n in range(10**5)))
    with pytest.raises(mg.InputError, match=r"another kind of field|no solutions"):
        read(tmp_path / "a")


def test_extents_of_thousands_of_digits(tmp_path):
    extents = "".join(f"DIMENSION_{axis} = {'1' * 4000}\n" for axis in (1, 2, 3, 4))
    dims = lime("scidac-private-file-xml", b"<dims>1 1 1 " + b"1" * 5000 + b"</dims>")
    for data in (
        f"BEGIN_HEADER\nDATATYPE = 4D_SU3_GAUGE\n{extents}END_HEADER\n".encode(),
        dims + lime("ildg-binary-data"),
    ):
        (tmp_path / "a").write_bytes(data)
        with pytest.raises(mg.InputError, match=r"DIMENSION_1|extents"):
            mg.load_gauge(tmp_path / "a")
    with pytest.raises(mg.InputError, match="a lattice shape"):
        mg.hot("1" * 5000)
    with pytest.raises(mg.InputError, match="site must be"):
        mg.source(mg.anderson(4), site="1" * 5000)


def three_unknowns(path):
    return matrix_file.read_fields(path, 3)


@pytest.mark.parametrize(
    ("read", "start", "line", "cause"),
    [
        (mg.load_matrix, "", "words ", "the first line must be"),
        (mg.load_matrix, f"{BANNER}1 1 1\n", "1 1 1\n", "announces 1 entries and the file has more"),
        (mg.load_matrix, f"{BANNER}9 9 20000\n", "1 1 1\n", "announces 20000 entries and the file has more"),
        (mg.load_matrix, f"{BANNER}9 9 99999\n", "1 1 x\n", "line 3: 'x' is not a number"),
        (mg.load_matrix, f"{BANNER}9 9\n", "1 1 1\n", "the line of sizes"),
        (three_unknowns, "", "1\n", "must have 3 rows"),
        (three_unknowns, "a,b\n", "1.5,2\n", "must have 3 rows"),
        (three_unknowns, "", "words\n", "no numbers"),
        (three_unknowns, "%%MatrixMarket matrix array real general\n500000 1\n", "1\n", "must have 3 rows"),
        (lambda path: matrix_file.read_fields(path, 1), "", "1\n", "must have 1 rows"),
    ],
)
def test_a_packed_file_is_not_read_past_its_fault(read, start, line, cause, tmp_path):
    """The file breaks off after a megabyte of text, which a reader that came so far would report instead."""
    (tmp_path / "a").write_bytes(gzip.compress((start + line * (MANY // len(line))).encode())[:-8])
    with pytest.raises(mg.InputError, match=cause):
        read(tmp_path / "a")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "latin-1"])
def test_a_good_file_passes_wherever_its_pieces_end(encoding, tmp_path, monkeypatch):
    rows = np.arange(30.0).reshape(10, 3)
    table = "größe,b,c\r\n" + "".join(f"{a},{b},{c}\xa0# é\r\n\r\n" for a, b, c in rows)
    matrix = f"\n{BANNER}% é\n\n3 3 3\n" + "".join(f"{n} {n} {n}e0\xa0% éé\n\n" for n in (1, 2, 3))
    for size in range(4, 70):
        monkeypatch.setattr(text, "FIRST_PIECE", size)
        (tmp_path / "a").write_bytes(table.encode(encoding))
        assert np.array_equal(three_unknowns(tmp_path / "a"), rows)
        (tmp_path / "a").write_bytes(gzip.compress(matrix.encode(encoding)))
        assert np.array_equal(matrix_file.read(tmp_path / "a").toarray(), np.diag([1, 2, 3]))
        assert np.array_equal(three_unknowns(tmp_path / "a"), np.diag([1, 2, 3]))


@pytest.mark.parametrize(
    ("content", "unknowns"),
    [
        ("0\n1\n0\n0\n", 3),
        ("0.0\n1.5\n2.5\n3.5\n", 3),
        ("0,1\n1.5,2\n3,4\n5,6\n", 3),
        ("3\n1\n2\n3\n", 3),
        ("0 1 2 3\n", 3),
        ("0\n5\n", 1),
        ("4\n5\n", 1),
        ("%%MatrixMarket matrix array real general\n4 1\n0\n1\n2\n3\n", 3),
    ],
)
def test_a_number_too_many_is_never_a_header(content, unknowns, tmp_path):
    (tmp_path / "a").write_text(content)
    with pytest.raises(mg.InputError, match=f"must have {unknowns} rows"):
        matrix_file.read_fields(tmp_path / "a", unknowns)
