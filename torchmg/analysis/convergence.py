"""How fast the bare network converges."""

import math
from dataclasses import dataclass, field

from torch import Tensor, nn

from torchmg import sparse
from torchmg.analysis.followed import followed_tensors
from torchmg.krylov.arnoldi import dominant_mode
from torchmg.modules.derived import constants
from torchmg.operators import OperatorLike
from torchmg.runtime import inputs, transforms
from torchmg.runtime.inputs import Array
from torchmg.runtime.results import Result
from torchmg.solving.preconditioned import PreconditionedOperator

STEPS, RESTARTS = 24, 20
"""The steps of Arnoldi's method between restarts, and the most restarts."""
REFUSED = "derivatives of convergence; call it under torch.no_grad() for plain numbers"


@dataclass(frozen=True)
class Convergence(Result):
    """`rho` is the error's asymptotic factor per pass, and `slowest` the error, a field, that decays at this rate.

    `error` is the residual of that eigenpair. For a Hermitian network it bounds the distance of ρ from an eigenvalue.
    """

    rho: float
    error: float
    slowest: Tensor = field(repr=False)

    @property
    def tau(self) -> float:
        """The relaxation time, -1 / ln ρ, in passes."""
        return transforms.refusing_number(_relaxation_time(float(inputs.constant(self.rho))), [self.rho], REFUSED)


def _relaxation_time(rho: float) -> float:
    if not rho < 1:
        return math.inf
    return -1 / math.log(rho) if rho > 0 else 0.0


@transforms.uncompiled
def convergence(
    network: nn.Module, *, operator: OperatorLike | None = None, start: Array | None = None, seed: int = 0
) -> Convergence:
    """ρ and τ of the iteration ξ ← ξ + network(f - D ξ), by restarted Arnoldi on its error.

    Noise alone has almost no energy in the lowest modes and would hide them, so the start mixes noise, the network's
    answer to it, and its near-null vectors, unless a `start` field is given. For a network that is not linear, such as
    a K-cycle, ρ is the last factor of a power iteration. A module that is not one of torchmg's needs the `operator`.
    """
    preconditioned = PreconditionedOperator.of(network, operator, "convergence")
    sources = [*followed_tensors(network, preconditioned.operator), start]
    constant = preconditioned.constant() if transforms.active() else preconditioned
    found = convergence_of(constant, inputs.constant(start), seed)
    rho, error = (transforms.refusing_number(number, sources, REFUSED) for number in (found.rho, found.error))
    return Convergence(rho, error, transforms.refusing(found.slowest, sources, REFUSED))


@constants()
def convergence_of(network: PreconditionedOperator, start: Array | None = None, seed: int = 0) -> Convergence:
    system = network.system()
    dtype = network.operator.exact_dtype
    metric = system.operator if network.iterated.is_hermitian() else sparse.copy

    def correct(residual: Tensor) -> Tensor:
        return system.precondition(sparse.copy(residual, network.dtype))

    def error_after(error: Tensor) -> Tensor:
        return sparse.subtract(error, correct(system.operator(error)))

    def energy(vector: Tensor) -> Tensor:
        return system.dot(vector, metric(vector)).abs()

    def unit(vector: Tensor) -> Tensor:
        return sparse.scale(vector.to(dtype), energy(vector.to(dtype)).clamp(min=1e-300).rsqrt())

    if start is None:
        noise = network.noise(1, inputs.generator(seed), dtype)
        slowest = unit(noise) + unit(correct(noise)) + unit(network.near_null_vectors()[..., :1].to(dtype))
    else:
        slowest = network.vectors(start, "start", dtype)[..., :1].contiguous()
    if network.is_linear():
        for _ in range(RESTARTS):
            rho, error, slowest = dominant_mode(error_after, metric, slowest, STEPS, system.split)
            if not error > 0.1 * abs(1 - rho):
                break
    else:
        rates = []
        for _ in range(4 * STEPS):
            slowest = error_after(unit(slowest))
            rates.append(float(energy(slowest).sqrt()))
        rho, error = rates[-1], abs(rates[-1] - rates[-STEPS])
    return Convergence(rho if math.isfinite(rho) else math.inf, error, network.fields(slowest)[0])
