"""The set-up with a learner: its test vectors, the choice of a pretrained one, and the check that it did better."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchmg import sparse
from torchmg.coarsening.hierarchy import Builder, Hierarchy
from torchmg.coarsening.spectrum import Smooth
from torchmg.module import assembled, restored
from torchmg.nn import Learner
from torchmg.nn.architecture import Architecture
from torchmg.nn.multigrid import Multigrid
from torchmg.operators import CovariantLaplacian

TESTS = 4
SHIFTS = (0.3, 0, 0)
"""Passes that age the tests. A shifted one removes the modes that a plain pass reduces by that factor."""
NOISY_LAYERS = 5
CLEARLY_BETTER = 0.8
"""If the written network leaves this share of the energy that a plain one does, no solve is needed to compare them."""
PROBE_LIMIT = 60
AUTOMATIC = {(2, 2): "su2-2d", (2, 1): "u1-2d"}
"""By dimensions and colours."""
AUTOMATIC_SITES, AUTOMATIC_ENERGY = 256**2, 1e-3
"""On a smaller lattice, or at a higher relative energy of the lowest mode, a learner takes too long to be repaid."""
FEWEST_SOLVES = 12
"""Fewer seldom repay it."""


@dataclass(frozen=True)
class Evidence:
    """What a learner is told about an operator: the plain set-up, and `tests`, the slow errors of its network."""

    plain: Hierarchy
    network: Multigrid
    tests: Tensor
    left: float
    """The share of the noise's energy that is left in the tests."""

    @classmethod
    @torch.no_grad()
    def of(cls, plain: Hierarchy, generator: torch.Generator) -> "Evidence":
        network = plain.network()
        return cls(plain, network, *_slow_errors(network, TESTS, generator))

    def written(self, learner: Learner) -> Hierarchy:
        """Each layer is written for the operator that the written layers above it give."""
        plain, tests = self.plain, self.tests
        result = Hierarchy(plain.operator, plain.architecture, plain.dtype)
        for j, (step, constraint) in enumerate(zip(plain.coarsenings, plain.constraints, strict=True)):
            if j < learner.layers:
                constraint = constraint or step.constraint()
                step, tests = learner(result.coarsest, step, constraint, tests, j)
            result.add(plain.supports[j], step, constraint)
        return result


def suitable(builder: Builder, smooth: Smooth, architecture: Architecture) -> str | None:
    """The pretrained learner that is known to pay on such an operator."""
    operator = builder.operator
    if not (isinstance(operator, CovariantLaplacian) and builder.by_geometry and architecture == Architecture()):
        return None
    colours, quaternion = operator.field_shape[-1], operator.matrix(operator.dtype).quaternion
    usual = operator.dtype.is_complex and quaternion == (colours == 2)
    pays = operator.grid.sites >= AUTOMATIC_SITES and smooth.relative_energy < AUTOMATIC_ENERGY
    return AUTOMATIC.get((len(operator.grid.shape), colours)) if usual and pays else None


@torch.no_grad()
def better_network(plain: Hierarchy, learner: Learner, name: str, generator: torch.Generator) -> Multigrid:
    """The network that the learner writes, if it takes fewer iterations than the plain one."""
    evidence = Evidence.of(plain, generator)
    written = evidence.written(learner).network()
    written.written_by = name
    # On a small lattice, one sample of noise says too little.
    if plain.operator.order.height > 4096 and _slow_errors(written, 1, generator)[1] < CLEARLY_BETTER * evidence.left:
        return written
    steps = written.probe(PROBE_LIMIT)
    return written if steps < evidence.network.probe(int(min(steps, PROBE_LIMIT))) else evidence.network


@torch.no_grad()
def scale_free_noise(network: Multigrid, batch: int, generator: torch.Generator) -> Tensor:
    """Noise from every layer, so that all modes have similar energies. White noise has none in the slow ones."""
    total = None
    with assembled(network.assembly()):
        for level in reversed(network.levels[:NOISY_LAYERS]):
            splitting = level.smoother.splitting(network.dtype)
            sizes = splitting.inverses[:, :1, :1].real.sqrt()
            # Uniform bytes are noise enough, and take a tenth of the time of normal numbers.
            shape = (len(sizes), splitting.matrix.block_shape[0], batch, 1 + network.dtype.is_complex)
            words = torch.empty(-(-math.prod(shape) // 8), dtype=torch.int64, device="cpu")
            noise = words.random_(-(2**63), None, generator=generator).view(torch.int8)[: math.prod(shape)]
            noise = restored(noise.view(shape).to(sizes).add_(0.5).mul_(sizes[..., None] / 74))
            total = noise if total is None else level.interpolation(total, add=noise)
    assert total is not None
    return total


def _slow_errors(network: Multigrid, batch: int, generator: torch.Generator) -> tuple[Tensor, float]:
    """What a few passes leave of noise, with mean square one, and the share of its energy that they leave."""
    errors, cycle = scale_free_noise(network, batch, generator), network.cycle()
    matrix = network.operator.matrix(network.dtype)
    images = sparse.multiply(matrix, errors)
    before, ones = sparse.dot(errors, images), torch.ones(batch, dtype=torch.float64, device=errors.device)
    for shift in SHIFTS:
        sparse.combine(cycle(images), (shift - 1) * ones, errors, out=errors)
        images = sparse.multiply(matrix, errors)
    left = float(sparse.dot(errors, images).sum() / before.sum())
    return sparse.scale(errors, sparse.ratio(len(errors) * ones, sparse.dot(errors, errors)).sqrt()), left
