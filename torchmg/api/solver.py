"""The solver that `fit` and `load` return."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import torch

from torchmg import inputs, sparse
from torchmg.api import gradients, solving, updating
from torchmg.api.solution import ConvergenceError, Solution
from torchmg.io import solver_file
from torchmg.krylov.cg import conjugate_gradients
from torchmg.krylov.gcr import gcr
from torchmg.krylov.problem import Iteration
from torchmg.krylov.stationary import stationary
from torchmg.module import Module
from torchmg.nn import Network
from torchmg.operators import Operator
from torchmg.storage import files

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator

ITERATIONS: dict[str | None, Iteration] = {"cg": conjugate_gradients, "gcr": gcr, None: stationary}


class Solver(Module):
    """Solves D x = f with a network for D. It is a module, so `.to(device)` moves it, operator included."""

    def __init__(self, network: Network) -> None:
        super().__init__()
        self.network = Network.given(network, "Solver")
        self._tracked: Operator | None = None

    @property
    def operator(self) -> Operator:
        return self._tracked or self.network.operator

    def solve(
        self,
        f: Any,
        *,
        rtol: float | None = None,
        x0: Any = None,
        max_iterations: int = 1000,
        krylov: Literal["auto", "cg", "gcr"] | None = "auto",
        throw: bool = True,
    ) -> Solution:
        """Solve until ‖f - D x‖ ≤ rtol ‖f‖, recomputed from x, holds for each right-hand side.

        x carries gradients to f and to the operator's couplings, at the price of one more solve in the backward pass.

        Args:
            f: Fields `(*batch, *field_shape)`, as a tensor or an array.
            rtol: By default 1e-8, or 1e-5 if both D and f, and therefore x, are single precision.
            x0: Where to start, shaped like f.
            max_iterations: The most passes of the network.
            krylov: "cg" or "gcr" (both flexible), None to iterate the bare network, or "auto", the method that suits D.
            throw: Raise `ConvergenceError` if the tolerance is missed. If False, return the best solution instead.
        """
        iteration = ITERATIONS.get(inputs.choice(krylov, ("auto", *ITERATIONS), "krylov"), self.network.iteration)
        if krylov == "cg" and self.network.iteration is not conjugate_gradients:
            self.operator.check_hermitian()
        speeds = (True,) if self.network.dtype == self.operator.exact_dtype else (True, False)

        def systems(dtype: torch.dtype) -> list:
            return [partial(self.network.full_system, dtype, fast=fast) for fast in speeds]

        def run(rhs: Any, start: Any = None) -> Solution:
            return solving.solve(self.network.operator, systems, iteration, rhs, start, rtol, max_iterations)

        def run_adjoint(rhs: Any) -> Solution:
            solution = run(self.operator.gamma5(rhs))
            return replace(solution, x=self.operator.gamma5(solution.x))

        rhs = self.operator.as_field(f, "f")
        solution = run(rhs, x0)
        if throw and not solution.converged:
            raise ConvergenceError(solution)
        if sparse.needs_gradient(rhs, *self.operator.buffers()):
            return replace(solution, x=gradients.attached(solution.x, rhs, self.operator, run_adjoint))
        return solution

    def update(self, operator: Operator) -> Solver:
        """A solver for a nearby operator on the same lattice or pattern. This one is unchanged.

        A heavier mass keeps the weights. For a lighter mass or slightly changed couplings they are tried on one system,
        and replaced by a new set-up, started from their smooth field, if that needs fewer iterations. An unrelated
        configuration gets a new set-up at once. Each uses the options and the learner that `fit` was given.
        """
        return solver_for(updating.updated(self.network, operator), operator)

    def save(self, path: files.PathLike) -> None:
        """Write the operator and the network as one safetensors file, atomically."""
        solver_file.describe(self.network).write(path)

    def as_scipy(self) -> LinearOperator:
        """The network, in double precision, on flattened fields: `M=` for SciPy's solvers."""
        from scipy.sparse.linalg import LinearOperator

        shape, size = self.operator.field_shape, int(np.prod(self.operator.field_shape))
        dtype = np.dtype(complex if self.operator.dtype.is_complex else float)

        @torch.no_grad()
        def apply(columns: np.ndarray) -> np.ndarray:
            fields = np.asarray(columns, np.result_type(columns, dtype)).reshape(size, -1).T.reshape(-1, *shape)
            return self.network(fields).numpy(force=True).reshape(-1, size).T

        adjoint = apply if self.network.hermitian else None
        return LinearOperator((size, size), matvec=apply, matmat=apply, rmatvec=adjoint, rmatmat=adjoint, dtype=dtype)

    def __repr__(self) -> str:
        layers, bits = self.network.layer_table(), torch.finfo(self.network.dtype).bits
        rows = [("layer", "sites", "blocks/site", "colours", "weights")]
        for j, layer in enumerate(layers):
            density = layer["blocks"] / layer["sites"]
            rows.append(
                (str(j), f"{layer['sites']:,}", f"{density:.1f}", str(layer["colours"]), f"{layer['weights']:,}")
            )
        complexity = sum(layer["blocks"] for layer in layers) / layers[0]["blocks"]
        author = f", written by the {name} learner" if (name := self.network.written_by) else ""
        return "\n".join(
            [
                f"Solver: {self.network.extra_repr()}, {bits}-bit{author}, for {self.operator!r}",
                *(
                    "".join(cell.rjust(width) for cell, width in zip(row, (5, 12, 13, 9, 13), strict=True))
                    for row in rows
                ),
                f"operator complexity {complexity:.2f}",
            ]
        )


def solver_for(network: Network, operator: Operator) -> Solver:
    """The network's operator is a constant; gradients go through a twin of the one that the user gave."""
    solver = Solver(network)
    if any(tensor.requires_grad for tensor in operator.buffers()):
        solver._tracked = operator.with_mass(operator.mass2, operator.epsilon0)
    return solver


def load(path: files.PathLike, *, device: torch.device | str = "cpu") -> Solver:
    """The solver in a file written by `Solver.save`, or in a Lightning checkpoint of a `MultigridModule`."""
    device = inputs.device(device)
    return Solver(solver_file.load(path)).to(device)
