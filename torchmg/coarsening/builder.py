"""From near-null vectors to the interpolations and operators of every layer."""

from dataclasses import dataclass, replace

import torch
from numpy.typing import NDArray

from torchmg.coarsening import algebraic, geometric, spectrum
from torchmg.coarsening.energy import minimum_energy
from torchmg.coarsening.spectrum import LowModes, Precision, refuse_unless
from torchmg.coarsening.supports import Supports
from torchmg.inputs import InputError
from torchmg.nn.architecture import Architecture
from torchmg.nn.hierarchy import Hierarchy
from torchmg.operators import NativeOperator
from torchmg.sparse import blocks


@dataclass(frozen=True)
class Builder:
    operator: NativeOperator
    by_geometry: bool
    precision: Precision

    @torch.no_grad()
    def layers(self, low: LowModes, architecture: Architecture, chosen: list[Supports] | None = None) -> Hierarchy:
        """Interpolations of least energy on every layer. Their supports are added to `chosen`."""
        operator, chosen = self.operator, [] if chosen is None else chosen
        dtype = spectrum.working_dtype(operator, self.precision, low.relative_energy)
        result, vectors, matrix = (
            Hierarchy(operator, architecture, dtype),
            low.vectors.to(dtype),
            operator.matrix(dtype),
        )
        positions: NDArray = operator.layout.site_order
        halvings = iter(geometric.halvings(operator)) if self.by_geometry else None
        chosen.clear()
        while supports := next(halvings, None) if halvings else algebraic.strong_supports(matrix, vectors, positions):
            step = minimum_energy(matrix, supports, vectors)
            chosen.append(supports)
            matrix = result.add(step).coarsest.matrix(dtype)
            vectors, positions = step.near_null.vectors()[1], positions[supports.centres]  # type: ignore[union-attr]
            diagonal = matrix.diagonal()
            if not (blocks.are_positive(blocks.lifted(diagonal)) and blocks.are_positive(diagonal[:, :1, :1])):
                refuse_unless(dtype != operator.exact_dtype, "a coarse operator is not positive")
                if self.precision == "single":
                    raise InputError(
                        "single precision cannot resolve this operator's lowest mode; use precision='auto'"
                    )
                result = replace(self, precision="double").layers(low, architecture, chosen)
                result.fallbacks.append(spectrum.SET_UP_AGAIN)
                break
        return result
