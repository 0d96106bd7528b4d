"""The set-up: which coarse sites there are, and the starting weights. Every way of finding them gives a `Hierarchy`."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, get_args

import torch
from torch import Tensor

from torchmg import inputs, sparse
from torchmg.coarsening import (
    bootstrap,
    fermions,
    first_release,
    geometric,
    inverse_iteration,
    learned,
    memory,
    spectrum,
)
from torchmg.coarsening.builder import Builder
from torchmg.coarsening.energy import disorder_blind
from torchmg.derived import constants
from torchmg.inputs import IndefiniteError, InputError
from torchmg.nn import Chebyshev, Learner, Network
from torchmg.nn.aggregates import MAX_WIDTH
from torchmg.nn.architecture import Architecture
from torchmg.nn.hierarchy import Hierarchy
from torchmg.nn.learner import PRETRAINED
from torchmg.nn.network import build
from torchmg.operators import NativeOperator

Coarsening = Literal["auto", "geometric", "algebraic"]
Start = Literal["auto", "blind", "paper"]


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
    *,
    to_train: bool = False,
) -> Network:
    """The untrained network. `guess` is near the lowest modes. One that is `to_train` needs no learner."""
    now = replace(options, learner=None) if to_train and options.learner == "auto" else options
    if operator.has_entries or operator.fermion:
        network = build(hierarchy_for(operator, architecture, now, generator, guess))
    else:
        if replace(architecture, smoother=None) != Architecture() or replace(now, learner="auto") != SetUp():
            raise operator._no_entries()
        alone = Hierarchy(
            operator, replace(architecture, smoother=architecture.smoother or Chebyshev), operator.exact_dtype
        )
        alone.fallbacks.append("the operator has no entries to coarsen, so the network is a smoother alone")
        network = build(alone)
    network.set_up_options = vars(options)
    if (
        operator.has_entries
        and not operator.fermion
        and options.start != "blind"
        and not _by_geometry(operator, options)
    ):
        network.for_earlier_state = partial(first_release.network_for, generator.initial_seed())
    return network


def builder_for(operator: NativeOperator, options: SetUp) -> Builder:
    operator.check_hermitian()
    matrix = operator.matrix(operator.exact_dtype)
    spectrum.refuse_unless(sparse.blocks.are_positive(matrix.diagonal()), "a diagonal element is not positive")
    return Builder(operator, _by_geometry(operator, options), options.precision)


def _by_geometry(operator: NativeOperator, options: SetUp) -> bool:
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
    unigrid = architecture.method == "unigrid"
    if options.learner not in ("auto", None) and (operator.fermion or unigrid or options.start != "auto"):
        raise InputError("a learner needs a Hermitian operator, the usual start, and method 'vcycle' or 'feedforward'")
    if operator.fermion:
        usual = (architecture.method, architecture.constrained, options.coarsening, options.start) == (
            "vcycle",
            True,
            "auto",
            "auto",
        )
        if not usual:
            raise InputError(
                f"a {operator.kind} operator is not Hermitian: method, tied, constrained, coarsening and start "
                "do not apply"
            )
        return fermions.set_up(operator, architecture, options.precision, generator, options.test_vectors, options.box)
    if options.test_vectors or options.box:
        raise InputError("test_vectors and box apply to fermions only")
    if options.start == ("blind" if unigrid else "paper"):
        raise InputError(f"start={options.start!r} does not go with method={architecture.method!r}")
    builder = builder_for(operator, options)
    if options.start == "blind":
        dtype = spectrum.working_dtype(operator, options.precision, 0.0)
        steps = [disorder_blind(operator.matrix(dtype), supports) for supports in geometric.halvings(operator)]
        return Hierarchy(operator, architecture, dtype).add(*steps)
    if unigrid:
        supports = geometric.halvings(operator) if builder.by_geometry else []
        if not builder.by_geometry:
            builder.layers(bootstrap.low_modes(builder, generator, guess), bootstrap.PLAIN, supports)
        rule: inverse_iteration.Rule = "paper" if options.start == "paper" else "accurate"
        return inverse_iteration.learn(operator, architecture, supports, rule, options.precision)
    low = bootstrap.low_modes(builder, generator, guess)
    plain = builder.layers(low, architecture)
    learner = learned.suitable(builder, low, architecture) if options.learner == "auto" else options.learner
    if learner is None or not plain.steps:
        return plain
    name, learner = (learner, Learner.pretrained(learner)) if isinstance(learner, str) else ("given", learner)
    return learned.better_hierarchy(plain, learner, name, generator)
