"""Which coarse points and supports, and their starting weights."""

from dataclasses import asdict, dataclass
from typing import Literal, get_args

import torch
from torch import Tensor

from torchmg import inputs, sparse
from torchmg.coarsening import bootstrap, fermions, geometric, inverse_iteration, spectrum
from torchmg.coarsening.energy import disorder_blind
from torchmg.inputs import InputError
from torchmg.nn import Network
from torchmg.nn.architecture import Architecture
from torchmg.nn.fermions import MAX_WIDTH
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

    def __post_init__(self) -> None:
        for name, kind in (("coarsening", Coarsening), ("start", Start), ("precision", spectrum.Precision)):
            inputs.choice(getattr(self, name), get_args(kind), name)
        if self.test_vectors is not None and inputs.integer(self.test_vectors, "test_vectors", 1) > MAX_WIDTH:
            raise InputError(f"test_vectors must be at most {MAX_WIDTH}, not {self.test_vectors}")
        if self.box is not None:
            object.__setattr__(self, "box", inputs.integer(self.box, "box", 2))
        if self.test_vectors is not None:
            object.__setattr__(self, "test_vectors", int(self.test_vectors))


@torch.no_grad()
def set_up(
    operator: Operator,
    architecture: Architecture,
    options: SetUp,
    generator: torch.Generator,
    smooth: Tensor | None = None,
) -> Network:
    """The untrained network. `smooth` is a guess at the lowest modes."""
    network = _untrained(operator, architecture, options, generator, smooth)
    network.set_up_options = asdict(options)
    return network


def _untrained(
    operator: Operator, architecture: Architecture, options: SetUp, generator: torch.Generator, smooth: Tensor | None
) -> Network:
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
    unigrid = architecture.method == "unigrid"
    if options.start == ("blind" if unigrid else "paper"):
        raise InputError(f"start={options.start!r} does not go with method={architecture.method!r}")
    operator.check_hermitian()
    matrix = operator.matrix(operator.exact_dtype)
    spectrum.refuse_unless(sparse.blocks.are_positive(matrix.diagonal()), "a diagonal element is not positive")
    if options.start == "blind":
        dtype = spectrum.working_dtype(operator, options.precision, 0.0)
        steps = [disorder_blind(operator.matrix(dtype), supports) for supports in geometric.halvings(operator)]
        return Multigrid(operator, steps, architecture, dtype)
    by_geometry = options.coarsening == "geometric" or (options.coarsening == "auto" and geometric.suits(operator))
    if unigrid and by_geometry:
        supports = geometric.halvings(operator)
    else:
        layers = bootstrap.hierarchy(operator, by_geometry, options.precision, generator, smooth)
        if not unigrid:
            return Multigrid(operator, layers.coarsenings, architecture, layers.dtype)
        supports = layers.supports
    return inverse_iteration.learn(
        operator, supports, "paper" if options.start == "paper" else "accurate", options.precision
    )
