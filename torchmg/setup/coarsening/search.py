"""What the searches for near-null vectors of both kinds of fermion share."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchmg import sparse
from torchmg.krylov.problem import Map
from torchmg.nn.hierarchy import Hierarchy
from torchmg.operators import Dirac
from torchmg.runtime.inputs import InputError
from torchmg.split import Split

WARM_UP = 2
"""How often the first test vectors are filtered before they are kept. With one filter, the solves lose more time than
the second costs."""
INVARIANT = 0.02
"""If a step adds less than this share of the squared norm, the level may have more modes than a block holds, as in a
free field. Lanczos' method would never find the others, so it starts again from noise."""


class SingularError(InputError):
    def __init__(self, evidence: str) -> None:
        super().__init__(f"the operator is singular at this mass: {evidence}. Change the mass or the boundary")


class UnsuitedError(InputError):
    """A set-up has found that its layers cannot serve this operator."""


@dataclass(frozen=True)
class Recipe:
    """Box `sides`, coarse `widths` and smoothers' `degrees`, for the fundamental layer and for coarser ones.

    A `block` of noise goes through so many `powers` of K and a few polynomials of at most this `degree`, and the other
    test vectors follow from it by one polynomial for each block. Each of the `rounds` then applies the network so many
    times and builds it again, until it takes its own lowest vector down by 1e-2 in `good_steps`; a solve takes about
    2.3 times as many. A K-cycle's visit takes `visit_steps` Krylov steps.
    """

    sides: tuple[int, int]
    widths: tuple[int, int]
    degrees: tuple[int, int]
    visit_steps: int
    block: int
    degree: int
    rounds: tuple[int, ...]
    powers: int = 0
    good_steps: int = 0


class Search:
    """Vectors here live on the even sites."""

    def __init__(self, operator: Dirac, recipe: Recipe, dtype: torch.dtype, generator: torch.Generator) -> None:
        self.operator, self.recipe, self.dtype, self.generator = operator, recipe, dtype, generator
        self.reduction = operator.reduction(dtype)
        self.split = operator.split

    def filtered(self, noise: Tensor) -> Tensor:
        """Orthonormal test vectors, by block Lanczos on a filter that favours the low modes.

        Each vector costs one application of the filter, and has been through all those before it. Filtering each from
        noise of its own takes twice the work or more for the same iterations.
        """
        blocks: list[Tensor] = []
        step: Map | None = None
        for fresh in noise.split(self.recipe.block, dim=2):
            new = None if step is None else self.beyond(blocks, step(sparse.copy(blocks[-1][..., : fresh.shape[2]])))
            if new is None or self.split.sum(sparse.dot(new, new).sum()) < INVARIANT * self.split.size * new.numel():
                new, step = self.started(sparse.copy(fresh))
            blocks.append(self.orthonormal(self.unit(self.beyond(blocks, new))))
        return torch.cat(blocks, dim=2, out=sparse.empty_like(noise))

    def started(self, noise: Tensor) -> tuple[Tensor, Map]:
        """A block that is mostly low modes, and a Hermitian filter for it, whose results have mean square one."""
        raise NotImplementedError

    def choose_smoothers(self, hierarchy: Hierarchy) -> None:
        raise NotImplementedError

    def extended(self, vectors: Tensor) -> Tensor:
        """The vectors, extended to all the sites that the interpolation covers."""
        return vectors

    def improved(self, cycle: Map, vectors: Tensor) -> Tensor:
        """An inverse iteration. It may overwrite its argument."""
        return self.unit(cycle(vectors))

    def is_good(self, hierarchy: Hierarchy, vectors: Tensor) -> bool:
        """Whether the network is so good that a further round would not pay. The operator then needs no `check`
        either."""
        return False

    def check(self, hierarchy: Hierarchy, vectors: Tensor) -> None:
        """Refuse a singular operator."""

    def unit(self, vectors: Tensor) -> Tensor:
        return unit(vectors, self.split)

    def orthonormal(self, vectors: Tensor) -> Tensor:
        """The same span, which would otherwise collapse onto the lowest mode. The dominant direction comes first."""
        for _ in range(2):
            values, directions = torch.linalg.eigh(overlaps(vectors, vectors, self.split))
            rotation = (directions * values.clamp(min=1e-6).rsqrt()).flip(1).to(vectors.dtype)
            rows, vectors = vectors.flatten(0, 1), sparse.empty_like(vectors)
            torch.mm(rows, rotation, out=vectors.flatten(0, 1))
            if values[0] > 1e-3:
                break
        return vectors

    def beyond(self, blocks: list[Tensor], vectors: Tensor) -> Tensor:
        """Removes from the vectors, in place, their parts along the orthonormal blocks."""
        for block in blocks:
            parts = overlaps(block, vectors, self.split).to(vectors.dtype)
            vectors.flatten(0, 1).addmm_(block.flatten(0, 1), parts, alpha=-1)
        return vectors


def in_batches(function: Map, vectors: Tensor, out: Tensor | None = None) -> Tensor:
    """Applies the function to a few columns at a time, into `out`, which may be `vectors`. It may overwrite its
    argument."""
    size = sparse.batch_size(vectors)
    for first in range(0, vectors.shape[2], size):
        result = function(sparse.copy(vectors[..., first : first + size]))
        out = sparse.empty_like(result[..., :1].expand(-1, -1, vectors.shape[2])) if out is None else out
        out[..., first : first + size] = result
    assert out is not None
    return out


def unit(vectors: Tensor, split: Split) -> Tensor:
    """The vectors, scaled to a mean square of one."""
    squares = split.sum(sparse.dot(vectors, vectors))
    size = torch.full_like(squares, split.size * vectors[..., 0].numel())
    return sparse.scale(vectors, sparse.ratio(size, squares).sqrt())


def overlaps(a: Tensor, b: Tensor, split: Split) -> Tensor:
    """The mean products of the columns of a with those of b, in double precision."""
    left, right = (torch.view_as_real(vectors).reshape(-1, 2 * vectors.shape[2]) for vectors in (a, b))
    parts = (left.T @ right).double()  # Torch would copy all of a to conjugate it.
    parts, rows = split.sums(parts, torch.full_like(parts, len(left)))
    parts = parts / rows
    result = torch.complex(parts[::2, ::2] + parts[1::2, 1::2], parts[::2, 1::2] - parts[1::2, ::2])
    if not result.isfinite().all():
        raise SingularError("a coarse operator has no inverse")
    return result
