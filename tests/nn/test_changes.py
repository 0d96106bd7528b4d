"""Every change to weights, couplings or a mass reaches the next call, or is refused."""

import copy
import gc
import io
from functools import partial

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.nn.utils import parameters_to_vector, vector_to_parameters

import torchmg as mg
from tests.helpers import Richardson, dense, distance, laplacian, noise, randn, residuals, solver, v_cycle
from torchmg import sparse

REAL = torch.float64


def by_optimiser(network, r):
    with torch.enable_grad():
        network(r).abs().square().sum().backward()
    torch.optim.Adam(network.parameters(), lr=0.01, fused=True).step()


CHANGES = {
    "data": lambda network, _: [weight.data.mul_(0.9).add_(0.01) for weight in network.parameters()],
    "one number": lambda network, _: max(network.parameters(), key=torch.numel).data.view(-1)[-70].add_(1),
    "numpy": lambda network, _: [weight.detach().numpy().__iadd__(0.01) for weight in network.parameters()],
    "vector": lambda network, _: vector_to_parameters(
        parameters_to_vector(network.parameters()) + 0.01, network.parameters()
    ),
    "state": lambda network, _: network.load_state_dict(
        {k: v + 0.01 * ("weight" in k) for k, v in network.state_dict().items()}
    ),
    "optimiser": by_optimiser,
}
NETWORKS = {
    "vcycle": lambda: copy.deepcopy(solver().network),
    "feedforward": lambda: copy.deepcopy(solver(method="feedforward", tied=False).network),
    "by hand": lambda: v_cycle(laplacian(), mg.Chebyshev),
    "wilson": lambda: mg.fit(mg.wilson(mg.hot((8, 8), group="u1"), mass=0.1), steps=0).network,
    "staggered": lambda: mg.fit(mg.staggered(mg.hot((8, 8), group="u1"), mass=0.1), steps=0).network,
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("name", NETWORKS)
@torch.no_grad()
def test_changed_weights_reach_the_next_pass(backend, name, change):
    network = NETWORKS[name]()
    before = network(r := noise(network.operator))
    CHANGES[change](network, r)
    assert distance(network(r), before) > 1e-6 and distance(network(r), copy.deepcopy(network)(r)) < 1e-12


@given(st.sampled_from([3, 4096, 50_001]), st.sampled_from([torch.float32, torch.complex128]), st.integers(0, 10**6))
def test_the_fingerprint_sees_the_changes_that_sums_miss(backend, size, dtype, seed):
    values = randn(size, dtype=dtype, seed=seed)
    swapped, nudged, place = values.clone(), values.clone(), seed % (size - 1)
    swapped[[place, -1]] = values[[-1, place]]
    nudged.view(torch.int32)[place] += 1
    prints = sparse.fingerprints([values, -values, 2 * values, values.flip(0), swapped, nudged])
    assert len(set(prints)) == 6 - (size == 3 and place == 0) and sparse.fingerprints([values.clone()]) == prints[:1]


FOLLOWED = {
    "bonds": (lambda: randn(2, 6, 6, dtype=REAL).exp(), partial(mg.medium, boundary="dirichlet")),
    "potential": (lambda: torch.tensor(0.5, dtype=REAL), lambda v: mg.anderson((6, 6), disorder=0, mass2=v)),
    "su2 links": (lambda: mg.hot((6, 6)), partial(mg.covariant_laplacian, mass2=0.5)),
    "links above ε₀": (lambda: mg.hot((6, 6), group="u1"), partial(mg.covariant_laplacian, delta_m2=0.01)),
    "delta_m2": (lambda: torch.tensor(0.5), lambda gap: mg.spin_glass((6, 6), delta_m2=gap)),
    "clover links": (lambda: mg.hot((4, 4), group="u1"), partial(mg.wilson, mass=0.5, csw=1.0)),
    "kappa": (lambda: torch.tensor(0.15, dtype=REAL), lambda k: mg.wilson(mg.hot((4, 4), group="u1"), kappa=k)),
    "staggered mass": (lambda: torch.tensor(0.5), lambda m: mg.staggered(mg.hot((4, 4), group="u1"), mass=m)),
    "dense": (lambda: dense(mg.anderson(9, mass2=2.0)), mg.as_operator),
    "sparse": (lambda: dense(mg.anderson(9, mass2=2.0)).to_sparse(), mg.as_operator),
    "stencil": (lambda: torch.full((7, 1, 1), 3.0, dtype=REAL), lambda d: mg.stencil({0: d, 1: -1, -1: -1})),
}


@pytest.mark.parametrize("name", FOLLOWED)
def test_an_operator_follows_its_tensors_through_optimiser_steps(name):
    leaf, make = nn.Parameter(FOLLOWED[name][0]()), FOLLOWED[name][1]
    operator = make(leaf)
    fitted, f, seen = mg.fit(operator, steps=2, learning_rate=1e-3), noise(operator), []
    assert leaf.grad is None
    for step in range(3):
        x, matrix = fitted(f), dense(make(leaf.detach().clone()))
        assert distance(dense(operator), matrix) < 1e-8
        assert distance(x.flatten(), torch.linalg.solve(matrix, f.flatten())) < 1e-6
        seen.append(x.detach())
        leaf.grad = None
        (x * noise(operator, seed=1)).real.sum().backward()
        rate = 0.01 / float(leaf.grad.to_dense().abs().max())
        if step or leaf.is_sparse:
            torch.optim.SGD([leaf], lr=rate).step()
        else:
            leaf.data = leaf.data - rate * leaf.grad
    assert distance(seen[1], seen[0]) > 1e-4 < distance(seen[2], seen[1])


def test_a_model_that_holds_the_tensor_and_the_solver_is_cast_copied_and_restored_whole():
    class Model(nn.Module):
        def __init__(self, scale=1.0):
            super().__init__()
            self.bonds = nn.Parameter(scale * torch.ones(2, 6, 6, dtype=REAL))
            self.solver = mg.fit(mg.medium(self.bonds, boundary="dirichlet"), steps=0)

        def forward(self, f):
            return self.solver(f)

    model, f = Model(), torch.ones(6, 6, 1)
    x, other = model(f), Model(3.0)
    other.load_state_dict(model.state_dict())
    assert distance(torch.func.functional_call(model, {"bonds": 2 * model.bonds}, f), x / 2) < 1e-7
    for twin in (other, copy.deepcopy(model), copy.deepcopy(model).float()):
        twin.bonds.data *= 2
        assert distance(twin(f), x / 2) < 1e-4
    assert torch.equal(model(f), x)


def test_couplings_edited_in_place_reach_the_solver():
    operator = mg.covariant_laplacian(mg.hot((6, 6)), mass2=0.5)
    fitted, f = mg.fit(operator, steps=0), noise(operator)
    fitted(f)
    operator.links.data[0, 0, 0, 0, 1] += 0.3  # It is no quaternion any more.
    assert residuals(mg.covariant_laplacian(operator.links, mass2=0.5), fitted(f), f) <= 1e-8


@pytest.mark.parametrize("name", ["mass", "mass2", "csw", "links", "link_parts", "boundary"])
def test_settings_cannot_be_set(name):
    operator = mg.wilson(mg.cold((2, 2)), mass=0.1)
    with pytest.raises(AttributeError, match=f"{name} cannot be set"):
        setattr(operator, name, getattr(operator, name))


def through_a_file(state):
    torch.save(state, buffer := io.BytesIO())
    return torch.load(io.BytesIO(buffer.getvalue()), weights_only=True)


def test_a_solver_takes_all_of_another_operator_and_leaves_the_callers_alone():
    operator, f = mg.covariant_laplacian(mg.hot((16, 16), seed=5), mass2=0.3), noise(laplacian())
    mine, before = mg.fit(operator, steps=0), dense(operator)
    mine.load_state_dict(through_a_file(solver(40).state_dict()))
    assert torch.equal(dense(operator), before) and torch.equal(mine(f), solver(40)(f))
    assert mine.operator.epsilon0 == laplacian().epsilon0
    again = mg.fit(operator, steps=0)
    operator.load_state_dict(laplacian().state_dict())
    assert residuals(laplacian(), again(f), f) <= 1e-8


@pytest.mark.parametrize(
    ("make", "other"),
    [
        (
            lambda: solver(),
            lambda: mg.fit(mg.covariant_laplacian(mg.hot((16, 16)), mass2=1, boundary="antiperiodic"), steps=0),
        ),
        (lambda: solver(), lambda: mg.fit(laplacian((16, 15)), steps=0)),
        (
            lambda: mg.fit(mg.medium(torch.ones(2, 4, 4, requires_grad=True), mass2=1), steps=0),
            lambda: mg.fit(mg.conductance((4, 4), disorder=0.1), steps=0),
        ),
        (
            lambda: mg.Solver(v_cycle(laplacian(), Richardson)),
            lambda: mg.Solver(v_cycle(laplacian(seed=1), Richardson)),
        ),
    ],
    ids=["boundary", "shape", "followed", "the caller's"],
)
def test_a_state_that_cannot_be_taken_whole_is_not_taken_at_all(make, other):
    mine = copy.deepcopy(make())
    before = copy.deepcopy(mine.state_dict())
    with pytest.raises(RuntimeError, match="state_dict") as caught:
        mine.load_state_dict(through_a_file(other().state_dict()))
    assert isinstance(caught.value, mg.InputError)
    assert all(torch.equal(tensor, before[name]) for name, tensor in mine.state_dict().items())


def test_a_network_by_hand_is_restored_from_its_state_dict():
    mine, again = (mg.Solver(v_cycle(laplacian(), Richardson, seed=seed)) for seed in (0, 1))
    again.load_state_dict(through_a_file(mine.state_dict()))
    assert torch.equal(again(noise(laplacian())), mine(noise(laplacian())))


def test_discarded_fits_leave_no_tensors_behind():
    def alive():
        gc.collect()
        return sum(
            thing.nbytes for thing in gc.get_objects() if type(thing) is torch.Tensor and not thing.is_sparse_csr
        )

    kept, before = mg.conductance((20, 20), disorder=3, mass2=0.1), None
    with sparse.torch_backend():
        for seed in range(4):
            for operator in (
                kept,
                mg.conductance((20, 20), disorder=3, mass2=0.1, seed=seed),
                mg.anderson(50 + seed, mass2=1),
            ):
                mg.fit(operator, steps=0, seed=seed).solve(noise(operator))
            del operator
            before = before or alive()
    # A few tiny diagonal patterns are shared with whatever else is alive. One fit's index tensors take megabytes.
    assert alive() <= before + 10_000
