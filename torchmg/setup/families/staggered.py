"""Staggered fermions, which are solved through their Hermitian Schur complement, and HISQ."""

from dataclasses import replace

import torch
from torch import nn

from torchmg import sparse
from torchmg.nn import Network
from torchmg.operators import Dirac, NativeOperator, Staggered
from torchmg.runtime.inputs import InputError
from torchmg.setup.coarsening.search import Recipe, Search
from torchmg.setup.coarsening.staggered import StaggeredSearch
from torchmg.setup.costs import Cost, Offer, Work
from torchmg.setup.families.fermions import Facts, FermionFamily, fundamental
from torchmg.setup.growth.base import Grower
from torchmg.setup.growth.staggered import grower_for
from torchmg.setup.options import Precision, SetUp
from torchmg.solving.preconditioned import PreconditionedOperator

LIGHTEST_SINGLE = 3e-4
"""Below this mass, single precision does not resolve m²."""
AROUND_SUPERLU = Work(60, 25)
"""What a direct solve takes beside SuperLU: the odd sites, the residual, and the check of each time slice."""
FACTS = {
    2: Facts(
        Recipe(sides=(8, 2), widths=(8, 16), degrees=(4, 1), visit_steps=2, block=8, degree=60, rounds=(2, 2)),
        plain_step=Work(0.85, 1.6), iteration=Work(27, 14),
        offers=[
            Offer("the full set-up", {}, Work(2000, 17_000), 13),
            Offer("the quick set-up", {"start": "quick"}, Work(475, 7200), 19),
        ],
        memory=1100, memory_if_improved=600,
    ),
    4: Facts(
        Recipe(sides=(4, 2), widths=(48, 48), degrees=(5, 1), visit_steps=2, block=8, degree=130, rounds=()),
        plain_step=Work(0.94, 1.6), iteration=Work(17, 10), offers=[Offer("the full set-up", {}, Work(3400, 3000), 30)],
        memory=3200, memory_if_improved=5000,
    ),
}  # fmt: skip
HISQ = replace(
    FACTS[4],
    # Long links give a coarse site more neighbours, so work is better spent on the finest smoother.
    recipe=replace(FACTS[4].recipe, widths=(32, 32), degrees=(12, 1)),
    plain_step=Work(1.07, 1.6),
    iteration=Work(18, 10),
    offers=[Offer("the full set-up", {}, Work(1070, 3000), 15)],
)


class StaggeredFamily(FermionFamily):
    facts = FACTS
    plain_dtype = torch.complex128
    good_enough = 60
    descends_after_growth = False

    def search(
        self, operator: Dirac, recipe: Recipe, dtype: torch.dtype, generator: torch.Generator, learner: nn.Module | None
    ) -> Search:
        return StaggeredSearch(operator, recipe, dtype, generator)

    def spins(self, dimensions: int) -> int:
        return 1

    def is_improved(self, operator: Dirac) -> bool:
        return isinstance(operator, Staggered) and operator.has_long_links

    def working_dtype(self, operator: Dirac, precision: Precision) -> torch.dtype:
        too_light = precision == "auto" and abs(operator.mass) < LIGHTEST_SINGLE
        return super().working_dtype(operator, "double" if too_light else precision)

    def cost(self, operator: NativeOperator, options: SetUp) -> Cost:
        return replace(super().cost(operator, options), direct_solve=AROUND_SUPERLU)

    def factored_matrix(self, operator: NativeOperator) -> sparse.BlockMatrix | None:
        """In two dimensions the even sites' Hermitian matrix is factored in less time than a network is set up."""
        operator = fundamental(operator)
        if len(operator.grid.shape) != 2 or operator.split or operator.layout.members or not operator.mass:
            return None
        reduced = operator.reduced()
        return reduced.matrix(operator.exact_dtype) if reduced.has_entries and reduced.is_hermitian() else None

    def serves_for_sure(self, old: Dirac, new: Dirac) -> bool:
        """The low modes do not depend on the mass, and a heavier one needs them less."""
        return new.mass_above(old) is not None and abs(new.mass) >= abs(old.mass)

    def interpolation_share(self, preconditioned: PreconditionedOperator, lowest: float) -> float:
        if not preconditioned.iterated.is_hermitian():
            return super().interpolation_share(preconditioned, lowest)
        return min(10 * abs(fundamental(preconditioned.operator).mass) * lowest**0.5, 0.15)

    def check_growth(self, operator: NativeOperator) -> None:
        operator.split.refuse("growth")
        operator.refuse_batch("the growth of a fermion's network")

    def growers(self, network: Network, complexity: float) -> list[Grower]:
        operator = fundamental(network.operator)
        if operator.split or operator.layout.members:
            return []
        return [grower_for(self.facts[len(operator.grid.shape)].recipe)]

    def check_learner(self, learner: nn.Module, operator: NativeOperator) -> None:
        super().check_learner(learner, operator)
        raise InputError("such a learner needs a Hermitian operator, and a staggered one is not Hermitian")

    def check_coarsening(self, operator: NativeOperator) -> None:
        if operator.unreduced() is operator:
            raise InputError(
                "Galerkin's operators of a staggered D have spurious small eigenvalues; coarsen D.reduced()"
            )


class HisqFamily(StaggeredFamily):
    facts = {4: HISQ}  # noqa: RUF012
