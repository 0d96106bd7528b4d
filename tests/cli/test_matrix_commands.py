"""From the files in which matrices come to their solutions."""

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg

import torchmg as mg
from tests.io.foreign_matrices import boeing, matlab, petsc
from torchmg.io import matrix_file

MATRIX = scipy.sparse.diags_array([-1.1, 2.3, -1.1], offsets=[-1, 0, 1], shape=(6, 6)).tocsr()
SOURCE = np.random.default_rng(0).normal(size=(6, 1))
ENTRIES = "".join(f"{i + 1} {j + 1} {MATRIX[i, j]}\n" for i, j in zip(*MATRIX.nonzero(), strict=True))
LIS = "%%MatrixMarket matrix coordinate real general\n6 6 16 1 0\n" + ENTRIES
FILES = {
    "A.rsa": boeing(MATRIX.toarray(), "RSA", SOURCE),
    "A.mat": matlab({"Problem": {"A": MATRIX, "b": SOURCE}}),
    "A.petsc": petsc(MATRIX, SOURCE[:, 0], np.zeros(6)),
    "A.lis": (LIS + "".join(f"{row} {value}\n" for row, value in enumerate(SOURCE[:, 0], 1))).encode(),
    "A.txt": f"6 6 16\n{ENTRIES}".encode(),
    "b.rra": boeing(SOURCE, "RRA"),
    "b.mat": matlab({"load": SOURCE.T, "n": 6.0}, "7.3"),
    "b.petsc": petsc(SOURCE[:, 0]),
    "all.mat": matlab({"K": MATRIX, "M": scipy.sparse.eye(6), "f": SOURCE, "B": np.ones(6)}),
}


@pytest.fixture
def run_on_files(run, tmp_path):
    for name, data in FILES.items():
        (tmp_path / name).write_bytes(data)
    return run


@pytest.mark.parametrize(
    ("line", "said"),
    [
        *((name, "in the matrix's file") for name in ("A.rsa", "A.mat", "A.petsc", "A.lis")),
        *((f"A.txt {name}", "no Matrix Market banner") for name in ("b.rra", "b.mat", "b.petsc")),
        ("A.mat --source A.rsa", ""),
        ("A.petsc --scalar_type float64 --source A.mat", ""),
        ("all.mat --variable K --source all.mat --source_variable f", ""),
    ],
)
def test_right_hand_sides_come_from_any_matrix_file(run_on_files, line, said):
    status, _, errors = run_on_files(f"solve {line} -o x.npy")
    assert status == 0 and said in errors and "point source" not in errors
    np.testing.assert_allclose(MATRIX @ np.load("x.npy"), SOURCE[:, 0], atol=1e-7)


def test_a_source_that_is_asked_for_comes_before_the_files_own(run_on_files):
    assert run_on_files("solve A.mat --site 2 -o x.npy")[0] == 0
    np.testing.assert_allclose(MATRIX @ np.load("x.npy").ravel(), np.eye(6)[2], atol=1e-7)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("solve all.mat", "several square matrices"),
        ("solve A.mat --source all.mat", "--source_variable"),
        ("solve A.mat --source_variable b", "--source_variable does not apply"),
        ("solve A.rsa --variable A", "only a MATLAB file"),
        ("solve --shape 4x4 --mass2 1 --variable A", "--variable does not apply"),
        ("solve A.mat A.txt", "an ensemble needs"),
        ("inspect b.petsc", "no matrix"),
    ],
)
def test_what_is_unclear_is_refused(run_on_files, line, cause):
    status, _, errors = run_on_files(line)
    assert status == 2 and cause in errors


def test_inspect_tells_what_was_read(run_on_files):
    found = run_on_files("inspect A.mat")[1]
    assert (found["format"], found["right_hand_sides"], found["assumed"]) == ("MATLAB, variable Problem.A", 1, None)
    assert "from 1" in run_on_files("inspect A.txt")[1]["assumed"][0]


HERMITIAN = "bar.mat bcsstk01.rb bcsstk02.rsa bcsstk14.mtx nos2.mtx petsc_spd-real-int32-float64 plat362.mtx"
OTHERS = "add32.mtx orsirr_1.mtx recirc_flow.mat sherman5.mtx young1c.mtx"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchmg.FallbackWarning")
@pytest.mark.parametrize("name", [*HERMITIAN.split(), *OTHERS.split()])
def test_matrices_of_public_collections_are_solved_from_their_files(shared, run, name):
    path = shared / "general" / name
    matrix = scipy.sparse.csc_array(matrix_file.read(path))
    f = matrix @ np.random.default_rng(0).normal(size=matrix.shape[0])
    expected = scipy.sparse.linalg.spsolve(matrix, f)
    np.save("f.npy", f)
    assert run(f"inspect {path}")[1]["hermitian"] == (name in HERMITIAN)
    assert run(f"solve {path} f.npy -o x.npy")[0] == 0
    for x in (mg.solve(mg.load_matrix(path), f).x, np.load("x.npy")):
        assert np.linalg.norm(matrix @ x - f) <= 1e-8 * np.linalg.norm(f)
        assert np.linalg.norm(x - expected) <= 1e-4 * np.linalg.norm(expected)


@pytest.mark.slow
def test_the_singular_one_is_refused(shared, run):
    """Its pattern alone leaves two of its rows dependent."""
    status, _, errors = run(f"solve {shared / 'general' / 'laser.mat'}")
    assert status == 2 and "singular" in errors


@pytest.mark.slow
def test_a_network_that_needs_a_krylov_method_is_reported_with_its_steps(shared, run):
    fitted = run(f"fit {shared / 'general' / 'young1c.mtx'} --steps 0 -o solver")[1]
    steps = run("solve solver --source noise")[1]["iterations"]
    for report in (fitted, run("inspect solver")[1]):
        assert report["rho"] < 1 or report["krylov_steps"] == pytest.approx(steps, rel=0.3)
