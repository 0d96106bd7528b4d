"""Gaussian smearing of quark fields within each time slice, by steps of covariant diffusion."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchmg import sparse
from torchmg.lattice import boundary as boundaries
from torchmg.lattice import colour
from torchmg.operators.layout import Layout
from torchmg.operators.stencil import stencil_for
from torchmg.runtime import inputs
from torchmg.runtime.inputs import InputError
from torchmg.split import WHOLE, Split


@dataclass(frozen=True)
class Gaussian:
    """(1 + w² Δ / 4 n)ⁿ, where Δ is the spatial Laplacian on links of `reach` sites and n the number of `steps`.

    In a free field it takes a point to about exp(-r² / w²), and keeps the field's sum.
    """

    width: float
    steps: int
    reach: int

    @classmethod
    def checked(cls, width: float, steps: int | None, reach: int, directions: int) -> "Gaussian":
        """By default the steps are the fewest that damp every wave without changing its sign."""
        width = inputs.number(width, "width", positive=True)
        usual = directions * (width / reach) ** 2
        if usual > 1e6:
            raise InputError(f"width={width:g} would take {usual:.0e} steps of smearing; a wall is as wide as any")
        steps = max(math.ceil(usual), 1) if steps is None else inputs.integer(steps, "the steps of smearing", 1)
        if steps < usual / 2:
            raise InputError(
                f"smearing to width={width:g} needs at least {math.ceil(usual / 2)} steps; {steps} would amplify the "
                "shortest waves"
            )
        return cls(width, steps, reach)

    def smeared(
        self, fields: Tensor, links: Tensor, boundary: Sequence[str], momentum: Sequence[float], split: Split = WHOLE
    ) -> Tensor:
        """Smears fields `(*batch, *lattice, N)`. With a `momentum` p, each site's profile gets the phase exp(i p r)."""
        shape, colours = tuple(links.shape[1:-2]), links.shape[-1]
        stencil, weight = stencil_for(shape, (self.reach,), split), (self.width / self.reach) ** 2 / (4 * self.steps)
        hops = []
        for mu, (link, p) in enumerate(zip(links[:-1].to(fields.dtype), momentum, strict=True)):
            path = link if self.reach == 1 else colour.times(link, split.roll(link, -1, mu))
            hops.append(path * (weight * complex(math.cos(p * self.reach), -math.sin(p * self.reach)) if p else weight))
        forward = [*boundaries.applied(hops, boundary[:-1], self.reach, split), torch.zeros_like(hops[0])]
        backward = [sparse.blocks.adjoint(split.roll(hop, self.reach, mu), False) for mu, hop in enumerate(forward)]
        on_site = ((1 - 2 * len(hops) * weight) * colour.unit(hops[0])).expand_as(hops[0])
        matrix = sparse.BlockMatrix(stencil.pattern, stencil.blocks([on_site, *forward, *backward]))

        def diffused(vectors: Tensor) -> Tensor:
            for _ in range(self.steps):
                vectors = sparse.multiply(matrix, vectors)
            return vectors

        return Layout((*shape, colours), colours, stencil.order).on_fields(diffused, fields, fields.dtype)
