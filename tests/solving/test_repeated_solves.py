"""A solver keeps its recorded steps from one solve to the next. No solve may depend on those before it."""

import copy
import gc
import weakref
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import torchmg as mg
from tests.helpers import laplacian, noise


def fresh():
    return mg.fit(laplacian((16, 12)), steps=0)


def test_a_solve_gives_the_same_bits_whatever_came_before():
    solver = fresh()
    f = noise(solver.operator, 3)
    first = solver.solve(f[0])
    kept = first.x.clone()
    solver.solve(f[1], max_iterations=1, throw=False), solver.solve(f), solver.solve(1e30 * f[2], rtol=1e-3)
    with pytest.raises(ZeroDivisionError):
        solver.solve(f[1], callback=lambda _: 1 / 0)
    again = [solver.solve(f[0]) for _ in range(2)]
    assert all(torch.equal(kept, other.x) and other.history == first.history for other in (first, *again))


CHANGES = {
    "a weight": lambda solver: next(solver.parameters()).data.mul_(1.3),
    "a coupling": lambda solver: solver.operator.links.data.mul_(0.9),
    "the sweeps": lambda solver: setattr(solver.network.levels[0], "sweeps", 2),
    "a direction": lambda solver: setattr(solver.network.levels[1].smoother, "backward", True),
    "a smoother": lambda solver: setattr(
        level := solver.network.levels[0], "smoother", mg.DampedJacobi(level.operator)
    ),
    "a hook": lambda solver: solver.network.levels[1].register_forward_hook(lambda *call: call[2] / 2),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_change_after_a_solve_counts(change):
    used, unused = fresh(), copy.deepcopy(fresh())
    used = copy.deepcopy(used)
    before = used.solve(f := noise(used.operator))
    CHANGES[change](used), CHANGES[change](unused)
    assert before.history != used.solve(f).history == unused.solve(f).history


def test_threads_do_not_share_vectors():
    solver = fresh()
    fields = noise(solver.operator, 12)
    expected = [solver(f) for f in fields]
    with ThreadPoolExecutor(4) as pool:
        assert all(map(torch.equal, pool.map(solver, fields), expected))


def test_what_is_kept_goes_with_the_solver():
    solver = fresh()
    solver.solve(noise(solver.operator))
    weight = weakref.ref(next(solver.parameters()))
    del solver
    gc.collect()
    assert weight() is None
