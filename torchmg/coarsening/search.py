"""What the searches for near-null vectors of both kinds of fermion share."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchmg import sparse
from torchmg.inputs import InputError
from torchmg.krylov.problem import Map
from torchmg.nn.hierarchy import Hierarchy
from torchmg.operators import Dirac


class SingularError(InputError):
    def __init__(self, evidence: str) -> None:
        super().__init__(f"the operator is singular at this mass: {evidence}. Change the mass or the boundary")


@dataclass(frozen=True)
class Recipe:
    """Box `sides`, coarse `widths` and smoothers' `degrees`, for the fundamental layer and for coarser ones.

    Noise goes through at most `filters` polynomials of at most this `degree`. Then each of the `rounds` builds a
    network and applies it so many times. A K-cycle's visit takes `visit_steps` Krylov steps.
    """

    sides: tuple[int, int]
    widths: tuple[int, int]
    degrees: tuple[int, int]
    visit_steps: int
    filters: int
    degree: int
    rounds: tuple[int, ...]


class Search:
    """Vectors here live on the even sites."""

    def __init__(self, operator: Dirac, recipe: Recipe, dtype: torch.dtype, generator: torch.Generator) -> None:
        self.operator, self.recipe, self.dtype, self.generator = operator, recipe, dtype, generator
        self.reduction = operator.reduction(dtype)

    def filtered(self, noise: Tensor) -> Tensor:
        raise NotImplementedError

    def choose_smoothers(self, hierarchy: Hierarchy) -> None:
        raise NotImplementedError

    def extended(self, vectors: Tensor) -> Tensor:
        """On all the sites that the interpolation covers."""
        return vectors

    def improved(self, cycle: Map, vectors: Tensor) -> Tensor:
        """An inverse iteration. It may overwrite its argument."""
        return unit(cycle(vectors))

    def check(self, hierarchy: Hierarchy, vectors: Tensor) -> None:
        """Refuse a singular operator."""


def in_batches(function: Callable[[Tensor], Tensor], vectors: Tensor) -> Tensor:
    return torch.cat([function(sparse.copy(part)) for part in vectors.split(sparse.batch_size(vectors), dim=2)], dim=2)


def unit(vectors: Tensor) -> Tensor:
    """Of mean square one."""
    squares = sparse.dot(vectors, vectors)
    return sparse.scale(vectors, sparse.ratio(torch.full_like(squares, vectors[..., 0].numel()), squares).sqrt())


def overlaps(a: Tensor, b: Tensor) -> Tensor:
    """Their mean products, in double precision."""
    result = (a.flatten(0, 1).mH @ b.flatten(0, 1)).to(torch.complex128) / a[..., 0].numel()
    if not result.isfinite().all():
        raise SingularError("a coarse operator has no inverse")
    return result


def orthonormal(vectors: Tensor) -> Tensor:
    """The same span, which would otherwise collapse onto the lowest mode. The dominant direction comes first."""
    for _ in range(2):
        values, directions = torch.linalg.eigh(overlaps(vectors, vectors))
        vectors = vectors @ (directions * values.clamp(min=1e-6).rsqrt()).flip(1).to(vectors.dtype)
        if values[0] > 1e-3:
            break
    return vectors
