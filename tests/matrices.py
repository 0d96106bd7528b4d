"""Matrices as people assemble them, each with what a direct method needs to check a solution."""

import numpy as np
import scipy.sparse as sp
import scipy.spatial


def laplacian_of(weights):
    weights = sp.csr_array(weights + weights.T)
    return (sp.diags_array(weights.sum(axis=1)) - weights).tocsr()


def grid(side, rng=None):
    """The Neumann Laplacian of a square, with random conductances if there is a generator."""
    line = sp.diags_array([1.0], offsets=[1], shape=(side, side))
    weights = sp.kronsum(line, line, "csr")
    weights.data = weights.data if rng is None else rng.uniform(0.5, 2, weights.nnz)
    return laplacian_of(weights)


def edge(side):
    mask = np.ones((side, side))
    mask[1:-1, 1:-1] = 0
    return mask.ravel()


def dirichlet(side, how, rng=None, size=1.0):
    """The square with its edge imposed by a "penalty", by "rows" of the identity, or by "both" rows and columns."""
    matrix, fixed, free = grid(side, rng), sp.diags_array(edge(side)), sp.diags_array(1 - edge(side))
    return sp.csr_array({"penalty": matrix, "rows": free @ matrix, "both": free @ matrix @ free}[how] + size * fixed)


def nearest_neighbours(count, width, rng, neighbours=6):
    """A graph Laplacian with Gaussian weights between points that have outliers."""
    points = rng.standard_t(3, (count, 2))
    distances, others = scipy.spatial.KDTree(points).query(points, neighbours + 1)
    weights = np.exp(-((distances[:, 1:] / width) ** 2) / 2).ravel()
    return laplacian_of(
        sp.csr_array(
            (weights * (weights > 1e-300), (np.arange(count).repeat(neighbours), others[:, 1:].ravel())), (count, count)
        )
    )


def truss(side, origin=0.0, unit=1.0):
    """A free plane body of springs along the edges and diagonals of a square grid, and its rigid motions as columns."""
    numbers, places = np.arange(side**2).reshape(side, side), np.indices((side, side)).reshape(2, -1).T * 1.0
    ends = [(numbers[:-1], numbers[1:]), (numbers[:, :-1], numbers[:, 1:])]
    ends += [(numbers[:-1, :-1], numbers[1:, 1:]), (numbers[1:, :-1], numbers[:-1, 1:])]
    a, b = (np.concatenate([pair[end].ravel() for pair in ends]) for end in (0, 1))
    along = (places[b] - places[a]) / np.linalg.norm(places[b] - places[a], axis=1, keepdims=True)
    columns, rows = np.c_[2 * a, 2 * a + 1, 2 * b, 2 * b + 1].ravel(), np.arange(len(a)).repeat(4)
    stretch = sp.csr_array((np.c_[-along, along].ravel(), (rows, columns)))
    x, y = (unit * places + origin).T
    return (stretch.T @ stretch).tocsr(), np.c_[np.tile(np.eye(2), (side**2, 1)), np.c_[-y, x].ravel()]


def printed(matrix, digits):
    result = matrix.copy()
    result.data = np.array([float(f"{value:.{digits}g}") for value in matrix.data])
    return result


def error(x, expected):
    return np.linalg.norm(np.asarray(x) - expected) / np.linalg.norm(expected)
