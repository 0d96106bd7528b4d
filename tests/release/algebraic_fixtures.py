"""Writes a release's files of algebraic networks: `python -m tests.release.algebraic_fixtures FOLDER`.

A `state_dict` comes without a solver file here, as it does for a user who builds the solver again with `fit`.
"""

import sys
from pathlib import Path

import numpy as np
import scipy.sparse
import torch

import torchmg as mg

VERSION_1_ALGEBRAIC = Path(__file__).with_name("version_1_algebraic")


def poisson(side=9):
    line = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    return scipy.sparse.csr_array(scipy.sparse.kronsum(line, line))


def shuffled(side=9):
    matrix = mg.conductance((side, side), disorder=2, mass2=1e-2).to_scipy()
    order = np.argsort(np.sin(np.arange(side**2) ** 2.0))
    return matrix[order][:, order]


def with_three_vectors(side=7):
    places = np.indices((side, side)).reshape(2, -1) / side
    vectors = [np.tile([1.0, 0], side**2), np.tile([0, 1.0], side**2), np.stack([-places[1], places[0]], 1).ravel()]
    matrix = scipy.sparse.kron(poisson(side), [[2, 0.5], [0.5, 1]], "csr")
    return mg.as_operator(matrix, block_size=2, near_null=np.array(vectors))


CASES = {
    "poisson": (lambda: mg.as_operator(poisson()), {}),
    "shuffled": (lambda: mg.as_operator(shuffled()), {}),
    "blocks": (with_three_vectors, {}),
    "searched": (lambda: mg.as_operator(mg.spin_glass((9, 9), mass2=0.0).to_scipy()), {"cycle": "W"}),
    "quaternions": (lambda: mg.covariant_laplacian(mg.hot((6, 5)), mass2=0.0), {"coarsening": "algebraic"}),
    "singular": (lambda: mg.conductance((8, 8), disorder=2), {}),
    "free_weights": (lambda: mg.as_operator(shuffled(7)), {"method": "feedforward", "tied": False}),
    "unigrid": (lambda: mg.as_operator(shuffled(7)), {"method": "unigrid"}),
}


@torch.no_grad()
def image(solver):
    shape = solver.operator.field_shape
    return solver.network(torch.arange(np.prod(shape), dtype=torch.float64).square().sin().view(shape))


def write(folder):
    folder.mkdir()
    saved = {}
    for name, (make, options) in CASES.items():
        solver = mg.fit(make(), steps=0, **options)
        for weight in solver.parameters():
            weight.data *= 1 + 0.05 * torch.arange(1, weight.numel() + 1).sin().view_as(weight)
        saved[name] = solver.state_dict(), image(solver)
    torch.save(saved, folder / "state_dicts.pt")
    mg.fit(mg.as_operator(shuffled()), steps=20, checkpoint=folder / "solver.ckpt")


if __name__ == "__main__":
    write(Path(sys.argv[1]))
