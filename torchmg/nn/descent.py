"""One learned step on a layer's kernels: covariant terms, weighted by a perceptron that sees only their traces.

Every term X_zx transforms like a kernel, g_z X_zx h_x†, so tr X† Y is gauge invariant and any sum of terms with such
weights is covariant. Nothing here depends on the size, dimension or pattern of the lattice, or on the blocks' shape.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchmg import sparse
from torchmg.inputs import reals
from torchmg.krylov.cg import conjugate_gradients
from torchmg.krylov.problem import System
from torchmg.module import Module
from torchmg.nn.constraint import Constraint
from torchmg.sparse import BlockMatrix, Pattern

TERMS, SITE_FEATURES = 5, 8
LARGEST_TRACE = 8.0
FITTING_STEPS = 2
CHUNK = 2**15
"""Entries at a time on a CPU, so that the perceptron's intermediate values stay in the cache."""


@dataclass(frozen=True)
class Surroundings:
    """What all steps on one layer share. The `tests` e are slow errors, and A `coarse_tests` is nearest to them."""

    operator: BlockMatrix
    jacobi: BlockMatrix
    tests: Tensor
    coarse_tests: Tensor
    weights: Tensor
    """For each site, one over the squares of the coarse tests that reach it: it makes the terms least-squares steps."""
    least_kernel: Tensor
    """The kernel of least norm that obeys the constraint."""
    relaxation_term: Tensor
    features: Tensor
    """Of each site."""
    rows: Tensor

    @classmethod
    @torch.no_grad()
    def of(
        cls, operator: BlockMatrix, kernel: BlockMatrix, constraint: Constraint, tests: Tensor, layer: int
    ) -> "Surroundings":
        pattern, quaternion, smooth = kernel.pattern, kernel.quaternion, constraint.smooth
        jacobi = sparse.block_diagonal(sparse.Splitting.of(operator).inverses, quaternion)
        coarse = _least_squares(kernel, tests)
        missed, tiny = _squares(sparse.residual(kernel, coarse, tests)), torch.finfo(tests.dtype).tiny ** 0.5
        reach = sparse.multiply(_ones(pattern, missed), _squares(coarse)) + missed + tiny
        relaxed, change = (sparse.multiply(jacobi, sparse.multiply(operator, x)) for x in (tests, smooth))
        features = [
            (reach / reach.mean()).log().clamp(-8, 8) / 3,
            4 * missed / reach,
            (_squares(change) / (_squares(smooth) + tiny)).clamp(1e-6, 1e2).log() / 4 + 1,
            _places(operator.pattern, pattern, min(layer, 2)).to(missed),
        ]
        rows = sparse.uploaded(pattern, "rows", pattern.derived("rows", pattern.rows), missed)
        shares, weights = sparse.blockwise(smooth, constraint.inverse_gram, quaternion), reach.reciprocal()
        return cls(
            operator, jacobi, tests, coarse, weights,
            sparse.sample(pattern, shares, constraint.coarse, quaternion),
            sparse.sample(pattern, _times(2 * weights, relaxed), coarse, quaternion),
            torch.cat(features, dim=1)[..., 0], rows,
        )  # fmt: skip

    def terms(self, kernel: BlockMatrix) -> list[Tensor]:
        """Each `(entries, reals)`: A, the least kernel, d⁻¹ D A, and steps against e's misfit and against d⁻¹ D e."""
        pattern = kernel.pattern
        energy_term = sparse.product(self.jacobi, sparse.product(self.operator, kernel, pattern), pattern).blocks
        with torch.no_grad():
            missed = _times(self.weights, sparse.residual(kernel, self.coarse_tests, self.tests))
            misfit_term = sparse.sample(pattern, missed, self.coarse_tests, kernel.quaternion)
        terms = (kernel.blocks, self.least_kernel, energy_term, misfit_term, self.relaxation_term)
        return [reals(term).flatten(1) for term in terms]


class Descent(Module):
    """Maps a kernel to a better one."""

    def __init__(self, width: int, generator: torch.Generator) -> None:
        super().__init__()
        self.traces, self.sites = Dense(TERMS**2, width, generator, bias=False), Dense(SITE_FEATURES, width, generator)
        self.hidden, self.output = Dense(width, width, generator), Dense(width, TERMS, None)

    def forward(self, kernel: BlockMatrix, around: Surroundings) -> tuple[BlockMatrix, Tensor]:
        """The new kernel, and the mean of the perceptron's last hidden values."""
        pattern, sites = kernel.pattern, self.sites(around.features)
        # On this scale the kernel's own squares average to about one.
        scale = pattern.entries / pattern.width / kernel.blocks.shape[2]
        size = CHUNK if sparse.is_compiled(sites) else pattern.entries
        steps, total = [], sites.new_zeros(sites.shape[1])
        for rows, *terms in zip(*(x.split(size) for x in (around.rows, *around.terms(kernel))), strict=True):
            step, hidden = self._step(torch.stack(terms, dim=1), sites.index_select(0, rows), scale)
            steps.append(step)
            total = total + hidden.sum(dim=0)
        blocks = torch.cat(steps).view(reals(kernel.blocks).shape)
        blocks = kernel.blocks + (torch.view_as_complex(blocks) if kernel.blocks.is_complex() else blocks)
        return kernel.with_blocks(blocks), total / pattern.entries

    def _step(self, terms: Tensor, sites: Tensor, scale: float) -> tuple[Tensor, Tensor]:
        """Work is done in place, which halves its time."""
        traces = _Gram.apply(terms).flatten(1)
        # Bounded weights on bounded terms: an operator unlike any in training cannot make a kernel blow up.
        bounds = traces.detach()[:, :: TERMS + 1].mul(scale / LARGEST_TRACE).add_(1).rsqrt_()
        traces = F.hardtanh_(traces, -LARGEST_TRACE / scale, LARGEST_TRACE / scale)
        hidden = F.silu(self.traces(traces, sites, scale), inplace=True)
        hidden = F.silu(self.hidden(hidden), inplace=True)
        weights = self.output(hidden).tanh_() * bounds
        return sparse.blockwise(weights[:, None], terms), hidden


class Dense(Module):
    """A linear layer in the precision of its input. It draws from its own generator, or without one starts at 0."""

    def __init__(self, inputs: int, outputs: int, generator: torch.Generator | None, *, bias: bool = True) -> None:
        super().__init__()
        weight = torch.zeros(inputs, outputs, dtype=torch.float32, device="cpu")
        self.weight = nn.Parameter(
            weight if generator is None else weight.normal_(0, inputs**-0.5, generator=generator)
        )
        self.bias = nn.Parameter(weight.new_zeros(outputs)) if bias else None

    def forward(self, x: Tensor, add: Any = None, scale: float = 1.0) -> Tensor:
        """A layer without a bias takes one to `add`, which it overwrites."""
        weight = self.weight.to(x)
        return add.addmm_(x, weight, alpha=scale) if self.bias is None else torch.addmm(self.bias.to(x), x, weight)


class _Gram(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, terms: Tensor) -> Tensor:
        ctx.save_for_backward(terms)
        return sparse.sample(sparse.diagonal_pattern(len(terms)), terms, terms, False)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        return sparse.blockwise(gradient + gradient.mT, ctx.saved_tensors[0])


def _least_squares(kernel: BlockMatrix, vectors: Tensor) -> Tensor:
    restriction = sparse.adjoint(kernel)

    def gram(x: Tensor) -> Tensor:
        return sparse.multiply(restriction, sparse.multiply(kernel, x))

    rhs = sparse.multiply(restriction, vectors)
    system = System(gram, lambda x, rhs: sparse.subtract(rhs, gram(x)))
    return conjugate_gradients(system, rhs, 1e-4 * sparse.dot(rhs, rhs).sqrt(), FITTING_STEPS).x


def _squares(vectors: Tensor) -> Tensor:
    """Of each site, `(sites, 1, 1)`."""
    return torch.linalg.vector_norm(reals(vectors).flatten(1), dim=1).square_()[:, None, None]


def _times(factors: Tensor, vectors: Tensor) -> Tensor:
    """In place, with a real factor for each site."""
    reals(vectors).flatten(1).mul_(factors[:, 0])
    return vectors


def _ones(pattern: Pattern, like: Tensor) -> BlockMatrix:
    return BlockMatrix(pattern, like.new_ones((pattern.entries, 1, 1)))


def _places(operator: Pattern, kernel: Pattern, layer: int) -> Tensor:
    """Whether one or two kernels cover a site, how late a sweep reaches it, and whether its layer is the 0th or 1st."""
    counts, sizes = np.diff(kernel.offsets), np.diff(operator.colours or ())
    places = np.empty((len(counts), 5, 1), np.float32)
    places[:, 0, 0], places[:, 1, 0] = counts == 1, counts == 2
    places[:, 2, 0], places[:, 3:, 0] = np.linspace(0, 1, len(sizes)).repeat(sizes), (layer == 0, layer == 1)
    return torch.from_numpy(places)
