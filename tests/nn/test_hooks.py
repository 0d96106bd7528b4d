"""Hooks fire in every pass, and no fast path changes a result."""

import copy
from collections import Counter
from functools import cache
from unittest import mock

import pytest
import torch
from torch import nn

import torchmg as mg
from tests.helpers import distance, laplacian, noise, residuals
from torchmg.nn import fusion
from torchmg.setup.coarsening import fermions

CASES = ["V", "W", "K", "feedforward", "free", "unigrid", "singular", "wilson", "staggered"]


@cache
def _fitted(case):
    if case in ("wilson", "staggered"):
        with mock.patch.object(fermions, "DENSE", 50):
            operator = getattr(mg, case)(mg.hot((16, 16), group="u1"), mass=0.1)
            return mg.fit(operator, steps=0, box=2, test_vectors=2, precision="double")
    options = {"free": {"method": "feedforward", "tied": False}, "singular": {}}.get(case)
    options = {"cycle" if len(case) == 1 else "method": case} if options is None else options
    return mg.fit(
        mg.conductance((16, 16)) if case == "singular" else laplacian(), steps=0, precision="double", **options
    )


def fitted(case):
    solver = copy.deepcopy(_fitted(case))
    return solver, solver.operator(noise(solver.operator))


def layers_of(network):
    skipped = (nn.ModuleList, mg.Operator)
    return [m for m in network.modules() if not isinstance(m, skipped) and type(m).forward is not nn.Module.forward]


@pytest.mark.parametrize("case", CASES)
def test_a_hook_on_any_one_layer_fires_in_every_pass_and_changes_nothing(case):
    solver, f = fitted(case)
    plain, one_pass = solver.solve(f), solver.network(f)
    for layer in layers_of(solver.network):
        calls = []
        with layer.register_forward_hook(lambda _, __, output, calls=calls: calls.append(0) or output.clone()):
            solution = solver.solve(f)
            assert len(calls) >= solution.iterations == plain.iterations, layer
            assert distance(solution.x, plain.x) < 1e-7 and distance(solver.network(f), one_pass) < 1e-9, layer


@pytest.mark.parametrize("case", CASES)
def test_with_hooks_everywhere_values_and_gradients_are_those_of_the_fast_path(case):
    (solver, f), results, calls = fitted(case), [], Counter()
    weights = [weight for weight in solver.parameters() if weight.requires_grad]
    for hooked in (False, True):
        with nn.modules.module.register_module_forward_pre_hook(lambda module, _: calls.update([module])) as hook:
            if not hooked:
                hook.remove()
            output = solver.network(f)
            results.append([output, solver(f), *torch.autograd.grad(output.abs().square().sum(), weights)])
    assert all(calls[layer] for layer in layers_of(solver.network))
    scale = max(float(gradient.norm()) for gradient in results[0][2:])
    assert all(
        (a - b).norm() <= 1e-6 * (b.norm() if i < 2 else scale) for i, (a, b) in enumerate(zip(*results, strict=True))
    )


def test_hooks_see_the_users_fields_and_may_keep_or_change_them():
    (solver, f), seen = fitted("V"), []
    level = solver.network.levels[0]
    level.restriction.register_forward_hook(lambda _, inputs, output: seen.append((inputs[0], output)))
    solver.solve(f)
    restriction = mg.Restriction(level.interpolation)
    assert all(x.shape == (1, 16, 16, 2) and distance(restriction(x), y) < 1e-12 for x, y in seen)
    assert distance(seen[1][0], seen[2][0]) > 0.1
    level.interpolation.register_forward_hook(lambda _, __, output: output.mul_(0))
    symmetric = level.smoother(f, start=level.smoother(f), reverse=True)
    assert distance(solver.network(f), symmetric) < 1e-12 and solver.solve(f).iterations > 30


def test_a_hook_on_the_operator_is_part_of_the_system():
    operator = mg.anderson((8, 8), mass2=1.0)
    solver, f = mg.fit(operator, steps=0), noise(operator)
    with operator.register_forward_hook(lambda _, __, output: 1.1 * output):
        x = solver(f)
    assert residuals(operator, 1.1 * x, f) <= 1.01e-8


def test_backward_hooks_subclasses_and_parametrizations():
    class Doubled(nn.Module):
        def forward(self, weight):
            return 2 * weight

    class Halved(mg.DampedJacobi):
        def forward(self, rhs, start=None, reverse=False):
            return super().forward(rhs) / 2

    (solver, f), calls = fitted("feedforward"), []
    expected, level = solver.network(f), solver.network.levels[0]
    level.smoother = Halved(level.operator)
    nn.utils.parametrize.register_parametrization(level.smoother, "omega", Doubled())
    level.coarser.interpolation.register_full_backward_hook(lambda *_: calls.append(0))
    output = solver.network(f)
    output.abs().sum().backward()
    assert distance(output, expected) < 1e-12 and calls
    assert solver.solve(f).iterations == fitted("feedforward")[0].solve(f).iterations


def test_the_layers_around_a_hook_stay_fast():
    (solver, f), calls = fitted("V"), []
    solver.network.levels[1].smoother.register_forward_hook(lambda *_: calls.append(0))
    with mock.patch.object(fusion.sparse, "sweep_down", wraps=fusion.sparse.sweep_down) as sweeps:
        iterations = solver.solve(f).iterations
    # Python sweeps in each pass only where the hook is. The other layers are recorded once, and replayed.
    assert len(calls) == 2 * iterations and sweeps.call_count == iterations + 4
