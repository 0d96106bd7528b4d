"""The network of the paper's section 6: every layer is connected straight to the fundamental lattice."""

from dataclasses import asdict
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchmg import sparse
from torchmg.module import Module, restored
from torchmg.nn import saved
from torchmg.nn.architecture import Architecture
from torchmg.nn.network import Network
from torchmg.nn.smoothers import GaussSeidel
from torchmg.nn.transfer import CoarseOperator, Interpolation, Restriction
from torchmg.operators import Operator


class UnigridLevel(Module):
    """One sweep through layer j, whose kernels A^[0j] reach the fundamental lattice.

    Updating ξ at each x in turn, δξ = A_x d_x⁻¹ A_x† r, is a Gauss-Seidel sweep on D_j = A† D A, and is done as one.
    """

    def __init__(self, operator: Operator, kernel: sparse.BlockMatrix, colours: tuple[int, ...]) -> None:
        super().__init__()
        self.interpolation = Interpolation(kernel)
        self.restriction = Restriction(self.interpolation)
        self.coarse_operator = CoarseOperator(operator, self.interpolation, colours)
        self.smoother = GaussSeidel(self.coarse_operator)

    def forward(self, residual: Tensor, correction: Tensor) -> Tensor:
        return self.interpolation(self.smoother(self.restriction(residual)), add=correction)


class Unigrid(Network):
    """One sweep through each layer, starting with the fundamental lattice. `levels[j - 1]` is layer j."""

    def __init__(
        self, operator: Operator, kernels: list[tuple[sparse.BlockMatrix, tuple[int, ...]]], precision: torch.dtype
    ) -> None:
        super().__init__(operator, Architecture("unigrid"), precision)
        self.smoother = GaussSeidel(operator)
        self.levels: Any = nn.ModuleList(UnigridLevel(operator, *kernel) for kernel in kernels)
        # The last kernel is the lowest mode, which an optimiser's noise would only spoil.
        self.levels[-1:].requires_grad_(False)

    def correct(self, residual: Tensor) -> Tensor:
        matrix, correction = self.operator.matrix(residual.dtype), self.smoother(residual)
        for level in self.levels:
            correction = level(sparse.residual(matrix, correction, residual), correction)
        return correction

    def smooth_vectors(self) -> Tensor:
        if not self.levels:
            return super().smooth_vectors()
        last = self.levels[-1].interpolation
        blocks = restored(last.weight.detach())
        units = torch.eye(last.matrix(blocks.dtype).block_shape[1], blocks.shape[2], device=blocks.device)
        return last(units.to(blocks.dtype).repeat(last.pattern.width, 1, 1))

    def interpolate(self, layer: int, vectors: Tensor) -> Tensor:
        return self.levels[layer - 1].interpolation(vectors) if layer else vectors

    def fundamental_kernels(self, dtype: torch.dtype) -> list[tuple[sparse.BlockMatrix, tuple[int, ...]]]:
        return [(level.interpolation.matrix(dtype), level.coarse_operator.colours) for level in self.levels]

    @torch.no_grad()
    def step_sizes(self) -> dict[nn.Parameter, float]:
        """A wide kernel has little energy, so it tolerates little noise."""

        def energy(layer: Any) -> float:
            return float(layer.matrix(self.dtype).diagonal()[:, 0, 0].real.mean())

        sizes = super().step_sizes()
        for level in self.levels[:-1]:
            sizes[level.interpolation.weight] *= energy(level.coarse_operator) / energy(self.operator)
        return sizes

    @torch.no_grad()
    def layer_table(self) -> list[dict[str, int]]:
        fine = self.operator.matrix(self.operator.dtype).pattern
        rows = [self._table_row(fine, self.smoother)]
        for level in self.levels:
            patterns = sparse.galerkin_patterns(fine, level.interpolation.pattern, level.coarse_operator.colours)
            rows.append(self._table_row(patterns[1], level))
        return rows

    def describe(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        tensors: dict[str, Tensor] = {}
        for j, level in enumerate(self.levels):
            tensors |= saved.kernel_tensors(j, level.interpolation)
        colours = [list(level.coarse_operator.colours) for level in self.levels]
        return {**asdict(self.architecture), "colours": colours, "bits": torch.finfo(self.dtype).bits}, tensors

    @classmethod
    def restore(cls, operator: Operator, settings: dict[str, Any], tensors: dict[str, Tensor]) -> Self:
        dtype, fine = saved.saved_dtype(operator, settings), operator.matrix(operator.dtype)
        kernels = [
            (saved.checked_kernel(j, tensors, colours, fine, dtype)[0], tuple(colours))
            for j, colours in enumerate(settings["colours"])
        ]
        return cls(operator, kernels, dtype)
