"""The networks against their formulas, written out with dense matrices."""

import copy
import pickle

import numpy as np
import pytest
import torch

import torchmg as mg
from tests.helpers import dense, dense_map, distance, laplacian, noise, randn, rotate, solver
from torchmg import sparse
from torchmg.nn.architecture import Architecture
from torchmg.runtime import inputs
from torchmg.setup.options import SetUp
from torchmg.setup.policy import set_up

Z = torch.complex128
NETWORKS = [
    {},
    {"cycle": "W"},
    {"cycle": "K"},
    {"method": "feedforward"},
    {"method": "feedforward", "tied": False},
    {"method": "unigrid"},
]


def perturbed(operator, **options):
    """A network away from its start, where free weights no longer equal tied ones."""
    network = mg.fit(operator, steps=0, precision="double", **options).network
    for seed, weight in enumerate(network.parameters()):
        weight.detach().add_(0.02 * randn(*weight.shape, dtype=weight.dtype, seed=seed))
    return network


def written_out(network):
    """D_j, A^j and the block size. Only the kernels come from the network."""
    kernels = [dense(level.interpolation.matrix(Z)) for level in network.levels[:-1]]
    operators = [dense(network.operator.matrix(Z))]
    for kernel in kernels:
        operators.append(kernel.mH @ operators[-1] @ kernel)
    return operators, kernels, network.operator.field_shape[-1]


def block_part(matrix, size, compare):
    site = torch.arange(len(matrix)) // size
    return matrix * compare(site[:, None], site)


def in_row_order(network):
    size = network.operator.field_shape[-1]
    rows = (network.operator.layout.site_order[:, None] * size + np.arange(size)).ravel()
    return dense_map(network, network.operator)[rows][:, rows]


@pytest.mark.parametrize("tied", [True, False])
@pytest.mark.parametrize("group", ["su2", "su3"])
def test_feedforward_is_equation_5_1(backend, group, tied):
    network = perturbed(laplacian((6, 5), group), method="feedforward", tied=tied)
    operators, kernels, size = written_out(network)
    omegas = [level.smoother.omega.item() for level in network.levels[:-1]] + [1]
    damped = [w * torch.linalg.inv(block_part(d, size, torch.eq)) for w, d in zip(omegas, operators, strict=True)]
    total, up, down = damped[0], torch.eye(len(damped[0]), dtype=Z), torch.eye(len(damped[0]), dtype=Z)
    for j, kernel in enumerate(kernels):
        free = network.levels[j].restriction.free
        restriction = kernel.mH - kernel.mH @ operators[j] @ damped[j] if tied else dense(free.matrix(Z))
        up, down = up @ kernel, restriction @ down
        total = total + up @ damped[j + 1] @ down
    assert len(operators[-1]) == size
    assert distance(in_row_order(network), total) < 1e-9


@pytest.mark.parametrize(
    ("shape", "group", "cycle"), [((6, 5), "su3", "V"), ((4, 3, 2, 4), "su2", "V"), ((16, 16), "u1", "W")]
)
def test_cycles_are_their_error_propagators(backend, shape, group, cycle):
    network = perturbed(laplacian(shape, group), cycle=cycle)
    operators, kernels, size = written_out(network)
    inverse = torch.linalg.inv(operators[-1])
    for j in reversed(range(len(kernels))):
        if cycle == "W" and len(inverse) >= 64 * size:
            inverse = 2 * inverse - inverse @ operators[j + 1] @ inverse
        matrix, one = operators[j], torch.eye(len(operators[j]))
        sweep = torch.linalg.inv(block_part(matrix, size, torch.ge))
        error = (
            (one - sweep.mH @ matrix) @ (one - kernels[j] @ inverse @ kernels[j].mH @ matrix) @ (one - sweep @ matrix)
        )
        inverse = (one - error) @ torch.linalg.inv(matrix)
    assert distance(in_row_order(network), inverse) < 1e-8


def test_free_weights_start_as_the_tied_network():
    tied, free = (solver(method="feedforward", tied=tied, precision="double").network for tied in (True, False))
    assert distance(free(noise(laplacian())), tied(noise(laplacian()))) < 1e-9


def test_the_k_cycle_is_homogeneous_and_beats_the_v_cycle():
    network, r = solver(cycle="K").network, noise(laplacian())
    assert distance(network(-3 * r), -3 * network(r)) < 1e-9
    assert not network(0 * r).any()
    error = mg.convergence(solver().network).slowest
    left = [error - candidate(laplacian()(error)).detach() for candidate in (network, solver().network)]
    first, second = (torch.vdot(e.flatten(), laplacian()(e).flatten()).real for e in left)
    assert first < second


@pytest.mark.parametrize("options", NETWORKS)
@pytest.mark.parametrize("group", ["u1", "su2", "su3"])
def test_set_up_and_network_are_gauge_covariant(group, options):
    operator, rotation = laplacian((16, 15), group, 1e-2), mg.hot((16, 15), group=group, seed=3)[0]
    moved = mg.covariant_laplacian(mg.gauge_transform(operator.links, rotation), mass2=operator.mass2)
    start = noise(operator, operator.matrix(Z).blocks.shape[2])

    def built(operator, fields):
        vectors = operator.layout.pack(fields, Z)
        return set_up(operator, Architecture(**options), SetUp(precision="double"), inputs.generator(0), vectors)

    r = noise(operator, seed=1)
    expected = rotate(rotation, built(operator, start)(r))
    assert distance(built(moved, rotate(rotation, start))(rotate(rotation, r)), expected) < 1e-7


@pytest.mark.parametrize("group", ["su2", "su3"])
def test_interpolation_reproduces_the_near_null_vectors_whatever_the_weights(group):
    for level in perturbed(laplacian((6, 5), group)).levels[:-1]:
        fine, coarse = level.interpolation.near_null.vectors()
        assert distance(level.interpolation.bind(Z)(coarse), fine) < 1e-10


@pytest.mark.parametrize("options", NETWORKS)
def test_gradients_match_finite_differences(backend, options):
    network, r = perturbed(laplacian((16, 16), "su2", 0.1), **options), noise(laplacian(), 2)

    def loss():
        return network(r).abs().square().sum()

    loss().backward()
    for seed, weight in enumerate(w for w in network.parameters() if w.requires_grad):
        step, values = 1e-6 * randn(*weight.shape, dtype=weight.dtype, seed=seed), []
        with torch.no_grad():
            for move in (1, -2, 1):
                weight.add_(move * step)
                values.append(float(loss()))
        assert float((weight.grad * step).sum()) == pytest.approx((values[0] - values[1]) / 2, rel=1e-4, abs=1e-10)


@pytest.mark.parametrize("options", NETWORKS)
def test_replayed_steps_are_the_torch_back_ends_steps(options):
    mine, f = solver(precision="double", **options), noise(laplacian())
    compiled = mine.solve(f, max_iterations=6, throw=False).history
    with sparse.torch_backend():
        assert mine.solve(f, max_iterations=6, throw=False).history == pytest.approx(compiled, rel=1e-6)


@pytest.mark.parametrize("options", [{}, {"method": "feedforward"}])
def test_rho_is_the_spectral_radius(options):
    network = solver(**options).network
    error = torch.eye(512) - dense_map(network, laplacian()) @ dense(laplacian())
    measured = mg.convergence(network)
    assert measured.rho == pytest.approx(float(torch.linalg.eigvals(error).abs().max()), abs=2e-3)
    assert np.exp(-1 / measured.tau) == pytest.approx(measured.rho)


def test_rho_finds_one_slow_mode_that_noise_hides():
    network = perturbed(laplacian((16, 16), "su2", 1e-8), constrained=False)
    assert mg.convergence(network).rho > 0.9999


@pytest.mark.filterwarnings("ignore:Complex modules")
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.complex64, torch.complex128, torch.bfloat16])
def test_casts_and_copies_keep_imaginary_parts(dtype):
    r = noise(laplacian())
    for twin in (copy.deepcopy(solver()), pickle.loads(pickle.dumps(solver()))):
        twin.to(dtype)
        assert distance(twin.network(r), solver().network(r)) < 2e-2
        assert distance(twin.operator(r), laplacian()(r)) < 1e-6


def test_casting_a_solver_leaves_the_users_operator_alone():
    operator = mg.covariant_laplacian(mg.hot((4, 4)), mass2=0.1)
    assert mg.fit(operator, steps=0).float().operator.dtype == torch.complex64
    assert operator.dtype == Z


def test_both_back_ends_set_up_the_same_network():
    with sparse.torch_backend():
        reference = mg.fit(laplacian(), steps=0, precision="double").network(noise(laplacian()))
    assert distance(solver(precision="double").network(noise(laplacian())), reference) < 1e-7
