"""Cost functionals. The network's output for ξ is O = ξ + network(-D ξ), the error after one pass; its target is 0."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchmg import sparse

Pass = Callable[[Tensor], Tensor]
SWEEPS, PASSES = 3, 2


def white_noise_loss(network: Pass, matrix: sparse.BlockMatrix, noise: Tensor) -> Tensor:
    """‖ρξ‖² / ‖ξ‖², which estimates the paper's E = tr ρρ† per unknown."""
    output = sparse.subtract(noise, network(sparse.multiply(matrix, noise)))
    return sparse.dot(output, output).sum() / sparse.dot(noise, noise).sum()


def slow_error_loss(network: Pass, matrix: sparse.BlockMatrix, errors: Tensor) -> tuple[Tensor, Tensor]:
    """The mean of (O, D O) / (ξ, D ξ), and the outputs at unit energy per site, to be the next inputs."""
    before, images = sparse.energy(matrix, errors)
    output = sparse.subtract(errors, network(images))
    after, _ = sparse.energy(matrix, output)
    # A network that is exact leaves nothing, and rounding can leave a negative energy.
    loss = (after / before.where((before > 0) & (after > 0), torch.inf)).mean()
    return loss, sparse.scale(output.detach(), _to_unit_energy(after.detach(), len(errors)))


@torch.no_grad()
def aged(network: Pass, matrix: sparse.BlockMatrix, noise: Tensor) -> Tensor:
    """Noise without the part that the network already removes, from which it would learn nothing."""
    splitting, zero = sparse.Splitting.of(matrix), sparse.zeros_like(noise)
    for _ in range(SWEEPS):
        noise = sparse.sweep_up(splitting, zero, noise)
    for _ in range(PASSES):
        noise = sparse.subtract(noise, network(sparse.multiply(matrix, noise)))
    return sparse.scale(noise, _to_unit_energy(sparse.energy(matrix, noise)[0], len(noise)))


def _to_unit_energy(energies: Tensor, sites: int) -> Tensor:
    return (sites / energies).sqrt().where(energies > 0, 0)
