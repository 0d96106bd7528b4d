"""A lattice operator of your own, given by a coefficient for each offset: the nine-point Laplacian with a mass.

Run it with `python own_stencil.py`.
"""

import math
from itertools import product

import torch

import torchmg as mg

SIDE, MASS2 = 128, 1e-4


def main() -> float:
    """Returns the relative error for a plane wave, whose solution is known."""
    by_distance = [10 / 3 + MASS2, -2 / 3, -1 / 6]  # The site itself, its nearest neighbours, and the diagonal ones.
    blocks = {(dx, dy): by_distance[abs(dx) + abs(dy)] for dx, dy in product((-1, 0, 1), repeat=2)}
    D = mg.stencil(blocks, shape=(SIDE, SIDE))
    solver = mg.fit(D, steps=0)

    k = 2 * math.pi / SIDE
    wave = torch.cos(k * torch.arange(SIDE, dtype=torch.float64))[:, None, None].expand(SIDE, SIDE, 1)
    solution, exact = solver.solve(wave), wave / (2 - 2 * math.cos(k) + MASS2)
    error = float((solution.x - exact).norm() / exact.norm())
    print(solver, solution.explain(), f"error against the closed form: {error:.1e}", sep="\n")
    return error


if __name__ == "__main__":
    main()
