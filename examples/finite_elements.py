"""A finite-element matrix from SciPy: -Δu = 1 on the unit disc, with linear elements on an irregular mesh.

Run it with `python finite_elements.py`.
"""

import numpy as np
import scipy.sparse
from scipy.spatial import Delaunay

import torchmg as mg

INSIDE, ON_THE_RIM = 20_000, 400


def assemble(points: np.ndarray) -> tuple[scipy.sparse.csr_array, np.ndarray]:
    """The stiffness matrix, and the load of a unit source."""
    triangles = Delaunay(points).simplices
    edges = points[np.roll(triangles, 1, axis=1)] - points[np.roll(triangles, 2, axis=1)]  # opposite each corner
    areas = np.abs(np.linalg.det(edges[:, :2])) / 2
    entries = edges @ edges.transpose(0, 2, 1) / (4 * areas[:, None, None])
    rows, columns = np.broadcast_arrays(triangles[:, :, None], triangles[:, None, :])
    stiffness = scipy.sparse.csr_array((entries.ravel(), (rows.ravel(), columns.ravel())))
    return stiffness, np.bincount(triangles.ravel(), areas.repeat(3) / 3)


def main() -> float:
    """Returns the largest error against the exact u = (1 - r²) / 4."""
    random = np.random.default_rng(0)
    radii = np.r_[0.99 * np.sqrt(random.random(INSIDE)), np.ones(ON_THE_RIM)]
    angles = 2 * np.pi * np.r_[random.random(INSIDE), np.arange(ON_THE_RIM) / ON_THE_RIM]
    stiffness, load = assemble(radii[:, None] * np.c_[np.cos(angles), np.sin(angles)])

    solution = mg.solve(stiffness[:INSIDE, :INSIDE], load[:INSIDE])  # u is zero on the rim.
    error = np.abs(solution.x - (1 - radii[:INSIDE] ** 2) / 4).max()
    print(solution.explain(), solution.choice, f"largest error: {error:.1e}", sep="\n")
    return error


if __name__ == "__main__":
    main()
