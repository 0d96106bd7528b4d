"""The derivatives of the lowest eigenvalues, against those of a dense eigensolver and finite differences."""

import pytest
import torch
from torch import func
from torch.autograd import forward_ad, functional

import torchmg as mg
from tests.helpers import dense, dense_map, distance, randn

REAL = torch.float64
U1, SU2 = mg.hot((4, 4), group="u1"), mg.hot((4, 4))
STEP = 1e-5


def real(*shape, seed=0):
    return randn(*shape, dtype=REAL, seed=seed)


def zero():
    return torch.zeros((), dtype=REAL)


def moved(links, t):
    """The links after a step in a direction that leads out of their group."""
    return links + t * randn(*links.shape, seed=1) / 4


def rotated(links, t):
    """SU(2) links after a step within their group."""
    hermitian = randn(*links.shape, seed=1)
    hermitian = hermitian + hermitian.mH
    traceless = hermitian - hermitian.diagonal(dim1=-2, dim2=-1).mean(-1)[..., None, None] * torch.eye(2)
    return torch.linalg.matrix_exp(1j * t * traceless) @ links


def symmetric(seed):
    return real(30, 30, seed=seed) + real(30, 30, seed=seed).T


class Own(mg.Operator):
    field_shape = (30,)

    def __init__(self, t):
        super().__init__()
        self.matrix = symmetric(0) + 20 * torch.eye(30) + t * symmetric(1)

    def forward(self, field):
        return field @ self.matrix

    def entries(self):
        return mg.as_operator(self.matrix)


CURVES = {
    "medium": lambda t: mg.medium(real(2, 6, 6).exp() + t * real(2, 6, 6, seed=1), potential=t * real(6, 6), mass2=t),
    "matrix": lambda t: mg.as_operator(symmetric(0) + t * symmetric(1)),
    "own operator": Own,
    "laplacian": lambda t: mg.covariant_laplacian(moved(U1, t), mass2=0.1 + t),
    "su2 pairs": lambda t: mg.covariant_laplacian(rotated(SU2, t), mass2=0.1),
    "clover": lambda t: mg.wilson(moved(U1, t), kappa=0.2 + t / 10, csw=1.0),
    "staggered pairs": lambda t: mg.staggered(moved(U1, t), mass=0.2 + t),
}


def exact_values(operator):
    matrix, kind = dense(operator), getattr(operator, "kind", None)
    if kind == "wilson":
        values = torch.linalg.eigvalsh(dense_map(operator.gamma5, operator) @ matrix)
        return values[values.abs().argsort()]
    return torch.linalg.eigvalsh(matrix.mH @ matrix if kind == "staggered" else matrix)


def central_slopes(curve):
    return (exact_values(curve(zero() + STEP)) - exact_values(curve(zero() - STEP))) / (2 * STEP)


def by_dual_numbers(function):
    with forward_ad.dual_level():
        return forward_ad.unpack_dual(function(forward_ad.make_dual(zero(), zero() + 1))).tangent


def forward(function):
    return func.jacfwd(function, randomness="same")


WAYS = {
    "backward": lambda function: functional.jacobian(function, zero()),
    "jacrev": lambda function: func.jacrev(function)(zero()),
    "jacfwd": lambda function: forward(function)(zero()),
    "dual numbers": by_dual_numbers,
}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("name", CURVES)
def test_each_value_has_its_derivative(name, way):
    """k is odd, so it cuts a pair. The curves keep their pairs together."""
    found = WAYS[way](lambda t: mg.lowest_modes(CURVES[name](t), 3, rtol=1e-10).values)
    assert distance(found, central_slopes(CURVES[name])[:3]) < 1e-6


@pytest.mark.parametrize("way", ["backward", "jacfwd"])
@pytest.mark.parametrize("name", ["laplacian", "clover", "staggered pairs"])
def test_with_a_solver(name, way):
    found = WAYS[way](lambda t: mg.lowest_modes(mg.fit(CURVES[name](t), steps=0), 2, rtol=1e-10).values)
    assert distance(found, central_slopes(CURVES[name])[:2]) < 1e-6


def test_every_entry_of_a_matrix_gets_the_gradient_of_a_dense_eigensolver():
    matrix = (randn(12, 12) + randn(12, 12).mH).requires_grad_()
    (found,) = torch.autograd.grad(mg.lowest_modes(matrix, 2).values @ real(2), matrix)
    (expected,) = torch.autograd.grad(torch.linalg.eigvalsh(matrix)[:2] @ real(2), matrix)
    assert distance(found, expected) < 1e-8


def test_single_precision_couplings_get_a_gradient_in_their_precision():
    potential = real(6, 6).float().requires_grad_()
    operator = mg.medium(torch.ones(2, 6, 6), potential=potential)
    mg.lowest_modes(operator, 1).values.sum().backward()
    density = torch.linalg.eigh(dense(operator).double())[1][:, 0].square().view(6, 6)
    assert potential.grad.dtype == torch.float32 and distance(potential.grad, density) < 1e-5


def free_with_potential(t):
    """Above the lowest mode lies a level of four, which the potential splits."""
    return mg.medium(torch.ones(2, 8, 8, dtype=REAL), potential=t * real(8, 8), mass2=1.0)


@pytest.mark.parametrize("seed", [0, 1])
def test_the_values_of_a_level_that_splits_share_the_slope_of_their_mean(seed):
    found = WAYS["backward"](lambda t: mg.lowest_modes(free_with_potential(t), 5, seed=seed).values)
    slopes = central_slopes(free_with_potential)
    assert distance(found, torch.cat([slopes[:1], slopes[1:5].mean().repeat(4)])) < 1e-6


def test_a_pair_that_splits_has_the_central_differences():
    def curve(t):
        return mg.covariant_laplacian(moved(SU2, t), mass2=0.1)

    found = WAYS["backward"](lambda t: mg.lowest_modes(curve(t), 4).values)
    assert distance(found, central_slopes(curve)[:4]) < 1e-4


def test_a_level_that_k_cuts_and_the_change_splits_has_a_slope_between_those_of_its_branches():
    found = WAYS["backward"](lambda t: mg.lowest_modes(free_with_potential(t), 3).values)
    branches = (exact_values(free_with_potential(STEP)) - exact_values(free_with_potential(0.0)))[1:5] / STEP
    assert branches.min() < found[1] == found[2] < branches.max()


@pytest.mark.parametrize("way", WAYS)
def test_the_vectors_refuse_their_derivatives(way):
    with pytest.raises(NotImplementedError, match="vectors of lowest_modes"):
        WAYS[way](lambda t: mg.lowest_modes(CURVES["medium"](t), 2).vectors.square().flatten()[:2])


@pytest.mark.parametrize("way", ["backward", "jacrev"])
def test_the_energy_of_a_mode_is_differentiated_without_detaching_it(way):
    def energy(t):
        operator = CURVES["laplacian"](t)
        mode = mg.lowest_modes(operator, 1).vectors[0]
        return (mode.conj() * operator(mode)).real.sum()

    assert distance(WAYS[way](energy), central_slopes(CURVES["laplacian"])[0]) < 1e-6


@pytest.mark.parametrize(
    "second",
    [
        lambda f: functional.hessian(f, zero()),
        lambda f: forward(func.grad(f))(zero()),
        lambda f: forward(forward(f))(zero()),
    ],
)
def test_second_derivatives_are_refused(second):
    with pytest.raises(NotImplementedError, match="second derivatives of lowest_modes"):
        second(lambda t: mg.lowest_modes(CURVES["matrix"](t), 1).values.sum())


def test_values_that_have_not_converged_refuse_their_derivatives():
    values = mg.lowest_modes(CURVES["medium"](zero().requires_grad_()), 1, max_iterations=1, throw=False).values
    with pytest.raises(NotImplementedError, match="lowest_modes that has not converged"):
        values.sum().backward()
