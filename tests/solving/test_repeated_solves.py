"""A solver keeps its recorded steps from one solve to the next. No solve may depend on those before it."""

import copy
import gc
import pickle
import weakref
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchmg as mg
from tests.helpers import laplacian, noise, residuals
from torchmg.runtime import spare


def links():
    return mg.heatbath((16, 16), group="u1", beta=6.0, sweeps=4)


KINDS = {
    "CG": lambda: mg.fit(laplacian((16, 12)), steps=0),
    "plain CG": lambda: mg.fit(laplacian((16, 12)), coarsening="none"),
    "staggered CG": lambda: mg.fit(mg.staggered(links(), mass=0.05), steps=0),
    "GCR": lambda: mg.fit(mg.wilson(links(), mass=0.05), steps=0),
    "BiCGStab": lambda: mg.fit(mg.wilson(links(), mass=0.05), coarsening="none"),
}
each_kind = pytest.mark.parametrize("kind", KINDS)


@cache
def fitted(kind):
    return KINDS[kind]()


def fresh(kind="CG"):
    return copy.deepcopy(fitted(kind))


def waiting(solver):
    """The work spaces that the solver keeps."""
    with torch.no_grad():
        return [entry.space for entry in solver.network.kept()["system"][1].spare.waiting.values()]


def interrupt(_):
    raise KeyboardInterrupt


def interrupted(solver, f):
    with pytest.raises(KeyboardInterrupt):
        solver.solve(f[1], callback=interrupt)


EARLIER = {
    "another field": lambda solver, f: solver.solve(1e30 * f[1]),
    "one step": lambda solver, f: solver.solve(f[1], max_iterations=1, throw=False),
    "no step": lambda solver, f: solver.solve(f[1], max_iterations=0, throw=False),
    "a batch": lambda solver, f: solver.solve(f),
    "a tolerance": lambda solver, f: solver.solve(f[2], rtol=1e-3),
    "single precision": lambda solver, f: solver.solve(f[2].to(torch.complex64)),
    "the adjoint": lambda solver, f: solver.solve(f[2], adjoint=True),
    "a solve within": lambda solver, f: solver.solve(f[1], rtol=0.1, callback=lambda _: solver.solve(f[2], rtol=0.1)),
    "an interrupt": interrupted,
}


@pytest.mark.filterwarnings("ignore:the residual is small")
@each_kind
@given(st.lists(st.sampled_from(list(EARLIER)), min_size=2, max_size=5))
@settings(max_examples=6)
def test_a_solve_gives_the_same_bits_whatever_came_before(kind, earlier):
    solver = fitted(kind)
    f = noise(solver.operator, 4)
    with spare.keeping_nothing():
        alone = solver.solve(f[0])
    first = solver.solve(f[0])
    for name in earlier:
        EARLIER[name](solver, f)
    again = solver.solve(f[0])
    assert all(torch.equal(alone.x, other.x) and other.history == alone.history for other in (first, again))
    assert residuals(solver.operator, again.x, f[0]) <= 1e-8


@each_kind
def test_a_second_solve_takes_the_same_work_space_unless_the_first_was_interrupted(kind):
    solver = fresh(kind)
    solver.solve((f := noise(solver.operator, 2))[0])
    (space,) = waiting(solver)
    solver.solve(f[1])
    assert waiting(solver) == [space]
    interrupted(solver, f)
    assert waiting(solver) == []


CHANGES = {
    "a weight": lambda solver: next(solver.parameters()).data.mul_(1.3),
    "a coupling": lambda solver: solver.operator.links.data.mul_(0.9),
    "the sweeps": lambda solver: setattr(solver.network.levels[0], "sweeps", 2),
    "a hook": lambda solver: solver.network.levels[0].register_forward_hook(lambda *call: call[2] + call[1][0] / 9),
    "a hook on D": lambda solver: solver.operator.register_forward_hook(lambda *call: call[2] + call[1][0] / 99),
    "the precision": lambda solver: solver.double(),
    "a direction": lambda solver: setattr(solver.network.levels[1].smoother, "backward", True),
    "a smoother": lambda solver: setattr(
        level := solver.network.levels[0], "smoother", mg.DampedJacobi(level.operator)
    ),
    "a deeper hook": lambda solver: solver.network.levels[1].register_forward_hook(lambda *call: call[2] / 2),
}
OF_ANY_NETWORK = ["a weight", "a coupling", "the sweeps", "a hook", "the precision"]


@pytest.mark.parametrize(
    ("kind", "change"),
    [("CG", change) for change in CHANGES]
    + [(kind, change) for kind in ("staggered CG", "GCR") for change in OF_ANY_NETWORK]
    + [("BiCGStab", "a coupling")],
)
def test_a_change_after_a_solve_counts(kind, change):
    used, unused = fresh(kind), fresh(kind)
    before = used.solve(f := noise(used.operator))
    CHANGES[change](used), CHANGES[change](unused)
    assert before.history != used.solve(f).history == unused.solve(f).history


def test_a_network_that_has_solved_serves_another_operator():
    solver = fresh("GCR")
    before = solver.solve(f := noise(solver.operator))
    heavier = mg.wilson(links(), mass=0.1)
    for other in (mg.Solver(solver.network, operator=heavier), solver.update(heavier)):
        assert residuals(heavier, other(f), f) <= 1e-8
        assert solver.solve(f).history == before.history


@each_kind
def test_a_copy_has_work_spaces_of_its_own(kind):
    solver = fresh(kind)
    size = len(pickle.dumps(solver))
    x = solver(f := noise(solver.operator))
    assert len(pickle.dumps(solver)) < 1.5 * size
    for other in (copy.deepcopy(solver), pickle.loads(pickle.dumps(solver))):
        assert torch.equal(other(f), x) and waiting(other) != waiting(solver)


@each_kind
def test_threads_do_not_share_vectors(kind):
    solver = fresh(kind)
    fields = noise(solver.operator, 12)
    expected = [solver(f) for f in fields]
    with ThreadPoolExecutor(4) as pool:
        assert all(map(torch.equal, pool.map(solver, fields), expected))


@each_kind
def test_what_is_kept_goes_with_the_solver_and_needs_no_collection(kind):
    solver = fresh(kind)
    gc.disable()
    try:
        solver.solve(noise(solver.operator))
        space = weakref.ref(*waiting(solver))
        del solver
        assert space() is None
    finally:
        gc.enable()


def test_what_is_kept_is_bounded(monkeypatch):
    solver = fresh()
    for batch in (1, 2, 4):
        solver.solve(noise(solver.operator, batch))
    assert [space.cg.x.shape[2] for space in waiting(solver)] == [2, 4]
    monkeypatch.setattr(spare, "HOST_BYTES", sum(space.nbytes for space in waiting(solver)) - 1)
    solver = fresh()
    for batch in (2, 4):
        solver.solve(noise(solver.operator, batch))
    assert [space.cg.x.shape[2] for space in waiting(solver)] == [4]
