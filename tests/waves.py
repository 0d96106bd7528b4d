"""Helmholtz's equation, discretised in several ways."""

import math
from functools import reduce

import numpy as np
import scipy.sparse
import torch
from scipy.spatial import Delaunay

import torchmg as mg


def wave_numbers(shape, points=10.0, seed=0):
    """k h in a random medium, where the shortest wave has so many points."""
    return 2 * np.pi / points * np.random.default_rng(seed).uniform(0.8, 1, shape)


def sommerfeld(k):
    """Finite volumes, whose walls let waves out."""
    lines = [scipy.sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n)) for n in k.shape[::-1]]
    laplacian = reduce(scipy.sparse.kronsum, [step.T @ step for step in lines]).tocsr()
    walls = 2 * k.ndim - laplacian.diagonal()
    return scipy.sparse.csr_array(laplacian - scipy.sparse.diags_array(k.ravel() * (k.ravel() + 1j * walls)))


def sponge(k, width=6):
    """A stencil between Dirichlet walls, before which waves are absorbed. k is a tensor of two dimensions."""
    depths = [(1 - torch.minimum(torch.arange(n), torch.arange(n).flip(0)) / width).clamp(min=0) for n in k.shape]
    absorption = (depths[0][:, None] ** 2 + depths[1] ** 2).to(k.device)
    hops = dict.fromkeys([(0, 1), (0, -1), (1, 0), (-1, 0)], -k.new_ones(1, 1))
    return mg.stencil({(0, 0): (4 - k**2 * (1 + 1j * absorption))[..., None, None], **hops}, boundary="dirichlet")


def matched_layer(n, width=8, points=10.0):
    """A perfectly matched layer, in the form that is not symmetric."""

    def unstretched(x):
        return scipy.sparse.diags_array(1 / (1 + 2j * np.maximum(1 - np.minimum(x + 1, n - x) / width, 0) ** 2))

    step = scipy.sparse.diags_array([1.0, -1.0], offsets=[0, -1], shape=(n + 1, n))
    line = unstretched(np.arange(n)) @ step.T @ unstretched(np.arange(n + 1) - 0.5) @ step
    return scipy.sparse.csr_array(scipy.sparse.kronsum(line, line) - (2 * np.pi / points) ** 2 * scipy.sparse.eye(n**2))


def elements(n, dimensions=2, points=10.0):
    """Linear elements on an irregular mesh, whose nodes are numbered at random."""
    random, k = np.random.default_rng(0), 2 * np.pi / points
    grid = random.permutation(np.indices((n,) * dimensions).reshape(dimensions, -1).T)
    at_wall = (grid == 0) | (grid == n - 1)
    nodes = grid + random.uniform(-0.3, 0.3, grid.shape) * ~at_wall
    cells = Delaunay(nodes).simplices
    corners = np.concatenate([np.ones((*cells.shape, 1)), nodes[cells]], axis=2)
    volumes = np.abs(np.linalg.det(corners)) / math.factorial(dimensions)
    gradients = np.linalg.inv(corners)[:, 1:]
    mass = (1 + np.eye(dimensions + 1)) / ((dimensions + 1) * (dimensions + 2))
    blocks = volumes[:, None, None] * (gradients.transpose(0, 2, 1) @ gradients - k**2 * mass)
    places = cells.repeat(dimensions + 1, axis=1).ravel(), np.tile(cells, dimensions + 1).ravel()
    inside = scipy.sparse.csr_array((blocks.ravel(), places))
    return scipy.sparse.csr_array(inside - scipy.sparse.diags_array(1j * k * at_wall.sum(axis=1)))


def with_dirichlet_rows(matrix, count):
    """The first rows say u = 0, and their columns stay."""
    is_fixed = np.arange(matrix.shape[0]) < count
    free = scipy.sparse.diags_array(1.0 * ~is_fixed) @ matrix
    return scipy.sparse.csr_array(free + scipy.sparse.diags_array(1.0 * is_fixed))
