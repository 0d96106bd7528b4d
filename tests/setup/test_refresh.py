"""A solver as a layer of a model whose couplings change."""

import copy
import warnings

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils.checkpoint import checkpoint

import torchmg as mg
from tests.helpers import dense, distance, laplacian, noise, randn, residuals, same_weights, v_cycle
from tests.split.pool import on_ranks

REAL = torch.float64
pytestmark = pytest.mark.filterwarnings("error::torchmg.FallbackWarning", "ignore:Sparse")
SIDE = 24
GOAL, F = 2 * randn(2, SIDE, SIDE, dtype=REAL), randn(SIDE, SIDE, 1, dtype=REAL, seed=1)


def medium(logs):
    return mg.medium(logs.exp(), boundary="dirichlet")


def refreshes(solution):
    return sum("refresh" in text for text in solution.fallbacks)


class Plate(nn.Module):
    """Three ways to hold a solver: its network is `given` an operator, `follows` a parameter, or has an `update`."""

    def __init__(self, way, **options):
        super().__init__()
        self.way = way
        self.values = nn.Parameter(torch.ones_like(GOAL))
        self.solver = mg.fit(self.operator(), **{"steps": 0} | options)

    def operator(self):
        return mg.medium(self.values if self.way == "follows" else 1 * self.values, boundary="dirichlet")

    def move(self, logs):
        with torch.no_grad():
            self.values.copy_(logs.exp())
        return self

    def solve(self, f=F, **options):
        if self.way == "update":
            self.solver = self.solver.update(self.operator())
        solver = mg.Solver(self.solver.network, operator=self.operator()) if self.way == "given" else self.solver
        return solver.solve(f, **options)

    def forward(self, f=F):
        return self.solve(f).x


def gradient_by_dense_solves(logs):
    """Of the sum of x, with respect to the bonds."""
    bonds = logs.exp().requires_grad_()
    D = mg.medium(bonds, boundary="dirichlet")
    x, adjoint = torch.linalg.solve(dense(D), torch.stack([F, torch.ones_like(F)]).flatten(1).T).T.reshape(2, *F.shape)
    return torch.autograd.grad(D(x), bonds, -adjoint)[0]


@pytest.mark.parametrize("way", ["given", "follows"])
def test_drifting_couplings_never_take_twice_the_iterations_of_a_new_set_up(way, tmp_path):
    model, solutions = Plate(way), []
    before = copy.deepcopy(model.solver.network)
    for step in range(31):
        solutions.append(model.move(GOAL * step / 30).solve())
        if step % 5 == 0:
            assert solutions[-1].iterations <= 2 * mg.fit(medium(GOAL * step / 30), steps=0).solve(F).iterations
    assert residuals(model.operator(), solutions[-1].x, F) <= 1e-8
    assert 1 <= (count := sum(map(refreshes, solutions))) <= 8 and f"refresh {count}" in solutions[-1].choice
    assert model.solve(refresh=False).iterations > 3 * solutions[-1].iterations
    assert same_weights(model.solver.network, before)
    if way == "given":  # The solver that owns the network still has its own operator.
        assert residuals(medium(0 * GOAL), model.solver(F), F) <= 1e-8 and model.solver.choice is None
    else:
        model.solver.save(tmp_path / "solver")
        assert mg.load(tmp_path / "solver").solve(F).iterations == solutions[-1].iterations
        assert model.solver.choice == solutions[-1].choice


def test_two_runs_are_the_same():
    runs = [[model.move(GOAL * step / 5)() for step in range(6)] for model in (Plate("given"), Plate("given"))]
    assert all(map(torch.equal, *runs))


@pytest.mark.parametrize("way", ["given", "follows"])
def test_a_jump_is_caught_within_the_solve_and_has_the_right_gradient(way):
    model = Plate(way).move(2 * GOAL)
    solution = model.solve(max_iterations=150)
    assert refreshes(solution) == 1 and len(solution.history) == solution.iterations + 1
    assert not model.solve(max_iterations=150, refresh=False, throw=False).converged
    solution.x.sum().backward()
    assert distance(model.values.grad, gradient_by_dense_solves(2 * GOAL)) < 1e-5


def test_backward_of_solves_from_before_a_refresh_and_under_checkpoint():
    network, shares = mg.fit(medium(0 * GOAL), steps=0).network, (0.1, 2, 1.9, -2)
    bonds = [(share * GOAL).exp().requires_grad_() for share in shares]

    def solved(bonds):
        return mg.Solver(network, operator=mg.medium(bonds, boundary="dirichlet"))(F)

    total = sum(solved(each).sum() for each in bonds[:-1]) + checkpoint(solved, bonds[-1], use_reentrant=False).sum()
    total.backward()
    assert "refresh 2" in mg.Solver(network, operator=medium(-2 * GOAL)).choice
    for share, each in zip(shares, bonds, strict=True):
        assert distance(each.grad, gradient_by_dense_solves(share * GOAL)) < 1e-5


def test_under_torch_func_and_without_gradients():
    network = mg.fit(medium(0 * GOAL), steps=0).network
    gradient = torch.func.grad(lambda logs: mg.Solver(network, operator=medium(logs))(F).sum())(2 * GOAL)
    assert distance(gradient, gradient_by_dense_solves(2 * GOAL) * (2 * GOAL).exp()) < 1e-5
    with torch.inference_mode():
        assert mg.Solver(network, operator=medium(2 * GOAL)).solve(F).iterations < 30
        assert refreshes(mg.Solver(network, operator=medium(-2 * GOAL)).solve(F)) == 1
    mg.Solver(network, operator=medium(-2 * GOAL))(F.clone().requires_grad_()).sum().backward()


def test_couplings_that_stay_or_are_unrelated_get_few_set_ups():
    model = Plate("given")
    assert not any(refreshes(model.solve(noise(model.operator(), seed=seed), rtol=1e-12)) for seed in range(5))
    samples = (0.3 * randn(*GOAL.shape, dtype=REAL, seed=seed) for seed in range(20))
    assert sum(refreshes(model.move(logs).solve()) for logs in samples) <= 3


def test_trained_weights_are_set_aside_with_a_warning_and_return_when_they_change():
    model = Plate("follows")
    with torch.no_grad():
        next(model.solver.parameters()).mul_(1.001)
    with pytest.warns(mg.FallbackWarning, match="trained"):
        model.move(2 * GOAL)()
    assert "refresh 1" in model.solver.choice
    with torch.no_grad():
        next(model.solver.parameters()).mul_(1.001)
    assert model.solver.choice is None


@pytest.mark.filterwarnings("ignore:::pytorch_lightning")
def test_trained_weights_stay_in_service_where_they_are_as_good_as_new_ones():
    """The frozen layers are slow at a heavier mass, but the same interpolations on that operator are not."""
    D = laplacian()
    network, f = mg.fit(D, steps=10).network, noise(D)
    solutions = [mg.Solver(network, operator=D.with_mass(D.mass2 + 1e-3 * 4**step)).solve(f) for step in range(7)]
    assert "same weights" in solutions[-1].choice and solutions[-1].iterations <= solutions[0].iterations


@pytest.mark.parametrize("kind", ["composed", "hooked"])
def test_a_network_of_the_users_is_never_replaced_but_gets_one_warning(kind):
    network = v_cycle(medium(0 * GOAL)) if kind == "composed" else mg.fit(medium(0 * GOAL), steps=0).network
    calls = []
    network.register_forward_hook(lambda *_: calls.append(1))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for share in (0, 0.5, 0.6):
            calls.clear()
            assert mg.Solver(network, operator=medium(share * GOAL)).solve(F).iterations <= len(calls)
    assert ["not refreshed" in str(warning.message) for warning in caught] == [True]


def test_a_set_up_that_fails_leaves_the_solve_to_the_old_network():
    """The paper's feed-forward network needs a Hermitian operator."""

    def drift(wind):
        blocks = {(0, 0): 4.01, (1, 0): wind - 1, (-1, 0): -1 - wind, (0, 1): -1.0, (0, -1): -1.0}
        return mg.stencil(blocks, shape=(SIDE, SIDE), boundary="dirichlet")

    network = mg.fit(drift(0.0), steps=0, method="feedforward").network
    with pytest.warns(mg.FallbackWarning, match="not refreshed.*Hermitian"):
        solutions = [mg.Solver(network, operator=drift(step / 4)).solve(F) for step in range(4)]
    assert residuals(drift(0.75), solutions[-1].x, F) <= 1e-8


@pytest.mark.parametrize("kind", ["su2", "wilson", "staggered", "matrix", "direct", "singular"])
def test_other_kinds_of_operator(kind):
    def make(share):
        turn = torch.linalg.matrix_exp(
            share * (GOAL[..., None, None] * torch.tensor([[0.6j, 0.8], [-0.8, -0.6j]])).cdouble()
        )
        phases = torch.polar(torch.ones_like(GOAL), share * GOAL / 4 + share * (GOAL[0].roll(-1, 0) - GOAL[0]))
        if kind == "su2":
            return mg.covariant_laplacian(turn, delta_m2=1e-4)
        if kind in ("wilson", "staggered"):
            return getattr(mg, kind)(phases[..., None, None], mass=0.02)
        if kind == "singular":
            return mg.medium((share * GOAL).exp(), boundary="neumann")
        return mg.as_operator(medium(share * GOAL).to_scipy())

    options = {"coarsening": "direct"} if kind == "direct" else {"steps": 0}
    network, f = mg.fit(make(0), **options).network, noise(make(0))
    f = f - f.mean()
    for share in (0, 0.1, 0.2, 0.4, 0.41, 0.42):
        solution = mg.Solver(network, operator=make(share)).solve(f)
    assert "refresh" in solution.choice and residuals(make(0.42), solution.x, f) <= 1e-8
    assert solution.iterations <= 2 * mg.fit(make(0.42), **options).solve(f).iterations


@pytest.mark.parametrize("way", ["given", "follows", "update"])
def test_optimisers_and_state_dicts_go_on_working(way):
    model = Plate(way)
    optimiser, early = torch.optim.AdamW(model.parameters(), lr=1e-6), copy.deepcopy(model.state_dict())
    first = model().detach()
    for share in (1, 2):
        optimiser.zero_grad()
        model.move(share * GOAL)().sum().backward()
        optimiser.step()
    assert not torch.equal(model.values, (2 * GOAL).exp())
    x, resumed = model(), Plate(way)
    others = torch.optim.AdamW(resumed.parameters())
    resumed.load_state_dict(model.state_dict())
    others.load_state_dict(optimiser.state_dict())
    assert distance(resumed(), x) < 1e-5
    model.load_state_dict(early)
    assert distance(model(), first) < 1e-6


def test_frozen_weights_stay_frozen():
    model, resumed = Plate("update"), Plate("update")
    for each in (model, resumed):
        each.solver.requires_grad_(False)
    model.move(2 * GOAL)()
    resumed.load_state_dict(model.state_dict())
    for each in (model, resumed):
        assert [name for name, weight in each.named_parameters() if weight.requires_grad] == ["values"]


class Scaled(Plate):
    """Each sample has couplings of its own, so that ranks need new set-ups at different steps."""

    factors = 1

    def operator(self):
        if self.way == "follows":
            return super().operator()
        return mg.medium(self.factors * self.values, boundary="dirichlet")

    def forward(self, f, share):
        self.factors = (share * GOAL).exp()
        return super().forward(f)


@pytest.mark.split
@on_ranks("t")
@pytest.mark.parametrize("way", ["given", "follows", "update"])
def test_ddp_with_default_arguments_trains_as_one_process_does(mesh, way):
    model, alone = Scaled(way), Scaled(way)
    wrapped = DistributedDataParallel(model)
    optimisers = [torch.optim.SGD(each.parameters(), lr=1e-9, weight_decay=1e3) for each in (model, alone)]
    for step in range(4):
        batches = [(F * (1 + rank), 0.6 * step * rank) for rank in range(2)]
        for each, optimiser in zip((model, alone), optimisers, strict=True):
            each.move(GOAL * step / 2 if way == "follows" else 0 * GOAL)
            optimiser.zero_grad()
        wrapped(*batches[dist.get_rank()]).sum().backward()
        sum(alone(*batch).sum() / 2 for batch in batches).backward()
        assert distance(model.values.grad, alone.values.grad) < 1e-5
        for optimiser in optimisers:
            optimiser.step()
    assert way == "update" or same_weights(model.solver, Scaled(way).solver)
