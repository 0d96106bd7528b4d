"""Networks that grow from their errors, without Lightning."""

import copy
import pickle
import subprocess
import sys
import warnings
from functools import cache

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchmg as mg
from tests import helpers, incompressible, matrices
from torchmg.krylov.iterates import Iterates
from torchmg.modules.derived import constants
from torchmg.nn import Network
from torchmg.nn.architecture import Architecture
from torchmg.runtime import limits
from torchmg.setup.growth import algebraic
from torchmg.setup.growth import errors as slow
from torchmg.setup.growth.algebraic import ByAggregates
from torchmg.setup.growth.layers import Layers
from torchmg.sparse.aggregation import aggregated

SOLID = matrices.springs(40)
F = np.random.default_rng(0).normal(size=SOLID.shape[0])


@cache
def untrained():
    return mg.fit(SOLID, steps=0)


@cache
def grown():
    return mg.fit(SOLID, steps=0, grow=True)


def complexity(solver):
    with torch.no_grad():
        numbers = [D.matrix(D.dtype).expanded().blocks.numel() for D in solver.network.operators]
    return sum(numbers) / numbers[0]


def test_growth_cures_what_the_set_up_misses():
    before, after = (solver.solve(F, rtol=1e-8) for solver in (untrained(), grown()))
    assert before.iterations > 60 and after.iterations < 25
    assert matrices.error(after.x, matrices.exact_solution(SOLID, F)) < 1e-7
    assert "grown V-cycle" in repr(grown()) and "grown" not in repr(untrained())
    assert 1.2 < complexity(grown()) <= 3 and f"complexity {complexity(grown()):.2f}" in repr(grown())


def test_channels_go_where_the_soft_modes_are():
    solid = matrices.Solid.random(48, 2, 0.6)
    solid.stiffness[solid.points[solid.ends[:, 0], 1] < 24] = 1
    free = solid.unknowns_of(solid.points[:, 0] > 0.5)
    reaches = mg.fit(solid.matrix()[free][:, free], steps=0, grow=True).network.interpolations[0].to_scipy() != 0
    density, heights = reaches @ (1 / reaches.sum(axis=0)), solid.points[:, 1].repeat(2)[free]
    assert density[heights > 28].mean() > 1.5 * density[heights < 20].mean()


def test_a_pass_is_hermitian_and_positive():
    solver = mg.fit(matrices.springs(18), steps=0, grow=True, precision="double", max_coarse=30)
    matrix = helpers.dense_map(solver.network, solver.operator)
    assert solver.network.is_grown and len(solver.network.coarse_operators) > 1
    assert helpers.distance(matrix.T, matrix) < 1e-10
    values = torch.linalg.eigvals(matrix @ helpers.dense(solver.operator)).real
    assert values.min() > 0.05 and values.max() < 1 + 1e-8


def test_the_same_seed_grows_the_same_network():
    again, other = (mg.fit(SOLID, steps=0, grow=True, seed=seed).network(F) for seed in (0, 1))
    assert torch.equal(again, grown().network(F)) and not torch.equal(other, again)


def test_single_precision_serves_a_condition_number_of_1e11():
    line = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(900, 900))
    matrix, f = (line @ line).tocsr(), np.ones(900)
    solver = mg.fit(matrix, steps=0, grow=True, max_coarse=60)
    solution = solver.solve(f, rtol=1e-4)
    assert solver.network.is_grown and solver.network.dtype == torch.float32 and solution.iterations < 60
    assert matrices.error(solution.x, matrices.exact_solution(matrix, f)) < 1e-5


def smoothers(solver):
    return [type(level.smoother) for level in solver.network.levels[:-1]]


@pytest.mark.slow
def test_patches_come_in_where_channels_cannot_cure():
    matrix = incompressible.curl_curl(7, 3, 1e-6)[0]
    solver, f = mg.fit(matrix, steps=0, grow=True), np.ones(matrix.shape[0])
    solution = solver.solve(f, rtol=1e-6)
    assert smoothers(solver)[0] is mg.Patches and solver.network.dtype == torch.float64 and solution.iterations < 30
    # The error lies in the gradients, where rounding decides whether it is 1e-7 or 3e-4. The estimate must show it.
    assert matrices.error(solution.x, matrices.exact_solution(matrix, f)) < min(1e-3, 3 * solution.error)
    assert set(smoothers(grown())) == {mg.GaussSeidel}
    fresh = mg.fit(matrix, steps=0)
    fresh.load_state_dict(solver.state_dict())
    assert torch.equal(fresh.network(f), solver.network(f))


def test_bcsstk13(shared):
    """Seeds and rounding give 27 to 39 iterations, and without growth it takes over 100."""
    operator = mg.load_matrix(shared / "matrices" / "bcsstk13.mtx")
    assert mg.fit(operator, steps=0, grow=True).solve(operator(helpers.noise(operator))).iterations <= 45


def test_a_frame_of_beams():
    matrix = matrices.frame(320)
    solver = mg.fit(matrix, steps=0, grow=True)
    x = np.random.default_rng(0).normal(size=957)
    assert solver.solve(matrix @ x, rtol=1e-8).iterations <= 35


@pytest.mark.parametrize("group", ["u1", "su2", "su3"])
def test_it_is_gauge_covariant(group):
    links = mg.heatbath((12, 10), group=group, beta=1.0, sweeps=3)
    rotation = mg.hot((12, 10), group=group, seed=1)[0]
    D, turned = (mg.covariant_laplacian(U, mass2=0.01) for U in (links, mg.gauge_transform(links, rotation)))
    noise = helpers.noise(D, 20)

    def network(operator, fields):
        with constants():
            layers = Layers(operator, Architecture(), "double", 4.0, max_coarse=20)
            errors = layers.relaxation.left_of(operator.layout.pack(fields, operator.dtype))
            return Network(layers.grown(slow.joined(layers.relaxation, None, errors), 4.0))

    f = helpers.noise(D, seed=1)
    expected = helpers.rotate(rotation, network(D, noise)(f))
    assert (
        helpers.distance(network(turned, helpers.rotate(rotation, noise))(helpers.rotate(rotation, f)), expected) < 1e-6
    )


@pytest.mark.parametrize(
    ("matrix", "size"),
    [(SOLID, 2), (sp.kron(matrices.grid(12), np.ones((3, 3))), 3), (matrices.grid(12), 1), (sp.eye_array(24), 1)],
)
def test_nodes_are_read_from_the_pattern(matrix, size):
    operator = mg.as_operator(matrix)
    in_blocks = operator.in_natural_blocks()
    assert (operator.block_size, in_blocks.block_size) == (1, size)
    assert abs(in_blocks.to_scipy() - matrix).max() < 1e-14


def test_shuffled_unknowns_grow_too():
    order = np.random.default_rng(0).permutation(len(F))
    solver = mg.fit(SOLID[order][:, order], steps=0, grow=True)
    assert solver.operator.block_size == 1 and solver.solve(F, rtol=1e-8).iterations < 35


def test_given_modes_are_among_the_first_errors(monkeypatch):
    matrix, modes = matrices.truss(12)
    seen, joined = [], slow.joined
    monkeypatch.setattr(algebraic, "joined", lambda *arguments: seen.append(arguments[2]) or joined(*arguments))
    operator = mg.as_operator(matrix + 1e-6 * sp.eye_array(288), block_size=2, near_null=modes)
    mg.fit(operator, steps=0, grow=True)
    errors, wanted = seen[0].flatten(0, 1), operator.near_null_vectors().flatten(0, 1)
    assert helpers.distance(errors @ torch.linalg.lstsq(errors, wanted).solution, wanted) < 1e-10


@pytest.mark.parametrize("kind", ["free", "negative", "rows", "penalty", "islands", "complex", "single", "scaled"])
def test_matrices_as_people_assemble_them(kind):
    matrix = matrices.springs(30, held=kind not in ("free", "rows", "penalty"))
    fixed = sp.diags_array((np.arange(matrix.shape[0]) < 60) * 1.0)
    phases = sp.diags_array(np.exp(1j * np.arange(matrix.shape[0])))
    pairs = sp.kron(sp.eye_array(100), [[1, -1 + 1e-6], [-1 + 1e-6, 1]])
    matrix = {
        "free": lambda: matrix,
        "negative": lambda: -matrix,
        "rows": lambda: matrix - fixed @ matrix + fixed,
        "penalty": lambda: matrix + 1e20 * fixed,
        "islands": lambda: sp.block_diag([matrix, pairs, sp.eye_array(50)]),
        "complex": lambda: phases @ matrix @ phases.conj(),
        "single": lambda: matrix.astype(np.float32),
        "scaled": lambda: 1e100 * matrix,
    }[kind]().tocsr()
    x = np.random.default_rng(0).normal(size=matrix.shape[0])
    solver = mg.fit(matrix, steps=0, grow=True)
    solution = solver.solve(matrix @ x, rtol=1e-10)
    assert solver.network.is_grown and solution.iterations < 45
    if kind == "free":
        assert np.linalg.norm(matrix @ (solution.x.numpy() - x)) < 1e-9 * np.linalg.norm(matrix @ x)
    else:
        assert matrices.error(solution.x, x) < 1e-4


@pytest.mark.parametrize(
    "options", [{"cycle": "W"}, {"cycle": "K"}, {"smoother": mg.Chebyshev}, {"sweeps": 2}, {"precision": "double"}]
)
def test_the_architecture_stays(options):
    solver = mg.fit(SOLID, steps=0, grow=True, max_coarse=100, **options)
    assert (
        solver.network.is_grown
        and solver.network.architecture == mg.fit(SOLID, steps=0, **options).network.architecture
    )
    assert solver.network.operators[-1].layout.size <= 100 < solver.network.operators[-2].layout.size
    assert solver.solve(F, rtol=1e-8).iterations < 30


def test_a_network_that_cannot_gain_stays_and_says_so():
    matrix = matrices.dirichlet(40, "both")
    plain, tried = mg.fit(matrix, steps=0), mg.fit(matrix, steps=0, grow=True)
    assert torch.equal(tried.network(np.ones(1600)), plain.network(np.ones(1600)))
    assert len(tried.fallbacks) == 1 and "has not grown" in tried.fallbacks[0]


@pytest.mark.parametrize("matrix", [2 * sp.eye_array(30), sp.eye_array(1), matrices.dirichlet(3, "both")])
def test_tiny_and_diagonal_matrices(matrix):
    f = np.arange(1.0, matrix.shape[0] + 1)
    assert matrices.error(mg.fit(matrix, steps=0, grow=True).solve(f).x, matrices.exact_solution(matrix, f)) < 1e-8


@pytest.mark.parametrize(
    ("operator", "options", "cause"),
    [
        (SOLID, {"grow": "yes"}, "grow"),
        (SOLID, {"grow": True, "coarsening": "direct"}, "no layers"),
        (SOLID, {"grow": True, "method": "unigrid"}, "unigrid"),
        (mg.wilson(mg.hot((4, 4)), mass=0.5), {"grow": True}, "not for Wilson"),
        (mg.as_operator(lambda x: 2 * x, field_shape=(5,), dtype=torch.float64), {"grow": True}, "entries"),
    ],
)
def test_refusals(operator, options, cause):
    with pytest.raises(mg.InputError, match=cause):
        mg.fit(operator, steps=0, **options)


def test_it_is_saved_and_loaded(tmp_path):
    grown().save(tmp_path / "solver")
    loaded = mg.load(tmp_path / "solver")
    assert torch.equal(loaded.network(F), grown().network(F)) and repr(loaded) == repr(grown())


def test_a_state_dict_goes_both_ways():
    solver = mg.fit(SOLID, steps=0)
    for other in (grown(), untrained()):
        solver.load_state_dict(other.state_dict())
        assert torch.equal(solver.network(F), other.network(F)) and solver.network.is_grown == other.network.is_grown


def test_it_serves_the_users_own_operator():
    for matrix in (SOLID, -SOLID):
        operator = mg.as_operator(matrix)
        solver = mg.Solver(mg.fit(operator, steps=0, grow=True).network, operator=operator)
        assert matrices.error(solver.solve(F).x, matrices.exact_solution(matrix, F)) < 1e-7


def test_update_keeps_the_channels_or_grows_others():
    kept = grown().update(1.001 * SOLID)
    assert torch.equal(kept.network.interpolations[0].weight, grown().network.interpolations[0].weight)
    solid = matrices.Solid.random(40, 2, 0.75)
    np.random.default_rng(1).shuffle(solid.stiffness)
    free = solid.unknowns_of(solid.points[:, 0] > 0.5)
    renewed = grown().update(solid.matrix()[free][:, free])
    assert renewed.network.is_grown and renewed.solve(F, rtol=1e-8).iterations < 25


def test_derivatives_of_a_solve():
    entries = SOLID.tocoo()
    values = torch.tensor(entries.data, requires_grad=True)
    matrix = torch.sparse_coo_tensor(np.stack(entries.coords), values, SOLID.shape, check_invariants=True)
    solver = mg.fit(matrix, steps=0, grow=True)
    solver.solve(torch.from_numpy(F), rtol=1e-11).x.sum().backward()
    x, y = (matrices.exact_solution(SOLID, f) for f in (F, np.ones_like(F)))
    assert solver.network.is_grown and matrices.error(values.grad, -y[entries.row] * x[entries.col]) < 1e-7


def test_a_slow_solve_grows_the_network_from_its_iterates(monkeypatch):
    taken, errors = [], Iterates.errors
    monkeypatch.setattr(Iterates, "errors", lambda self: taken.append(self.steps) or errors(self))
    solver = mg.fit(SOLID, solves=20, coarsening="algebraic")
    assert not solver.network.is_grown
    first, second = solver.solve(F, rtol=1e-8), solver.solve(F, rtol=1e-8)
    assert solver.network.is_grown and "has grown" in first.choice and second.iterations < 25
    assert taken[0] == ByAggregates.slow + ByAggregates.price // 20 < first.iterations
    assert matrices.error(first.x, matrices.exact_solution(SOLID, F)) < 1e-7


@pytest.mark.parametrize("options", [{"solves": 1}, {"solves": 100, "grow": False}, {"steps": 0}])
def test_no_growth_that_would_not_pay_or_is_forbidden(options):
    solver = mg.fit(SOLID, coarsening="algebraic", **options)
    assert solver.solve(F, rtol=1e-8).iterations > 60 and not solver.network.is_grown


def test_a_saved_solver_still_grows_when_it_is_slow(tmp_path):
    mg.fit(SOLID, solves=100, coarsening="algebraic").save(tmp_path / "solver")
    solver = mg.load(tmp_path / "solver")
    solver.solve(F)
    assert solver.network.is_grown


def test_one_call_grows_to_meet_its_limit():
    solution = mg.solve(SOLID, F, rtol=1e-8, max_iterations=72)
    assert "has grown" in solution.choice and matrices.error(solution.x, matrices.exact_solution(SOLID, F)) < 1e-7


def test_a_solve_goes_on_if_growth_does_not_fit_into_memory(monkeypatch):
    solver = mg.fit(SOLID, solves=100, coarsening="algebraic")
    require = limits.require
    monkeypatch.setattr(
        limits, "require", lambda size, what, *more: require(size * 1e9 ** (what == "growth"), what, *more)
    )
    assert solver.solve(F).converged and "memory" in solver.fallbacks[-1]
    with pytest.raises(mg.InputError, match="growth"):
        mg.fit(SOLID, steps=0, grow=True)


def test_a_low_limit_is_left_to_the_present_network():
    matrix = matrices.dirichlet(40, "both")
    needed = mg.fit(matrix, steps=0).solve(np.ones(1600), rtol=1e-8).iterations
    assert mg.solve(matrix, np.ones(1600), rtol=1e-8, max_iterations=needed).iterations == needed


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda solver: pickle.loads(pickle.dumps(solver))])
def test_a_copy_still_grows_when_it_is_slow(clone):
    solver = clone(mg.fit(SOLID, solves=100, coarsening="algebraic"))
    solver.solve(F)
    assert solver.network.is_grown


def test_growth_within_a_solve_leaves_no_huge_zero_mode():
    matrix = matrices.springs(30, 0.65, held=False)
    f = matrix @ np.random.default_rng(0).normal(size=1800)
    least = np.linalg.lstsq(matrix.toarray(), f, rcond=1e-12)[0]
    with warnings.catch_warnings(action="ignore"):
        solution = mg.fit(matrix, solves=1000, coarsening="algebraic").solve(f)
    assert "has grown" in solution.choice and matrices.error(solution.x, least) < 1


@pytest.mark.parametrize("grow", [1, np.True_])
def test_other_ways_to_say_true(grow):
    assert mg.fit(matrices.springs(14), steps=0, grow=grow).network.is_grown


@pytest.mark.parametrize("options", [{"max_coarse": 10**6}, {"coarsening": "geometric"}])
def test_growth_that_was_asked_for_and_is_impossible_says_so(options):
    assert "has not grown" in mg.fit(helpers.laplacian(), steps=0, grow=True, **options).fallbacks[0]


def test_casts_and_copies():
    solver = copy.deepcopy(grown()).double()
    assert solver.network.dtype == torch.float64 and solver.solve(F, rtol=1e-8).iterations < 25


@pytest.mark.slow
def test_growth_does_not_import_lightning():
    code = (
        "import sys, torchmg; from tests import matrices; "
        "assert torchmg.fit(matrices.springs(30), steps=0, grow=True).network.is_grown; "
        "assert 'pytorch_lightning' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(1, 300), st.floats(0, 6), st.integers(2, 40), st.integers(0, 100))
def test_aggregates_are_of_about_the_wanted_size(nodes, degree, wanted, seed):
    edges = sp.triu(sp.random_array((nodes, nodes), density=min(degree / nodes, 1), rng=seed), 1)
    sizes = np.bincount(aggregated((edges + edges.T).tocsr(), np.ones(nodes), np.arange(nodes), wanted))
    assert sizes.sum() == nodes and sizes.min() > 0 and sizes.max() <= 2 * wanted + 1
    assert (2 * sizes < wanted).sum() <= 1


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(8, 22), st.floats(0, 1), st.floats(1.3, 5), st.integers(0, 100))
def test_the_complexity_stays_within_its_budget(side, share, budget, seed):
    operator = mg.as_operator(matrices.springs(side, share, seed), block_size=2)
    with constants():
        layers = Layers(operator, Architecture(), "auto", budget, max_coarse=12)
        errors = layers.relaxation.left_of(operator.noise(24, torch.Generator().manual_seed(seed), torch.float64))
        solver = mg.Solver(Network(layers.grown(slow.joined(layers.relaxation, None, errors), budget)))
    f = np.ones(operator.field_shape)
    assert complexity(solver) <= budget
    assert matrices.error(solver.solve(f).x, matrices.exact_solution(operator.to_scipy(), f)) < 1e-6
