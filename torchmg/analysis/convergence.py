"""How fast the bare network converges."""

import math
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torchmg import inputs, sparse
from torchmg.krylov.arnoldi import dominant_mode
from torchmg.krylov.cg import conjugate_gradients
from torchmg.module import outside_inference
from torchmg.nn import Network

STEPS, RESTARTS = 24, 20


@dataclass(frozen=True)
class Convergence:
    """`rho` is the error's asymptotic factor per pass, and `slowest` the error, a field, that decays at this rate.

    `error` is the residual of that eigenpair. For a Hermitian network it bounds the distance of ρ from an eigenvalue.
    """

    rho: float
    error: float
    slowest: Tensor = field(repr=False)

    @property
    def tau(self) -> float:
        """The relaxation time, -1 / ln ρ, in passes."""
        if not self.rho < 1:
            return math.inf
        return -1 / math.log(self.rho) if self.rho > 0 else 0.0


@torch.no_grad()
@outside_inference()
def convergence(network: Network, *, start: Any = None, seed: int = 0) -> Convergence:
    """ρ and τ of the iteration ξ ← ξ + network(f - D ξ), by restarted Arnoldi on its error.

    Noise alone has almost no energy in the lowest modes and would hide them, so the start mixes noise, the network's
    answer to it, and the smooth field, unless a `start` field is given. A K-cycle is not linear: for it, ρ is the last
    factor of a power iteration.
    """
    operator, system = Network.given(network, "convergence").operator, network.system()
    dtype, metric = operator.exact_dtype, system.operator if network.iteration is conjugate_gradients else sparse.copy

    def correct(residual: Tensor) -> Tensor:
        return system.precondition(sparse.copy(residual, network.dtype))

    def error_after(error: Tensor) -> Tensor:
        return sparse.subtract(error, correct(system.operator(error)))

    def unit(vector: Tensor) -> Tensor:
        return sparse.scale(
            vector.to(dtype), sparse.energy(metric, vector.to(dtype))[0].abs().clamp(min=1e-300).rsqrt()
        )

    if start is None:
        noise = network.noise(1, inputs.generator(seed), dtype)
        slowest = unit(noise) + unit(correct(noise)) + unit(network.smooth_vectors()[..., :1].to(dtype))
    else:
        slowest = operator.pack(operator.batches(operator.as_field(start, "start"))[0][:1], dtype)
        slowest = slowest[: network.system_sites]
    if network.linear:
        for _ in range(RESTARTS):
            rho, error, slowest = dominant_mode(error_after, metric, slowest, min(STEPS, slowest.numel()))
            if not error > 0.1 * abs(1 - rho):
                break
    else:
        rates = []
        for _ in range(4 * STEPS):
            slowest = error_after(unit(slowest))
            rates.append(float(sparse.energy(metric, slowest)[0].abs().sqrt()))
        rho, error = rates[-1], abs(rates[-1] - rates[-STEPS])
    return Convergence(rho if math.isfinite(rho) else math.inf, error, network.as_fields(slowest)[0])
