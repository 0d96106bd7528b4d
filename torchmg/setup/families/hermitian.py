"""Hermitian operators with entries: Laplacians, media, stencils and the user's matrices."""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor, nn

from torchmg import sparse
from torchmg.learners import protocol
from torchmg.modules.base import detached
from torchmg.nn import Exact, Network
from torchmg.nn.architecture import Architecture
from torchmg.nn.hierarchy import FallbackSetUp, Hierarchy
from torchmg.operators import CoupledOperator, CovariantLaplacian, NativeOperator
from torchmg.operators.definite import coupling_sums, elements
from torchmg.operators.native import Dependent
from torchmg.runtime import inputs, limits
from torchmg.runtime.inputs import IndefiniteError, InputError
from torchmg.setup import events, fill
from torchmg.setup.coarsening import bootstrap, geometric, inverse_iteration, spectrum
from torchmg.setup.coarsening.builder import Builder, UnresolvedError
from torchmg.setup.coarsening.directly_learned import DirectTask
from torchmg.setup.coarsening.energy import disorder_blind
from torchmg.setup.coarsening.learned import LearningTask, RefiningTask, smoothed_for
from torchmg.setup.coarsening.supports import Supports
from torchmg.setup.costs import FIELD_PASSES, Cost, Offer, Work
from torchmg.setup.families.base import (
    LEARNER_ALLOWANCE,
    CarriedOver,
    Family,
    Proposal,
    after_quick_start,
    checked_learner,
)
from torchmg.setup.growth import algebraic, lattice
from torchmg.setup.growth.base import Grower
from torchmg.setup.growth.layers import Layers, working_dtype
from torchmg.setup.options import SetUp
from torchmg.solving.preconditioned import PreconditionedOperator

DIAGONAL_SHIFTS = {torch.float64: (1e-12, 1e-10, 1e-8), torch.float32: (1e-12, 1e-10, 1e-8, 1e-6)}
"""Shares of the diagonal that are added in turn. The last covers what the entries' rounding can do to a zero mode."""
PER_BLOCK, PER_REAL = 45, 45
"""The bytes that a set-up takes for each block of the operator, and for each real number in it. They are fitted to the
peaks of the benchmark's suite `estimates`."""
UNRELATED = 0.02
"""If the near-null vectors' relative energy rises by more, neither they nor the weights are of any use."""
MASS_PROBE_LIMIT = 60
"""At a lighter mass, weights that need up to so many steps may still be better than a new set-up."""

# The counts are fitted to times over several sizes and kinds of operator.
PLAIN_STEP = Work(1, 1)
ITERATION = Work(3.2, 5)
TRAINING_STEP = Work(48, 400)
FULL = Offer("the full set-up", {}, Work(205, 1200), 15)
QUICK = Offer("the quick set-up", {"start": "quick"}, Work(125, 960), 27)
LEARNERS = {"-direct": (Work(285, 1700), 12), "": (Work(400, 2600), 11)}
"""The work and the iterations, by the ending of a pretrained learner's name."""


class HermitianFamily(Family):
    def __init__(self, for_indefinite: Family) -> None:
        self.for_indefinite = for_indefinite

    def last_resort(self, operator: NativeOperator) -> Family | None:
        """On a lattice, or with a mass, an operator that is indefinite is taken for a mistake in that mass."""
        while isinstance(operator, Dependent):
            operator = operator.parent
        is_any_matrix = isinstance(operator, CoupledOperator) and operator.grid is None and not operator.mass2
        return self.for_indefinite if is_any_matrix else None

    def systems(self, operator: NativeOperator) -> Iterator[NativeOperator]:
        """The operator itself if it is definite as it stands, and then its definite approximations."""
        if not (isinstance(operator, CoupledOperator) and operator.has_approximations):
            yield operator
            return
        require_memory_for(operator)
        yield first_system(operator)
        # A mass that leaves the operator singular or indefinite is the user's to change.
        if not (operator.mass2 or _is_a_saddle_point(operator)):
            yield from map(operator.definite_approximation, DIAGONAL_SHIFTS[operator.dtype.to_real()])

    def propose(
        self,
        operator: NativeOperator,
        architecture: Architecture,
        options: SetUp,
        generator: torch.Generator,
        guess: Tensor | None = None,
    ) -> Proposal:
        blocks = _block_count(operator)
        if isinstance(operator, CoupledOperator) and operator.has_approximations:
            blocks = blocks * 3 // 4  # Its checks have taken a quarter of the whole.
        _require_memory(operator, blocks)
        learner = checked_learner(self, operator, architecture, options)
        if options.test_vectors or options.box:
            raise InputError("test_vectors and box apply to fermions only")
        if options.start in (("blind", "quick") if architecture.method == "unigrid" else ("paper",)):
            raise InputError(f"start={options.start!r} does not go with method={architecture.method!r}")
        builder = builder_for(operator, options)
        if options.start == "blind":
            return Proposal(_disorder_blind(operator, architecture, options).ended_at(options.max_coarse))
        if architecture.method == "unigrid":
            proposal = Proposal(_unigrid(builder, architecture, options, generator, guess))
        else:
            proposal = _from_low_modes(builder, architecture, options, learner, generator, guess)

        def finished(hierarchy: Hierarchy) -> Hierarchy:
            return replace(hierarchy.ended_at(options.max_coarse), algebraic=not builder.by_geometry)

        return Proposal(
            finished(proposal.hierarchy), proposal.written and finished(proposal.written), proposal.energy_ratio
        )

    def direct(self, operator: NativeOperator) -> Network:
        """The factor is made at once, since it shows whether the operator is definite."""
        _check_diagonal(operator)
        dtype = operator.exact_dtype
        matrix = operator.matrix(dtype)
        if fill.PEAK_BYTES * operator.layout.size**2 > limits.ALWAYS_FITS:
            limits.require(fill.estimated(matrix).memory, "the factorisation")
        network = Network(Hierarchy(operator, Architecture(), dtype, ending="exact"))
        exact = network.levels[0]
        assert isinstance(exact, Exact)
        spectrum.refuse_unless(exact.is_positive(dtype), "its factorisation has a pivot that is not positive")
        # Rounding can leave a zero mode with a positive pivot. One inverse iteration shows its energy.
        source = operator.noise(1, inputs.generator(0), dtype) * spectrum.diagonal(operator).sqrt()
        spectrum.ritz(operator, exact.bind(dtype)(source))
        return network

    def cost(self, operator: NativeOperator, options: SetUp) -> Cost:
        application = application_bytes(operator)
        # A matrix has no lattice, and so is not assembled before its memory has been checked.
        if operator.grid is None or not _by_geometry(first_system(operator), options):
            return Cost(application, PLAIN_STEP, ITERATION, [FULL])
        offers = [FULL, QUICK]
        if options.learner == "auto" and (stem := _learners_stem(operator)):
            for ending, (work, iterations) in LEARNERS.items():
                offers.append(Offer(f"the {stem}{ending} learner", {"learner": stem + ending}, work, iterations))
        return Cost(application, PLAIN_STEP, ITERATION, offers, None if operator.is_singular() else TRAINING_STEP)

    def factored_matrix(self, operator: NativeOperator) -> sparse.BlockMatrix | None:
        return None if operator.split else next(self.systems(operator)).matrix(operator.exact_dtype, grounded=False)

    def carried_over(self, network: Network, operator: NativeOperator) -> CarriedOver:
        old = detached(network.operator)
        operator = operator.definite_approximation(old.diagonal_shift or first_system(operator).diagonal_shift)
        assert isinstance(operator, CoupledOperator) and isinstance(old, CoupledOperator)
        added_mass = operator.mass_above(old)
        operator.check_hermitian()
        if old.is_general() or operator.matrix(operator.dtype).quaternion != old.matrix(old.dtype).quaternion:
            return CarriedOver(None)
        if added_mass is not None and added_mass >= 0 and not (old.is_approximation or operator.is_approximation):
            return CarriedOver(network.on(operator))
        vectors = PreconditionedOperator(network, old).near_null_vectors()
        low = spectrum.ritz(operator, vectors)
        energy_before = spectrum.ritz(old, vectors).relative_energy
        if low.relative_energy > energy_before + UNRELATED:
            return CarriedOver(None)
        precision = network.set_up_options["precision"]
        dtype = spectrum.working_dtype(operator, precision, low.relative_energy)
        if network.is_grown:
            dtype = working_dtype(operator, network.architecture, precision, low.relative_energy)
        kept = network.on(operator, torch.float64 if dtype == operator.exact_dtype else None)
        limit = 2 * self.good_enough if added_mass is None else MASS_PROBE_LIMIT
        return CarriedOver(kept, limit, low.vectors, is_softer=2 * low.relative_energy < energy_before)

    def check_growth(self, operator: NativeOperator) -> None:
        operator.split.refuse("growth")

    def growers(self, network: Network, complexity: float) -> list[Grower]:
        options = SetUp(**network.set_up_options)
        if network.operator.split or options.coarsening == "geometric":
            return lattice.growers_for(network)
        layers = Layers(network.operator, network.architecture, options.precision, complexity, options.max_coarse)
        return lattice.growers_for(network) + algebraic.growers_for(layers)

    def learning_task(self, learner: nn.Module, operator: NativeOperator, generator: torch.Generator) -> LearningTask:
        self.check_learner(learner, operator)
        wanted = protocol.FitOptions.of(learner)
        builder = builder_for(first_system(operator), SetUp(wanted.coarsening))
        architecture = Architecture(protocol.method_of(learner), smoother=wanted.smoother)
        low = bootstrap.low_modes(builder, generator)
        if protocol.design_of(learner) == "direct":
            return DirectTask.start(builder, low, architecture, generator).for_training()
        return RefiningTask.of(smoothed_for(learner, builder.layers(low, architecture)), generator, builder.lattices())

    def step_shares(self, preconditioned: PreconditionedOperator) -> dict[nn.Parameter, float]:
        """The unigrid's wide interpolations have little energy, so they tolerate little noise."""
        network = preconditioned.network
        if not (isinstance(network, Network) and network.architecture.method == "unigrid"):
            return {}
        fine, *coarse = (float(D.diagonal().real.mean()) for D in (preconditioned.operator, *network.operators[1:]))
        weights = (layer.get_parameter("weight") for layer in network.interpolations)
        return {weight: energy / fine for weight, energy in zip(weights, coarse, strict=True)}


def first_system(operator: NativeOperator) -> NativeOperator:
    if not (isinstance(operator, CoupledOperator) and operator.has_approximations):
        return operator
    is_definite = operator.is_hermitian() and operator.reformulation().changes_nothing
    return operator if is_definite else operator.definite_approximation(0.0)


def builder_for(operator: NativeOperator, options: SetUp) -> Builder:
    _check_diagonal(operator)
    return Builder(operator, _by_geometry(operator, options), options.precision, options.start == "quick")


def require_memory(blocks: int, components: int, is_complex: bool, device: torch.device) -> None:
    limits.require(blocks * (PER_BLOCK + PER_REAL * _reals_in_a_block(components, is_complex)), "the set-up", device)


def require_memory_for(operator: NativeOperator) -> None:
    _require_memory(operator, _block_count(operator))


def application_bytes(operator: NativeOperator) -> int:
    """What one product moves within a Krylov step, on all ranks together."""
    parts, components = 1 + operator.dtype.is_complex, operator.layout.components
    couplings = _block_count(operator) * _reals_in_a_block(components, operator.dtype.is_complex)
    return 8 * (couplings + FIELD_PASSES * parts * operator.layout.size) * operator.split.size


def _require_memory(operator: NativeOperator, blocks: int) -> None:
    require_memory(blocks, operator.layout.components, operator.dtype.is_complex, operator.device)


def _reals_in_a_block(components: int, is_complex: bool) -> int:
    return 4 if components == 2 else components**2 * (1 + is_complex)  # SU(2) blocks are quaternions.


def _block_count(operator: NativeOperator) -> int:
    """It is found without assembling the matrix, where that is possible."""
    if isinstance(operator, CoupledOperator):
        return operator.block_count
    return operator.matrix(operator.dtype).pattern.entries


def _check_diagonal(operator: NativeOperator) -> None:
    operator.check_hermitian()
    matrix = operator.matrix(operator.exact_dtype)
    spectrum.refuse_unless(sparse.blocks.are_positive(matrix.diagonal()), "a diagonal element is not positive")


def _is_a_saddle_point(operator: NativeOperator) -> bool:
    """Whether a row has couplings but a zero on its diagonal. No semidefinite matrix has one, though a diagonal shift,
    which takes such a row for an empty one, could make it look so."""
    matrix = operator.matrix(operator.exact_dtype, grounded=False)
    return bool(((elements(matrix)[..., None] == 0) & (coupling_sums(matrix) > 0)).any())


def _by_geometry(operator: NativeOperator, options: SetUp) -> bool:
    return options.coarsening == "geometric" or (options.coarsening == "auto" and geometric.suits(operator))


def _learners_stem(operator: NativeOperator) -> str | None:
    """The name that the pretrained learners for such an operator share."""
    if not (isinstance(operator, CovariantLaplacian) and operator.dtype.is_complex and len(operator.grid.shape) == 2):
        return None
    if operator.field_shape[-1] == 1:
        return "u1-2d"
    return "su2-2d" if operator.matrix(operator.exact_dtype).quaternion else None


def _disorder_blind(operator: NativeOperator, architecture: Architecture, options: SetUp) -> Hierarchy:
    dtype = spectrum.working_dtype(operator, options.precision, 0.0)
    steps = [disorder_blind(operator.matrix(dtype), supports) for supports in geometric.halvings(operator)]
    return Hierarchy(operator, architecture, dtype).add(*steps)


def _unigrid(
    builder: Builder, architecture: Architecture, options: SetUp, generator: torch.Generator, guess: Tensor | None
) -> Hierarchy:
    supports: list[Supports] = []
    if builder.by_geometry:
        supports = geometric.halvings(builder.operator)
    else:
        builder.layers(bootstrap.low_modes(builder, generator, guess), bootstrap.PLAIN, supports)
    rule: inverse_iteration.Rule = "paper" if options.start == "paper" else "accurate"
    return inverse_iteration.learn(builder.operator, architecture, supports, rule, options.precision)


def _from_low_modes(
    builder: Builder,
    architecture: Architecture,
    options: SetUp,
    learner: nn.Module | None,
    generator: torch.Generator,
    guess: Tensor | None,
) -> Proposal:
    low = bootstrap.low_modes(builder, generator, guess)
    if learner is not None and options.has_own_learner:
        learner.to(builder.operator.device)  # It is the solver's own copy.
    if learner is not None and protocol.design_of(learner) == "direct":
        hierarchy = _written_directly(builder, low, architecture, learner, options.learner_name, generator)
    else:
        hierarchy = builder.layers(low, architecture)
    if builder.quick and builder.by_geometry and not low.guessed:
        hierarchy.fallback_set_up = after_quick_start()
    if learner is None or protocol.design_of(learner) == "direct" or not hierarchy.steps:
        return Proposal(hierarchy)
    hierarchy = smoothed_for(learner, hierarchy)
    task = RefiningTask.of(hierarchy, generator, builder.lattices())
    written = replace(task.written(learner), written_by=options.learner_name, fallback_set_up=hierarchy.fallback_set_up)
    return Proposal(hierarchy, written, task.energy_ratio(written, generator))


def _written_directly(
    builder: Builder,
    low: spectrum.LowModes,
    architecture: Architecture,
    learner: nn.Module,
    name: str | None,
    generator: torch.Generator,
) -> Hierarchy:
    try:
        written = DirectTask.start(builder, low, architecture, generator).written(learner)
    except (UnresolvedError, IndefiniteError):
        # The plain set-up tells whether the learner or the operator is at fault.
        plain = builder.layers(low, architecture)
        plain.fallbacks.append(str(events.LearnerDiscarded(name, "a coarse operator was singular")))
        return plain
    dimensions = len(builder.operator.grid.shape) if builder.operator.grid else 3
    fallback = FallbackSetUp(LEARNER_ALLOWANCE * dimensions, {"learner": None})
    return replace(written, written_by=name, fallback_set_up=fallback)
