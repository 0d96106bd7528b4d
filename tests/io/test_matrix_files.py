import gzip

import numpy as np
import pytest
import scipy.io
import scipy.sparse

import torchmg as mg
from tests.helpers import noise, residuals
from torchmg.io import matrix_file

CLEAN = "%%MatrixMarket matrix coordinate real symmetric\n% a comment\n2 2 3\n1 1 2.5e0\n2 1 -1\n2 2 4e-1\n"


@pytest.mark.parametrize("name", ["LFAT5", "Journals", "lund_a", "1138_bus", "mhd1280b", "bcsstk13"])
def test_foreign_positive_matrices_are_read_and_solved(shared, name):
    path = next((shared / "matrices").glob(f"{name}.*"))
    operator = mg.load_matrix(path)
    assert (operator.to_scipy() != scipy.io.mmread(path)).nnz == 0
    f = operator(noise(operator))
    assert residuals(operator, mg.fit(operator, steps=0).solve(f).x, f) <= 1e-8


def test_foreign_header_forms_read_as_in_scipy(shared):
    for path in (shared / "matrices").glob("variant_*"):
        ours = matrix_file.read(path).toarray()
        if "lis" in path.name:  # the five-point Laplacian of a 10×10 grid, which SciPy refuses
            np.testing.assert_array_equal(
                np.abs(ours), np.abs(mg.anderson((10, 10), disorder=0, boundary="dirichlet").to_scipy().toarray())
            )
        else:
            np.testing.assert_array_equal(ours, scipy.sparse.coo_array(scipy.io.mmread(path)).toarray())


@pytest.mark.parametrize("symmetry", ["general", "symmetric", "hermitian", "skew-symmetric"])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.coo_array])
def test_what_scipy_writes(tmp_path, symmetry, form):
    raw = np.random.default_rng(0).normal(size=(4, 4, 2)) @ [1, 1j]
    matrix = raw + {"general": 0, "symmetric": raw.T, "hermitian": raw.conj().T, "skew-symmetric": -raw.T}[symmetry]
    scipy.io.mmwrite(tmp_path / "a.mtx", form(matrix), symmetry=symmetry)
    scipy.sparse.save_npz(tmp_path / "a.npz", scipy.sparse.csc_array(matrix))
    for name in ("a.mtx", "a.npz"):
        np.testing.assert_allclose(mg.load_matrix(tmp_path / name).to_scipy().toarray(), matrix)


@pytest.mark.parametrize(
    "data",
    [
        CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.upper().encode(),
        ("\n" + CLEAN.lower().replace("\n", "  \n\n")).encode(),
        CLEAN.replace("comment", "café").encode("latin-1"),
        CLEAN.replace("e0", "D+00").replace("e-1", "d-01").replace(" -1", "\t-1").strip().encode(),
        gzip.compress(CLEAN.encode(), mtime=0),
    ],
    ids=range(7),
)
def test_files_as_people_save_them(tmp_path, data):
    (tmp_path / "a").write_bytes(data)
    assert matrix_file.holds_matrix(tmp_path / "a")
    assert mg.load_matrix(tmp_path / "a").to_scipy().toarray().tolist() == [[2.5, -1], [-1, 0.4]]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("2 2 4e-1\n", "", "truncated"),
        (" 4e-1\n", "", "line 6 has 2 numbers"),
        ("2.5e0", "2,5", "line 4: '2,5' is not a number"),
        ("2 1 -1", "3 1 -1", "outside 1 to 2"),
        ("2 1 -1", "1.5 1 -1", "index 1.5"),
        ("1 1 2.5", "1 2 2.5", "one triangle"),
        ("-1\n", "nan\n", "NaN"),
        ("2 2 3", "2 3 3", "not square"),
        ("2 2 3", "2000000000 2000000000 3", "claims"),
        ("symmetric", "symetric", "did you mean 'symmetric'"),
        (" 2.5e0\n2 1 -1\n2 2 4e-1", "\n2 1\n2 2", "3 numbers, not 2"),
    ],
)
def test_faults_are_named(tmp_path, old, new, cause):
    (tmp_path / "a").write_text(CLEAN.replace(old, new, 1))
    with pytest.raises(mg.InputError, match=cause):
        mg.load_matrix(tmp_path / "a")


@pytest.mark.parametrize(
    "content", ["\ufeff# f\r\n1 3\r\n\r\n2D0\t4\r\n", "%%MatrixMarket matrix array real general\n2 2\n1\n2\n3\n4"]
)
def test_right_hand_sides_are_columns(tmp_path, content):
    (tmp_path / "f").write_bytes(content.encode())
    assert matrix_file.read_fields(tmp_path / "f", 2).tolist() == [[1, 2], [3, 4]]
