"""Independent references and small problems for the tests."""

from contextlib import contextmanager
from functools import cache

import numpy as np
import torch

import torchmg as mg
from torchmg.solving.preconditioned import PreconditionedOperator


def randn(*shape, dtype=torch.complex128, seed=0):
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(seed))


def noise(operator, *batch, seed=0):
    return randn(*batch, *operator.field_shape, dtype=operator.dtype, seed=seed)


@cache
def laplacian(shape=(16, 16), group="su2", delta_m2=1e-4, seed=0):
    return mg.covariant_laplacian(mg.heatbath(shape, group=group, beta=1.0, seed=seed, sweeps=4), delta_m2=delta_m2)


@cache
def solver(steps=0, **options):
    """Shared between tests, which must not change it."""
    return mg.fit(laplacian(), steps=steps, **options)


def pair_of(network):
    return PreconditionedOperator(network, network.operator)


def dense(operator):
    return torch.from_numpy(operator.to_scipy().toarray())


def dense_map(function, operator):
    """The matrix of a linear map on an operator's fields."""
    size = int(np.prod(operator.field_shape))
    with torch.no_grad():
        return (
            function(
                torch.eye(size, dtype=torch.promote_types(operator.dtype, torch.float64)).view(
                    size, *operator.field_shape
                )
            )
            .flatten(1)
            .T
        )


def residuals(operator, x, f):
    """‖f - D x‖ / ‖f‖ for each right-hand side, by SciPy in double precision."""
    matrix = operator.to_scipy().astype(complex)
    x, f = (torch.as_tensor(v).numpy(force=True).astype(complex).reshape(-1, matrix.shape[0]).T for v in (x, f))
    return np.linalg.norm(f - matrix @ x, axis=0) / np.linalg.norm(f, axis=0)


def rotate(rotation, field):
    return (rotation @ field[..., None])[..., 0]


def distance(a, b):
    a, b = torch.as_tensor(a).detach(), torch.as_tensor(b).detach()
    return float(torch.linalg.vector_norm(a - b) / torch.linalg.vector_norm(b))


def same_weights(a, b):
    return all(torch.equal(x, y) for x, y in zip(a.parameters(), b.parameters(), strict=True))


def v_cycle(operator, smoother=mg.GaussSeidel, **options):
    """As the manual composes it."""
    interpolation = mg.coarsen(operator, **options)
    if interpolation is None:
        return mg.GaussSeidel(operator)
    coarser = v_cycle(mg.galerkin(operator, interpolation), smoother)
    return mg.Level(operator, smoother(operator), interpolation, coarser)


class Richardson(torch.nn.Module):
    """A user's smoother, in plain torch."""

    def __init__(self, operator):
        super().__init__()
        self.operator, self.omega = operator, torch.nn.Parameter(torch.tensor(0.6))

    def forward(self, rhs, start=None, reverse=False):
        left = rhs if start is None else rhs - self.operator(start)
        return (0 if start is None else start) + self.omega * left / self.operator.diagonal()


@contextmanager
def limited(kind, size):
    """As `ulimit` does."""
    import resource

    before = resource.getrlimit(kind)
    resource.setrlimit(kind, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(kind, before)
