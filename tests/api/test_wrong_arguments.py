"""The slips of a first try get an error that names them."""

import inspect

import pytest
import torch

import torchmg as mg
from tests.helpers import laplacian, solver

FUNCTIONS = [name for name in mg.__all__ if name.islower() and "load" not in name]
REQUIRED = {"k": 1, "mass": 0.1, "path": "unwritten.npy"}


@pytest.mark.parametrize("name", [*FUNCTIONS, "Solver", "MultigridModule", "NoiseDataModule", "EnsembleDataModule"])
@pytest.mark.parametrize("junk", [object(), None, [[1.0], [2.0, 3.0]]], ids=["object", "none", "ragged"])
def test_junk_as_the_first_argument(name, junk):
    _, *others = inspect.signature(getattr(mg, name)).parameters.values()
    required = [p.name for p in others if p.default is p.empty and p.kind is not p.VAR_KEYWORD]
    with pytest.raises(mg.InputError):
        getattr(mg, name)(junk, **{key: REQUIRED.get(key, 1) for key in required})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mg.convergence(solver()), r"pass its \.network"),
        (lambda: mg.fit(solver()), r"pass its \.operator"),
        (lambda: mg.coarsen(torch.neg), "as_operator"),
        (lambda: mg.as_operator("a.mtx"), "load_matrix"),
        (lambda: mg.fit(laplacian(), progress=True), "progress must be a function"),
        (lambda: mg.heatbath((4, 4), progress=True), "progress must be a function"),
        (lambda: mg.learn([laplacian()], progress=True), "progress must be a function"),
        (lambda: mg.sample(laplacian(), observe="energy"), "observe must be a function"),
    ],
)
def test_the_remedy_is_named(call, message):
    with pytest.raises(mg.InputError, match=message):
        call()


@pytest.mark.parametrize("device", ["gpu", f"cuda:{torch.cuda.device_count()}"])
def test_a_missing_device(device):
    calls = (
        lambda: mg.load("unread", device=device),
        lambda: mg.sample("o3", (4, 4), beta=1, device=device),
        lambda: mg.learn([laplacian()], device=device),
    )
    for call in calls:
        with pytest.raises(mg.InputError, match="no device"):
            call()
