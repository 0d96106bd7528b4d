"""Cost functionals. The network's output for ξ is O = ξ + network(-D ξ), the error after one pass; its target is 0."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchmg import sparse
from torchmg.krylov.problem import Map
from torchmg.solving.preconditioned import PreconditionedOperator
from torchmg.split import WHOLE, Split

SWEEPS, PASSES = 3, 2
"""The sweeps and the passes of the network that fresh noise goes through before it joins the pool of errors."""


@dataclass(frozen=True)
class EnergyLoss:
    """The loss for a Hermitian positive operator, in the norm that CG minimises."""

    network: Map
    operator: Map
    splitting: sparse.Splitting | None = None
    split: Split = WHOLE

    def white(self, noise: Tensor) -> Tensor:
        """‖ρξ‖² / ‖ξ‖², which estimates the paper's E = tr ρρ† per unknown."""
        output = self.after_pass(noise)
        return torch.div(*self.split.sums(sparse.dot(output, output).sum(), sparse.dot(noise, noise).sum()))

    def slow(self, errors: Tensor) -> tuple[Tensor, Tensor]:
        """The mean of (O, D O) / (ξ, D ξ), and the outputs at unit size per site, to be the next inputs."""
        before, output = self._size_and_output(errors)
        after = self.size(output)
        # A network that is exact leaves nothing, and rounding can leave a negative energy.
        loss = (after / before.where((before > 0) & (after > 0), torch.inf)).mean()
        return loss, normalised(output.detach(), after.detach() / self.split.size)

    @torch.no_grad()
    def aged(self, noise: Tensor, passes: int = PASSES) -> Tensor:
        """Noise without the part that the network already removes, from which it would learn nothing."""
        for _ in range(SWEEPS if self.splitting else 0):
            noise = sparse.sweep_up(self.splitting, sparse.zeros_like(noise), noise)  # type: ignore[arg-type]
        for _ in range(passes):
            noise = self.after_pass(noise)
        return normalised(noise, self.size(noise) / self.split.size)

    def after_pass(self, errors: Tensor) -> Tensor:
        return sparse.subtract(errors, self.network(self.operator(errors)))

    def size(self, errors: Tensor) -> Tensor:
        return self.split.sum(sparse.energy(self.operator, errors)[0])

    def _size_and_output(self, errors: Tensor) -> tuple[Tensor, Tensor]:
        before, images = sparse.energy(self.operator, errors)
        return self.split.sum(before), sparse.subtract(errors, self.network(images))


class ResidualLoss(EnergyLoss):
    """The loss for any other operator, in the norm that GCR minimises: ‖D O‖² / ‖D ξ‖². Its pool holds the D ξ."""

    def after_pass(self, errors: Tensor) -> Tensor:
        return sparse.subtract(errors, self.operator(self.network(errors)))

    def size(self, errors: Tensor) -> Tensor:
        return self.split.sum(sparse.dot(errors, errors))

    def _size_and_output(self, errors: Tensor) -> tuple[Tensor, Tensor]:
        return self.size(errors), self.after_pass(errors)


def loss_of(preconditioned: PreconditionedOperator, *, sweeps: bool = True) -> EnergyLoss:
    """The loss for the present weights, on the vectors of the operator that is iterated on."""
    operator = preconditioned.iterated
    with torch.no_grad():
        times, hermitian = operator.action(preconditioned.dtype).times, operator.is_hermitian()
        matrix = (
            operator.matrix(preconditioned.dtype)
            if sweeps and hermitian and operator.has_entries and not operator.split
            else None
        )
    splitting = sparse.Splitting.of(matrix) if matrix and matrix.pattern.colours else None
    return (EnergyLoss if hermitian else ResidualLoss)(preconditioned.cycle(), times, splitting, operator.split)


def normalised(vectors: Tensor, sizes: Tensor) -> Tensor:
    return sparse.scale(vectors, (len(vectors) / sizes).sqrt().where(sizes > 0, 0))
