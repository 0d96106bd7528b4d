"""What the families of fermions share: aggregates of test vectors, a K-cycle, and an exact last layer."""

import contextlib
import math
from abc import abstractmethod
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from torchmg import sparse
from torchmg.modules.base import detached, reachable
from torchmg.nn import Exact, Interpolation, Network
from torchmg.nn.aggregates import require_whole_boxes, stacked_aggregates
from torchmg.nn.architecture import Architecture
from torchmg.nn.hierarchy import FallbackSetUp, Hierarchy
from torchmg.nn.smoothers import Smoother
from torchmg.operators import Dirac, NativeOperator
from torchmg.runtime import inputs, limits
from torchmg.runtime.inputs import IndefiniteError, InputError
from torchmg.setup import fill
from torchmg.setup.coarsening import fermions
from torchmg.setup.coarsening.search import Recipe, Search, SingularError
from torchmg.setup.coarsening.spectrum import SET_UP_AGAIN
from torchmg.setup.costs import FIELD_PASSES, Cost, Offer, Work
from torchmg.setup.families.base import (
    LEARNER_ALLOWANCE,
    CarriedOver,
    Family,
    Proposal,
    after_quick_start,
    checked_learner,
)
from torchmg.setup.options import Precision, SetUp
from torchmg.solving.preconditioned import PreconditionedOperator
from torchmg.split import Split

POLYNOMIAL_SHARE = 0.5
"""The factor on the optimiser's steps for a smoother's coefficients."""
LARGEST_GAIN = 1e12
"""An inverse that magnifies noise by more is made of rounding errors."""
INVERSE_ITERATIONS = 5
"""They estimate the lowest eigenvalue, on which the steps for the interpolations depend."""


@dataclass(frozen=True)
class Facts:
    """What is known about one kind of fermion in one dimension. The counts are fitted to the benchmark."""

    recipe: Recipe
    """Its widths are for U(1) in two dimensions and SU(3) in four."""
    plain_step: Work
    iteration: Work
    offers: list[Offer]
    memory: int
    memory_if_improved: int
    """The set-up's bytes for each component of a field, and what a clover term, a twist or long links add."""


class FermionFamily(Family):
    cycle = "K"
    training_steps = 40
    bare_iteration_converges = False
    has_distributed_set_up = True
    facts: dict[int, Facts]
    """By the number of dimensions."""
    plain_dtype: torch.dtype
    """The precision that its plain Krylov method can work in."""

    @abstractmethod
    def search(
        self, operator: Dirac, recipe: Recipe, dtype: torch.dtype, generator: torch.Generator, learner: nn.Module | None
    ) -> Search:
        """How its test vectors and smoothers are found."""

    @abstractmethod
    def spins(self, dimensions: int) -> int: ...

    @abstractmethod
    def is_improved(self, operator: Dirac) -> bool:
        """Whether it has a term that makes its set-up larger."""

    def interpolation_share(self, preconditioned: PreconditionedOperator, lowest: float) -> float:
        """The factor on the optimiser's steps, from the lowest eigenvalue of the operator that is iterated on."""
        return min(20 * lowest, 1.0)

    def working_dtype(self, operator: Dirac, precision: Precision) -> torch.dtype:
        return torch.complex128 if precision == "double" else torch.complex64

    def serves_for_sure(self, old: Dirac, new: Dirac) -> bool:
        """Whether the network of one operator needs no test on the other."""
        return False

    @torch.no_grad()
    def propose(
        self,
        operator: NativeOperator,
        architecture: Architecture,
        options: SetUp,
        generator: torch.Generator,
        guess: Tensor | None = None,
    ) -> Proposal:
        operator = fundamental(operator)
        shape = operator.grid.shape
        improved = self.is_improved(operator)
        self.require_memory(shape, operator.gauge_colours, operator.device, improved, operator.layout.members or 1)
        learner = checked_learner(self, operator, architecture, options)
        usual = (architecture.method, architecture.constrained, options.coarsening) == ("vcycle", True, "auto")
        if not usual or options.start not in ("auto", "quick"):
            raise InputError(
                f"a {operator.kind} operator is not Hermitian: method, tied, constrained, coarsening and start do not "
                "apply, apart from coarsening='none' or 'direct' and start='quick'"
            )
        self.check_split(operator, options)
        hierarchy = self._layers(operator, architecture, options, generator, learner)
        hierarchy.written_by = options.learner_name
        if learner is not None:
            changes = {"learner": None, "start": "auto"}
            hierarchy.fallback_set_up = FallbackSetUp(LEARNER_ALLOWANCE * len(shape), changes)
        elif options.start == "quick":
            hierarchy.fallback_set_up = after_quick_start()
        return Proposal(hierarchy)

    def _layers(
        self,
        operator: Dirac,
        architecture: Architecture,
        options: SetUp,
        generator: torch.Generator,
        learner: nn.Module | None,
    ) -> Hierarchy:
        recipe = self.facts[len(operator.grid.shape)].recipe
        if options.start == "quick":  # The first network is kept, without improving its test vectors.
            recipe = replace(recipe, rounds=())
        dtype = self.working_dtype(operator, options.precision)
        search = self.search(operator, recipe, dtype, generator, learner)
        aggregates = stacked_aggregates(operator, fermions.layer_sizes(operator, recipe, options))
        if options.precision != "auto" or dtype == operator.exact_dtype:
            return fermions.bootstrapped(search, aggregates, architecture)
        with contextlib.suppress(SingularError):  # It is singular only as far as single precision can tell.
            return fermions.bootstrapped(search, aggregates, architecture, may_round=True)
        search = self.search(operator, recipe, operator.exact_dtype, generator, learner)
        return replace(fermions.bootstrapped(search, aggregates, architecture), fallbacks=[SET_UP_AGAIN])

    def plain(self, operator: NativeOperator, options: SetUp) -> Hierarchy:
        dtype = operator.exact_dtype if options.precision == "double" else self.plain_dtype
        return Hierarchy(operator, Architecture(), dtype, ending="plain")

    def direct(self, operator: NativeOperator) -> Network:
        """The factor is made at once, so that a singular operator is refused here."""
        dtype = operator.exact_dtype
        network = Network(Hierarchy(operator, Architecture(), dtype, ending="exact"))
        exact = network.levels[0]
        assert isinstance(exact, Exact)
        limits.require(fill.of_terms(exact.operator.terms(dtype)).memory, "the factorisation")
        noise = exact.operator.noise(1, inputs.generator(0), dtype)
        try:
            x = exact.bind(dtype)(noise)
        except IndefiniteError:
            raise SingularError("its factorisation has a zero pivot") from None
        # Rounding can leave a zero mode with a tiny pivot. One inverse iteration shows it.
        gain = float((sparse.dot(x, x) / noise.numel()).sqrt())
        if not gain < LARGEST_GAIN:
            raise SingularError(f"its inverse magnifies noise by {gain:.0e}")
        return network

    def cost(self, operator: NativeOperator, options: SetUp) -> Cost:
        operator = fundamental(operator)
        links = operator.neighbours // 2 * operator.field_shape[-1] ** 2
        numbers = operator.layout.sites * (links + FIELD_PASSES * operator.layout.components) * operator.split.size
        facts = self.facts[len(operator.grid.shape)]
        return Cost(numbers * self.plain_dtype.itemsize, facts.plain_step, facts.iteration, facts.offers)

    def carried_over(self, network: Network, operator: NativeOperator) -> CarriedOver:
        old, new = fundamental(detached(network.operator)), fundamental(operator)
        is_double = self.working_dtype(new, network.set_up_options["precision"]) == new.exact_dtype
        kept = network.on(new, torch.float64 if is_double else None)
        new.reduction(kept.dtype)  # This refuses a singular mass.
        return CarriedOver(kept, 0 if self.serves_for_sure(old, new) else self.good_enough)

    def check_split(self, operator: NativeOperator, options: SetUp) -> None:
        operator = fundamental(operator)
        long_links = operator.neighbours > 2 * len(operator.grid.shape)
        self.check_lattice(operator.split, operator.split.whole(operator.grid.shape), options.box, long_links)

    def check_lattice(self, split: Split, lattice: tuple[int, ...], box: int | None, long_links: bool) -> None:
        """`check_split`, before there is an operator."""
        counts = fermions.first_boxes(lattice, self.facts[len(lattice)].recipe, box)
        require_whole_boxes(split, lattice, counts, 4 if long_links else 2)

    def require_memory(
        self, shape: tuple[int, ...], colours: int, device: torch.device, improved: bool, lattices: int = 1
    ) -> None:
        facts = self.facts.get(len(shape)) or self.facts[min(self.facts)]
        each = facts.memory + (facts.memory_if_improved if improved else 0)
        limits.require(lattices * math.prod(shape) * self.spins(len(shape)) * colours * each, "the set-up", device)

    def step_shares(self, preconditioned: PreconditionedOperator) -> dict[nn.Parameter, float]:
        split, cycle = preconditioned.operator.split, preconditioned.cycle()
        vector = preconditioned.near_null_vectors()
        for _ in range(INVERSE_ITERATIONS):
            vector = cycle(sparse.scale(vector, split.sum(sparse.dot(vector, vector)).rsqrt()))
        lowest = float(split.sum(sparse.dot(vector, vector)).rsqrt())
        shares: dict[nn.Parameter, float] = {}
        for part in reachable(preconditioned.network):
            if isinstance(part, Interpolation):
                shares |= dict.fromkeys(part.parameters(), self.interpolation_share(preconditioned, lowest))
            elif isinstance(part, Smoother):
                shares |= dict.fromkeys(part.parameters(), POLYNOMIAL_SHARE)
        return shares


def fundamental(operator: NativeOperator) -> Dirac:
    if not isinstance(operator, Dirac):
        raise InputError("a fermion's coarse layers are found together; start from coarsen(D), with the keywords there")
    return operator
