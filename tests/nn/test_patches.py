"""The smoother on overlapping patches, against dense formulas and the meshes that it is not told about."""

import copy
import pickle

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
import scipy.sparse.linalg
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchmg as mg
from tests import matrices
from tests.helpers import dense, dense_map, distance, laplacian, noise, randn, residuals, rotate, v_cycle
from tests.incompressible import curl_curl, elasticity
from torchmg import sparse
from torchmg.runtime import limits
from torchmg.sparse import patches, schwarz


def coarse(operator):
    return mg.galerkin(operator, mg.coarsen(operator, precision="double"))


OPERATORS = {
    "su2": lambda: laplacian((6, 5)),
    "su3": lambda: laplacian((3, 4), "su3"),
    "u1": lambda: laplacian((5, 4), "u1"),
    "curl-curl": lambda: mg.as_operator(curl_curl(3, 3, 1e-2)[0]),
    "elasticity": lambda: mg.as_operator(elasticity(5, 2, 0.499)[0], block_size=2),
    "coarse": lambda: coarse(laplacian()),
    "one number": lambda: mg.as_operator(np.array([[2.0]])),
    "diagonal": lambda: mg.as_operator(sp.diags_array(np.arange(1.0, 8))),
}


def unknowns_of_patches(smoother):
    """The places in a flat field of each patch, in the order of a sweep."""
    layout = smoother.operator.layout
    of_sites = layout.places().reshape(layout.sites, layout.components)
    padded = (np.split(colour.sites, colour.lengths.cumsum()[:-1]) for colour in smoother._plan().colours)
    return [of_sites[sites[sites >= 0]].ravel() for colour in padded for sites in colour]


def schwarz_step(matrix, subsets, rhs, start):
    """One patch after the other solves its equations, for fields in columns."""
    x = start.clone()
    for subset in subsets:
        x[subset] += torch.linalg.solve(matrix[subset][:, subset], (rhs - matrix @ x)[subset])
    return x


def assert_is_schwarz(operator, batch, tolerance, dtype=None):
    smoother, matrix = mg.Patches(operator), dense(operator)
    subsets = unknowns_of_patches(smoother)
    assert set(np.concatenate(subsets)) == set(range(len(matrix)))
    rhs, start = (noise(operator, batch, seed=seed).to(dtype or operator.dtype) for seed in (0, 1))
    b, x0 = (field.flatten(1).T.to(matrix.dtype, copy=True) for field in (rhs, start))
    for reverse in (False, True):
        order = subsets[::-1] if reverse else subsets
        for given_start, first in ((None, 0 * x0), (start, x0)):
            found = smoother(rhs, given_start, reverse)
            assert found.dtype == rhs.dtype
            assert distance(found.flatten(1).T, schwarz_step(matrix, order, b, first)) < tolerance
    assert torch.equal(start.flatten(1).T.to(matrix.dtype), x0)


def iterations(network, rtol=1e-7):
    return mg.Solver(network).solve(noise(network.operator), rtol=rtol, throw=False, max_iterations=400).iterations


def with_random_basis(matrix, size, seed=0):
    """U A U† and U, for a random unitary U on each site."""
    rotations = torch.linalg.qr(randn(matrix.shape[0] // size, size, size, seed=seed)).Q
    change = sp.block_diag(list(rotations.numpy()), "csr")
    rotated = change @ matrix @ change.conj().T
    return (rotated + rotated.conj().T) / 2, torch.from_numpy(change.toarray())


@pytest.mark.parametrize("name", OPERATORS)
def test_a_sweep_is_the_multiplicative_schwarz_method(backend, name):
    assert_is_schwarz(OPERATORS[name](), 3, 1e-8)


@given(st.integers(1, 30), st.integers(1, 8), st.booleans(), st.booleans(), st.integers(0, 99))
@pytest.mark.slow
def test_any_sparse_positive_matrix_is_swept(sites, size, is_complex, is_single, seed):
    rng = np.random.default_rng(seed)
    mask = np.kron(rng.random((sites, sites)) < 1.5 / sites, np.ones((size, size)))
    half = mask * randn(*mask.shape, dtype=torch.complex128 if is_complex else torch.float64, seed=seed).numpy()
    couplings = half + half.conj().T
    operator = mg.as_operator(sp.csr_array(couplings + np.diag(1 + abs(couplings).sum(axis=1))), block_size=size)
    single = torch.complex64 if is_complex else torch.float32
    with sparse.torch_backend():  # Numba would compile kernels for each of these shapes.
        assert_is_schwarz(operator, 2, 1e-4 if is_single else 1e-10, single if is_single else None)


def test_inverting_in_chunks_and_wide_batches_change_nothing(monkeypatch):
    monkeypatch.setattr(schwarz, "CHUNK", 500)
    assert_is_schwarz(OPERATORS["elasticity"](), 11, 1e-9)


@pytest.mark.parametrize("name", ["su2", "curl-curl", "elasticity", "coarse"])
def test_the_reverse_sweep_is_the_adjoint(name):
    operator = OPERATORS[name]()
    smoother = mg.Patches(operator)
    forward = dense_map(smoother, operator)
    assert distance(dense_map(lambda rhs: smoother(rhs, reverse=True), operator), forward.mH) < 1e-9
    assert not smoother.hermitian and distance(forward, forward.mH) > 1e-3


def test_a_cycle_with_patches_is_hermitian_and_positive():
    operator = laplacian((8, 8))
    network = mg.fit(operator, steps=0, smoother=mg.Patches, precision="double").network
    matrix = dense_map(network, operator)
    assert network.hermitian and distance(matrix, matrix.mH) < 1e-10
    assert torch.linalg.eigvalsh(matrix).min() > 0


@pytest.mark.parametrize(
    ("cells", "dimensions", "mass", "options"),
    [
        (12, 2, 1e-2, {}),
        (12, 2, 1e-6, {}),
        (12, 2, 1.5, {}),
        (16, 2, 1e-2, {"delaunay": True}),
        (16, 2, 1e-2, {"contrast": 1e3}),
        (5, 3, 1e-2, {}),
        (5, 3, 1e-6, {}),
        (5, 3, 1e-2, {"contrast": 1e3}),
    ],
)
def test_the_edges_at_each_vertex_are_found_from_the_matrix(cells, dimensions, mass, options):
    matrix, stars = curl_curl(cells, dimensions, mass, **options)
    found = [set(subset) for subset in unknowns_of_patches(mg.Patches(mg.as_operator(matrix)))]
    assert all(any(set(star) <= subset for subset in found) for star in stars)
    assert sum(map(len, found)) <= 1.1 * sum(map(len, stars))


@pytest.mark.parametrize(("cells", "dimensions", "size"), [(9, 2, 2), (9, 2, 1), (4, 3, 3)])
def test_each_element_of_a_solid_is_in_a_patch(cells, dimensions, size):
    matrix, elements = elasticity(cells, dimensions, 0.4999)
    found = [set(subset) for subset in unknowns_of_patches(mg.Patches(mg.as_operator(matrix, block_size=size)))]
    assert all(any(set(element) <= subset for subset in found) for element in elements)
    assert len(found) < len(elements) / 2


@pytest.mark.parametrize(("make", "size"), [(lambda: curl_curl(6, 2, 1e-2), 1), (lambda: elasticity(4, 2, 0.499), 2)])
def test_a_change_of_basis_on_each_site_transforms_the_smoother(make, size):
    matrix = make()[0]
    rotated, change = with_random_basis(matrix, size)
    before, after = (mg.as_operator(each, block_size=size) for each in (matrix.astype(complex), rotated))
    expected = change @ dense_map(mg.Patches(before), before) @ change.mH
    assert distance(dense_map(mg.Patches(after), after), expected) < 1e-7


def test_it_is_gauge_covariant_on_a_lattice():
    links, rotation = mg.hot((6, 6), group="su2"), mg.hot((6, 6), group="su2", seed=1)[0]
    before, after = (mg.covariant_laplacian(u, mass2=0.1) for u in (links, mg.gauge_transform(links, rotation)))
    rhs = noise(before)
    assert distance(mg.Patches(after)(rotate(rotation, rhs)), rotate(rotation, mg.Patches(before)(rhs))) < 1e-10


@pytest.mark.parametrize(
    ("cells", "dimensions", "mass", "most"), [(16, 2, 1e-2, 40), (6, 3, 1e-2, 20), (6, 3, 1e-5, 25)]
)
def test_curl_curl_takes_few_iterations(cells, dimensions, mass, most):
    operator = mg.as_operator(curl_curl(cells, dimensions, mass)[0])
    with_patches, without = (
        iterations(mg.fit(operator, steps=0, smoother=smoother, precision="double").network)
        for smoother in (mg.Patches, mg.GaussSeidel)
    )
    assert with_patches <= most and without > 5 * with_patches


@pytest.mark.parametrize(("cells", "dimensions"), [(12, 2), (5, 3)])
@pytest.mark.slow
def test_a_nearly_incompressible_solid_takes_far_fewer_iterations(cells, dimensions):
    operator = mg.as_operator(elasticity(cells, dimensions, 0.499)[0], block_size=dimensions)
    with_patches, without = (iterations(v_cycle(operator, smoother)) for smoother in (mg.Patches, mg.GaussSeidel))
    assert 2 * with_patches < without


def test_a_singular_operator_is_solved():
    operator = mg.conductance((12, 12), disorder=0.5)
    f = operator(noise(operator))
    solution = mg.fit(operator, steps=0, smoother=mg.Patches).solve(f)
    assert solution.iterations <= 10 and residuals(operator, solution.x, f) <= 1e-8


@pytest.mark.filterwarnings("ignore:the operator is singular in single precision")
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_singular_patches_do_not_amplify_rounding(dtype):
    matrix = curl_curl(6, 2, 0.0)[0]
    error = randn(matrix.shape[0], dtype=dtype)
    left = mg.Patches(mg.as_operator(matrix))(0 * error, error).numpy()
    assert left @ matrix @ left < 0.2 * (error.numpy() @ matrix @ error.numpy())
    assert np.linalg.norm(left) < 2 * error.norm()


def test_a_patch_that_is_indefinite_by_rounding_is_taken_as_singular():
    matrix = np.array([[1 - 1e-7, -1], [-1, 1 - 1e-7]])
    rhs = torch.tensor([1.0, -1.0], dtype=torch.float64)
    assert distance(mg.Patches(mg.as_operator(matrix))(rhs), rhs / 2) < 1e-3


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_an_unused_channel_stays_zero(dtype):
    smoother = mg.Patches(mg.as_operator(np.diag([2.0, 0.0, 4.0, 1.0]), block_size=4))
    rhs = torch.tensor([2.0, 0.0, 4.0, 1.0], dtype=dtype)
    assert distance(smoother(rhs), rhs.sign()) < 1e-5


def test_patches_that_single_precision_cannot_resolve_are_reported(recwarn):
    resolved, lost = (mg.Patches(mg.as_operator(curl_curl(8, 2, mass)[0])) for mass in (1.0, 1e-6))
    rhs = noise(lost.operator)
    resolved(rhs.float())
    lost(rhs)
    assert not recwarn
    with pytest.warns(RuntimeWarning, match="double precision"):
        lost(rhs.float())


def test_it_follows_a_matrix_that_changes_in_place():
    values = torch.from_numpy(curl_curl(4, 2, 1e4)[0].toarray()).to_sparse_csr().requires_grad_()
    smoother = mg.Patches(mg.as_operator(values))
    rhs, changed = noise(smoother.operator), curl_curl(4, 2, 1e-2)[0]
    with torch.no_grad():
        before = smoother.numbers_read()
        smoother(rhs)
        values.values().copy_(torch.from_numpy(changed.toarray()).to_sparse_csr().values())
        assert distance(smoother(rhs), mg.Patches(mg.as_operator(changed))(rhs)) < 1e-10
    assert smoother.numbers_read() != before


@pytest.mark.parametrize("group", ["u1", "su2"])
def test_gradients_reach_the_operator_and_both_fields(backend, group):
    links = mg.hot((3, 4), group=group)

    def step(mass2, rhs, start):
        return mg.Patches(mg.covariant_laplacian(links, mass2=mass2))(rhs, start, reverse=True)

    fields = [randn(3, 4, links.shape[-1], seed=seed) for seed in (0, 1)]
    arguments = [tensor.requires_grad_() for tensor in (torch.tensor(0.3, dtype=torch.float64), *fields)]
    assert torch.autograd.gradcheck(step, arguments, fast_mode=True)
    assert torch.autograd.gradgradcheck(step, arguments, fast_mode=True)


def test_a_replayed_sweep_reads_its_new_input():
    operator = OPERATORS["curl-curl"]()
    sweep = mg.Patches(operator).bind(operator.dtype)
    rhs, other = (randn(operator.layout.sites, 1, 2, dtype=operator.dtype, seed=seed) for seed in (0, 1))
    calls = []

    def there_and_back():
        calls.append(None)
        return sweep(rhs, sweep(rhs), reverse=True)

    replay = sparse.replayed(there_and_back, rhs)
    replay()
    rhs.copy_(other)
    assert torch.equal(replay(), sweep(other, sweep(other), reverse=True)) and len(calls) == 1


@pytest.mark.filterwarnings("ignore::torchmg.FallbackWarning")
@pytest.mark.parametrize("make", [laplacian, lambda: mg.as_operator(curl_curl(12, 2, 1.0)[0])])
def test_a_trained_solver_is_saved_loaded_and_copied(make, tmp_path):
    operator = make()
    solver, f = mg.fit(operator, steps=2, smoother=mg.Patches), noise(operator)
    solver.save(tmp_path / "solver")
    from_state = mg.fit(operator, steps=0, smoother=mg.Patches, seed=1)
    from_state.load_state_dict(solver.state_dict())
    for other in (mg.load(tmp_path / "solver"), from_state, copy.deepcopy(solver), pickle.loads(pickle.dumps(solver))):
        assert isinstance(other.network.levels[0].smoother, mg.Patches)
        assert distance(other.network(f), solver.network(f)) < 1e-10


def test_the_cost_is_that_of_the_rows_and_the_inverses():
    matrix, stars = curl_curl(8, 2, 1e-2)
    expected = sum(matrix[star].nnz + len(star) ** 2 for star in stars)
    assert mg.Patches(mg.as_operator(matrix)).numbers_read() == expected


def test_a_dense_row_is_a_patch_by_itself():
    mesh = matrices.grid(24)
    ties = sp.csr_array(np.full((1, mesh.shape[0]), -0.01))
    operator = mg.as_operator(sp.block_array([[mesh + sp.eye_array(mesh.shape[0]), ties.T], [ties, [[9.0]]]]).tocsr())
    subsets = unknowns_of_patches(mg.Patches(operator))
    assert mesh.shape[0] > patches.MAX_UNKNOWNS
    assert [len(subset) for subset in subsets if mesh.shape[0] in subset] == [1] and max(map(len, subsets)) == 5
    assert_is_schwarz(operator, 1, 1e-10)


def test_patches_that_cannot_fit_are_refused(monkeypatch):
    smoother = mg.Patches(mg.as_operator(elasticity(4, 3, 0.3)[0], block_size=3))
    monkeypatch.setattr(limits, "ALWAYS_FITS", 0)
    monkeypatch.setattr(limits, "available", lambda: 10**5)
    with pytest.raises(mg.InputError, match="patches needs at least"):
        smoother.numbers_read()


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: mg.as_operator(scipy.sparse.linalg.aslinearoperator(np.eye(3))), "entries"),
        (lambda: mg.wilson(mg.hot((4, 4), group="u1"), mass=0.5), "entries|not Hermitian"),
        (lambda: mg.stencil({0: 3.0, 1: -1.5}, shape=9), "Hermitian"),
        (lambda: "a matrix", "Patches"),
    ],
)
def test_other_operators_are_refused(make, cause):
    with pytest.raises(mg.InputError, match=cause):
        mg.Patches(make())


@pytest.mark.parametrize("diagonal", [0.9, 0.0, -3.0])
def test_an_indefinite_patch_is_refused(diagonal):
    smoother = mg.Patches(mg.as_operator(scipy.linalg.toeplitz([diagonal, -1.0, 0.0, 0.0])))
    with pytest.raises(mg.IndefiniteError, match="patches"):
        smoother(torch.ones(4, dtype=torch.float64))
