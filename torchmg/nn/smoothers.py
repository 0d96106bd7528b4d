"""Local relaxation on one layer."""

import torch
from torch import Tensor, nn

from torchmg import sparse
from torchmg.module import Module, derived
from torchmg.nn.transfer import HasMatrix


class Smoother(Module):
    """Relaxes with the matrix of `operator`, a module that is registered elsewhere."""

    operator: HasMatrix

    def __init__(self, operator: nn.Module) -> None:
        super().__init__()
        self.refer(operator=operator)

    @derived
    def splitting(self, dtype: torch.dtype) -> sparse.Splitting:
        return sparse.Splitting.of(self.operator.matrix(dtype))


class GaussSeidel(Smoother):
    """One sweep through the colours. It has no weights: a learned over-relaxation stays near 1 and gains nothing."""

    def forward(self, residual: Tensor, start: Tensor | None = None) -> Tensor:
        """The reverse sweep, which is the adjoint of `with_remainder`."""
        return sparse.sweep_up(self.splitting(residual.dtype), residual, start)

    def with_remainder(self, residual: Tensor) -> tuple[Tensor, Tensor]:
        """The correction from zero and the residual after it, both without the last colour, where none remains."""
        correction, remainder = sparse.sweep_down(self.splitting(residual.dtype), residual)
        return correction[: len(remainder)], remainder


class Exact(Smoother):
    """The dense inverse, for a small last layer."""

    @derived
    def inverse(self, dtype: torch.dtype) -> sparse.BlockMatrix:
        matrix = self.operator.matrix(dtype)
        dense = sparse.parts.within_groups(matrix, matrix.pattern.height)
        inverse = torch.linalg.inv_ex(dense.to(torch.complex128) if matrix.hermitian else dense).inverse
        return sparse.parts.from_groups(inverse.to(dtype), matrix.block_shape[0])

    def forward(self, residual: Tensor) -> Tensor:
        return sparse.multiply(self.inverse(residual.dtype), residual)


class DampedJacobi(Smoother):
    """δξ = ω d⁻¹ r, where d is the diagonal of the layer's operator and `omega` is learned."""

    def __init__(self, operator: nn.Module, omega: Tensor) -> None:
        super().__init__(operator)
        self.omega = nn.Parameter(omega)

    @derived
    def damping(self) -> Tensor:
        return self.omega

    @derived
    def splitting(self, dtype: torch.dtype) -> sparse.Splitting:
        matrix = self.operator.matrix(dtype)
        pivots = matrix.diagonal() * self.damping().reciprocal().to(dtype.to_real())
        pattern = sparse.diagonal_pattern(matrix.pattern.height)
        return sparse.Splitting.of(sparse.BlockMatrix(pattern, pivots, matrix.quaternion, hermitian=True))

    def forward(self, residual: Tensor) -> Tensor:
        return sparse.sweep_up(self.splitting(residual.dtype), residual)

    def with_remainder(self, residual: Tensor) -> tuple[Tensor, Tensor]:
        """The correction, and the residual after it."""
        correction = self(residual)
        return correction, sparse.residual(self.operator.matrix(residual.dtype), correction, residual)
