"""What users saved with format version 1 opens, whole, in every release."""

import json
import shutil

import numpy as np
import pytest
import torch

import torchmg as mg
from tests.helpers import distance, laplacian, noise, residuals
from tests.release import fixtures
from tests.release.fixtures import VERSION_1
from torchmg.cli import main

EXPECTED = dict(np.load(VERSION_1 / "expected.npz"))


@pytest.mark.parametrize("name", [*(f"{name}.safetensors" for name in fixtures.SOLVERS), "solver.ckpt"])
def test_solvers(name):
    solver = mg.load(VERSION_1 / name)
    (operator, network), f = fixtures.images(solver), fixtures.probe(solver.operator)
    assert distance(operator, EXPECTED[name][0]) < 1e-12 and distance(network, EXPECTED[name][1]) < 1e-4
    assert residuals(solver.operator, solver.solve(f).x, f) <= 1e-8


@pytest.mark.parametrize("name", ["learner.safetensors", "learner.ckpt"])
def test_learners(name):
    learner = mg.Learner.load(VERSION_1 / name)
    assert distance(torch.nn.utils.parameters_to_vector(learner.parameters()), EXPECTED["weights"]) == 0
    # The weights keep their meaning only while the learner is given the same terms.
    operator = laplacian((64, 64), delta_m2=1e-6)
    counts = [mg.fit(operator, steps=0, learner=x).solve(noise(operator)).iterations for x in (learner, None)]
    assert counts[0] <= 0.85 * counts[1]


def test_runs_go_on(tmp_path, capsys):
    folder, seen = shutil.copytree(VERSION_1, tmp_path / "copy"), []
    operator, progress = mg.load(folder / "solver.ckpt").operator, {"progress": lambda done, _: seen.append(done)}
    mg.fit(operator, steps=21, checkpoint=folder / "solver.ckpt", **progress)
    mg.learn(
        [operator],
        start=mg.Learner(width=16, descents=2, layers=4),
        steps=21,
        learning_rate=0.01,
        checkpoint=folder / "learner.ckpt",
        **progress,
    )
    energy = mg.sample(**fixtures.SPINS, cycles=4, checkpoint=folder / "samples.pt", **progress).energy
    assert seen == [21, 21, 6] and distance(energy[:3], EXPECTED["energy"]) == 0
    assert main(["solve", f"{folder}/links.npy", "--mass2", "1", "--output", f"{folder}/solutions", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["already_done"] == 1
