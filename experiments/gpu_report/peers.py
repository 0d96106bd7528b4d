"""CG on a CSR matrix, as a user of torch or of CuPy would write it.

A Hermitian matrix is preconditioned with its diagonal, if that varies. Any other is solved as A A† y = f with x = A† y,
whose residual is that of x. Each function uploads the system, and gives a call that solves it.
"""

import inspect
from collections.abc import Callable
from importlib import import_module
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.sparse
import torch
from numpy.typing import NDArray
from torch import Tensor

RTOL = 1e-8
MAX_ITERATIONS = 50_000
BETWEEN_TESTS = 10
"""Iterations between two looks at the residual, each of which waits for the GPU."""

Solve: TypeAlias = Callable[[int], tuple[Tensor, int]]
"""From the most iterations to x, which stays on the device, and the iterations that were made."""


class System(NamedTuple):
    matrix: scipy.sparse.csr_array
    adjoint: scipy.sparse.csr_array | None
    inverse_diagonal: NDArray | None
    f: NDArray

    @classmethod
    def of(cls, matrix: scipy.sparse.csr_array, is_hermitian: bool, f: NDArray) -> "System":
        if not is_hermitian:
            return cls(matrix, matrix.conj().T.tocsr(), None, f)
        diagonal = matrix.diagonal()
        return cls(matrix, None, None if np.allclose(diagonal, diagonal[0]) else 1 / diagonal, f)


def torch_cg(system: System, device: torch.device) -> Solve:
    matrix = _torch_csr(system.matrix, device)
    adjoint = None if system.adjoint is None else _torch_csr(system.adjoint, device)
    scales = None if system.inverse_diagonal is None else torch.from_numpy(system.inverse_diagonal).to(device)
    f = torch.from_numpy(system.f).to(device)

    def solve(limit: int) -> tuple[Tensor, int]:
        y = torch.zeros_like(f)
        residual = f.clone()
        direction = f.clone() if scales is None else scales * f
        overlap = torch.vdot(residual, direction)
        goal = RTOL * torch.linalg.vector_norm(f)
        for iteration in range(1, limit + 1):
            image = matrix @ (direction if adjoint is None else adjoint @ direction)
            step = overlap / torch.vdot(direction, image)
            y.addcmul_(step, direction)
            residual.addcmul_(step, image, value=-1)
            if iteration % BETWEEN_TESTS == 0 and torch.linalg.vector_norm(residual) <= goal:
                break
            scaled = residual if scales is None else scales * residual
            before, overlap = overlap, torch.vdot(residual, scaled)
            direction = torch.addcmul(scaled, overlap / before, direction)
        return y if adjoint is None else adjoint @ y, iteration

    return solve


def _torch_csr(matrix: scipy.sparse.csr_array, device: torch.device) -> Tensor:
    arrays = matrix.indptr.astype(np.int32, copy=False), matrix.indices.astype(np.int32, copy=False), matrix.data
    offsets, columns, values = (torch.from_numpy(array).to(device) for array in arrays)
    return torch.sparse_csr_tensor(offsets, columns, values, matrix.shape, device=device, check_invariants=False)


def cupy_cg(system: System, device: torch.device) -> Solve:
    cupy, sparse, linalg = map(import_module, ("cupy", "cupyx.scipy.sparse", "cupyx.scipy.sparse.linalg"))
    matrix = operator = sparse.csr_matrix(system.matrix)
    adjoint = None if system.adjoint is None else sparse.csr_matrix(system.adjoint)
    if adjoint is not None:
        operator = linalg.LinearOperator(matrix.shape, matvec=lambda y: matrix @ (adjoint @ y), dtype=matrix.dtype)
    options: dict[str, object] = {"rtol" if "rtol" in inspect.signature(linalg.cg).parameters else "tol": RTOL}
    if system.inverse_diagonal is not None:
        scales = cupy.asarray(system.inverse_diagonal)
        options["M"] = linalg.LinearOperator(matrix.shape, matvec=lambda r: scales * r, dtype=matrix.dtype)
    f = cupy.asarray(system.f)

    def solve(limit: int) -> tuple[Tensor, int]:
        iterations: list[None] = []
        y, _ = linalg.cg(operator, f, maxiter=limit, callback=lambda _: iterations.append(None), **options)
        return torch.from_dlpack(y if adjoint is None else adjoint @ y), len(iterations)

    return solve
