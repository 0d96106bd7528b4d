"""Writes `state_dict`s of a release: `python -m tests.release.state_fixtures FOLDER`. Old folders never change.

Each case is a solver file, which gives the network's structure, and a `state_dict` with other weights than that file's.
"""

import sys
from pathlib import Path
from unittest import mock

import numpy as np
import torch

import torchmg as mg
from tests.release import fixtures
from tests.release.fixtures import VERSION_1
from torchmg.setup.coarsening import fermions

VERSION_1_STATE = VERSION_1.with_name("version_1_state")


def three_layers(make, cycle):
    with mock.patch.object(fermions, "DENSE", 10):
        return mg.fit(make(mg.hot((8, 8), group="u1"), mass=0.2), steps=0, cycle=cycle, box=2, test_vectors=2)


MORE_SOLVERS = {
    "singular": lambda: mg.fit(mg.conductance((6, 6)), steps=0),
    "k_cycle": lambda: mg.fit(mg.anderson((16, 16), mass2=0.3), steps=0, cycle="K"),
    "tied": lambda: mg.fit(fixtures.medium(), method="feedforward", steps=0),
    "wilson_k": lambda: three_layers(mg.wilson, "K"),
    "wilson_w": lambda: three_layers(mg.wilson, "W"),
    "staggered_k": lambda: three_layers(mg.staggered, "K"),
}


def solver_file(name, folder=VERSION_1_STATE):
    return (folder if name in MORE_SOLVERS else VERSION_1) / f"{name}.safetensors"


@torch.enable_grad()
def tracked_solver():
    """Its operator is built from a tensor that requires a gradient."""
    return mg.fit(mg.medium(fixtures.medium().bonds.clone().add_(1).requires_grad_(), mass2=0.1), steps=0)


@torch.no_grad()
def write(folder):
    folder.mkdir()
    for name, make in MORE_SOLVERS.items():
        make().save(solver_file(name, folder))
    solvers = {name: mg.load(solver_file(name, folder)) for name in (*fixtures.SOLVERS, *MORE_SOLVERS)}
    solvers["tracked"] = tracked_solver()
    expected = {f"{name}.safetensors": fixtures.images(solvers[name]) for name in MORE_SOLVERS}
    for solver in solvers.values():
        for weight in solver.parameters():
            weight.mul_(1 + 0.05 * torch.arange(1, weight.numel() + 1).sin().view_as(weight))
    expected |= {name: fixtures.images(solver) for name, solver in solvers.items()}
    states = {name: solver.state_dict() for name, solver in solvers.items()}
    states["network"] = solvers["vcycle"].network.state_dict()
    states["module"] = mg.MultigridModule(solvers["vcycle"].network).state_dict()
    states["operator"] = solvers["wilson"].operator.state_dict()
    states["learner"] = mg.Learner.load(VERSION_1 / "learner.safetensors").state_dict()
    torch.save(states, folder / "state_dicts.pt")
    np.savez_compressed(folder / "expected.npz", **expected)


if __name__ == "__main__":
    write(Path(sys.argv[1]))
