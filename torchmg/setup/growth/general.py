"""Growth for operators that are not Hermitian, but whose Hermitian part is positive.

The errors that the network leaves of D x = 0, and those that its adjoint leaves of D† x = 0, become channels of both
the interpolation and the restriction. With each kind on one side alone, a coarse operator could be singular.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchmg import sparse
from torchmg.operators.rearranged import HermitianPart
from torchmg.setup.coarsening import two_sided
from torchmg.setup.coarsening.spectrum import refuse_unless
from torchmg.setup.growth.algebraic import NEW_ERRORS, ByAggregates
from torchmg.setup.growth.base import Grown
from torchmg.setup.growth.errors import STEPS
from torchmg.setup.growth.layers import Layers
from torchmg.setup.growth.scores import Tested


@dataclass(frozen=True, eq=False)
class FromBothSides(ByAggregates):
    """The layers are built on the Hermitian part, which gives the errors their energy, and then serve D."""

    @cached_property
    def layers(self) -> Layers:
        return replace(self.given, operator=HermitianPart(self.operator))

    def _from(self, errors: Tensor, complexity: float) -> Grown | None:
        grown = super()._from(errors, complexity)
        return grown and replace(grown, hierarchy=two_sided.for_operator(grown.hierarchy, self.operator))

    def _left_by(self, tested: Tested, generator: torch.Generator) -> list[Tensor]:
        preconditioned = tested.preconditioned
        exact = preconditioned.operator.exact_dtype
        found = [tested.solution]
        for adjoint in (False, True) if preconditioned.serves_the_adjoint() else (False,):
            route = preconditioned.route(exact, adjoint, True, None, None)
            start = preconditioned.noise(NEW_ERRORS // 2, generator, exact)
            targets = start.real.new_zeros(start.shape[2])
            found.append(start - route.iteration(route.system, route.system.operator(start), targets, STEPS).x)
        errors = self._converted(torch.cat(found, dim=2), preconditioned)
        energies = sparse.dot(errors, sparse.multiply(self.layers.matrix, errors))
        refuse_unless(not (energies < 0).any(), "growth needs a positive Hermitian part, and an error shows it is not")
        return [errors]
