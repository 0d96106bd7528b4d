"""Test vectors for Wilson fermions."""

from dataclasses import replace
from functools import partial
from typing import cast

import torch
from torch import Tensor

from torchmg import sparse
from torchmg.krylov.arnoldi import dominant_mode
from torchmg.krylov.problem import Map
from torchmg.nn import Level
from torchmg.nn.hierarchy import Hierarchy
from torchmg.nn.smoothers import ESTIMATE_MARGIN, ESTIMATE_STEPS, Polynomial
from torchmg.operators import Dirac
from torchmg.operators.even_odd import Schur
from torchmg.setup.coarsening.search import WARM_UP, Recipe, Search, SingularError, overlaps
from torchmg.solving.preconditioned import PreconditionedOperator

RESOLVED = {torch.complex64: 2e-5, torch.complex128: 1e-10}
"""The smallest singular value that a network of each precision can work with."""


class WilsonSearch(Search):
    """Looks for low singular vectors, by inverse iteration with the Hermitian γ₅ D.

    Eigenvectors of D, which is far from normal, need twice the iterations near the critical mass.
    """

    def started(self, noise: Tensor) -> tuple[Tensor, Map]:
        """Powers of K, and then inverse iterations in which a polynomial stands for S⁻¹. They need no network."""
        vectors, growth = noise, 1.0
        # Powers of K keep all eigenvalues of modulus near 1. A factor 1 + K now and then favours those near +1.
        for _ in range(self.recipe.powers // 5):
            grown = self.reduction.polynomial((0, 0, 0, 0, 0.5, 0.5), vectors)
            growth = max(
                growth,
                float(sparse.ratio(*self.split.sums(sparse.dot(grown, grown), sparse.dot(vectors, vectors))).max()),
            )
            vectors = self.unit(grown)
        # Neumann's series, tapered off. Beyond the critical mass K has to be scaled down for it.
        radius, terms = growth**0.1, self.recipe.degree + 1
        series = partial(self.reduction.polynomial, [(1 - (i / terms) ** 2) / radius**i for i in range(terms)])
        vectors = self.orthonormal(vectors.add_(noise, alpha=1e-6))
        for _ in range(WARM_UP):
            vectors = self.orthonormal(self.improved(series, vectors))
        return vectors, partial(self.improved, series)

    def extended(self, vectors: Tensor) -> Tensor:
        return self.unit(self.reduction.expand(vectors))

    def improved(self, cycle: Map, vectors: Tensor) -> Tensor:
        return super().improved(cycle, sparse.gamma5(vectors))

    def choose_smoothers(self, hierarchy: Hierarchy) -> None:
        """Fits the smoothers from the coarsest layer up, since each must remove what the layers below it leave."""
        smoothers = [Polynomial(operator, self.recipe.degrees[j > 0]) for j, operator in enumerate(hierarchy.relaxed)]
        hierarchy.smoothers = lambda _, j: smoothers[j]
        for level in reversed(PreconditionedOperator.built(hierarchy).network.levels[:-1]):  # type: ignore[index]
            self._fit_polynomial(level)

    def _fit_polynomial(self, level: Level) -> None:
        """Sets the smoother to the polynomial that best removes what the coarse correction leaves of noise."""
        reduction = cast(Schur, level.operator).parent.reduction(self.dtype)
        weight = cast(Polynomial, level.smoother).coefficients
        noise = level.operator.noise(1, self.generator, self.dtype)
        unsmoothed = Level(level.operator, None, level.interpolation, level.coarser)
        vectors = [reduction.residual(unsmoothed.bind(self.dtype)(noise), noise)]
        vectors.append(reduction.schur(vectors[0]))
        for _ in weight[1:]:
            vectors.append(reduction.hop_squared(vectors[-1]))
        stacked = torch.cat(vectors, dim=2).to(torch.complex128)
        gram = overlaps(stacked, stacked, level.operator.split).real
        matrix, target = gram[1:, 1:], gram[1:, 0]
        # Where K is small the fit has nothing to go by, and the coefficients stay at one.
        shift = torch.diag(1e-6 * matrix.diagonal() + 1e-9 * matrix[0, 0] + 1e-200)
        weight.add_(torch.linalg.solve(matrix + shift, target - matrix.sum(dim=1)))

    def is_good(self, hierarchy: Hierarchy, vectors: Tensor) -> bool:
        converged, safe = self._resolves(hierarchy, vectors, 1, self.recipe.good_steps)
        if converged and not safe:
            self.check(hierarchy, vectors)
        return converged

    def check(self, hierarchy: Hierarchy, vectors: Tensor) -> None:
        self._resolves(hierarchy, vectors, 3, 20)

    def _resolves(self, hierarchy: Hierarchy, vectors: Tensor, solves: int, limit: int) -> tuple[bool, bool]:
        """Whether the last solve converged, and whether it showed that S is far from singular.

        The solves are inverse iterations, after which ‖S w‖ / ‖w‖ is near the least singular value, and above it.
        """
        preconditioned = PreconditionedOperator.built(hierarchy)
        system, vector = preconditioned.system(), sparse.copy(vectors[..., :1], self.operator.exact_dtype)
        for _ in range(solves):
            source = self.unit(sparse.gamma5(vector))
            done = preconditioned.iteration(system, source, 1e-2 * system.dot(source, source).sqrt(), limit)
            vector, image = done.x, system.operator(done.x)
            bound = float(system.dot(image, image) / system.dot(vector, vector)) ** 0.5
            if bound < RESOLVED[self.dtype]:
                raise SingularError(f"a field ξ has ‖D ξ‖ ≈ {bound:.0e} ‖ξ‖")
            if done.status == "converged" and bound > 100 * RESOLVED[self.dtype]:
                return True, True
        return done.status == "converged", False


class DampedSearch(WilsonSearch):
    """For a stencil without a checkerboard, whose K may have eigenvalues far below -1, as that of an improved action
    has. The filters would favour those, so they take 1 - ω S for K, whose spectrum reaches from about -1 to 1."""

    def __init__(self, operator: Dirac, recipe: Recipe, dtype: torch.dtype, generator: torch.Generator) -> None:
        super().__init__(operator, recipe, dtype, generator)
        schur, start = self.reduction.schur, operator.noise(1, generator, dtype)
        omega = 2 / (ESTIMATE_MARGIN * dominant_mode(schur, lambda x: x, start, ESTIMATE_STEPS, self.split)[0])

        def hop(z: Tensor, parity: int | None, base: Tensor | None, sign: int) -> Tensor:
            """base + sign (ω S - 1) z. This stands in for the hop of an operator that has no even-odd form."""
            rest = sparse.scale(z, -sign) if base is None else sparse.combine(base, -sign, z)
            return sparse.combine(rest, sign * omega, schur(z))

        self.reduction = replace(self.reduction, hop=hop)
