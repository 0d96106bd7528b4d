"""Growth for any Hermitian operator with entries: new layers of aggregates, whose channels are all learned."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchmg import sparse
from torchmg.operators import NativeOperator
from torchmg.runtime import limits
from torchmg.setup.growth.base import SLOW, Grower, Grown
from torchmg.setup.growth.errors import joined, left_by, mixed
from torchmg.setup.growth.layers import USUAL_COMPLEXITY, Layers, Patched
from torchmg.setup.growth.scores import Tested
from torchmg.solving.preconditioned import PreconditionedOperator

NEW_ERRORS = 8
"""The errors that a round adds. The first adds twice as many again that relaxation alone has left."""
MOST_ERRORS = 64
"""More are mixed down to so many, which is still well above the channels of any aggregate."""
THINNER = 0.55
"""The share of the coarse layers' numbers that is kept when channels are dropped."""
FIELDS, BYTES_OF_A_NUMBER = 650, 100
"""The memory of growth: fields in double precision, and bytes for each real number of the operator. They are fitted to
the peaks for springs of 100,000 and 1,000,000 unknowns."""


@dataclass(frozen=True, eq=False)
class ByAggregates(Grower):
    given: Layers

    slow = SLOW
    price = 500
    patient_rounds = 4

    @cached_property
    def layers(self) -> Layers:
        return replace(self.given, operator=self.operator)

    @cached_property
    def operator(self) -> NativeOperator:
        """Sweeps that solve for a whole node at once are quicker, and leave fewer modes to be learned. Layers that a
        user has composed keep their sites."""
        operator = self.given.operator
        numbers = operator.matrix(operator.exact_dtype).expanded().blocks.nbytes / 8
        fields = FIELDS * operator.layout.size * operator.exact_dtype.itemsize
        limits.require(int(fields + BYTES_OF_A_NUMBER * numbers), "growth", operator.device)
        return operator if self.given.depth else operator.in_natural_blocks()

    def grown(self, tested: Tested, errors: Tensor | None, generator: torch.Generator) -> Grown | None:
        new = self._first_errors(tested, generator) if errors is None else self._left_by(tested, generator)
        errors = mixed(joined(self.layers.relaxation, errors, torch.cat(new, dim=2)), MOST_ERRORS)
        return self._from(errors, self.layers.first_complexity)

    def thickened(self, grown: Grown) -> Grown | None:
        has_room = self.layers.complexity > self.layers.first_complexity
        return self._from(grown.errors, self.layers.complexity) if has_room else None

    def thinned(self, grown: Grown) -> Grown | None:
        exact = self.layers.operator.exact_dtype
        numbers = sum(operator.matrix(exact).blocks.numel() for operator in grown.hierarchy.coarse)
        return self._from(grown.errors, 1 + THINNER * numbers / self.layers.matrix.blocks.numel())

    def _from(self, errors: Tensor, complexity: float) -> Grown | None:
        hierarchy = self.layers.grown(errors, complexity)
        return None if hierarchy is None else Grown(hierarchy, errors)

    def _left_by(self, tested: Tested, generator: torch.Generator) -> list[Tensor]:
        preconditioned = tested.preconditioned
        exact = preconditioned.operator.exact_dtype
        noise = preconditioned.noise(NEW_ERRORS, generator, exact)
        found = [left_by(preconditioned.system(), preconditioned.iterated.matrix(exact), noise), tested.solution]
        if tested.steps > self.slow and (of_the_test := tested.iterates.errors()) is not None:
            found.append(of_the_test)
        return [self._converted(errors, preconditioned) for errors in found]

    def _first_errors(self, tested: Tested, generator: torch.Generator) -> list[Tensor]:
        """The network's own errors lack what its layers already remove, which the new layers have to learn too."""
        operator, preconditioned = self.layers.operator, tested.preconditioned

        def relaxed() -> Tensor:
            return self.layers.relaxation.left_of(operator.noise(NEW_ERRORS, generator, operator.exact_dtype))

        # Without patches, the network leaves mostly errors that patches would remove.
        own = [relaxed()] if self.layers.patched == "finest" else self._left_by(tested, generator)
        found = [*own, relaxed(), relaxed(), self._converted(preconditioned.near_null_vectors(), preconditioned)]
        given = operator.near_null_vectors()
        return found if given is None else [*found, given]

    def _converted(self, vectors: Tensor, preconditioned: PreconditionedOperator) -> Tensor:
        conversion = preconditioned.operator.layout.conversion_to(self.layers.operator.layout)
        return conversion(sparse.copy(vectors, self.layers.operator.exact_dtype))


def growers_for(layers: Layers) -> list[Grower]:
    """Channels alone come first. Patches take longer to find and to sweep, and cure errors that are slow but not
    smooth: on the finest layer for curl-curl and floppy solids, and on all for plane incompressible ones."""
    may_patch = layers.architecture.smoother is None and layers.architecture.method == "vcycle"
    may_patch = may_patch and layers.complexity >= USUAL_COMPLEXITY  # They hold more numbers than a small budget saves.
    places: tuple[Patched, ...] = ("nowhere", "finest", "all") if may_patch else ("nowhere",)
    return [ByAggregates(replace(layers, patched=place)) for place in places]
