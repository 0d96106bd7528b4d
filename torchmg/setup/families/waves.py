"""Helmholtz's equation with absorbing walls, as a matrix or a stencil."""

import torch
from torch import Tensor, nn

from torchmg.modules.base import with_precision
from torchmg.nn import Network
from torchmg.nn.architecture import Architecture
from torchmg.nn.jacobi_steps import JacobiSteps
from torchmg.nn.transfer import Interpolation
from torchmg.operators import NativeOperator
from torchmg.runtime import limits
from torchmg.runtime.inputs import InputError
from torchmg.setup import fill
from torchmg.setup.coarsening import waves
from torchmg.setup.costs import Cost, Offer, Work
from torchmg.setup.families import hermitian
from torchmg.setup.families.base import Proposal
from torchmg.setup.families.general import GeneralFamily, check_options, provisional
from torchmg.setup.growth.base import Grower
from torchmg.setup.options import Precision, SetUp
from torchmg.solving.preconditioned import PreconditionedOperator

PLAIN_STEP = Work(6, 6)
ITERATION = Work(20, 25)
FULL = Offer("the full set-up", {}, Work(4500, 2500), 12)
"""These are fitted to grids of 10 points a wavelength. The last two include the factor of the last layer."""
PER_BLOCK = 1000
"""The bytes that the set-up takes for each block of the operator, without the factor."""
SINGLE_RANGE = 1e12
"""A diagonal between this and its inverse leaves single precision room for the solution."""
WEIGHT_SHARE, DAMPING_SHARE = 0.03, 0.3
"""Factors on the optimiser's steps. With larger ones its noise spoils the phase of the coarse waves."""


class WaveFamily(GeneralFamily):
    training_steps = 0
    """Each step factors the last layer again, and a gain takes about a hundred. So it is trained only on request."""

    def propose(
        self,
        operator: NativeOperator,
        architecture: Architecture,
        options: SetUp,
        generator: torch.Generator,
        guess: Tensor | None = None,
    ) -> Proposal:
        check_options(architecture, options)
        if options.coarsening == "geometric" or operator.near_null_vectors() is not None:
            raise InputError("coarsening='geometric' and near_null do not apply to Helmholtz's equation")
        limits.require(PER_BLOCK * operator.matrix(operator.exact_dtype).pattern.entries, "the set-up", operator.device)
        dtype = _working_dtype(operator, options.precision)
        hierarchy = waves.layers(operator, architecture, dtype, generator).ended_at(options.max_coarse)
        last = hierarchy.coarsest
        if options.max_coarse is not None and last.layout.size > options.max_coarse:
            raise InputError(
                f"max_coarse={options.max_coarse} is too small for these waves, whose last layer needs "
                f"{last.layout.size} unknowns"
            )
        if fill.PEAK_BYTES * last.layout.size**2 > limits.ALWAYS_FITS:
            limits.require(fill.estimated(last.matrix(operator.exact_dtype)).memory, "the factor of the last layer")
        return Proposal(provisional(hierarchy))

    def cost(self, operator: NativeOperator, options: SetUp) -> Cost:
        return Cost(hermitian.application_bytes(operator), PLAIN_STEP, ITERATION, [FULL])

    def check_growth(self, operator: NativeOperator) -> None:
        raise InputError("the network of Helmholtz's equation cannot grow, since the wavelength sets its coarse layers")

    def growers(self, network: Network, complexity: float) -> list[Grower]:
        return []

    def step_shares(self, preconditioned: PreconditionedOperator) -> dict[nn.Parameter, float]:
        shares = {Interpolation: WEIGHT_SHARE, JacobiSteps: DAMPING_SHARE}
        parts = [part for part in preconditioned.network.modules() if type(part) in shares]
        return {weight: shares[type(part)] for part in parts for weight in part.parameters()}


def _working_dtype(operator: NativeOperator, precision: Precision) -> torch.dtype:
    smallest, largest = operator.diagonal_elements().abs().aminmax()
    fits = bool(smallest > 1 / SINGLE_RANGE and largest < SINGLE_RANGE)
    is_single = precision == "single" or (precision == "auto" and fits)
    return with_precision(operator.dtype, torch.float32 if is_single else torch.float64)
