"""Matrices as people assemble them, each with what a direct method needs to check a solution."""

import numpy as np
import scipy.ndimage
import scipy.sparse as sp
import scipy.sparse.linalg
import scipy.spatial

import torchmg as mg
from experiments.springs import Solid


def laplacian_of(weights):
    weights = sp.csr_array(weights + weights.T)
    return (sp.diags_array(weights.sum(axis=1)) - weights).tocsr()


def grid(side, rng=None):
    """The Neumann Laplacian of a square, with random conductances if there is a generator."""
    line = sp.diags_array([1.0], offsets=[1], shape=(side, side))
    weights = sp.kronsum(line, line, "csr")
    weights.data = weights.data if rng is None else rng.uniform(0.5, 2, weights.nnz)
    return laplacian_of(weights)


def regions(side, weak, seed, levels=3):
    """The Neumann Laplacian of a square that is cut into patches, between which the conductance is `weak`."""
    height = scipy.ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(side, side)), side / 12)
    level = np.digitize(height, np.quantile(height, np.arange(1, levels) / levels)).ravel()
    weights = sp.triu(-grid(side), 1, "coo")
    weights.data = np.where(level[weights.row] == level[weights.col], 1.0, weak)
    return laplacian_of(weights)


def wells(side, depth):
    """Diffusion in a smooth landscape of four wells, whose barriers conduct `depth` times as well as their floors."""
    hills = np.add.outer(*[np.cos(np.linspace(0, 2 * np.pi, side)) ** 2] * 2).ravel()
    weights = sp.triu(-grid(side), 1, "coo")
    weights.data = depth ** ((hills[weights.row] + hills[weights.col]) / 2)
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


def springs(side, share=0.75, seed=0, held=True):
    """A plane amorphous solid of stiff and soft springs, which is held at one edge or free."""
    solid = Solid.random(side, 2, share, seed)
    free = solid.unknowns_of(solid.points[:, 0] > (0.5 if held else -1))
    return solid.matrix()[free][:, free]


def frame(elements):
    """A clamped beam that stretches and bends, with three unknowns at each node."""
    h, local = 1 / elements, np.zeros((6, 6))
    bending = [[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]]
    local[np.ix_([0, 3], [0, 3])] = np.array([[1, -1], [-1, 1]]) * 100 / h
    local[np.ix_([1, 2, 4, 5], [1, 2, 4, 5])] = np.array(bending) * np.outer([1, h, 1, h], [1, h, 1, h]) / h**3
    places = 3 * np.arange(elements)[:, None] + np.arange(6)
    rows, columns = np.broadcast_arrays(places[:, :, None], places[:, None])
    matrix = sp.csr_array((np.tile(local.ravel(), elements), (rows.ravel(), columns.ravel())))[3:-3, 3:-3]
    matrix.eliminate_zeros()
    return matrix


def printed(matrix, digits):
    result = matrix.copy()
    result.data = np.array([float(f"{value:.{digits}g}") for value in matrix.data])
    return result


def error(x, expected):
    return np.linalg.norm(np.asarray(x) - expected) / np.linalg.norm(expected)


def exact_solution(matrix, rhs):
    """SuperLU's solution, refined in extended precision until each entry is as right as a double can be."""
    is_complex = np.iscomplexobj(matrix.data) or np.iscomplexobj(rhs)
    double, long = (np.complex128, np.clongdouble) if is_complex else (np.float64, np.longdouble)
    factor = scipy.sparse.linalg.splu(sp.csc_array(matrix).astype(double))
    wide = sp.csr_array(matrix).astype(long)
    x = np.zeros(np.shape(rhs), long)
    for _ in range(6):
        x += factor.solve((rhs - wide @ x).astype(double))
    return x.astype(double)


def charged_with_drift(shape=(24, 24), mu=0.1):
    """A covariant Laplacian whose hops along the last axis carry exp(±μ), as a stencil."""
    links = mg.heatbath(shape, group="u1", beta=4.0, sweeps=10)
    blocks = {(0, 0): 2 + 2 * np.cosh(mu) - mg.epsilon0(links) + 1e-3}
    for axis, step in enumerate([(1, 0), (0, 1)]):
        blocks[step] = -np.exp(mu * axis) * links[axis]
        blocks[-step[0], -step[1]] = -np.exp(-mu * axis) * links[axis].roll(1, axis).mH
    return mg.stencil(blocks)
