"""`solve_shifts` and `power`, against dense algebra."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchmg as mg
from tests.helpers import dense_map, distance, laplacian, noise, randn
from torchmg.spectral import shared_space
from torchmg.spectral import shifts as server
from torchmg.spectral.rational import inverse_power
from torchmg.spectral.shared_space import Rival

pytestmark = pytest.mark.filterwarnings("error::torchmg.FallbackWarning")

LINKS = mg.heatbath((8, 8), group="u1", beta=3.0, sweeps=5)
SHIFTS = [0.3, 1e-3, 0.0, 20.0]


def matrix_free():
    D = laplacian((8, 8), delta_m2=1e-2)
    return mg.as_operator(D.forward, field_shape=D.field_shape, dtype=D.dtype)


POSITIVE = {
    "laplacian": lambda: laplacian((8, 8), delta_m2=1e-3),
    "medium": lambda: mg.medium(1 + randn(2, 12, 12).abs(), mass2=1e-3),
    "matrix-free": matrix_free,
    "wilson": lambda: mg.wilson(LINKS, mass=-0.05, csw=1.0).normal(),
    "even wilson": lambda: mg.wilson(LINKS, mass=-0.05, csw=1.0).reduced().normal(),
    "staggered": lambda: mg.staggered(LINKS, mass=0.05).normal(),
    "even staggered": lambda: mg.staggered(LINKS, mass=0.05).reduced(),
    "batch": lambda: mg.medium(1 + randn(3, 2, 6, 6).abs(), mass2=torch.tensor([1e-2, 1.0, 50.0]), batched=True),
    "batch of quarks": lambda: mg.wilson(torch.stack([LINKS, LINKS.conj()]), mass=0.1, batched=True).normal(),
}


@pytest.fixture(params=["multi-shift", "network"])
def method(request, monkeypatch):
    """On small lattices no network pays, unless it is said to cost next to nothing."""
    if request.param == "network":
        monkeypatch.setattr(Rival, "of", lambda *_, **__: Rival(0, 2))
    return request.param


def function_of(A, function, f):
    values, vectors = torch.linalg.eigh(dense_map(A, A))
    rows = f.reshape(-1, len(values)).to(vectors.dtype)
    return ((rows @ vectors.conj()) * function(values) @ vectors.T).view(f.shape)


@pytest.mark.parametrize("name", POSITIVE)
def test_each_shift_is_solved_and_its_error_is_told(name, method):
    A = POSITIVE[name]()
    f = noise(A, 2)
    solutions = mg.solve_shifts(A, f, SHIFTS)
    for shift, solution in zip(SHIFTS, solutions, strict=True):
        error = distance(solution.x, function_of(A, lambda values: 1 / (values + shift), f))  # noqa: B023
        assert distance(A(solution.x) + shift * solution.x, f) <= 1e-8 and error < 2e-6
        assert solution.error is None or error < 10 * solution.error + 1e-10
    has_network = method == "network" and name not in ("matrix-free", "even wilson")
    assert (solutions[2].choice != server.BY_SHIFTS) == has_network


def test_light_shifts_get_a_network_where_that_pays_and_heavy_ones_do_not():
    D = mg.medium(torch.ones(2, 384, 384), mass2=0.0)
    f = noise(D)
    light, heavy = mg.solve_shifts(D, f, [1e-6, 0.5])
    assert light.choice != server.BY_SHIFTS == heavy.choice
    waves = 2 - 2 * torch.cos(2 * torch.pi * torch.arange(384).double() / 384)
    expected = torch.fft.ifft2(torch.fft.fft2(f[..., 0].double()) / (waves + waves[:, None] + 1e-6)).real
    assert distance(light.x[..., 0], expected) < 1e-4


LOSSES = {
    "an action": lambda f, xs: sum((k + 1) * (f.conj() * x).sum().real for k, x in enumerate(xs)),
    "of their sum": lambda f, xs: sum((k + 1) * x for k, x in enumerate(xs)).abs().square().sum(),
    "of each": lambda f, xs: sum(x.abs().square().sum() for x in xs),
}


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("make", [mg.wilson, mg.staggered])
def test_gradients_are_those_of_dense_solves(make, loss, method):
    links, shifts = mg.hot((4, 6), group="u1").requires_grad_(), torch.tensor(SHIFTS).double().requires_grad_()
    A = make(links, mass=0.2).normal()
    f = noise(A).requires_grad_()
    matrix = A(torch.eye(f.numel(), dtype=f.dtype).view(-1, *f.shape)).flatten(1).T
    expected = [
        torch.linalg.solve(matrix + s * torch.eye(f.numel()).double(), f.flatten()).view(f.shape) for s in shifts
    ]
    found = [solution.x for solution in mg.solve_shifts(A, f, shifts, rtol=1e-12)]
    torch.testing.assert_close(
        *(torch.autograd.grad(LOSSES[loss](f, xs), (links, shifts, f)) for xs in (found, expected))
    )


@pytest.mark.parametrize(("loss", "runs"), [("an action", 1), ("of their sum", 2)])
def test_a_force_reuses_or_shares_its_krylov_space(loss, runs, monkeypatch):
    counts, passes = [], shared_space.shared_passes
    monkeypatch.setattr(shared_space, "shared_passes", lambda *given: counts.append(len(given[1])) or passes(*given))
    A = mg.staggered(LINKS.clone().requires_grad_(), mass=0.2).normal()
    f = noise(A)
    LOSSES[loss](f, [solution.x for solution in mg.solve_shifts(A, f, SHIFTS)]).backward()
    assert counts == [len(SHIFTS)] * runs


@pytest.mark.parametrize("lowest", [1e-6, 1e-8])
def test_the_error_includes_the_rounding_that_a_soft_mode_amplifies(lowest):
    D = mg.covariant_laplacian(LINKS, delta_m2=lowest)
    f = noise(D, 3)
    matrix, b = D.to_scipy().toarray(), f.flatten(1).numpy().T
    exact = np.zeros(b.shape, np.clongdouble)
    for _ in range(6):
        exact += np.linalg.solve(matrix, (b - matrix @ exact).astype(complex))
    solution = mg.solve_shifts(D, f, [0.0, 1.0], rtol=1e-7)[0]
    errors = np.linalg.norm(solution.x.flatten(1).numpy().T - exact, axis=0) / np.linalg.norm(exact, axis=0)
    assert solution.choice == server.BY_SHIFTS and 0.1 < solution.error / errors.max() < 30


def test_the_history_counts_columns_that_were_not_tried(monkeypatch):
    monkeypatch.setattr(Rival, "of", lambda *_, **__: Rival(0, 5))
    A = mg.staggered(LINKS, mass=0.1).normal()
    history = mg.solve_shifts(A, noise(A, 40), [0.0, 1.0])[0].history
    assert min(history[:5]) >= 1 and history[-1] < 1e-8


@pytest.mark.parametrize("parity", [1, -1])
def test_a_staggered_field_on_one_parity_stays_there(parity):
    D = mg.staggered(LINKS, mass=0.1)
    f = noise(D) + parity * D.gamma5(noise(D))
    assert distance(mg.power(D.normal(), f, -0.25).x, function_of(D.normal(), lambda values: values**-0.25, f)) < 1e-7


@pytest.mark.parametrize("exponent", [-0.5, 0.25, -1.75, 1.5])
@pytest.mark.parametrize("name", POSITIVE)
def test_a_power_is_right_to_its_stated_error(name, exponent):
    A = POSITIVE[name]()
    f = noise(A, 2)
    result = mg.power(A, f, exponent)
    values = torch.linalg.eigvalsh(dense_map(A, A))
    assert result.spectrum[0] / 4 <= values[0] and values[-1] <= 2 * result.spectrum[1]
    assert result.approximation_error <= 1e-8
    assert distance(result.x, function_of(A, lambda values: values**exponent, f)) <= min(3 * result.error, 1e-6)


@pytest.mark.parametrize("name", ["laplacian", "wilson", "even staggered", "batch"])
def test_a_power_may_use_a_solver(name, monkeypatch):
    monkeypatch.setattr(Rival, "of", lambda *_, **__: Rival(0, 2))
    A = POSITIVE[name]()
    f = noise(A)
    x = mg.power(mg.fit(A, steps=0), f, -0.5, rtol=1e-5).x
    assert distance(x, function_of(A, torch.rsqrt, f)) < 1e-4


@pytest.mark.parametrize("exponent", [0, 2, -1])
def test_a_whole_power_needs_no_approximation(exponent):
    A = POSITIVE["medium"]()
    result = mg.power(A, noise(A), exponent)
    assert result.poles == 0 and distance(result.x, function_of(A, lambda values: values**exponent, noise(A))) < 1e-6


@pytest.mark.parametrize("spectrum", [(0.01, 10), (1e-4, 5)])
def test_an_eigenvalue_outside_the_given_range_is_an_error(spectrum, method):
    A = POSITIVE["laplacian"]()
    with pytest.raises(mg.InputError, match="outside the spectrum"):
        mg.power(A, noise(A), -0.5, spectrum=spectrum)
    assert distance(mg.power(A, noise(A), -0.5, spectrum=(9e-4, 8)).x, function_of(A, torch.rsqrt, noise(A))) < 1e-6


def test_the_gradient_of_a_power_is_that_of_the_eigenvalues():
    bonds = (1 + randn(2, 5, 6).abs()).requires_grad_()
    D = mg.medium(bonds, mass2=0.01)
    f = noise(D)
    values, vectors = torch.linalg.eigh(D(torch.eye(30, dtype=f.dtype).view(-1, *f.shape)).flatten(1))
    expected = vectors @ (values**-0.3 * (f.flatten() @ vectors))
    losses = (x.sin().sum() for x in (mg.power(D, f, -0.3, rtol=1e-10).x, expected))
    torch.testing.assert_close(*(torch.autograd.grad(loss, bonds) for loss in losses), rtol=1e-6, atol=1e-8)


@given(st.floats(1e-4, 1 - 1e-4), st.floats(-8, 8), st.floats(0.5, 12), st.floats(2, 12))
def test_the_rational_function_keeps_its_tolerance(p, start, decades, digits):
    x = np.geomspace(10**start, 10 ** (start + decades), 5001)
    rational = inverse_power(p, x[0], x[-1], 10**-digits)
    error = np.abs((np.array(rational.weights) / (x[:, None] + rational.shifts)).sum(axis=1) * x**p - 1).max()
    assert error <= 1.05 * rational.error + 1e-15 and rational.error <= 10**-digits


@pytest.mark.parametrize("scale", [1e-100, 1e100, 0])
def test_extreme_fields_and_tiny_operators(scale):
    f = scale * torch.ones(3, dtype=torch.float64)
    for A, expected in ((4 * torch.eye(3).double(), f / 2), (torch.tensor([[9.0]]).double(), f[:1] / 3)):
        torch.testing.assert_close(mg.power(A, f[: len(A)], -0.5).x, expected, rtol=1e-7, atol=0)


def test_single_precision_stays_single():
    A = mg.medium(1 + randn(2, 8, 8).abs().float(), mass2=0.01)
    f = noise(A)
    (solution,), result = mg.solve_shifts(A, f, [0.5]), mg.power(A, f, 0.5)
    assert solution.x.dtype == result.x.dtype == torch.float32
    assert distance(result.x, function_of(A, torch.sqrt, f)) < 1e-6


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda D, f: mg.solve_shifts(mg.wilson(LINKS, mass=0.1), f, [0.1]), "Hermitian"),
        (lambda D, f: mg.solve_shifts(D, f, []), "list of numbers"),
        (lambda D, f: mg.solve_shifts(D, f, [0.1, float("inf")]), "each shift"),
        (lambda D, f: mg.solve_shifts(D, f, [-1.0, 1.0]), "positive"),
        (lambda D, f: mg.solve_shifts(D, f * torch.nan, [1.0]), "NaN"),
        (lambda D, f: mg.power(D.shifted(-1.0), f, 0.5), "positive"),
        (lambda D, f: mg.power(D.with_mass(0.0), f, -0.5), "singular"),
        (lambda D, f: mg.power(D, f, 0.5, spectrum=(2, 1)), "lowest eigenvalue first"),
        (lambda D, f: mg.power(mg.Solver(mg.GaussSeidel(D)), f, 0.5), "solver from fit"),
    ],
)
def test_bad_input_is_named(call, cause):
    D = POSITIVE["medium"]()
    with pytest.raises(mg.InputError, match=cause):
        call(D, noise(D))


def test_a_missed_tolerance_names_its_shift():
    A = matrix_free()
    with pytest.raises(mg.ConvergenceError, match="at the shift 0,"):
        mg.solve_shifts(A, noise(A), [50.0, 0.0], rtol=1e-3, max_iterations=5)
    assert [
        one.converged for one in mg.solve_shifts(A, noise(A), [50.0, 0.0], rtol=1e-3, max_iterations=5, throw=False)
    ] == [True, False]
