"""From a smooth field to the kernels and operators of every layer."""

from dataclasses import dataclass, field, replace

import torch

from torchmg import sparse
from torchmg.coarsening import algebraic, geometric, spectrum
from torchmg.coarsening.energy import minimum_energy
from torchmg.coarsening.spectrum import Precision, Smooth, refuse_unless
from torchmg.coarsening.supports import Supports
from torchmg.inputs import InputError
from torchmg.nn.architecture import Architecture
from torchmg.nn.constraint import Constraint
from torchmg.nn.multigrid import Coarsening, Formed, Multigrid
from torchmg.operators import Operator
from torchmg.sparse import blocks


@dataclass(frozen=True)
class Hierarchy:
    operator: Operator
    architecture: Architecture
    dtype: torch.dtype
    supports: list[Supports] = field(default_factory=list)
    coarsenings: list[Coarsening] = field(default_factory=list)
    constraints: list[Constraint | None] = field(default_factory=list)
    formed: Formed = field(default_factory=list)

    @property
    def coarsest(self) -> sparse.BlockMatrix:
        return self.formed[-1][1] if self.formed else self.operator.matrix(self.dtype)

    def add(self, supports: Supports, step: Coarsening, constraint: Constraint | None) -> None:
        """One more layer. Its operator is formed exactly as the network would, so that a saved one is the same."""
        kernel = step.kernel if constraint is None else step.kernel.with_blocks(constraint.project(step.kernel.blocks))
        finer = self.coarsest if self.formed else self.operator.matrix(self.operator.exact_dtype)
        self.supports.append(supports)
        self.coarsenings.append(step if self.architecture.constrained else replace(step, kernel=kernel))
        self.constraints.append(constraint)
        self.formed.append((kernel, sparse.galerkin(finer, kernel, supports.colours)))

    @torch.no_grad()
    def is_positive(self) -> bool:
        """As far as the diagonal of the coarsest operator tells."""
        diagonal = self.coarsest.diagonal()
        return blocks.are_positive(blocks.lifted(diagonal)) and blocks.are_positive(diagonal[:, :1, :1])

    def network(self) -> Multigrid:
        return Multigrid(self.operator, self.coarsenings, self.architecture, self.dtype).adopt(self.formed)


@dataclass(frozen=True)
class Builder:
    operator: Operator
    by_geometry: bool
    precision: Precision

    @torch.no_grad()
    def layers(self, smooth: Smooth, architecture: Architecture) -> Hierarchy:
        """Minimum-energy kernels on every layer."""
        operator = self.operator
        dtype = spectrum.working_dtype(operator, self.precision, smooth.relative_energy)
        result, vectors, positions = (
            Hierarchy(operator, architecture, dtype),
            smooth.vectors.to(dtype),
            operator.order.columns,
        )
        halvings = iter(geometric.halvings(operator)) if self.by_geometry else None
        while supports := (
            next(halvings, None) if halvings else algebraic.strong_supports(result.coarsest, vectors, positions)
        ):
            step = minimum_energy(result.coarsest, supports, vectors)
            result.add(supports, step, step.constraint() if architecture.constrained else None)
            vectors, positions = step.coarse, positions[supports.centres]
            if not result.is_positive():
                refuse_unless(dtype != operator.exact_dtype, "a coarse operator is not positive")
                if self.precision == "single":
                    raise InputError(
                        "single precision cannot resolve this operator's lowest mode; use precision='auto'"
                    )
                return replace(self, precision="double").layers(smooth, architecture)
        return result
