"""From near-null vectors to the interpolations and operators of every layer."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchmg.coarsening import algebraic, geometric, spectrum
from torchmg.coarsening.energy import minimum_energy
from torchmg.coarsening.spectrum import LowModes, Precision, refuse_unless
from torchmg.coarsening.supports import Supports
from torchmg.inputs import InputError
from torchmg.nn.architecture import Architecture
from torchmg.nn.hierarchy import Hierarchy
from torchmg.operators import NativeOperator
from torchmg.sparse import BlockMatrix, blocks


@dataclass(frozen=True)
class Builder:
    operator: NativeOperator
    by_geometry: bool
    precision: Precision

    def chooser(self, matrix: BlockMatrix) -> Callable[[BlockMatrix, Tensor], Supports | None]:
        """It is called with each layer's operator and near-null vectors in turn, until it gives None."""
        if not self.by_geometry:
            return algebraic.Chooser(matrix, self.operator.neighbourly_order())
        halvings = iter(geometric.halvings(self.operator))
        return lambda *_: next(halvings, None)

    @torch.no_grad()
    def layers(
        self, low: LowModes, architecture: Architecture, chosen: list[Supports] | None = None, descents: int = 2
    ) -> Hierarchy:
        """Interpolations on every layer, after at most so many descents of energy. `chosen` gets their supports."""
        operator, chosen = self.operator, [] if chosen is None else chosen
        dtype = spectrum.working_dtype(operator, self.precision, low.relative_energy)
        result, vectors, matrix = (
            Hierarchy(operator, architecture, dtype),
            low.vectors.to(dtype),
            operator.matrix(dtype),
        )
        choose = self.chooser(matrix)
        chosen.clear()
        while supports := choose(matrix, vectors):
            step = minimum_energy(matrix, replace(supports, descents=min(supports.descents, descents)), vectors)
            chosen.append(supports)
            matrix = result.add(step).coarsest.matrix(dtype)
            vectors = step.near_null.vectors()[1]  # type: ignore[union-attr]
            diagonal = matrix.diagonal()
            if not (blocks.are_positive(blocks.lifted(diagonal)) and blocks.are_positive(diagonal[:, :1, :1])):
                refuse_unless(dtype != operator.exact_dtype, "a coarse operator is not positive")
                if self.precision == "single":
                    raise InputError(
                        "single precision cannot resolve this operator's lowest mode; use precision='auto'"
                    )
                result = replace(self, precision="double").layers(low, architecture, chosen, descents)
                result.fallbacks.append(spectrum.SET_UP_AGAIN)
                break
            if low.guessed and not self.by_geometry:  # This lets them fall off towards a Dirichlet boundary.
                vectors = spectrum.relaxed(matrix, vectors, 1)
        return result
