"""Writes `state_dict`s of the second release, whose layers its set-up chose and which do not record them.

Run `python -m tests.release.chosen_fixtures FILE` with that release. The file never changes.
"""

import sys
from pathlib import Path

import scipy.sparse
import torch

import torchmg as mg
from tests import matrices
from tests.release import fixtures

VERSION_5_CHOSEN = Path(__file__).with_name("version_5_chosen.pt")


def chain():
    """Plain CG needs as many steps as it has sites."""
    return scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(1500, 1500))


def network(seed):
    return mg.conductance((12, 12), disorder=3, mass2=0.01, seed=seed).to_scipy()


def used(solver):
    solver.solve(fixtures.probe(solver.operator))
    return solver


# How the solver is built, and what is then done with it before it is saved.
CASES = {
    "many solves": (lambda: mg.fit(chain(), solves=100), used),
    "set up within a solve": (lambda: mg.fit(chain(), solves=1), used),
    "plain": (lambda: mg.fit(matrices.dirichlet(8, "rows"), solves=1), used),
    "algebraic": (lambda: mg.fit(matrices.dirichlet(12, "rows"), steps=0), used),
    "other couplings": (lambda: mg.fit(network(0), steps=0), lambda _: mg.fit(network(1), steps=0)),
    "updated": (
        lambda: mg.fit(fixtures.medium(), steps=0),
        lambda s: s.update(mg.percolation((6, 6), p=0.9, mass2=1e-4, seed=3)),
    ),
}


@torch.no_grad()
def write(path):
    saved = {}
    for name, (make, use) in CASES.items():
        solver = use(make())
        for weight in solver.parameters():
            weight.mul_(1 + 0.05 * torch.arange(1, weight.numel() + 1).sin().view_as(weight))
        saved[name] = solver.state_dict(), torch.from_numpy(fixtures.images(solver))
    torch.save(saved, path)


if __name__ == "__main__":
    write(Path(sys.argv[1]))
