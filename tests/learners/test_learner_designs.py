"""The direct learner, which its first solve checks, and the learner for Wilson fermions."""

import pytest
import torch

import torchmg as mg
from tests.helpers import distance, laplacian, noise, residuals, same_weights
from torchmg import sparse
from torchmg.runtime import inputs
from torchmg.setup.coarsening.wilson_learned import filtered

pytestmark = pytest.mark.filterwarnings("ignore:::pytorch_lightning")


def spoiled():
    """It steps up the energy and away from the fit, but not so far that a coarse operator becomes singular."""
    learner = mg.Learner(design="direct")
    learner.direct.output.bias.data.fill_(-2)
    return learner


@pytest.mark.parametrize("group", ["su2", "u1"])
def test_the_pretrained_direct_learners_save_iterations(group):
    operator = laplacian((64, 64), group, 1e-6)
    written, plain = (mg.fit(operator, steps=0, learner=name) for name in (f"{group}-2d-direct", None))
    f, network = noise(operator), written.network
    solution = written.solve(f)
    assert solution.iterations <= plain.solve(f).iterations - 2 and residuals(operator, solution.x, f) <= 1e-8
    assert written.network is network and network.fallback_set_up() is None and not written.fallbacks


def test_direct_learning_on_small_fields_helps_a_larger_one():
    start, operator = mg.Learner(design="direct"), laplacian((32, 32), seed=9)
    learner = mg.learn([laplacian(seed=seed) for seed in range(3)], start=start, steps=40)
    after, before = (mg.fit(operator, steps=0, learner=x).solve(noise(operator)).iterations for x in (learner, start))
    assert after < before


@pytest.mark.parametrize("saved", [False, True])
def test_the_first_solve_discards_what_a_bad_learner_wrote(saved, tmp_path):
    operator = laplacian((32, 32), delta_m2=1e-6)
    solver, f, seen = mg.fit(operator, steps=0, learner=spoiled()), noise(operator), []
    if saved:
        solver.save(tmp_path / "s")
        solver = mg.load(tmp_path / "s")
    assert solver.solve(0 * f).converged and solver.network.written_by == "given"
    solution = solver.solve(f, callback=seen.append)
    assert residuals(operator, solution.x, f) <= 1e-8 and len(seen) == solution.iterations == len(solution.history) - 1
    assert "discarded" in solution.fallbacks[0] and solution.fallbacks == solver.fallbacks
    assert same_weights(solver, mg.fit(operator, steps=0, learner=None))


def test_weights_that_the_user_has_changed_are_never_replaced():
    operator = laplacian((32, 32), delta_m2=1e-6)
    solver = mg.fit(operator, steps=0, learner=spoiled())
    network = solver.network
    network.interpolations[0].weight.data *= 1.01
    assert solver.solve(noise(operator)).iterations > 24 and solver.network is network


def schwinger(seed, side=16):
    return mg.wilson(mg.heatbath((side, side), group="u1", beta=4.0, sweeps=10, seed=seed), mass=-0.05)


def test_a_learned_filter_leaves_lower_vectors_on_an_unseen_field(tmp_path):
    mg.learn([schwinger(0), schwinger(1)], steps=15).save(tmp_path / "l")
    learner, operator = mg.Learner.load(tmp_path / "l"), schwinger(2, 32)
    reduction = operator.reduction(torch.complex128)
    start = operator.noise(4, inputs.generator(0), torch.complex128, operator.evens)
    with torch.no_grad():
        images = [
            reduction.schur(filtered(x.polynomials, reduction, start)) for x in (learner, mg.Learner(design="wilson"))
        ]
    assert sparse.dot(images[0], images[0]).sum() < 0.9 * sparse.dot(images[1], images[1]).sum()
    assert learner.polynomials.smoothers[0].any()
    solver, f = mg.fit(operator, steps=0, learner=learner), noise(operator)
    solution = solver.solve(f)
    assert solver.network.written_by == "given" and residuals(operator, solution.x, f) <= 1e-8
    assert solution.iterations <= mg.fit(operator, steps=0).solve(f).iterations + 3


def test_the_filter_is_the_same_function_in_training_and_in_use():
    operator, weights = schwinger(0), mg.Learner.pretrained("wilson-4d").polynomials
    start = operator.noise(2, inputs.generator(0), torch.complex128, operator.evens)
    trained = filtered(weights, operator.reduction(start.dtype), start)
    with torch.no_grad():
        assert (
            trained.requires_grad
            and distance(filtered(weights, operator.reduction(start.dtype), start), trained) < 1e-9
        )


def test_clover_fermions_take_their_learner_only_when_told_to():
    operator = mg.wilson(mg.heatbath((4, 4, 4, 8), group="su3", beta=6.0, sweeps=10), kappa=0.134, csw=1.769)
    learned, plain, f = mg.fit(operator, steps=0, learner="wilson-4d"), mg.fit(operator, steps=0), noise(operator)
    assert (learned.network.written_by, plain.network.written_by) == ("wilson-4d", None)
    solution = learned.solve(f)
    assert residuals(operator, solution.x, f) <= 1e-8 and solution.iterations <= plain.solve(f).iterations + 3
