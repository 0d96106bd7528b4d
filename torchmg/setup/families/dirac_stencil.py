"""A user's stencil with two chiralities, which gets the recipe of Wilson fermions."""

from collections.abc import Iterator
from dataclasses import replace
from typing import cast

import torch

from torchmg.modules.derived import constants
from torchmg.nn import Network
from torchmg.operators import DiracStencil, NativeOperator, Stack, StencilOperator
from torchmg.operators.chirality import spinors_of
from torchmg.operators.dirac_stencil import Spinors
from torchmg.operators.fermion_stacks import DiracStencilStack
from torchmg.runtime import limits
from torchmg.runtime.inputs import InputError
from torchmg.setup.costs import FIELD_PASSES, Cost, Offer, Work
from torchmg.setup.families import wilson
from torchmg.setup.families.fermions import fundamental
from torchmg.setup.options import SetUp

FACTS = {
    2: replace(
        wilson.FACTS[2],
        plain_step=Work(3.6, 8), iteration=Work(30, 40), offers=[Offer("the full set-up", {}, Work(700, 6000), 10)],
    ),
    4: replace(
        wilson.FACTS[4],
        plain_step=Work(2.1, 8), iteration=Work(10, 20), offers=[Offer("the full set-up", {}, Work(800, 7000), 16)],
    ),
}  # fmt: skip
"""An application moves whole blocks, so the coarse layers count for less than beside Wilson's links."""
MATRIX_BYTES = 56
"""For each number in the blocks: D and its hops in both precisions, and what a product with the weights takes."""


class DiracStencilFamily(wilson.WilsonFamily):
    facts = FACTS

    def systems(self, operator: NativeOperator) -> Iterator[NativeOperator]:
        system = with_chirality(operator)
        assert isinstance(system, DiracStencil)
        limits.require(MATRIX_BYTES * system.block_count * system.layout.components**2, "the set-up", system.device)
        yield system

    def cost(self, operator: NativeOperator, options: SetUp) -> Cost:
        system = fundamental(with_chirality(operator))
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
    """Whether a stencil that was made without `like` is not Hermitian, and shows a chirality in its hops."""
    return _spinors(operator) is not None


def with_chirality(operator: NativeOperator) -> NativeOperator:
    """The `DiracStencil` or the batch of them that equals such a stencil. Any other operator stays as it is."""
    if (spinors := _spinors(operator)) is None:
        return operator
    if isinstance(operator, Stack):
        return DiracStencilStack.of_batch(operator, spinors)
    assert isinstance(operator, StencilOperator)
    return DiracStencil.of(operator, spinors)


@constants()
def _spinors(operator: NativeOperator) -> Spinors | None:
    kind = operator.member_class if isinstance(operator, Stack) else type(operator)
    if kind is not StencilOperator:
        return None
    if "spinors" not in (kept := operator.kept()):
        found = map(spinors_of, operator if isinstance(operator, Stack) else [cast(StencilOperator, operator)])
        first = next(found)
        is_shared = first is not None and all(map(first.is_like, found))
        kept["spinors"] = first if is_shared and not operator.is_nearly_hermitian() else None
    return kept["spinors"]
