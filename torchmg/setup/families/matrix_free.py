"""Operators that can only be applied."""

from dataclasses import replace

import torch
from torch import Tensor

from torchmg.nn import Chebyshev
from torchmg.nn.architecture import Architecture
from torchmg.nn.hierarchy import Hierarchy
from torchmg.operators import NativeOperator
from torchmg.setup.families.base import Family, Proposal
from torchmg.setup.options import SetUp

SMOOTHER_ALONE = "the operator has no entries to coarsen, so the network is a smoother alone"
KRYLOV_ALONE = "the operator has no entries to coarsen, and is not Hermitian, so it is solved by plain GCR"


class MatrixFreeFamily(Family):
    def propose(
        self,
        operator: NativeOperator,
        architecture: Architecture,
        options: SetUp,
        generator: torch.Generator,
        guess: Tensor | None = None,
    ) -> Proposal:
        others = replace(options, learner="auto", grow=False, solves=None)
        if replace(architecture, smoother=None) != Architecture() or others != SetUp() or options.has_own_learner:
            raise operator._no_entries()
        if architecture.smoother is None and not operator.is_hermitian():  # Chebyshev assumes a real spectrum.
            return Proposal(replace(self.plain(operator, options), fallbacks=[KRYLOV_ALONE]))
        architecture = replace(architecture, smoother=architecture.smoother or Chebyshev)
        return Proposal(
            Hierarchy(operator, architecture, operator.exact_dtype, ending="smoother", fallbacks=[SMOOTHER_ALONE])
        )

    def plain(self, operator: NativeOperator, options: SetUp) -> Hierarchy:
        return Hierarchy(operator, Architecture(), operator.exact_dtype, ending="plain")

    def check_coarsening(self, operator: NativeOperator) -> None:
        raise operator._no_entries()
