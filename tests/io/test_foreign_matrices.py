"""Harwell-Boeing, MATLAB and PETSc files, and lists of entries with a missing or wrong banner."""

import gzip
import itertools
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import torchmg as mg
from tests.io.foreign_matrices import boeing, matlab, petsc
from torchmg.io import matrix_file

pytestmark = pytest.mark.filterwarnings("error::torchmg.FallbackWarning")
SPARSE = scipy.sparse.csr_array


def sample(is_complex=False, size=5, seed=0):
    """A matrix with a full diagonal and some zeros, and two right-hand sides."""
    random = np.random.default_rng(seed)
    numbers = random.normal(size=(size, size + 2, 2)) @ [1, 1j if is_complex else 0]
    mask = (random.random((size, size)) < 0.6) | np.eye(size, dtype=bool)
    return numbers[:, :size] * mask, numbers[:, size:]


@pytest.fixture
def saved(tmp_path):
    def save(data):
        (tmp_path / "a").write_bytes(data.encode() if isinstance(data, str) else data)
        return tmp_path / "a"

    return save


def dense(path, **options):
    assert matrix_file.holds_matrix(path)
    return mg.load_matrix(path, **options).to_scipy().toarray()


@pytest.mark.parametrize(
    ("name", "rows", "entries", "norm"),
    [("bcsstk01.rb", 48, 400, 3.015179e9), ("bcsstk02.rsa", 66, 4356, 1.822575e4), ("add32.mtx", 4960, 19848, None)],
)
def test_files_of_the_collections(shared, name, rows, entries, norm):
    """The norms are the known ones of these matrices."""
    with pytest.warns(mg.FallbackWarning, match="no Matrix Market banner") if norm is None else nullcontext():
        matrix = mg.load_matrix(shared / "general" / name).to_scipy()
    assert (matrix.shape[0], matrix.nnz) == (rows, entries)
    if norm is None:
        values = np.loadtxt(shared / "general" / name, skiprows=1)
        assert np.array_equal(matrix[values[:, 0].astype(int) - 1, values[:, 1].astype(int) - 1], values[:, 2])
    else:
        assert np.linalg.eigvalsh(matrix.toarray())[-1] == pytest.approx(norm, rel=1e-6)


@pytest.mark.parametrize("kind", [a + b + "a" for a, b in itertools.product("rcip", "ushz")])
def test_every_assembled_type(saved, kind):
    raw = sample(kind[0] == "c")[0]
    raw = (9 * raw).round() if kind[0] == "i" else raw
    if kind[0] == "p":
        raw = 1.0 * (raw != 0)
    lower = np.tril(raw, -1)
    diagonal = np.diag(raw.diagonal().real)
    whole = {"u": raw, "s": diagonal + lower + lower.T, "h": diagonal + lower + lower.conj().T, "z": lower - lower.T}
    for data in (boeing(whole[kind[1]], kind, rutherford=True), gzip.compress(boeing(whole[kind[1]], kind.upper()))):
        assert np.array_equal(dense(saved(data)), whole[kind[1]])


def test_what_scipy_writes_as_harwell_boeing(tmp_path):
    scipy.io.hb_write(tmp_path / "a", scipy.sparse.csc_array(matrix := sample(size=12)[0]))
    assert np.array_equal(dense(tmp_path / "a"), matrix)


def diagonal_file(format, line):
    return f"\n3 1 1 1\nrua 3 3 3 0\n(4I1) (3I1) {format}\n1234\n123\n{line}\n"


@pytest.mark.parametrize(
    ("format", "line", "values"),
    [
        ("(3E9.2)", " 1.50+100-2.50-100  .25E 01", [1.5e100, -2.5e-100, 2.5]),
        ("(1P,3F6.1)", "  15.0-125.01.0d+1", [1.5, -12.5, 10]),
        ("(-1P3G6.1)", "   1.5   2.5   3.5  0007", [15, 25, 35]),
        ("(3(1X,ES8.1E2))", " -1.5e+00 -2.5e+00  3.5e+00", [-1.5, -2.5, 3.5]),
        ("( 3f3.0 )", "  1-12100", [1, -12, 100]),
    ],
)
def test_numbers_as_fortran_reads_them(saved, format, line, values):
    np.testing.assert_allclose(dense(saved(diagonal_file(format, line))).diagonal(), values, rtol=1e-15)


@pytest.mark.parametrize(("line", "values"), [("  15  25-125", [1.5, 2.5, -12.5]), ("  15 2.5-125", [15, 2.5, -125])])
def test_a_missing_decimal_point_is_mentioned(saved, line, values):
    with pytest.warns(mg.FallbackWarning, match="no decimal point"):
        assert dense(saved(diagonal_file("(3F4.1)", line))).diagonal().tolist() == values


@given(st.integers(1, 9), st.integers(0, 99), st.booleans(), st.booleans())
def test_every_format_gives_the_same_system(tmp_path_factory, size, seed, is_complex, variant):
    matrix, source = sample(is_complex, size, seed)
    struct = {"Problem": {"name": "HB/x", "A": SPARSE(matrix), "b": source, "aux": {"M": np.eye(size)}}}
    scalar = "complex128" if is_complex else "float64"
    binary = petsc(SPARSE(matrix) if variant else matrix, *source.T, scalar=np.dtype(scalar).newbyteorder(">"))
    path = tmp_path_factory.mktemp("system") / "a"
    for data, hint, columns in (
        (boeing(matrix, "CUA" if is_complex else "RUA", source, sparse_source=variant), None, 2),
        *((matlab(struct, version), None, 2) for version in ("6", "7", "7.3")),
        (binary, scalar, 1),
    ):
        path.write_bytes(gzip.compress(data) if variant else data)
        found = matrix_file.contents(path, matrix_file.Hints(scalar_type=hint))
        assert np.array_equal(found.matrix.toarray(), matrix) and not found.assumed
        assert np.array_equal(found.right_hand_sides, source[:, :columns])


@pytest.mark.parametrize("version", ["4", "6", "7", "7.3"])
def test_matlab_variables_are_chosen_or_listed(saved, version):
    matrix, source = sample(True)
    others = {"f": source[:, :1], "n": np.array([[5.0]]), "title": "text"}
    assert np.array_equal(dense(saved(matlab({"K": SPARSE(matrix), **others}, version))), matrix)
    path = saved(matlab({"K": SPARSE(matrix), "M": np.eye(5, dtype=np.uint8), **others}, version))
    with pytest.raises(mg.InputError, match=r"several square matrices: K \(5 × 5\), M"):
        mg.load_matrix(path)
    with pytest.raises(mg.InputError, match="no variable 'title' is a matrix"):
        mg.load_matrix(path, variable="title")
    assert np.array_equal(dense(path, variable="M"), np.eye(5))
    assert np.array_equal(matrix_file.read_fields(path, 5), source.T[:1])


def test_files_that_matlab_itself_has_written():
    """SciPy ships them: versions 4 to 7.3, in both byte orders."""
    folder = Path(scipy.io.__file__).parent / "matlab" / "tests" / "data"
    if not (paths := sorted(folder.glob("testsparse*_*.mat"))):
        pytest.skip("this SciPy has no test data")
    expected = np.array([[1, 2, 3, 4, 5], [2, 0, 0, 0, 0], [3, 0, 0, 0, 0]], complex)
    for path in (path for path in paths if "float" not in path.name):
        expected[0, 0] = 1 + 1j * ("complex" in path.name)
        assert np.array_equal(matrix_file.read_fields(path, 3).T, expected), path.name
    angles = matrix_file.read_fields(folder / "testhdf5_7.4_GLNX86.mat", 9)
    np.testing.assert_allclose(angles, [np.arange(9) * np.pi / 4])


@pytest.mark.parametrize("index", [">i4", ">i8"])
@pytest.mark.parametrize("scalar", [">f4", ">f8", ">c16"])
def test_petsc_types_are_told_from_the_content(saved, index, scalar):
    matrix, source = sample("c" in scalar, 8)
    path = saved(petsc(SPARSE(matrix), source[:, 0], index=index, scalar=scalar))
    assert np.array_equal(dense(path), matrix.astype(scalar))
    path = saved(petsc(*source.T, index=index, scalar=scalar))
    assert matrix_file.holds_fields(path) and np.array_equal(matrix_file.read_fields(path, 8), source.T.astype(scalar))


@pytest.mark.parametrize(("matrix", "scalar"), [(4 * np.eye(3), ">f8"), (sample(True, 8)[0], ">c8")])
def test_a_petsc_type_that_the_content_leaves_open_is_mentioned(saved, matrix, scalar):
    path = saved(petsc(SPARSE(matrix), scalar=scalar))
    with pytest.warns(mg.FallbackWarning, match=f"read as {np.dtype(scalar).name}"):
        assert np.array_equal(dense(path), matrix.astype(scalar))
    assert np.array_equal(dense(path, scalar_type=np.dtype(scalar).name), matrix.astype(scalar))


ENTRIES = "1 1 4.5\n2 1 -1\n1 2 -2\n2 2 3\n"
FROM_ZERO = "0 0 4.5\n1 0 -1\n0 1 -2\n1 1 3\n"
BANNER = "%%MatrixMarket matrix coordinate real general\n"


@pytest.mark.parametrize(
    ("content", "said"),
    [
        (f"2 2 4\n{ENTRIES}", "no Matrix Market banner.*from 1"),
        (f"# made by hand\n2 2 4\n{FROM_ZERO}", "from 0"),
        (ENTRIES, "2 rows, since it has no line of sizes"),
        (BANNER + ENTRIES, "header is wrong.*no line of sizes"),
        (f"{BANNER}2 2 4\n{FROM_ZERO}", "counting from 0"),
        (f"{BANNER.replace('general', 'unsymmetric')}2 2 4\n{ENTRIES}", "header is wrong"),
        (f"{BANNER.replace('coordinate', 'array')}2 2 4\n{ENTRIES}", "header is wrong"),
        (f"{BANNER.replace('real', 'pattern')}2 2 4\n{ENTRIES}", "read as real"),
        (f"{BANNER}2 2 4\n" + ENTRIES.replace("\n", " 0\n"), "read as complex"),
    ],
)
def test_a_missing_or_wrong_banner_is_mentioned(saved, content, said):
    with pytest.warns(mg.FallbackWarning, match=said):
        assert dense(saved(content)).tolist() == [[4.5, -2], [-1, 3]]


def test_both_triangles_of_a_symmetric_file_are_not_added_up(saved):
    content = f"{BANNER.replace('general', 'symmetric')}2 2 4\n{ENTRIES.replace('-2', '-1')}"
    with pytest.warns(mg.FallbackWarning, match="both triangles"):
        assert dense(saved(content)).tolist() == [[4.5, -1], [-1, 3]]


MATRIX, SOURCE = sample()
BOEING = boeing(MATRIX, "RUA").decode()
QUADRUPLE = petsc(SPARSE(MATRIX * (1 + 1e200j)), scalar=">c16")


@pytest.mark.parametrize(
    ("data", "options", "cause"),
    [
        ("2 2 3\n1 1 4\n2 1 -1\n2 2 3\n", {}, "symmetric or triangular"),
        (f"2 2 5\n{ENTRIES}", {}, "truncated"),
        (f"3 3 4\n{ENTRIES}", {}, "from 0 or from 1"),
        ("1 1 4\n1 2 1\n2 1 3\n", {}, "may be a dense matrix"),
        (ENTRIES + "3 1 1\n", {}, "do not cover"),
        (f"# Created by Octave 9\n{ENTRIES}", {}, "save -v7"),
        (BOEING.replace("RUA", "RUE"), {}, "elemental"),
        (BOEING.replace("RUA", "QUA"), {}, "in another file"),
        (BOEING.replace("RUA", "RSA"), {}, "one triangle"),
        (BOEING.replace("(26I3)", "(26A3)"), {}, "format"),
        (BOEING.replace("D+00", "D+0x", 1), {}, "not a number"),
        (BOEING.replace("\n  1 ", "\n  2 ", 1), {}, "pointers"),
        (BOEING * 2, {}, "several matrices"),
        (BOEING, {"variable": "A"}, "only a MATLAB file"),
        (BOEING, {"scalar_type": "float64"}, "only to a PETSc file"),
        (petsc(SOURCE[:, 0]), {}, "no matrix"),
        (petsc(SPARSE(MATRIX)), {"scalar_type": "float32"}, "not float32"),
        (QUADRUPLE, {}, "quadruple"),
        (matlab({"f": SOURCE}), {}, r"no variable is a square matrix; the file has f \(5 × 2\)"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 30 else "",
)
def test_what_is_unclear_or_damaged_is_refused(saved, data, options, cause):
    with pytest.raises(mg.InputError, match=cause):
        mg.load_matrix(saved(data), **options)


@pytest.mark.parametrize(
    "data",
    [BOEING.encode()[:-1], petsc(SPARSE(MATRIX)), *(matlab({"A": SPARSE(MATRIX)}, version) for version in "467")],
    ids=["boeing", "petsc", "4", "6", "7"],
)
def test_a_file_that_is_cut_anywhere_is_refused(saved, data):
    assert np.array_equal(dense(saved(data)), MATRIX)
    for length in range(len(data)):
        with pytest.raises(mg.InputError):
            matrix_file.read(saved(data[:length]))


def test_a_wrong_tag_does_not_reach_scipy(saved):
    """It would end the process."""
    data = matlab({"A": MATRIX}, "6")
    start = len(data) - MATRIX.nbytes - 8
    for tag in (0, 8, 14, 200):
        with pytest.raises(mg.InputError, match="damaged"):
            mg.load_matrix(saved(data[:start] + bytes([tag]) + data[start + 1 :]))
