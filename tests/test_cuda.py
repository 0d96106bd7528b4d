"""These run only where there is a GPU."""

import pytest
import torch

import torchmg as mg
from tests.device import scenarios
from tests.helpers import distance, laplacian, noise, residuals
from torchmg.cli import main

pytestmark = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")


@pytest.mark.parametrize("group", ["u1", "su2", "su3"])
def test_fit_solve_and_save_on_the_gpu(tmp_path, group):
    operator = laplacian((32, 32), group)
    solver, f = mg.fit(mg.covariant_laplacian(operator.links.cuda(), delta_m2=1e-4), steps=30), noise(operator, 3)
    solution = solver.solve(f.cuda())
    assert solution.x.is_cuda and solution.iterations <= 16
    assert residuals(solver.operator, solution.x, f).max() <= 1e-8
    solver.save(tmp_path / "s")
    assert distance(mg.load(tmp_path / "s").network(f), solver.network(f.cuda()).cpu()) < 1e-8


@pytest.mark.parametrize("make", [mg.wilson, mg.staggered])
def test_fermions_on_the_gpu(make):
    operator = make(mg.heatbath((64, 64), group="u1", beta=6.0, sweeps=20).cuda(), mass=0.01)
    f = mg.source(operator)
    solution = mg.fit(operator, steps=5).solve(f)
    assert solution.x.is_cuda and solution.iterations <= 20 and residuals(operator, solution.x, f).max() <= 1e-8


@pytest.mark.parametrize("model", ["o3", "cp2", "su3", "su2-gauge"])
def test_the_gpu_makes_the_same_chain(model):
    runs = [mg.sample(model, (8, 8), beta=2.0, cycles=3, warm_up=2, device=device) for device in ("cpu", "cuda")]
    assert runs[1].fields.is_cuda and distance(runs[1].fields.cpu(), runs[0].fields) < 1e-9


def test_every_kernel_on_the_gpu():
    assert main(["check", "--device", "cuda"]) == 0


@pytest.mark.filterwarnings("error:.*torch back end")
@pytest.mark.parametrize("name", scenarios.SCENARIOS)
def test_a_scenario_on_the_gpu(name, tmp_path, monkeypatch):
    results = []
    for device in ("cuda", "cpu"):
        (tmp_path / device).mkdir()
        monkeypatch.chdir(tmp_path / device)
        results.append(scenarios.SCENARIOS[name][0](device))
    scenarios.compare(*results, "cuda")
