"""The connections between neighbouring layers of the multigrid."""

from typing import Protocol

import torch
from torch import Tensor, nn

from torchmg import sparse
from torchmg.module import Module, assembled, derived, restored, stored, with_precision
from torchmg.nn.constraint import Constraint


class HasMatrix(Protocol):
    def matrix(self, dtype: torch.dtype) -> sparse.BlockMatrix: ...


class SmoothField(Module):
    """A smooth field v on a layer and the coarse field c that it is interpolated from, a block per site."""

    fine: Tensor
    coarse: Tensor

    def __init__(self, kernel: sparse.BlockMatrix, fine: Tensor, coarse: Tensor) -> None:
        super().__init__()
        self.pattern, self.quaternion = kernel.pattern, kernel.quaternion
        self.register_buffer("fine", stored(fine))
        self.register_buffer("coarse", stored(coarse))

    def constraint(self, dtype: torch.dtype) -> Constraint:
        with assembled(self.assembly()):  # its own store: this outlasts training steps
            return self._constraint(dtype)

    @derived
    def _constraint(self, dtype: torch.dtype) -> Constraint:
        return Constraint.of(self.pattern, self.quaternion, restored(self.fine, dtype), restored(self.coarse, dtype))


class Stencil(Module):
    """A linear map with a learned block on each entry of a pattern: `weight` is `(entries, rows, columns, 1 or 2)`."""

    def __init__(self, start: sparse.BlockMatrix) -> None:
        super().__init__()
        self.pattern, self.quaternion = start.pattern, start.quaternion
        self.weight = nn.Parameter(stored(start.blocks.detach()))

    @derived
    def matrix(self, dtype: torch.dtype) -> sparse.BlockMatrix:
        return sparse.BlockMatrix(self.pattern, self.blocks(dtype), self.quaternion)

    def blocks(self, dtype: torch.dtype) -> Tensor:
        return restored(self.weight, dtype)

    def forward(self, vectors: Tensor, add: Tensor | None = None, *, rows: int | None = None) -> Tensor:
        """The map, plus `add`: only its first `rows`, or as many as `add` has."""
        matrix = self.matrix(vectors.dtype)
        rows = rows if add is None else len(add)
        return sparse.multiply(matrix if rows is None else matrix.head(rows), vectors, add=add)

    def extra_repr(self) -> str:
        return f"{self.pattern.width} → {self.pattern.height} sites, {self.pattern.entries} blocks"


class Interpolation(Stencil):
    """A, from a layer to the next finer one.

    If it has a `smooth` field and is `constrained`, the weights are projected in each pass so that A reproduces that
    field. Otherwise the noise of the optimiser loses the lowest mode.
    """

    def __init__(
        self, start: sparse.BlockMatrix, smooth: SmoothField | None = None, *, constrained: bool = True
    ) -> None:
        super().__init__(start)
        self.smooth, self.constrained = smooth, constrained

    def blocks(self, dtype: torch.dtype) -> Tensor:
        blocks = super().blocks(dtype)
        return self.smooth.constraint(dtype).project(blocks) if self.smooth and self.constrained else blocks


class Restriction(Module):
    """From a layer to the next coarser one: A†, tied to an `Interpolation`, or a free R that starts from a matrix."""

    interpolation: Interpolation

    def __init__(self, source: Interpolation | sparse.BlockMatrix) -> None:
        super().__init__()
        self.free = Stencil(source) if isinstance(source, sparse.BlockMatrix) else None
        if isinstance(source, Interpolation):
            self.refer(interpolation=source)

    @derived
    def matrix(self, dtype: torch.dtype, sites: int) -> sparse.BlockMatrix:
        if self.free is not None:
            return self.free.matrix(dtype)
        return sparse.adjoint(self.interpolation.matrix(dtype).head(sites))

    def forward(self, residual: Tensor) -> Tensor:
        """A tied restriction also takes a residual whose last rows, being zero, are left out."""
        return sparse.multiply(self.matrix(residual.dtype, len(residual)), residual)


class CoarseOperator(Module):
    """The effective operator A† D A of the next layer, whose rows have these colours."""

    finer: HasMatrix
    interpolation: Interpolation

    def __init__(self, finer: nn.Module, interpolation: Interpolation, colours: tuple[int, ...]) -> None:
        super().__init__()
        self.refer(finer=finer, interpolation=interpolation)
        self.colours = colours

    @derived
    def matrix(self, dtype: torch.dtype) -> sparse.BlockMatrix:
        # Rounding the fundamental operator would shift all its diagonal the same way, by about the lowest eigenvalue.
        exact = dtype if isinstance(self.finer, CoarseOperator) else with_precision(dtype, torch.float64)
        return sparse.galerkin(self.finer.matrix(exact), self.interpolation.matrix(dtype), self.colours)

    def forward(self, vectors: Tensor) -> Tensor:
        return sparse.multiply(self.matrix(vectors.dtype), vectors)
