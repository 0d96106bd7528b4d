"""A `state_dict` carries its patterns and its structure, and a solver that was built in the same way takes it."""

import copy

import pytest
import safetensors.torch
import scipy.sparse as sp
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchmg as mg
from experiments.benchmark import problems
from tests import matrices
from tests.helpers import Richardson, distance, laplacian, noise, residuals, v_cycle
from torchmg.nn.hierarchy import FallbackSetUp
from torchmg.operators import entries


def medium(seed, disorder=3.0, side=16):
    return mg.conductance((side, side), disorder=disorder, mass2=1e-3, seed=seed)


def same_pass(one, other):
    f = noise(one.operator)
    return distance(one.network(f), other.network(f)) < 1e-12 and torch.equal(one(f), other(f))


def set_up_within_a_solve(operator):
    solver = mg.fit(operator, coarsening="none")
    solver.network.set_fallback(FallbackSetUp(2, {"coarsening": "auto"}))
    solver(noise(operator))
    return solver


def test_a_solver_that_has_set_itself_up_loads_into_one_that_has_not():
    A = problems.poisson([200, 200])
    used, fresh = mg.fit(A, solves=1), mg.fit(A, solves=1)
    before = len(used.state_dict())
    used(noise(used.operator))
    assert len(used.state_dict()) > before
    fresh.load_state_dict(used.state_dict())
    assert same_pass(fresh, used) and fresh.choice == used.choice and str(fresh) == str(used)


WAYS = [
    lambda D: mg.fit(D, steps=0),
    lambda D: mg.fit(D, steps=0, max_coarse=40),
    lambda D: mg.fit(D, coarsening="none"),
    lambda D: mg.fit(D, coarsening="direct"),
    set_up_within_a_solve,
]


@given(st.sampled_from(WAYS), st.sampled_from(WAYS), st.sampled_from([0.1, 3.0]), st.integers(0, 9))
def test_any_structure_gives_way_to_any_other(theirs, mine, disorder, seed):
    saved, solver = theirs(medium(seed, disorder)), mine(medium(10))
    solver.load_state_dict(saved.state_dict())
    assert same_pass(solver, saved) and same_pass(solver.update(medium(11)), saved.update(medium(11)))


@pytest.mark.parametrize(
    "options",
    [
        {"method": "feedforward", "tied": False},
        {"method": "unigrid"},
        {"cycle": "K", "smoother": mg.Chebyshev},
        {"smoother": Richardson},
    ],
)
def test_other_networks_take_other_patterns(options):
    saved, solver = (mg.fit(medium(seed), steps=0, **options) for seed in (0, 1))
    solver.load_state_dict(saved.state_dict())
    assert distance(solver.network(f := noise(medium(0))), saved.network(f)) < 1e-12


@pytest.mark.parametrize("make", [mg.wilson, mg.staggered])
def test_fermions_take_other_boxes(make):
    operator = make(mg.hot((16, 16), group="u1"), mass=0.1)
    for solver in (mg.fit(operator, coarsening="none"), mg.fit(operator, steps=0, box=2, test_vectors=2)):
        saved = set_up_within_a_solve(operator)
        solver.load_state_dict(saved.state_dict())
        assert same_pass(solver, saved)


def test_the_order_of_sites_and_the_diagonal_shift_come_along(monkeypatch):
    order = torch.randperm(196, generator=torch.Generator().manual_seed(0)).numpy()
    A = sp.csr_array(matrices.dirichlet(14, "rows"))[order][:, order]
    solver = mg.fit(A, steps=0)
    monkeypatch.setattr(entries, "CACHED_SITES", 0)
    monkeypatch.setattr(entries, "_in_use", {})
    saved = mg.fit(-A, steps=0)
    assert not solver.operator.layout.stores_like(saved.operator.layout)
    solver.load_state_dict(saved.state_dict())
    assert same_pass(solver, saved)
    definite, negative = (mg.fit(sign * problems.poisson([14, 14]), steps=0) for sign in (1, -1))
    definite.load_state_dict(negative.state_dict())
    assert same_pass(definite, negative)


def test_it_needs_only_the_tensors_and_survives_an_average(tmp_path):
    saved, model = mg.fit(medium(0), steps=0), torch.nn.Sequential(mg.fit(medium(1), steps=0))
    state = {
        f"0.{key}": ((value + value) / 2).to(value.dtype if value.dtype == torch.bool else None)
        for key, value in saved.state_dict().items()
    }
    safetensors.torch.save_file(state, tmp_path / "state")
    model.load_state_dict(safetensors.torch.load_file(tmp_path / "state"))
    assert same_pass(model[0], saved)


def test_the_cycle_that_the_user_has_chosen_stays():
    solver = mg.fit(medium(1), steps=0, cycle="W")
    solver.load_state_dict(mg.fit(medium(0), steps=0).state_dict())
    assert same_pass(solver, mg.fit(medium(0), steps=0, cycle="W"))


def test_an_optimiser_from_before_still_trains_the_weights():
    solver = mg.fit(medium(1), steps=0)
    optimiser = torch.optim.SGD(solver.parameters(), lr=1e-4)
    solver.load_state_dict(mg.fit(medium(0), steps=0).state_dict())
    before = solver.network.interpolations[0].weight.clone()
    solver.network(noise(medium(0))).square().sum().backward()
    optimiser.step()
    assert distance(solver.network.interpolations[0].weight, before) > 0


def test_a_composed_network_takes_other_patterns():
    operator = mg.spin_glass((12, 12), delta_m2=1e-3)

    def two_levels(seed):
        first = mg.coarsen(operator, coarsening="algebraic", seed=seed)
        coarse = mg.galerkin(operator, first)
        second = mg.coarsen(coarse)
        below = mg.Level(coarse, mg.GaussSeidel(coarse), second, mg.Exact(mg.galerkin(coarse, second)))
        return mg.Solver(mg.Level(operator, mg.GaussSeidel(operator), first, below))

    saved, solver = two_levels(0), two_levels(1)
    assert saved.network.interpolation.weight.shape != solver.network.interpolation.weight.shape
    with pytest.raises(mg.InputError, match="whole network"):
        solver.network.interpolation.load_state_dict(saved.network.interpolation.state_dict())
    solver.load_state_dict(saved.state_dict())
    assert same_pass(solver, saved)


@pytest.mark.parametrize("make", [lambda D: mg.fit(D, steps=0), lambda D: mg.Solver(v_cycle(D))])
@pytest.mark.parametrize(
    ("ending", "change"),
    [
        ("pattern_columns", lambda tensor: tensor + 1000),
        ("pattern_offsets", lambda tensor: tensor.flip(0)),
        ("coarse_colours", lambda tensor: tensor[[0, -1]]),
        ("near_null.coarse", lambda tensor: tensor[1:]),
    ],
)
def test_a_damaged_pattern_is_refused_and_changes_nothing(make, ending, change):
    solver = make(laplacian())
    before, state = copy.deepcopy(solver), solver.state_dict()
    key = next(key for key in state if key.endswith(ending))
    with pytest.raises(mg.InputError, match="state_dict"):
        solver.load_state_dict(state | {key: change(state[key])})
    assert same_pass(solver, before)


def test_a_refusal_after_the_layers_were_rebuilt_undoes_that():
    bonds = torch.ones(2, 16, 16, dtype=torch.float64, requires_grad=True)
    solver = mg.fit(mg.medium(bonds, mass2=1e-3), steps=0)
    weights, before = [*solver.parameters()], solver.network(f := noise(solver.operator))
    with pytest.raises(mg.InputError, match="another operator"):
        solver.load_state_dict(mg.fit(medium(0), steps=0).state_dict())
    assert [*map(id, solver.parameters())] == [*map(id, weights)] and torch.equal(solver.network(f), before)


def test_changing_a_state_dict_in_place_does_not_reach_a_pattern():
    solver = mg.fit(medium(0), steps=0)
    for tensor in solver.state_dict().values():
        if tensor.dtype == torch.int32:
            tensor.fill_(10**9)
    assert residuals(medium(0), solver(f := noise(medium(0))), f) <= 1e-8


@pytest.mark.parametrize("options", [{}, {"max_coarse": 100}])
def test_the_state_of_a_singular_operator_is_grounded_here_too(options):
    saved = mg.fit(mg.conductance((16, 16), disorder=0.1), steps=0, **options)
    solver = mg.fit(mg.conductance((16, 16), disorder=0.1, mass2=0.1), steps=0, **options)
    solver.load_state_dict(saved.state_dict())
    assert distance(solver.network(f := noise(saved.operator)), saved.network(f)) < 1e-12


def test_a_solver_with_its_own_smoother_is_updated_after_taking_a_direct_solve():
    solver = mg.fit(medium(0), steps=0, smoother=mg.Chebyshev)
    solver.load_state_dict(mg.fit(medium(0), coarsening="direct").state_dict())
    assert residuals(medium(1), solver.update(medium(1))(f := noise(medium(1))), f) <= 1e-8


def test_states_of_different_runs_are_averaged_and_cast_to_half_precision():
    first, second = (mg.fit(laplacian(), steps=0, seed=seed).state_dict() for seed in (0, 12345))
    solver, key = mg.fit(laplacian(), steps=0), "network.levels.0.interpolation.weight"
    solver.load_state_dict({name: (first[name] + second[name]) / 2 for name in first})
    assert torch.equal(solver.state_dict()[key], (first[key] + second[key]) / 2)
    solver.load_state_dict({name: tensor.bfloat16() for name, tensor in first.items()})
    assert torch.equal(solver.state_dict()[key], first[key].bfloat16().float())
