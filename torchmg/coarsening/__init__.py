"""Which coarse points and supports, and their starting weights."""

from dataclasses import dataclass, replace
from typing import Literal, get_args

import torch
from torch import Tensor

from torchmg import inputs, sparse
from torchmg.coarsening import bootstrap, fermions, geometric, inverse_iteration, learned, memory, spectrum
from torchmg.coarsening.energy import disorder_blind
from torchmg.coarsening.hierarchy import Builder
from torchmg.inputs import InputError
from torchmg.nn import Learner, Network
from torchmg.nn.architecture import Architecture
from torchmg.nn.fermions import MAX_WIDTH
from torchmg.nn.learner import PRETRAINED
from torchmg.nn.multigrid import Multigrid
from torchmg.operators import Dirac, Operator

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
        if isinstance(self.learner, Learner):  # a copy, since `update` will use it, and its training may go on
            object.__setattr__(self, "learner", Learner.restore(*self.learner.describe()))
        else:
            inputs.choice(self.learner, ("auto", None, *PRETRAINED), "learner, unless it is a Learner,")


@torch.no_grad()
def set_up(
    operator: Operator,
    architecture: Architecture,
    options: SetUp,
    generator: torch.Generator,
    smooth: Tensor | None = None,
    *,
    to_train: bool = False,
) -> Network:
    """The untrained network. `smooth` is a guess at the lowest modes. One that is `to_train` needs no learner."""
    memory.require(operator)
    now = replace(options, learner=None) if to_train and options.learner == "auto" else options
    network = _untrained(operator, architecture, now, generator, smooth)
    network.set_up_options = vars(options)
    return network


def builder_for(operator: Operator, options: SetUp) -> Builder:
    operator.check_hermitian()
    matrix = operator.matrix(operator.exact_dtype)
    spectrum.refuse_unless(sparse.blocks.are_positive(matrix.diagonal()), "a diagonal element is not positive")
    by_geometry = options.coarsening == "geometric" or (options.coarsening == "auto" and geometric.suits(operator))
    return Builder(operator, by_geometry, options.precision)


def _untrained(
    operator: Operator, architecture: Architecture, options: SetUp, generator: torch.Generator, guess: Tensor | None
) -> Network:
    unigrid = architecture.method == "unigrid"
    if options.learner not in ("auto", None) and (isinstance(operator, Dirac) or unigrid or options.start != "auto"):
        raise InputError("a learner needs a Hermitian operator, the usual start, and method 'vcycle' or 'feedforward'")
    if isinstance(operator, Dirac):
        if (
            architecture != Architecture(cycle=architecture.cycle)
            or (options.coarsening, options.start) != ("auto",) * 2
        ):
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
        return Multigrid(operator, steps, architecture, dtype)
    if not unigrid:
        return _multigrid(builder, architecture, options.learner, generator, guess)
    if builder.by_geometry:
        supports = geometric.halvings(operator)
    else:
        supports = builder.layers(bootstrap.smooth_field(builder, generator, guess), bootstrap.PLAIN).supports
    return inverse_iteration.learn(
        operator, supports, "paper" if options.start == "paper" else "accurate", options.precision
    )


def _multigrid(
    builder: Builder,
    architecture: Architecture,
    learner: Learner | str | None,
    generator: torch.Generator,
    guess: Tensor | None,
) -> Multigrid:
    smooth = bootstrap.smooth_field(builder, generator, guess)
    plain = builder.layers(smooth, architecture)
    learner = learned.suitable(builder, smooth, architecture) if learner == "auto" else learner
    if learner is None or not plain.supports:
        return plain.network()
    name, learner = (learner, Learner.pretrained(learner)) if isinstance(learner, str) else ("given", learner)
    return learned.better_network(plain, learner, name, generator)
