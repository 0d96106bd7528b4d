"""The set-up: which coarse sites there are, and the starting weights. Every way of finding them gives a `Hierarchy`."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, get_args

import torch
from torch import Tensor

from torchmg import sparse
from torchmg.compat import first_release
from torchmg.learners import Learner
from torchmg.learners.learner import PRETRAINED
from torchmg.modules.derived import constants
from torchmg.nn import Chebyshev, Network
from torchmg.nn.aggregates import MAX_WIDTH
from torchmg.nn.architecture import Architecture
from torchmg.nn.hierarchy import FallbackSetUp, Hierarchy
from torchmg.nn.network import build
from torchmg.operators import NativeOperator
from torchmg.runtime import inputs
from torchmg.runtime.inputs import IndefiniteError, InputError
from torchmg.setup import memory
from torchmg.setup.coarsening import bootstrap, fermions, geometric, inverse_iteration, learned, spectrum
from torchmg.setup.coarsening import directly_learned as direct
from torchmg.setup.coarsening.builder import Builder, UnresolvedError
from torchmg.setup.coarsening.energy import disorder_blind

Coarsening = Literal["auto", "geometric", "algebraic", "none"]
Start = Literal["auto", "quick", "blind", "paper"]
QUICK_ALLOWANCE, LEARNER_ALLOWANCE = 80, 12
"""If the first solve needs more iterations than these to gain 1e-8, the full set-up is made. After a quick start, that
is about what the full set-up and its solve would have cost. A learner is allowed its number for each dimension of the
lattice, which is well above what the plain set-up needs."""


@dataclass(frozen=True)
class SetUp:
    """The arguments of `fit` that say how the untrained network is found."""

    coarsening: Coarsening = "auto"
    start: Start = "auto"
    precision: spectrum.Precision = "auto"
    test_vectors: int | None = None
    box: int | None = None
    learner: Learner | str | None = "auto"

    def __post_init__(self) -> None:
        for name, kind in (("coarsening", Coarsening), ("start", Start), ("precision", spectrum.Precision)):
            inputs.choice(getattr(self, name), get_args(kind), name)
        if self.test_vectors is not None:
            object.__setattr__(self, "test_vectors", inputs.integer(self.test_vectors, "test_vectors", 1, MAX_WIDTH))
        if self.box is not None:
            object.__setattr__(self, "box", inputs.integer(self.box, "box", 2))
        if isinstance(self.learner, Learner):  # It is copied, since `update` will use it, and its training may go on.
            object.__setattr__(self, "learner", Learner.restore(*self.learner.describe()))
        else:
            inputs.choice(self.learner, ("auto", None, *PRETRAINED), "learner, unless it is a Learner,")


@constants()
def set_up(
    operator: NativeOperator,
    architecture: Architecture,
    options: SetUp,
    generator: torch.Generator,
    guess: Tensor | None = None,
) -> Network:
    """The untrained network. `guess` is near the lowest modes."""
    if options.coarsening == "none":
        network = build(_without_layers(operator, architecture, options))
    elif operator.has_entries or operator.fermion:
        network = build(hierarchy := hierarchy_for(operator, architecture, options, generator, guess))
        network.set_fallback(hierarchy.reserve)
        if hierarchy.algebraic:
            network.for_earlier_state = partial(first_release.network_for, generator.initial_seed())
    else:
        if replace(architecture, smoother=None) != Architecture() or replace(options, learner="auto") != SetUp():
            raise operator._no_entries()
        alone = Hierarchy(
            operator, replace(architecture, smoother=architecture.smoother or Chebyshev), operator.exact_dtype
        )
        alone.fallbacks.append("the operator has no entries to coarsen, so the network is a smoother alone")
        network = build(alone)
    network.set_up_options, network.seed = vars(options), generator.initial_seed()
    return network


def _without_layers(operator: NativeOperator, architecture: Architecture, options: SetUp) -> Hierarchy:
    others = replace(options, coarsening="auto", precision="auto", learner=options.learner or "auto")
    if replace(architecture, cycle="V") != Architecture() or others != SetUp():
        raise InputError("coarsening='none' is plain CG or BiCGStab, which has no network for other options to shape")
    if not operator.fermion:
        operator.check_hermitian()
    mixed = operator.fermion and not operator.reduced().is_hermitian() and options.precision != "double"
    return Hierarchy(operator, Architecture(), torch.complex64 if mixed else operator.exact_dtype, krylov_alone=True)


def builder_for(operator: NativeOperator, options: SetUp) -> Builder:
    operator.check_hermitian()
    matrix = operator.matrix(operator.exact_dtype)
    spectrum.refuse_unless(sparse.blocks.are_positive(matrix.diagonal()), "a diagonal element is not positive")
    return Builder(operator, by_geometry(operator, options), options.precision, options.start == "quick")


def by_geometry(operator: NativeOperator, options: SetUp) -> bool:
    return options.coarsening == "geometric" or (options.coarsening == "auto" and geometric.suits(operator))


def hierarchy_for(
    operator: NativeOperator,
    architecture: Architecture,
    options: SetUp,
    generator: torch.Generator,
    guess: Tensor | None = None,
) -> Hierarchy:
    try:
        return _hierarchy_for(operator, architecture, options, generator, guess)
    except IndefiniteError as error:
        raise IndefiniteError(f"{error}. {operator.indefinite_remedy}") from None


def _hierarchy_for(
    operator: NativeOperator,
    architecture: Architecture,
    options: SetUp,
    generator: torch.Generator,
    guess: Tensor | None,
) -> Hierarchy:
    memory.require(operator)
    given = None if options.learner == "auto" else options.learner
    name = "given" if isinstance(given, Learner) else given
    learner = Learner.pretrained(given) if isinstance(given, str) else given
    if learner is not None:
        check_learner(learner, operator)
        if architecture.method == "unigrid" or options.start not in ("auto", "quick"):
            raise InputError("a learner needs the usual or the quick start, and method 'vcycle' or 'feedforward'")
    if operator.fermion:
        return replace(_for_fermions(operator, architecture, options, generator, learner), written_by=name)
    if options.test_vectors or options.box:
        raise InputError("test_vectors and box apply to fermions only")
    if options.start in (("blind", "quick") if architecture.method == "unigrid" else ("paper",)):
        raise InputError(f"start={options.start!r} does not go with method={architecture.method!r}")
    builder = builder_for(operator, options)
    if options.start == "blind":
        dtype = spectrum.working_dtype(operator, options.precision, 0.0)
        steps = [disorder_blind(operator.matrix(dtype), supports) for supports in geometric.halvings(operator)]
        return Hierarchy(operator, architecture, dtype).add(*steps)
    if architecture.method == "unigrid":
        supports = geometric.halvings(operator) if builder.by_geometry else []
        if not builder.by_geometry:
            builder.layers(bootstrap.low_modes(builder, generator, guess), bootstrap.PLAIN, supports)
        rule: inverse_iteration.Rule = "paper" if options.start == "paper" else "accurate"
        result = inverse_iteration.learn(operator, architecture, supports, rule, options.precision)
    else:
        low = bootstrap.low_modes(builder, generator, guess)
        result = _from_low_modes(builder, low, architecture, learner, name or "", generator)
        if builder.quick and builder.by_geometry and not low.guessed:
            result.reserve = FallbackSetUp(QUICK_ALLOWANCE, {"start": "auto"})
    return replace(result, algebraic=not builder.by_geometry)


def check_learner(learner: Learner, operator: NativeOperator) -> None:
    if learner.design == "wilson" and operator.kind != "wilson":
        raise InputError(f"a learner of design 'wilson' needs a Wilson operator, not {operator.public!r}")
    if learner.design != "wilson" and operator.fermion:
        remedy = "; Wilson fermions take 'wilson-4d', or another of design 'wilson'" * (operator.kind == "wilson")
        raise InputError(
            f"such a learner needs a Hermitian operator, and a {operator.kind} one is not Hermitian{remedy}"
        )


def _for_fermions(
    operator: NativeOperator,
    architecture: Architecture,
    options: SetUp,
    generator: torch.Generator,
    learner: Learner | None,
) -> Hierarchy:
    usual = (architecture.method, architecture.constrained, options.coarsening) == ("vcycle", True, "auto")
    if not usual or options.start not in ("auto", "quick"):
        raise InputError(
            f"a {operator.kind} operator is not Hermitian: method, tied, constrained, coarsening and start do not "
            "apply, apart from coarsening='none' and start='quick'"
        )
    sizes, quick = (options.test_vectors, options.box), options.start == "quick"
    result = fermions.set_up(operator, architecture, options.precision, generator, *sizes, learner, quick)
    if learner is not None:
        result.reserve = FallbackSetUp(
            LEARNER_ALLOWANCE * len(operator.field_shape[:-2]), {"learner": None, "start": "auto"}
        )
    elif quick:
        result.reserve = FallbackSetUp(QUICK_ALLOWANCE, {"start": "auto"})
    return result


def _from_low_modes(
    builder: Builder,
    low: spectrum.LowModes,
    architecture: Architecture,
    learner: Learner | None,
    name: str,
    generator: torch.Generator,
) -> Hierarchy:
    if learner is None or learner.design != "direct":
        plain = builder.layers(low, architecture)
        return learned.better_hierarchy(plain, learner, name, generator) if learner and plain.steps else plain
    try:
        result = direct.DirectTask.start(builder, low, architecture, generator).written(learner)
    except (UnresolvedError, IndefiniteError):
        # The plain set-up tells whether the learner or the operator is at fault.
        result = builder.layers(low, architecture)
        result.fallbacks.append(f"what the {name} learner wrote was discarded, because a coarse operator was singular")
        return result
    dimensions = len(builder.operator.grid.shape) if builder.operator.grid else 3
    return replace(result, written_by=name, reserve=FallbackSetUp(LEARNER_ALLOWANCE * dimensions, {"learner": None}))
