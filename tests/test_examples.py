"""The examples extend the package from outside it."""

import runpy
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import torchmg as mg
from tests.helpers import dense, dense_map, distance, noise, residuals

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[1]


def test_a_smoother_of_ones_own():
    before, after = runpy.run_path(ROOT / "examples" / "own_smoother.py")["main"]()
    assert after <= 0.8 * before


def test_an_operator_of_ones_own():
    example = runpy.run_path(ROOT / "examples" / "own_operator.py")
    iterations, derivative, exact = example["main"]()
    assert iterations <= 20 and derivative == pytest.approx(exact, rel=1e-6)
    operator = example["MagneticTriangles"](24, 1, 0.0)
    assert distance(dense(operator.entries()), dense_map(operator, operator)) < 1e-14
    # In a weak field the lowest level is Landau's, which on this lattice is √3 times the flux of a cell.
    assert float(mg.lowest_modes(operator, 1).values) == pytest.approx(3**0.5 * 2 * torch.pi / 24**2, rel=0.01)


def test_lightnings_command_line(tmp_path):
    command = [sys.executable, ROOT / "examples" / "train_with_cli.py", "fit", "--trainer.max_steps=40"]
    command[3:3] = ["--config", ROOT / "configs" / "lightning_cli.yaml"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    (path,) = tmp_path.rglob("best.ckpt")
    solver = mg.load(path)
    solution = solver.solve(f := noise(solver.operator))
    assert residuals(solver.operator, solution.x, f) <= 1e-8
    assert solution.iterations < mg.fit(solver.operator, steps=0).solve(f).iterations
    assert mg.MultigridModule.load_from_checkpoint(path).options.learning_rate == 0.1
