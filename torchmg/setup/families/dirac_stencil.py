"""A user's stencil with two chiralities, which gets the recipe of Wilson fermions."""

from collections.abc import Iterator
from dataclasses import replace
from typing import cast

import torch
from torch import Tensor, nn

from torchmg import sparse
from torchmg.modules.derived import constants
from torchmg.nn import Network
from torchmg.nn.architecture import Architecture
from torchmg.operators import Dirac, DiracStencil, NativeOperator, Stack, StencilOperator
from torchmg.operators.chirality import is_surely_general, spinors_of
from torchmg.operators.dirac_stencil import Spinors
from torchmg.operators.fermion_stacks import DiracStencilStack
from torchmg.runtime import limits
from torchmg.runtime.inputs import InputError
from torchmg.setup.coarsening.search import Recipe, Search
from torchmg.setup.coarsening.wilson import DampedSearch
from torchmg.setup.costs import FIELD_PASSES, Cost, Offer, Work
from torchmg.setup.families import wilson
from torchmg.setup.families.base import Family, Proposal
from torchmg.setup.families.general import TO_A_FACTOR
from torchmg.setup.options import SetUp

FACTS = {
    2: replace(
        wilson.FACTS[2],
        # A chemical potential makes the first coarse layer harder to solve. Its further steps cost little in a plane.
        recipe=replace(wilson.FACTS[2].recipe, visit_steps=4),
        plain_step=Work(3.6, 8), iteration=Work(30, 40), offers=[Offer("the full set-up", {}, Work(700, 6000), 10)],
    ),
    4: replace(
        wilson.FACTS[4],
        plain_step=Work(2.1, 8), iteration=Work(10, 20), offers=[Offer("the full set-up", {}, Work(800, 7000), 16)],
    ),
}  # fmt: skip
"""An application moves whole blocks, so the coarse layers count for less than beside Wilson's links."""
MATRIX_BYTES = 80
"""For each number in the blocks: D and its hops in both precisions, and the copies made on the way to them."""


class DiracStencilFamily(wilson.WilsonFamily):
    facts = FACTS

    def systems(self, operator: NativeOperator) -> Iterator[NativeOperator]:
        yield _system(operator)

    def propose(
        self,
        operator: NativeOperator,
        architecture: Architecture,
        options: SetUp,
        generator: torch.Generator,
        guess: Tensor | None = None,
    ) -> Proposal:
        """Beyond its onset, a chemical potential makes the low modes oscillate, and boxes that span several of their
        waves cannot hold them. So a factorisation stands by."""
        system = _system(operator)
        limits.require(MATRIX_BYTES * system.block_count * system.layout.components**2, "the set-up", system.device)
        hierarchy = super().propose(system, architecture, options, generator).hierarchy
        if not options.names_the_channels:
            hierarchy.fallback_set_up = hierarchy.fallback_set_up or TO_A_FACTOR
        return Proposal(hierarchy)

    def search(
        self, operator: Dirac, recipe: Recipe, dtype: torch.dtype, generator: torch.Generator, learner: nn.Module | None
    ) -> Search:
        if learner is None and operator.evens == operator.layout.sites:
            return DampedSearch(operator, recipe, dtype, generator)
        return super().search(operator, recipe, dtype, generator, learner)

    def last_resort(self, operator: NativeOperator) -> Family:
        return self

    def direct(self, operator: NativeOperator) -> Network:
        return super().direct(_system(operator))

    def factored_matrix(self, operator: NativeOperator) -> sparse.BlockMatrix:
        return _system(operator).tiled(operator.exact_dtype)

    def cost(self, operator: NativeOperator, options: SetUp) -> Cost:
        system = _system(operator)
        numbers = system.block_count * system.layout.components**2 + FIELD_PASSES * system.layout.size
        facts = self.facts[len(system.grid.shape)]
        return Cost(numbers * torch.complex64.itemsize, facts.plain_step, facts.iteration, facts.offers)

    def check_split(self, operator: NativeOperator, options: SetUp) -> None:
        """A stencil with chiralities is never split."""

    def at_mass(self, network: Network, operator: NativeOperator) -> Network | None:
        return network.on(operator.own_copy(), shared=True) if network.coarse_operators else None

    def check_coarsening(self, operator: NativeOperator) -> None:
        if not operator.unreduced().fermion:
            raise InputError("to coarsen a stencil of Wilson's kind by hand, give stencil a Wilson operator as like=")


def is_of_wilsons_kind(operator: NativeOperator) -> bool:
    """Whether it is a stencil without `like` or `near_null` that is not Hermitian, and whose hops show a γ₅."""
    return _spinors(operator) is not None


def _system(operator: NativeOperator) -> DiracStencil:
    """The operator itself, or what equals a stencil that `is_of_wilsons_kind`."""
    if isinstance(operator, DiracStencil):
        return operator
    spinors = _spinors(operator)
    assert spinors is not None
    if isinstance(operator, Stack):
        return DiracStencilStack.of_batch(operator, spinors)
    return DiracStencil.of(cast(StencilOperator, operator), spinors)


@constants()
def _spinors(operator: NativeOperator) -> Spinors | None:
    kind = operator.member_class if isinstance(operator, Stack) else type(operator)
    if kind is not StencilOperator or operator.near_null_vectors() is not None:
        return None
    if "spinors" not in (kept := operator.kept()):
        members = iter(operator if isinstance(operator, Stack) else [cast(StencilOperator, operator)])
        first = spinors_of(member := next(members))
        is_shared = first is not None and all(first.is_like(spinors_of(other)) for other in members)
        kept["spinors"] = first if is_shared and (is_surely_general(member) or operator.is_general()) else None
    return kept["spinors"]
