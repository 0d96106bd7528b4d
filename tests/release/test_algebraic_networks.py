"""The first release chose other coarse points and another order of sites. What it saved still opens."""

import shutil

import pytest
import torch

import torchmg as mg
from tests.helpers import distance, noise, residuals
from tests.release.algebraic_fixtures import CASES, VERSION_1_ALGEBRAIC, image, shuffled
from torchmg.operators import entries

SAVED = torch.load(VERSION_1_ALGEBRAIC / "state_dicts.pt", weights_only=True)


@pytest.fixture(autouse=True)
def reordered_like_large_matrices(monkeypatch):
    monkeypatch.setattr(entries, "CACHED_SITES", 0)


@pytest.mark.parametrize("name", CASES)
def test_a_state_dict_loads_into_a_solver_that_is_built_again(name):
    (make, options), (state, expected) = CASES[name], SAVED[name]
    solver = mg.fit(make(), steps=0, **options)
    assert distance(image(solver), expected) > 1e-3
    solver.load_state_dict(state)
    assert distance(image(solver), expected) < 1e-4
    f = make()(noise(solver.operator))
    assert residuals(make(), solver.solve(f).x, f) <= 1e-8


def test_it_loads_into_a_model_and_can_then_be_saved(tmp_path):
    state, expected = SAVED["shuffled"]
    model = torch.nn.Sequential(mg.fit(shuffled(), steps=0))
    model.load_state_dict({f"0.{key}": value for key, value in state.items()})
    model[0].save(tmp_path / "solver.safetensors")
    assert distance(image(mg.load(tmp_path / "solver.safetensors")), expected) < 1e-4
    again = mg.fit(shuffled(), steps=0)
    again.load_state_dict(model[0].state_dict())
    assert distance(image(again), expected) < 1e-4


def test_that_of_another_matrix_is_refused_and_changes_nothing():
    solver = mg.fit(shuffled(8), steps=0)
    before = image(solver)
    with pytest.raises(mg.InputError, match="size mismatch"):
        solver.load_state_dict(SAVED["shuffled"][0])
    assert torch.equal(image(solver), before)


def test_a_saved_solver_is_updated_and_its_training_goes_on(tmp_path):
    path, seen = shutil.copy(VERSION_1_ALGEBRAIC / "solver.ckpt", tmp_path), []
    D, old = mg.as_operator(1.01 * shuffled()), mg.load(path)
    assert not D.layout.stores_like(old.operator.layout)
    same = shuffled()
    same.data = old.operator.to_scipy()[same.tocoo().coords]  # Another processor may round its entries differently.
    resumed = mg.fit(same, steps=21, checkpoint=path, progress=lambda done, _: seen.append(done))
    for solver in (old.update(D), resumed):
        assert residuals(solver.operator, solver.solve(f := noise(D)).x, f) <= 1e-8
    assert seen == [21]
