"""How fast the bare network converges."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchmg import inputs, sparse
from torchmg.krylov.arnoldi import dominant_mode
from torchmg.krylov.cg import conjugate_gradients
from torchmg.module import outside_inference
from torchmg.nn import Network
from torchmg.operators.base import join


@dataclass(frozen=True)
class Convergence:
    """`rho` is the error's asymptotic factor per pass, and `slowest` the error, a field, that decays at this rate."""

    rho: float
    slowest: Tensor

    @property
    def tau(self) -> float:
        """The relaxation time, -1 / ln ρ, in passes."""
        if not self.rho < 1:
            return math.inf
        return -1 / math.log(self.rho) if self.rho > 0 else 0.0


@torch.no_grad()
@outside_inference()
def convergence(network: Network, *, steps: int = 24, seed: int = 0) -> Convergence:
    """ρ and τ of the iteration ξ ← ξ + network(f - D ξ), from `steps` steps of Arnoldi on its error.

    Noise alone has almost no energy in the lowest modes and would hide them, so the start mixes noise, the network's
    answer to it, and the smooth field. A K-cycle is not linear: for it, ρ is the last factor of a power iteration.
    """
    operator, system = network.operator, network.system()
    matrix, dtype = operator.matrix(operator.exact_dtype), operator.exact_dtype
    inputs.integer(steps, "steps", 1)

    def correct(residual: Tensor) -> Tensor:
        return system.precondition(sparse.copy(residual, network.dtype))

    def error_after(error: Tensor) -> Tensor:
        return sparse.subtract(error, correct(system.operator(error)))

    def unit(vector: Tensor) -> Tensor:
        return sparse.scale(vector.to(dtype), sparse.energy(matrix, vector)[0].abs().clamp(min=1e-300).rsqrt())

    noise = operator.noise(1, inputs.generator(seed), dtype)
    slowest = unit(noise) + unit(correct(noise)) + unit(network.smooth_vectors()[..., :1].to(dtype))
    if network.linear:
        rho, slowest = dominant_mode(error_after, system.operator, slowest, min(steps, slowest.numel()))
    else:
        for _ in range(4 * steps):
            slowest = error_after(unit(slowest))
        rho = float(sparse.energy(matrix, slowest)[0].abs().sqrt())
    shape = slowest.new_empty(()).expand(operator.field_shape)
    return Convergence(rho if math.isfinite(rho) else math.inf, join([operator.unpack(slowest)], shape, dtype))


@torch.no_grad()
def probe_iterations(network: Network, limit: int) -> float:
    """The CG steps that take noise down by 1e-8, or infinity if `limit` steps do not."""
    noise = network.operator.noise(1, inputs.generator(0), network.operator.exact_dtype)
    done = conjugate_gradients(network.system(), noise, 1e-8 * sparse.dot(noise, noise).sqrt(), limit)
    return len(done.norms) if done.status == "converged" else math.inf
