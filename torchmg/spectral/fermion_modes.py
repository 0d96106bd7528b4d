"""The lowest modes of a fermion's Hermitian forms: γ₅ D for Wilson fermions, and D† D for staggered ones."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial, singledispatch

import torch
from torch import Tensor, nn

from torchmg import sparse
from torchmg.krylov.cg import conjugate_gradients
from torchmg.krylov.columns import Columns
from torchmg.krylov.lobpcg import Eigenpairs, block_iteration, full_basis, lengths, orthonormal
from torchmg.krylov.problem import Map, System
from torchmg.modules.base import rebuilt
from torchmg.nn import Level, Network, fusion
from torchmg.operators import NativeOperator, Staggered, Wilson
from torchmg.operators.even_odd import EVEN, ODD
from torchmg.runtime import inputs
from torchmg.runtime.inputs import InputError
from torchmg.setup import policy
from torchmg.setup.coarsening.search import SingularError, in_batches
from torchmg.solving.preconditioned import PreconditionedOperator
from torchmg.spectral.lowest import Allowed, LowestModes

FLOOR = 1e-13
"""The smallest eigen-residual asked for: rounding leaves little less, since a fermion's entries are of order one."""
OUT_OF_REACH = 1e-30
"""A tolerance that keeps a vector moving."""
SETTLED = 0.05
"""The extra vectors must reach this relative residual, or a lower mode could still emerge."""
SAME_LEVEL = 1e-3
"""Extra vectors whose λ² is so near that of a wanted one must be as accurate, since λ and -λ are mixed among them."""
SEARCH_MASS = 1e-3
"""The staggered modes do not depend on the mass, and a network at so light a one tells the lowest apart."""
WARM_UP = 2
"""Passes of the noise through the preconditioner alone, which cost less than steps of the block."""
TIGHTENING, ATTEMPTS = 0.1, 4
"""If the modes of Q miss their tolerance although those of Q² have met theirs, that is lowered by this factor."""
NETWORK_STEPS = 100
"""A good network takes 10 to 40 steps of the block. After so many it gives way to CG."""
ROUGH, CG_STEPS = 0.03, 300
"""Each inverse of Q² by CG stops at this relative residual, or after so many steps."""
WITHOUT_NETWORK = "the network is too far from the inverse of D at this mass, so the search for modes used CG instead"


@dataclass(frozen=True)
class Search:
    """`start` is a block of vectors on all sites, of which the first `guessed` are the user's."""

    operator: NativeOperator
    preconditioned: PreconditionedOperator | None
    k: int
    rtol: float
    start: Tensor
    guessed: int
    limit: int
    seed: int
    memory: bool
    fallbacks: list[str] = field(default_factory=list)

    def run(self) -> Eigenpairs:
        """Finds the k lowest modes, as columns."""
        raise NotImplementedError

    def _set_up(self, operator: NativeOperator) -> PreconditionedOperator:
        network = policy.untrained(operator, self.seed)
        return PreconditionedOperator(network, network.operator)

    @cached_property
    def _generator(self) -> torch.Generator:
        return inputs.generator(inputs.derived_seed(self.seed, 1))

    def _lowest(self, operator: Map, improve: Map, allowed: Allowed, count: int, sites: int) -> LowestModes:
        """The search for so many modes of an operator on the first `sites`."""

        def noise(columns: int) -> Tensor:
            return self.operator.noise(columns, self._generator, self.start.dtype, sites).flatten(0, 1)

        return LowestModes(operator, improve, noise, allowed, count, self.rtol, Columns(), self.memory)

    def _on_columns(self, function: Callable[[Tensor], Tensor]) -> Map:
        """A map of vectors, as one of columns. The function may overwrite its argument."""

        def apply(columns: Tensor) -> Tensor:
            vectors = columns.unflatten(0, (-1, self.start.shape[1]))
            return in_batches(function, vectors, out=torch.empty_like(vectors)).flatten(0, 1)

        return apply

    def _warmed(self, start: Tensor, improve: Map) -> Tensor:
        """The starting block after a few passes through the preconditioner.

        A little of the noise is added back, so that no direction is lost where the lowest mode is far below the others.
        """
        columns = noise = start.flatten(0, 1).contiguous()
        for _ in range(0 if self.guessed or columns.shape[1] >= len(columns) else WARM_UP):
            columns = improve(columns)
            columns = full_basis(Columns(), columns / lengths(columns) + 1e-6 * noise / lengths(noise))
        return columns


class WilsonSearch(Search):
    operator: Wilson

    def run(self) -> Eigenpairs:
        """The lowest modes of Q² = D† D, with Q = γ₅ D, span those of Q. The network M gives M γ₅ M γ₅ ≈ Q⁻²."""
        action, found = self.operator.action(self.start.dtype), None

        def hermitian(x: Tensor) -> Tensor:
            return sparse.gamma5(action.times(x))

        if (preconditioned := self._good_network()) is not None:
            network = fusion.on_vectors(
                _smoothing_twice(preconditioned.network), self.operator.layout, preconditioned.dtype
            )
            improve = self._on_columns(
                lambda r: network(sparse.gamma5(network(sparse.gamma5(r.to(preconditioned.dtype)))))
            )
            found = self._of_square(
                hermitian, improve, self._warmed(self.start, improve), min(self.limit, NETWORK_STEPS)
            )
            if found.status == "converged" or found.iterations == self.limit:
                return found
        self.fallbacks.append(WITHOUT_NETWORK)
        square = System(lambda x: sparse.eagerly(lambda: hermitian(hermitian(x))), action.residual)
        improve = self._on_columns(
            lambda r: conjugate_gradients(square, r, ROUGH * sparse.dot(r, r).sqrt(), CG_STEPS).x
        )
        spent = found.iterations if found else 0
        found = self._of_square(hermitian, improve, self._warmed(self.start, improve), self.limit - spent)
        return replace(found, iterations=spent + found.iterations)

    def _good_network(self) -> PreconditionedOperator | None:
        """None if one pass is too far from D⁻¹, as it is well beyond the critical mass, or if D is singular."""
        try:
            preconditioned = self.preconditioned or self._set_up(self.operator)
        except SingularError:
            return None
        return preconditioned if policy.is_good_enough(preconditioned) else None

    def _of_square(self, hermitian: Map, improve: Map, block: Tensor, limit: int) -> Eigenpairs:
        """The modes of Q, by a search for those of Q² whose tolerance is lowered until they meet theirs."""
        square, steps, share = self._on_columns(lambda x: hermitian(hermitian(x))), 0, 1.0

        def allowed(squares: Tensor, _: Tensor, count: int, rtol: float) -> Tensor:
            # The residual of Q² is Q + λ times that of Q, which is mostly made of modes near one.
            wanted = squares <= squares[count - 1].abs() * (1 + SAME_LEVEL / share) + FLOOR
            return (share * rtol * squares.abs().sqrt()).where(wanted, SETTLED * squares).clamp(min=FLOOR)

        lowest = self._lowest(square, improve, allowed, self.k, len(self.start))
        for attempt in range(ATTEMPTS):
            found = lowest.run(block, 0 if attempt else self.guessed, limit - steps)
            block, steps, share = found.vectors, steps + found.iterations, share * TIGHTENING
            values, vectors, residuals = _with_signs(self._on_columns(hermitian), block, self.k, self.rtol)
            met = bool((residuals <= (self.rtol * values.abs()).clamp(min=FLOOR)).all())
            if met or found.status != "converged":
                break
        status = "stagnation" if found.status == "converged" and not met else found.status
        return Eigenpairs(values, vectors, residuals, steps, status)


class StaggeredSearch(Search):
    operator: Staggered

    def run(self) -> Eigenpairs:
        """D† D = m² - H² has each level once on the even sites, which the network serves, and once on the odd ones."""
        operator, count, evens = self.operator, -(-self.k // 2), self.operator.evens
        preconditioned = self.preconditioned or self._set_up(operator.with_mass(SEARCH_MASS))
        if preconditioned.iterated.layout.sites != evens:
            raise InputError("the modes of a staggered fermion need a network that is an EvenOdd; pass the operator")
        hops, cycle = operator.with_mass(1.0).hops(self.start.dtype), preconditioned.cycle()
        hop = {parity: partial(sparse.multiply, matrix) for parity, matrix in hops.items()}

        def minus_h2(parity: int) -> Map:
            return self._on_columns(lambda x: hop[parity](hop[1 - parity](x), sign=-1))

        def allowed(values: Tensor, _: Tensor, count: int, rtol: float) -> Tensor:
            wanted = rtol * (values[:count].abs() + operator.mass**2)
            return torch.cat([wanted, SETTLED * values[count:]]).clamp(min=FLOOR)

        def for_partners(values: Tensor, vectors: Tensor) -> Tensor:
            """The odd sites have the same levels as the even ones, so no vector rests while one of those is missing."""
            tolerances = allowed(values, vectors, count, self.rtol)
            is_missing = (values - even.values > tolerances + even.residuals)[:count].any()
            return tolerances.masked_fill(is_missing, OUT_OF_REACH)

        improve, start = self._on_columns(lambda r: cycle(r.to(preconditioned.dtype))), self.start[:evens]
        start = start + hop[EVEN](self.start[evens:]) if self.guessed else start  # A guess may be on the odd sites.
        # Half the block is enough, unless it is a whole basis. A guess may hold both of each pair.
        size = start.shape[2] if self.guessed else min(start.shape[2], -(-start.shape[2] // 2) + 2)
        size = min(size, start.shape[:2].numel())
        lowest = self._lowest(minus_h2(EVEN), improve, allowed, count, evens)
        even = lowest.run(self._warmed(start[..., :size], improve), self.guessed, self.limit)
        # H takes a mode to its partner, but amplifies its error. A zero mode has no partner, so noise is its start.
        partners = self._on_columns(hop[ODD])(even.vectors)
        partners = partners.where(lengths(partners) > FLOOR**0.5, lowest.noise(len(even.values)))
        left = self.limit - even.iterations
        odd = block_iteration(minus_h2(ODD), torch.clone, partners, for_partners, left, Columns(), memory=self.memory)
        values, order = (torch.cat([even.values[:count], odd.values[:count]]) + operator.mass**2).sort(stable=True)
        vectors = torch.block_diag(even.vectors[:, :count], odd.vectors[:, :count])[:, order[: self.k]]
        residuals = torch.cat([even.residuals[:count], odd.residuals[:count]])[order[: self.k]]
        worse = odd if even.status == "converged" else even
        steps = even.iterations + odd.iterations
        return replace(worse, values=values[: self.k], vectors=vectors, residuals=residuals, iterations=steps)


@singledispatch
def search_for(operator: NativeOperator) -> type[Search] | None:
    """None for an operator that is no fermion."""
    return None


@search_for.register
def _(operator: Wilson) -> type[Search]:
    if operator.mu:
        raise InputError("with a twisted mass γ₅ D is not Hermitian. It has the modes of mu=0, so give that operator")
    return WilsonSearch


@search_for.register
def _(operator: Staggered) -> type[Search]:
    return StaggeredSearch


def _smoothing_twice(network: nn.Module) -> nn.Module:
    """The same weights, smoothing on both sides. M γ₅ is then nearly Hermitian, which saves a third of the steps."""
    if not isinstance(network, Network) or not isinstance(network.levels[0], Level):
        return network
    result = rebuilt(network, {})
    vars(result.levels[0])["smoothing"] = "both"
    return result


def _with_signs(hermitian: Map, block: Tensor, k: int, rtol: float) -> tuple[Tensor, Tensor, Tensor]:
    """The k modes of Q that are nearest to zero and their residuals, from a block of the lowest modes of Q².

    A level of Q² may hold both λ and -λ, and more modes than the block has room for. What Q adds to the wanted vectors
    then completes them.
    """
    image = hermitian(block)
    added = image[:, :k] - block @ (block.mH @ image[:, :k])
    added = added[:, lengths(added) > (rtol * lengths(image[:, :k])).clamp(min=FLOOR)]
    if added.shape[1]:
        more = orthonormal(Columns(), added, block)
        block, image = torch.cat([block, more], dim=1), torch.cat([image, hermitian(more)], dim=1)
    values, rotation = torch.linalg.eigh(block.mH @ image)
    # A mixture of higher modes of both signs can have a small Ritz value, but it has no small image.
    lowest = lengths(image @ rotation).argsort()[:k]
    lowest = lowest[values[lowest].abs().argsort()]
    values, vectors = values[lowest], block @ rotation[:, lowest]
    return values, vectors, lengths(hermitian(vectors) - vectors * values)
