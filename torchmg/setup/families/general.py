"""Operators with entries that are not Hermitian, and matrices that are indefinite."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor, nn

from torchmg import sparse
from torchmg.modules.base import detached
from torchmg.nn import Exact, Interpolation, Network
from torchmg.nn.architecture import Architecture
from torchmg.nn.hierarchy import FallbackSetUp, Hierarchy
from torchmg.operators import NativeOperator
from torchmg.operators.definite import elements
from torchmg.operators.rearranged import HermitianPart
from torchmg.runtime import limits
from torchmg.runtime.inputs import IndefiniteError, InputError
from torchmg.setup import fill
from torchmg.setup.coarsening import ideal, two_sided
from torchmg.setup.coarsening.algebraic import STRONG
from torchmg.setup.coarsening.learned import LearningTask
from torchmg.setup.coarsening.search import UnsuitedError
from torchmg.setup.costs import Cost, Offer, Work
from torchmg.setup.families import hermitian
from torchmg.setup.families.base import CarriedOver, Family, Proposal
from torchmg.setup.growth.base import Grower
from torchmg.setup.growth.general import FromBothSides
from torchmg.setup.growth.layers import Layers
from torchmg.setup.options import SetUp
from torchmg.solving.preconditioned import PreconditionedOperator

Method = Callable[[], Iterator[Hierarchy]]
"""It builds the layers of one network or more."""

UNSUITED = 100
"""A network that needs more iterations than these to gain 1e-8 does not suit its operator."""
TO_A_FACTOR = FallbackSetUp(UNSUITED, {"coarsening": "direct"})
PLAIN_STEP = Work(2.6, 4)
"""BiCGStab applies the operator twice."""
ITERATION = Work(6, 6)
FULL = Offer("the full set-up", {}, Work(220, 500), 12)
COPYING_SHARE = 0.01
"""The factor on the optimiser's steps for an interpolation that copies one point. Ten times as much loses constants."""


class GeneralFamily(Family):
    bare_iteration_converges = False
    training_steps = 60

    def propose(
        self,
        operator: NativeOperator,
        architecture: Architecture,
        options: SetUp,
        generator: torch.Generator,
        guess: Tensor | None = None,
    ) -> Proposal:
        check_options(architecture, options)
        hermitian.require_memory_for(operator)
        if not elements(operator.matrix(operator.exact_dtype)).all():
            raise UnsuitedError("it has a zero on its diagonal, as a saddle point has")
        methods: list[Method]
        if options.coarsening == "geometric":
            methods = [partial(_from_near_null_vectors, operator, architecture, options, generator)]
        elif operator.near_null_vectors() is None and ideal.has_signs_of_diffusion(operator):
            return Proposal(provisional(ideal.layers(operator, architecture, options, STRONG)))
        else:
            methods = _methods_for(operator, architecture, options, generator)
        found = _those_that_succeed(methods)
        return Proposal(next(found), rivals=found)

    def last_resort(self, operator: NativeOperator) -> Family:
        return self

    def plain(self, operator: NativeOperator, options: SetUp) -> Hierarchy:
        return Hierarchy(operator, Architecture(), operator.exact_dtype, ending="plain", jacobi=False)

    def direct(self, operator: NativeOperator) -> Network:
        """The factor is made at once, since it shows whether the operator is singular."""
        dtype = operator.exact_dtype
        if fill.PEAK_BYTES * operator.layout.size**2 > limits.ALWAYS_FITS:
            limits.require(fill.estimated(operator.matrix(dtype)).memory, "the factorisation")
        network = Network(Hierarchy(operator, Architecture(), dtype, ending="exact"))
        exact = network.levels[0]
        assert isinstance(exact, Exact)
        exact.check_invertible(dtype)
        return network

    def cost(self, operator: NativeOperator, options: SetUp) -> Cost:
        return Cost(hermitian.application_bytes(operator), PLAIN_STEP, ITERATION, [FULL])

    def factored_matrix(self, operator: NativeOperator) -> sparse.BlockMatrix | None:
        return operator.matrix(operator.exact_dtype, grounded=False)

    def carried_over(self, network: Network, operator: NativeOperator) -> CarriedOver:
        if not detached(network.operator).is_general():
            return CarriedOver(None)
        return CarriedOver(network.on(operator), 2 * self.good_enough)

    def check_growth(self, operator: NativeOperator) -> None:
        pass

    def growers(self, network: Network, complexity: float) -> list[Grower]:
        options = SetUp(**network.set_up_options)
        layers = Layers(network.operator, network.architecture, options.precision, complexity, options.max_coarse)
        return [] if options.coarsening == "geometric" else [FromBothSides(layers)]

    def step_shares(self, preconditioned: PreconditionedOperator) -> dict[nn.Parameter, float]:
        layers = (part for part in preconditioned.network.modules() if isinstance(part, Interpolation))
        return {layer.get_parameter("weight"): COPYING_SHARE for layer in layers if layer.is_one_point}

    def learning_task(self, learner: nn.Module, operator: NativeOperator, generator: torch.Generator) -> LearningTask:
        raise InputError(f"learners write networks for Hermitian and Wilson operators, not for {operator.public!r}")


def provisional(hierarchy: Hierarchy) -> Hierarchy:
    """With a direct solve as its fallback."""
    return replace(hierarchy, fallback_set_up=TO_A_FACTOR)


def _methods_for(
    operator: NativeOperator, architecture: Architecture, options: SetUp, generator: torch.Generator
) -> list[Method]:
    """The likeliest comes first. Constants are near-null for most real matrices of numbers, such as finite elements."""

    def by_ideal_restriction(upwinded: bool = False) -> Iterator[Hierarchy]:
        yield ideal.layers(operator, architecture, options, ideal.STRONG_AMONG_MIXED_SIGNS, upwinded)

    by_vectors = partial(_from_near_null_vectors, operator, architecture, options, generator)
    if operator.dtype.is_complex or operator.layout.components > 1 or operator.near_null_vectors() is not None:
        return [by_vectors, by_ideal_restriction]
    return [by_ideal_restriction, partial(by_ideal_restriction, upwinded=True), by_vectors]


def _from_near_null_vectors(
    operator: NativeOperator, architecture: Architecture, options: SetUp, generator: torch.Generator
) -> Iterator[Hierarchy]:
    try:
        builder = hermitian.builder_for(HermitianPart(operator), options)
        for hierarchy in two_sided.layers(operator, builder, architecture, generator):
            yield replace(hierarchy.ended_at(options.max_coarse), algebraic=not builder.by_geometry)
    except IndefiniteError:
        raise UnsuitedError("its Hermitian part is not positive, which near-null vectors need") from None


def _those_that_succeed(methods: Sequence[Method]) -> Iterator[Hierarchy]:
    """Their layers in turn. If none gives any, the first one's error is raised."""
    refusals, has_any = [], False
    for method in methods:
        try:
            for hierarchy in method():
                has_any = True
                yield provisional(hierarchy)
        except UnsuitedError as error:
            refusals.append(error)
    if not has_any:
        raise refusals[0]


def check_options(architecture: Architecture, options: SetUp) -> None:
    if architecture.method != "vcycle":
        raise InputError(f"method={architecture.method!r} needs a Hermitian operator; use method='vcycle'")
    if options.test_vectors or options.box:
        raise InputError("test_vectors and box apply to fermions only")
    if options.learner_name or options.start != "auto":
        raise InputError("learner and start apply to Hermitian operators, and this one is not Hermitian")
